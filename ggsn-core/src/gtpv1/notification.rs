//! The messages of network-requested activation: GSM 09.60 7.5.12 to 7.6, TS 29.060 7.3.8 to 7.4.

use std::{net::IpAddr, time::Instant};

use ggsn_common::ids::{Tid, TunnelId, Version};
use ggsn_wire::{
    gtp::{self, Incoming, Outgoing, Request, Response},
    identity::{Imsi, Nsapi},
};

use super::{
    Gtpv1,
    discard::{Discard, Failure},
    requests::Purpose,
    version_of,
};
use crate::{
    event::Event,
    lifecycle::SessionManager,
    network_activation::{
        Located, Notified, Query, QueryAnswer, QueryKind, Rejection, RejectionProof,
    },
    session::Assigned,
    transport::{ControlProtocol, Datagram, Node},
};

impl Gtpv1 {
    pub(super) fn send_query(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        Query { to, imsi, kind }: &Query,
    ) {
        let (imsi, mut tid) = (*imsi, Tid(0));
        let (request, purpose) = match kind.clone() {
            QueryKind::Notify(attempt, apn, address) => {
                tid = imsi.tid(Nsapi::UNUSED);
                let (address, own) = (
                    Assigned::from(address).end_user_address(),
                    sessions.config().gn.control_address_for(to.address),
                );
                (
                    Outgoing::PduNotification { imsi, teid: attempt.teid, address, apn, own },
                    Purpose::Notify(attempt),
                )
            }
            QueryKind::Locate(attempt) => {
                (Outgoing::SendRouteingInformation(imsi), Purpose::Locate(attempt))
            }
            QueryKind::ReportFailure => (Outgoing::FailureReport(imsi), Purpose::Inform),
        };
        let is_awaited = self.send_request(
            now,
            sessions,
            to.path(),
            (TunnelId::new(version_of(to.protocol), 0), tid),
            &request,
            purpose,
        );
        if let (false, &QueryKind::Notify(attempt, ..) | &QueryKind::Locate(attempt)) =
            (is_awaited, kind)
        {
            sessions.out().emit(Event::QueryAnswered(attempt, QueryAnswer::NotSent));
        }
    }

    /// Only a PDU Notification goes to a peer whose version is a guess. The message does not say
    /// which request it answers, so all of them on the path are meant.
    pub(super) fn version_not_supported(
        &mut self,
        sessions: &mut SessionManager,
        datagram: &Datagram,
    ) -> Result<(), Discard> {
        let meant = self.transactions.finish_guessed(datagram.path());
        let protocol = if datagram.port.version() == Version::V1 {
            ControlProtocol::GtpV0
        } else {
            ControlProtocol::GtpV1
        };
        let answer = QueryAnswer::Notified(Notified::TryInstead(Node {
            protocol,
            address: datagram.peer.ip(),
        }));
        for transaction in &meant {
            if let Purpose::Notify(attempt) = transaction.purpose.purpose {
                sessions.out().emit(Event::QueryAnswered(attempt, answer));
            }
        }
        if meant.is_empty() { Err(Discard::Unexpected) } else { Ok(()) }
    }
}

/// Reads the response to a PDU Notification.
pub(super) fn notified(response: Option<Incoming>) -> QueryAnswer {
    QueryAnswer::Notified(match response.map(|response| (response.is_accepted(), response.cause)) {
        Some((true, _)) => Notified::Accepted,
        Some((_, Some(gtp::Cause::IMSI_NOT_KNOWN | gtp::Cause::MS_DETACHED))) => Notified::NotHere,
        Some(_) => Notified::Refused,
        None => Notified::Unanswered,
    })
}

/// Reads the response to Send Routeing Information.
pub(super) fn located(response: Option<Incoming>) -> QueryAnswer {
    QueryAnswer::Located(match response.filter(Incoming::is_accepted) {
        Some(Incoming { not_reachable: true, .. }) => Located::NotReachable,
        Some(Incoming { address: Some(address), .. }) => Located::At(address),
        _ => Located::Unknown,
    })
}

/// PDU Notification Reject.
pub(super) fn reject(
    sessions: &mut SessionManager,
    request: &Request,
) -> Result<Response, Failure> {
    let (cause, named) = request.notification_reject()?;
    let proof = match request.header.tunnel_id {
        TunnelId::V0(_) => RejectionProof::Imsi(Imsi::from_tid(request.header.tid).0),
        TunnelId::V1(teid) => RejectionProof::Teid(teid),
    };
    if let Some(address) = named.ipv4.map(IpAddr::V4).or(named.ipv6.map(IpAddr::V6)) {
        let is_refused =
            matches!(cause, gtp::Cause::MS_REFUSES | gtp::Cause::MS_REFUSES_IN_RESPONSE);
        sessions
            .out()
            .emit(Event::ActivationRejected(Rejection { address, proof, is_refused }.into()));
    }
    Ok(Response::with_cause(gtp::Cause::ACCEPTED))
}

pub(super) fn note_ms_present(
    sessions: &mut SessionManager,
    request: &Request,
) -> Result<Response, Failure> {
    let (imsi, address) = request.note_present()?;
    sessions.check_peer(address)?;
    if sessions
        .config()
        .gn
        .map_converter
        .is_some_and(|converter| converter.address == request.source)
    {
        sessions.out().emit(Event::Attached(
            imsi,
            Node { protocol: request.header.version().into(), address },
        ));
    }
    Ok(Response::with_cause(gtp::Cause::ACCEPTED))
}
