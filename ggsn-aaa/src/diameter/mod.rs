//! The Diameter client of TS 29.061 16a and TS 29.212: a state machine with no socket and no clock.

mod decision;
mod gmb;
mod gx;
mod nasreq;
mod node;
mod peer;
mod records;
mod routing;
mod server_requests;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, VecDeque},
    net::IpAddr,
    sync::Arc,
    time::Instant,
};

use ggsn_common::ids::ApnId;
use ggsn_core::{
    aaa::{
        AaaEvent, AuthFailure, AuthRequest, AuthResult, DiameterSession, Pcrf, ServerRequest,
        ServerRequestResult, SessionAttributes,
        policy::{Cca, Ccr, Decision, Failure},
    },
    limit::LogLimit,
    mbms::gmb::{GmbSession, RequestId},
};
pub use gmb::is_gmb_request;
use jiff::Timestamp;
pub use node::{ConnectionId, MAX_IN_FLIGHT};

pub use peer::Peer;

use ggsn_config as config;
use ggsn_config::{Config, Role};
use ggsn_wire::{
    diameter::{AvpError, Message, ResultCode, code},
    identity::Imsi,
};

use self::{
    nasreq::Cause,
    node::{Node, Request},
};
use crate::{
    deferral::Deferrals,
    spool::{Group, Queues, Record, RecordId},
};

#[derive(Debug)]
pub enum Output {
    /// Open a connection, and then call [`Diameter::handle_connected`] or [`Diameter::handle_closed`].
    Connect(ConnectionId, config::Peer),
    /// Send this once all earlier outputs are committed to the store. The IMSI is for traces.
    Send(ConnectionId, Vec<u8>, Option<Imsi>),
    Close(ConnectionId),
    Event(AaaEvent),
    /// Append the record to the group's queue in the store, and then call [`Queues::stored`].
    Store(Group, Record),
    Discard(Group, RecordId),
    /// Move the record to the set-aside table, with this reason.
    SetAside(Group, RecordId, Record, String),
}

enum Tag {
    AuthRequest(ApnId, Box<SessionAttributes>),
    Ccr(Arc<SessionAttributes>),
    Record(Group, RecordId),
    /// With the session that the request is to open, if any.
    Gmb(RequestId, Option<Box<GmbSession>>),
    Nothing,
}

pub struct Diameter {
    config: Arc<Config>,
    /// `None` until a config has Diameter peers.
    node: Option<Node<Tag>>,
    /// Origin-State-Id, and the seed for the node.
    start: (u32, [u8; 32]),
    /// When this run started. An earlier run may already have sent older records.
    started: Timestamp,
    pub queues: Queues,
    /// Counts the requests from servers (ASR and RAR), by result.
    pub server_requests: BTreeMap<&'static str, u64>,
    deferrals: Deferrals,

    outputs: VecDeque<Output>,
    log: LogLimit,
}

impl Diameter {
    /// `origin_state` has to rise whenever the sessions are lost, and only then (RFC 6733 8.16).
    pub fn new(
        (now, started): (Instant, Timestamp),
        config: Arc<Config>,
        origin_state: u32,
        seed: [u8; 32],
    ) -> Self {
        let (node, queues, server_requests, deferrals, outputs, log) = Default::default();
        let mut this = Self {
            config: config.clone(),
            node,
            start: (origin_state, seed),
            started,
            queues,
            server_requests,
            deferrals,
            outputs,
            log,
        };
        this.reconfigure(now, config);
        this
    }

    /// Returns the groups that are new.
    pub fn reconfigure(&mut self, now: Instant, config: Arc<Config>) -> Vec<Group> {
        match &mut self.node {
            Some(node) => node.reconfigure(now, config.diameter.as_ref()),
            none => {
                *none = config
                    .diameter
                    .as_ref()
                    .map(|settings| Node::new(now, settings, self.start.0, self.start.1))
            }
        }
        self.config = config;
        self.queues.regroup(&self.config, &Role::DIAMETER)
    }

    pub fn peers(&self) -> &[Peer] {
        self.node.as_ref().map_or(&[], Node::peers)
    }

    /// Sends DPR to the peers. From now on, no request is reported as failed.
    pub fn shut_down(&mut self, now: Instant) {
        self.node.iter_mut().for_each(|node| node.shut_down(now));
    }

    pub fn is_shut_down(&self) -> bool {
        self.node.as_ref().is_none_or(Node::is_shut_down)
    }

    /// Exactly one [`AaaEvent::AuthResult`] follows. With `after_stop`, the request waits for the
    /// STR of the subscriber's previous session.
    pub fn authenticate(&mut self, now: Instant, auth_request: AuthRequest, after_stop: bool) {
        let auth_request =
            if after_stop { self.deferrals.defer(now, auth_request) } else { Some(auth_request) };
        auth_request.into_iter().for_each(|auth_request| self.send_auth_request(now, auth_request));
    }

    fn release_deferred(&mut self, now: Instant, subscriber: Imsi) {
        self.deferrals
            .release(subscriber)
            .into_iter()
            .for_each(|auth_request| self.send_auth_request(now, auth_request));
    }

    fn send_auth_request(&mut self, now: Instant, auth_request: AuthRequest) {
        let (Some(node), Some(settings), Some(diameter_session)) = (
            &mut self.node,
            &self.config.apn(auth_request.apn).diameter,
            auth_request.attrs.diameter_session(),
        ) else {
            return self.outputs.push_back(Output::Event(AaaEvent::AuthResult(
                auth_request.attrs.charging_id,
                Err(AuthFailure::Timeout),
            )));
        };
        let message = nasreq::auth_request(
            &auth_request,
            &diameter_session.id,
            settings.aaa(),
            &self.config.plmns,
        );
        let (realm, subscriber) =
            (settings.realm(Role::Nasreq, node.settings()), Some(auth_request.attrs.imsi));
        let undo = diameter_session.server.is_none().then(|| {
            nasreq::termination(&auth_request.attrs, diameter_session, Cause::ServiceNotProvided)
        });
        let request = Request::new(
            Tag::AuthRequest(auth_request.apn, auth_request.attrs.into()),
            subscriber,
            realm,
            message,
        );
        node.request(now, Request { undo, ..request });
    }

    /// Exactly one [`AaaEvent::Cca`] follows, for a session of an APN with Gx.
    pub fn send_ccr(&mut self, now: Instant, ccr: &Ccr) {
        let (Some(node), Some(settings), Some(diameter_session)) =
            (&mut self.node, self.config.apn(ccr.apn).gx(), ccr.attrs.diameter_session())
        else {
            return;
        };
        let (message, attrs) = (gx::ccr(ccr, diameter_session, settings.aaa()), &ccr.attrs);
        let undo = diameter_session.pcrf.is_none().then(|| {
            gx::termination(attrs, diameter_session, Cause::ServiceNotProvided, settings.aaa())
        });
        let request = Request::new(
            Tag::Ccr(attrs.clone()),
            Some(attrs.imsi),
            settings.realm(Role::Gx, node.settings()),
            message,
        );
        node.request(now, Request { undo, ..request });
    }

    /// `local` is the gateway's address on the connection.
    pub fn handle_connected(&mut self, now: Instant, connection: ConnectionId, local: IpAddr) {
        self.node.iter_mut().for_each(|node| node.handle_connected(now, connection, local));
    }

    pub fn handle_closed(&mut self, now: Instant, connection: ConnectionId, why: String) {
        if let Some(node) = &mut self.node {
            node.handle_closed(now, connection, why);
        }
    }

    /// Returns the subscriber that the message is about. `handle_request` is called for an ASR or
    /// RAR, with the NASREQ Session-Id.
    pub fn handle_message(
        &mut self,
        (now, time): (Instant, Timestamp),
        connection: ConnectionId,
        octets: &[u8],
        handle_request: impl FnOnce(&str, ServerRequest) -> ServerRequestResult,
    ) -> Option<Imsi> {
        let (node, message) = self.node.as_mut().zip(Message::decode(octets).ok())?;
        let subscriber = node.subscriber(&message);
        match node.handle_message(now, connection, message) {
            Some(request) => {
                self.answer_server_request(time, (connection, &request), handle_request)
            }
            None => subscriber,
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let deadlines = [
            self.node.as_ref()?.poll_timeout(),
            self.queues.poll_timeout(),
            self.deferrals.next_deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.queues.handle_timeout(now);
        while let Some(auth_request) = self.deferrals.pop_overdue(now) {
            self.send_auth_request(now, auth_request);
        }
        self.node.iter_mut().for_each(|node| node.handle_timeout(now));
    }

    /// `time` is called only if there is an answer to act on.
    pub fn poll_output(&mut self, now: Instant, time: impl Fn() -> Timestamp) -> Option<Output> {
        while self.outputs.is_empty() {
            let event = match self.node.as_mut()?.poll_output()? {
                node::Output::Connect(connection, peer) => {
                    return Some(Output::Connect(connection, peer));
                }
                node::Output::Send(connection, octets, subscriber) => {
                    return Some(Output::Send(connection, octets, subscriber));
                }
                node::Output::Close(connection) => return Some(Output::Close(connection)),
                node::Output::Done(Tag::AuthRequest(apn, attrs), outcome, _) => {
                    Some(AaaEvent::AuthResult(
                        attrs.charging_id,
                        self.auth_result((now, time()), (apn, *attrs), outcome),
                    ))
                }
                node::Output::Done(Tag::Ccr(attrs), outcome, _) => {
                    let id = attrs
                        .diameter_session()
                        .and_then(|session| DiameterSession::first_charging_id(&session.id));
                    id.map(|id| AaaEvent::Cca(id, self.cca((now, time()), &attrs, outcome)))
                }
                node::Output::Done(Tag::Gmb(id, opened), outcome, _) => {
                    Some(AaaEvent::Gmb(id, self.gmb_answer(now, opened, outcome)))
                }
                node::Output::Done(Tag::Nothing, ..) => None,
                node::Output::Late(answer) => {
                    self.handle_late_answer(now, &answer);
                    None
                }
                node::Output::Done(Tag::Record(group, id), outcome, maybe_delivered) => {
                    self.handle_record_outcome(now, (group, id), outcome, maybe_delivered);
                    None
                }
            };
            self.outputs.extend(event.map(Output::Event));
        }
        self.outputs.pop_front()
    }

    fn auth_result(
        &mut self,
        now: (Instant, Timestamp),
        (apn, attrs): (ApnId, SessionAttributes),
        outcome: Result<Message, String>,
    ) -> AuthResult {
        let (answer, config) = (outcome.map_err(AuthFailure::Unreachable)?, self.config.clone());
        let (opened, settings) = (
            nasreq::opened(&answer, attrs),
            config.apn(apn).diameter.as_ref().ok_or(AuthFailure::Timeout)?,
        );
        nasreq::auth_result(&answer, opened.clone(), settings.aaa()).inspect_err(|_| {
            opened.iter().for_each(|attrs| self.end_sessions(now, attrs, Cause::BadAnswer, false))
        })
    }

    fn cca(
        &mut self,
        now: (Instant, Timestamp),
        attrs: &SessionAttributes,
        outcome: Result<Message, String>,
    ) -> Cca {
        let (answer, is_initial) = (
            outcome.map_err(Failure::Unreachable)?,
            attrs.diameter_session().is_some_and(|session| session.pcrf.is_none()),
        );
        match answer.result() {
            Some(result) if result.is_success() => {}
            Some(result) if result.is_protocol_error() => {
                return Err(Failure::Unreachable(answer.outcome()));
            }
            Some(ResultCode::UNKNOWN_SESSION)
                if let Some(pcrf) =
                    attrs.diameter_session().and_then(|session| session.pcrf.as_ref()) =>
            {
                // After a failover, the answer may come from a PCRF that never had the session.
                return Err(match answer.is_from(pcrf.host.as_bytes()) {
                    true => Failure::Forgotten,
                    false => Failure::Unreachable(format!(
                        "{} has not answered, and another does not know the session",
                        pcrf.host
                    )),
                });
            }
            _ => return Err(Failure::Refused(answer.outcome())),
        }
        let unusable = |error: AvpError| Failure::Unusable(error.to_string());
        let host = answer.origin().ok_or(unusable(AvpError::Value(code::ORIGIN_HOST)))?;
        let opened = is_initial.then(|| {
            let mut attrs = attrs.clone();
            attrs.diameter_session_mut().into_iter().for_each(|session| {
                (session.server, session.pcrf) =
                    (None, Some(Pcrf { host: host.clone(), number: 0 }))
            });
            Arc::new(attrs)
        });
        match decision::read(&answer.avps, now.1) {
            Ok(decision) => Ok(Box::new(Decision { opened, pcrf: Some(host), ..decision })),
            Err(error) => {
                opened
                    .iter()
                    .for_each(|attrs| self.end_sessions(now, attrs, Cause::BadAnswer, false));
                Err(unusable(error))
            }
        }
    }
}

#[cfg(test)]
pub use self::server_requests::Handled as ServerRequestName;
