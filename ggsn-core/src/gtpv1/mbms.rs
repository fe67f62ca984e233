//! The MBMS messages (TS 29.060 7.5A), between the transport and [`Mbms`], which has their procedures.

use std::{collections::HashMap, time::Instant};

use ggsn_common::ids::{Teid, Tid, TunnelId, Version};
use ggsn_wire::gtp::{
    self, Message, Outgoing, Response,
    mbms::{ContextRequest, Grant, Request},
};

use super::{
    Gtpv1, cause::count_deviations, header_id, receive::Handled, requests::Purpose,
    respond::Requester,
};
use crate::{
    event::Event,
    lifecycle::SessionManager,
    mbms::{Mbms, Output, Problem, Ticket},
    output::MessageKey,
    refusal::Refusal,
    transport::{ControlProtocol, Datagram, PathKey, Sequence},
};

/// The limit on the requests that wait for the BM-SC.
const MAX_PENDING: usize = 8192;

/// The requests that have had no response yet.
pub(super) type PendingRequests = HashMap<Ticket, (Datagram, Requester)>;

impl Gtpv1 {
    pub(super) fn serve_mbms(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        mbms: &mut Mbms,
        datagram: &Datagram,
        message: Message,
    ) -> Handled {
        let (header, source) = (message.header, datagram.peer.ip());
        let (ticket, teid) =
            (Ticket(datagram.peer, header.sequence), Teid(header.tunnel_id.value()));
        let earlier = self.cache.get(now, datagram, Sequence(header.sequence.into()));
        if earlier.is_some() || self.mbms_requests.contains_key(&ticket) {
            return Handled { result: Some("retransmission"), response: earlier.map(Vec::from) };
        }
        let request = gtp::Request::new(message, source);
        let (decoded, tunnel) =
            (request.mbms().map_err(Refusal::from), mbms.tunnel(sessions, teid));
        let known = decoded
            .as_ref()
            .ok()
            .and_then(|decoded| mbms.peer_teid(sessions, (source, teid), decoded));
        let requester = Requester {
            header,
            own_tunnel_id: request.control_tunnel_id(),
            known_tunnel_id: known.map(TunnelId::V1).or(tunnel.map(|(_, peer)| header_id(peer))),
            imsi: request.imsi().or(tunnel.map(|(imsi, _)| imsi)),
            has_recovery: false,
        };
        let may_wait = matches!(decoded, Ok(Request::Create { .. } | Request::Registration { .. }));
        let decoded = match decoded {
            Ok(_) if may_wait && self.mbms_requests.len() >= MAX_PENDING => {
                Err(Problem::Full("requests that wait for the BM-SC").into())
            }
            other => other,
        };
        let decoded = match decoded {
            Ok(decoded) => decoded,
            Err(refusal) => {
                let (result, response) =
                    self.respond(now, sessions.out(), datagram, requester, Err(refusal));
                return Handled { result: Some(result), response: Some(response) };
            }
        };
        if let Request::Create { context, .. } | Request::Update(context) = &decoded
            && let &ContextRequest { address, recovery, .. } = context
            && sessions.check_endpoints(source, address, address).is_ok()
        {
            self.note_recovery(
                now,
                sessions,
                PathKey { address, port: datagram.port },
                recovery,
                None,
            );
        }
        count_deviations(sessions.out(), &request.deviations());
        self.mbms_requests.insert(ticket, (datagram.clone(), requester));
        mbms.handle_request(now, sessions, (ticket, teid), decoded);
        Handled::default()
    }

    pub(super) fn send_mbms(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        output: &Output,
    ) {
        match output {
            Output::Response(ticket, result) => {
                _ = self.respond_to_mbms(now, sessions, *ticket, result.clone())
            }
            Output::Request { to, request, subscriber, purpose } => {
                let (request, own) = (
                    Outgoing::Mbms(request.clone().into()),
                    Purpose::Mbms(purpose.clone().into(), *subscriber),
                );
                if !self.send_request(
                    now,
                    sessions,
                    to.path(),
                    (header_id(*to), Tid(0)),
                    &request,
                    own,
                ) {
                    sessions.out().emit(Event::MbmsAnswered((purpose.clone(), None).into()));
                }
            }
        }
    }

    fn respond_to_mbms(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        ticket: Ticket,
        result: Result<Option<Grant>, Refusal>,
    ) -> Option<()> {
        let (request, mut requester) = self.mbms_requests.remove(&ticket)?;
        requester.has_recovery = matches!(result, Ok(Some(Grant { charging_id: Some(_), .. })));
        let accepted = |grant: Option<Grant>| Response {
            mbms: grant.map(Box::new),
            ..Response::with_cause(gtp::Cause::ACCEPTED)
        };
        let (result, payload) =
            self.respond(now, sessions.out(), &request, requester, result.map(accepted));
        let message = requester.header.kind.name(Version::V1)?;
        sessions.out().count_message(MessageKey {
            protocol: ControlProtocol::GtpV1,
            message,
            result,
        });
        sessions.out().send(request.reply(payload));
        Some(())
    }
}
