//! What MBMS and the GTPv1 front end tell each other.

use std::{
    net::{IpAddr, SocketAddr},
    time::Instant,
};

use ggsn_common::ids::{Family, Teid};
use ggsn_config::Gn;
use ggsn_wire::{
    gtp::{
        Incoming,
        mbms::{Grant, Outgoing, Request, Service},
    },
    identity::Imsi,
    pdp::ChargingId,
};

use super::Mbms;
use crate::{
    event::Event,
    lifecycle::SessionManager,
    refusal::Refusal,
    session::SessionId,
    transport::{ControlEndpoint, ControlProtocol},
};

/// Names an SGSN's request until it has its response: by its sender, and its sequence number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket(pub SocketAddr, pub u16);

impl Ticket {
    pub(super) fn source(self) -> IpAddr {
        self.0.ip()
    }
}

#[derive(Debug)]
pub enum Output {
    /// Every request gets exactly one. Some that accept have a grant.
    Response(Ticket, Result<Option<Grant>, Refusal>),
    /// The front end emits [`Event::MbmsAnswered`] once it has the response, or has given up.
    Request { to: ControlEndpoint, request: Outgoing, subscriber: Option<Imsi>, purpose: Purpose },
}

/// What waits for the response to a request of the gateway's.
#[derive(Clone, Debug)]
pub enum Purpose {
    Nothing,
    Notification(Teid),
    Delete(Teid),
    Start(Addressee),
    Update(Addressee),
}

/// An SGSN of one session of a bearer.
#[derive(Clone, Debug)]
pub struct Addressee {
    pub(super) service: Service,
    /// Its key among the bearer's nodes.
    pub(super) node: IpAddr,
    pub(super) session: ChargingId,
    /// How often the session had been updated.
    pub(super) updates: u32,
}

pub(super) fn endpoint(address: IpAddr, Teid(tunnel_id): Teid) -> ControlEndpoint {
    ControlEndpoint { protocol: ControlProtocol::GtpV1, address, tunnel_id }
}

/// The gateway's end of a control tunnel to `peer`.
pub(super) fn grant(gn: &Gn, teid: Teid, peer: IpAddr) -> Grant {
    let (alternative_address, charging_id, tmgi, bearer_capabilities) = Default::default();
    let address = gn.advertised(Family::of(peer)).control;
    Grant { teid, address, alternative_address, charging_id, tmgi, bearer_capabilities }
}

pub(super) fn respond(
    sessions: &mut SessionManager,
    ticket: Ticket,
    result: Result<Option<Grant>, Refusal>,
) {
    sessions.out().emit(Event::Mbms(Output::Response(ticket, result).into()));
}

pub(super) fn send(
    sessions: &mut SessionManager,
    (to, subscriber): (ControlEndpoint, Option<Imsi>),
    request: Outgoing,
    purpose: Purpose,
) {
    sessions.out().emit(Event::Mbms(Output::Request { to, request, subscriber, purpose }.into()));
}

impl Mbms {
    /// Takes an SGSN's request, whose header has `teid`.
    pub(crate) fn handle_request(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        (ticket, teid): (Ticket, Teid),
        request: Request,
    ) {
        let source = ticket.source();
        let result = match request {
            Request::NotificationReject(cause, _) => {
                self.notification_is_rejected(now, sessions, teid, cause);
                Ok(None)
            }
            Request::Create { imsi, ref service, .. } => {
                let (imsi, service) =
                    (imsi.or(self.tunnel(sessions, teid).map(|(imsi, _)| imsi)), service.clone());
                let Err(refusal) = self.create_context(sessions, (ticket, teid), request) else {
                    return;
                };
                imsi.into_iter().for_each(|imsi| {
                    self.creation_has_failed(now, sessions, source, (imsi, &service))
                });
                Err(refusal)
            }
            Request::Update(update) => {
                self.update_context(now, sessions, (source, teid), update).map(Some)
            }
            Request::Delete(nsapi) => {
                self.delete_context(now, sessions, (source, teid), nsapi).map(|()| None)
            }
            Request::Registration { service, address, teid: peer } => {
                match self.register_sgsn(now, sessions, (ticket, teid), &service, (address, peer)) {
                    Ok(()) => return,
                    Err(refusal) => Err(refusal),
                }
            }
            Request::DeRegistration(service) => {
                self.deregister_sgsn(now, sessions, (source, teid), &service).map(|()| None)
            }
            Request::SessionStop(service) => {
                self.sgsn_has_stopped(now, sessions, (source, teid), &service).map(|()| None)
            }
        };
        respond(sessions, ticket, result);
    }

    /// Whom the gateway has given `teid`, and where that subscriber's signalling goes. An SGSN may use one control
    /// tunnel for a mobile's PDP contexts and all its MBMS UE contexts.
    pub(crate) fn tunnel(
        &self,
        sessions: &SessionManager,
        teid: Teid,
    ) -> Option<(Imsi, ControlEndpoint)> {
        if let Some(context) = self.contexts.get(&teid) {
            return Some((context.identity.imsi, context.peer));
        }
        let session = match self.joins.get(&teid) {
            Some(join) => sessions.served(join.session),
            None => sessions.get(SessionId(teid.0)),
        }?;
        (session.peer.protocol == ControlProtocol::GtpV1)
            .then_some((session.identity.imsi, session.peer))
    }

    /// The TEID that the response to a request has to have, unless the request itself says.
    pub(crate) fn peer_teid(
        &self,
        sessions: &SessionManager,
        from @ (_, teid): (IpAddr, Teid),
        request: &Request,
    ) -> Option<Teid> {
        let peer = match request {
            Request::Registration { service, .. }
            | Request::DeRegistration(service)
            | Request::SessionStop(service) => {
                let (bearer, node) = self.node_of(sessions, from, service)?;
                self.bearers[&bearer].nodes[&node].peer
            }
            Request::Update(ggsn_wire::gtp::mbms::ContextRequest { nsapi, .. })
            | Request::Delete(nsapi) => {
                self.contexts[&self.context_at(sessions, from, *nsapi)?].peer
            }
            Request::Create { .. } | Request::NotificationReject(..) => {
                self.tunnel(sessions, teid)?.1
            }
        };
        Some(Teid(peer.tunnel_id))
    }

    /// `response` is `None` if none has come.
    pub(super) fn handle_response(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        purpose: &Purpose,
        response: Option<&Incoming>,
    ) {
        match purpose {
            Purpose::Nothing => {}
            Purpose::Notification(teid) => {
                self.notification_is_answered(now, sessions, *teid, response)
            }
            Purpose::Delete(teid) => _ = self.delete_is_answered(now, sessions, *teid, response),
            Purpose::Start(addressee) => self.start_is_answered(now, sessions, addressee, response),
            Purpose::Update(addressee) => {
                _ = self.update_is_answered(now, sessions, addressee, response)
            }
        }
    }
}
