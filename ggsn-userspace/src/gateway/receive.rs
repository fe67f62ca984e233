//! From a datagram to a procedure, and from its result to a response, a counter and a log line.

use std::{net::IpAddr, time::Instant};

use ggsn_common::ids::{Tid, TunnelId, Version};
use ggsn_wire::{
    gtp::{
        Cause, Fault, Header, HeaderError, Message, MessageType, Outgoing, Port, Request, Response,
    },
    identity::Imsi,
};
use tracing::warn;

use super::{
    Action, Datagram, Gateway,
    counters::{MessageKey, bump},
    refusal::{Discard, Failure, Refusal},
    refusals::Refused,
    rollback::Promise,
    session::SessionId,
};
use crate::limit::Rate;

const NOTICE_RATE: Rate = Rate { per_second: 100, burst: 100 };

type Procedure = fn(&mut Gateway, Instant, &Request) -> Result<Response, Failure>;

/// The procedure for a request, and whether its response has a Recovery element. To send that
/// every time spares knowing whom it has reached.
fn procedure(kind: MessageType, port: Port) -> Option<(Procedure, bool)> {
    Some(match (kind, port.version()) {
        _ if port == Port::User => return None,
        (MessageType::CREATE_REQUEST, _) | (MessageType::CREATE_AA_REQUEST, Version::V0) => {
            (Gateway::create, true)
        }
        (MessageType::UPDATE_REQUEST, _) => (Gateway::update, true),
        (MessageType::DELETE_REQUEST, _) | (MessageType::DELETE_AA_REQUEST, Version::V0) => {
            (Gateway::delete, false)
        }
        (MessageType::PDU_NOTIFICATION_REJECT_REQUEST, _) => (Gateway::notification_reject, false),
        (MessageType::NOTE_MS_PRESENT_REQUEST, _) => (Gateway::note_present, false),
        _ => return None,
    })
}

/// What the response to a request takes from it.
#[derive(Clone, Copy, Debug)]
pub struct Asker {
    pub header: Header,
    /// Where it wants the response, by its own word and by that of its session.
    own_tunnel_id: Option<TunnelId>,
    known_tunnel_id: Option<TunnelId>,
    imsi: Option<Imsi>,
    has_recovery: bool,
}

/// The name of a message's result. `None` while it has none yet.
type Handled = Result<Option<&'static str>, Discard>;

impl Gateway {
    pub fn handle_datagram(&mut self, now: Instant, datagram: &Datagram) {
        let version = datagram.port.version();
        let (name, result) = match Message::decode(&datagram.payload, version) {
            Ok(message) => match message.header.kind.name(version) {
                Some(name) => (name, self.dispatch(now, datagram, message)),
                None => ("unknown", Err(Discard::Unknown)),
            },
            Err(HeaderError::TooShort) => ("unknown", Err(Discard::TooShort)),
            Err(HeaderError::NotGtp) => ("unknown", Err(Discard::NotGtp)),
            Err(HeaderError::OtherVersion(MessageType::VERSION_NOT_SUPPORTED)) => {
                let name = MessageType::VERSION_NOT_SUPPORTED.name(version).unwrap_or_default();
                (name, self.version_not_supported(now, datagram).map(|()| Some("accepted")))
            }
            Err(HeaderError::OtherVersion(_)) => {
                // GSM 09.60 10.1.1, TS 29.060 11.1.1. GTP-U has no such message. It goes to the port
                // that asked, which is where a GTPv2 node looks for it.
                if datagram.port != Port::User {
                    self.notice(
                        now,
                        datagram,
                        datagram.peer.port(),
                        &Outgoing::VersionNotSupported,
                    );
                }
                ("unknown", Err(Discard::OtherVersion))
            }
        };
        let result = result.unwrap_or_else(|why| {
            self.logs.discards.log(now, |suppressed| {
                warn!(peer = %datagram.peer, port = datagram.port.number(), suppressed, "discarded {name} message: {why}");
            });
            if let Some(imsi) = self.traced_in(datagram) {
                self.tracing.note(imsi, || format!("discarded {name}: {why}"));
            }
            Some(why.name())
        });
        if let Some(result) = result {
            bump(&mut self.counters.messages, MessageKey { version, message: name, result });
        }
    }

    fn dispatch(&mut self, now: Instant, datagram: &Datagram, message: Message) -> Handled {
        let Header { kind, .. } = message.header;
        if message.fault == Some(Fault::UnknownExtension)
            && kind != MessageType::SUPPORTED_EXTENSION_HEADERS
        {
            // TS 29.060 6 and 10.1.1.4.
            self.notice(now, datagram, datagram.port.number(), &Outgoing::SupportedExtensions);
        }
        if let Some(procedure) = procedure(kind, datagram.port) {
            return self.transact(now, datagram, message, procedure);
        }
        match kind {
            MessageType::ECHO_REQUEST => self.reply(
                datagram,
                Response::echo(message.header, datagram.port, self.restart_counter),
            ),
            MessageType::ERROR_INDICATION if datagram.port != Port::Control => {
                self.error_indication(now, datagram, &message)?
            }
            // The gateway sends no extension header, so there is nothing to stop sending.
            MessageType::SUPPORTED_EXTENSION_HEADERS => {}
            MessageType::VERSION_NOT_SUPPORTED => self.version_not_supported(now, datagram)?,
            _ => self.response(now, datagram, &message)?,
        }
        Ok(Some("accepted"))
    }

    fn transact(
        &mut self,
        now: Instant,
        datagram: &Datagram,
        message: Message,
        (procedure, has_recovery): (Procedure, bool),
    ) -> Handled {
        let header = message.header;
        // An empty one stands for a request that was ignored.
        let earlier = self.answers.get(now, datagram, header.sequence);
        let is_repeat = earlier.is_some();
        if let Some(response) = earlier.filter(|response| !response.is_empty()) {
            self.reply(datagram, response.to_vec());
            return Ok(Some("retransmission"));
        }
        if self.waiting.has(datagram, header.sequence) {
            return Ok(Some("retransmission"));
        }
        let mut request = Request::new(message, datagram.peer.ip());
        request.is_repeat = is_repeat;
        // Looked up first, since the procedure may end the session.
        let known = self.addressed(&header, request.source).and_then(|id| self.sessions.get(id));
        let known = known.filter(|session| session.version() == header.version());
        let (own_tunnel_id, known_tunnel_id) =
            (request.control_tunnel_id(), known.map(|session| session.peer_tunnel_id));
        let imsi = request.imsi().or(known.map(|session| session.imsi));
        let asker = Asker { header, own_tunnel_id, known_tunnel_id, imsi, has_recovery };
        let result = procedure(self, now, &request);
        if matches!(result, Ok(_) | Err(Failure::Waits(_))) {
            self.counters.tolerate(&request.deviations());
        }
        self.respond(now, datagram, asker, result)
    }

    /// For a request that has waited.
    pub(super) fn respond_late(
        &mut self,
        now: Instant,
        datagram: &Datagram,
        asker: Asker,
        result: Result<Response, Failure>,
    ) {
        if let Ok(Some(result)) = self.respond(now, datagram, asker, result) {
            let version = asker.header.version();
            let message = asker.header.kind.name(version).unwrap_or_default();
            bump(&mut self.counters.messages, MessageKey { version, message, result });
        }
    }

    fn respond(
        &mut self,
        now: Instant,
        datagram: &Datagram,
        asker: Asker,
        result: Result<Response, Failure>,
    ) -> Handled {
        let (header, mut label) = (asker.header, asker.own_tunnel_id.or(asker.known_tunnel_id));
        let (mut response, result) = match result {
            Ok(response) => (response, "accepted"),
            Err(Failure::Discarded(why)) => {
                self.answers.insert(now, (datagram, header.sequence), &[], false);
                return Err(why);
            }
            Err(Failure::Waits(wait)) => {
                self.waiting.insert(datagram, asker, wait);
                return Ok(None);
            }
            Err(Failure::Refused(mut refusal)) => {
                let (mut cause, name) = (refusal.cause(), refusal.name());
                if matches!(refusal, Refusal::NoContext | Refusal::NoLinkedContext) {
                    // TS 29.060 8.2, unless the request itself says where to answer.
                    label = asker.own_tunnel_id;
                    if header.version() == Version::V0 && header.kind != MessageType::UPDATE_REQUEST
                    {
                        // GSM 09.60 7.5.6 and 7.5.10 have no cause for it.
                        cause = Cause::ACCEPTED;
                    }
                }
                let pco =
                    if let Refusal::Denied(_, pco) = &mut refusal { pco.take() } else { None };
                let (peer, version) = (datagram.peer.ip(), header.version());
                let request = Message::decode(&datagram.payload, version).ok();
                self.note_refusal(Refused {
                    at: now,
                    peer,
                    version,
                    message: header.kind.name(version).unwrap_or_default(),
                    imsi: asker.imsi,
                    apn: request.and_then(|message| Request::new(message, peer).apn()),
                    cause: cause.for_version(version),
                    refusal,
                });
                (Response { pco, ..Response::with_cause(cause) }, name)
            }
        };
        response.recovery = asker.has_recovery.then_some(self.restart_counter);
        let granted = response.grant.as_ref().map(|grant| grant.charging_id);
        let response = response.encode(header.response(label));
        if let Some(promise @ None) = granted.and_then(|id| self.unstored.get_mut(&id)) {
            *promise = Some(Promise {
                peer: datagram.peer,
                port: datagram.port,
                header: header.response(label),
                request: header.kind.name(header.version()).unwrap_or_default(),
                imsi: asker.imsi,
                payload: response.clone(),
            });
        }
        self.answers.insert(now, (datagram, header.sequence), &response, result == "accepted");
        self.reply(datagram, response);
        Ok(Some(result))
    }

    /// The session that a header points to.
    pub(super) fn addressed(&self, header: &Header, source: IpAddr) -> Option<SessionId> {
        match header.tunnel_id {
            TunnelId::V0(_) => self.with_tid(header.tid, source),
            TunnelId::V1(teid) => Some(SessionId(teid)),
        }
    }

    /// Anybody can guess a TID, so it leads a roaming peer only to the sessions of its own network.
    pub(super) fn with_tid(&self, tid: Tid, source: IpAddr) -> Option<SessionId> {
        let session = self.sessions.get(self.sessions.with_tid(tid)?)?;
        self.config.gn.may_speak_for(source, session.peer).then_some(session.id)
    }

    /// Sends what any stranger can make the gateway send, unless there has been too much of it.
    fn notice(&mut self, now: Instant, cause: &Datagram, to_port: u16, notice: &Outgoing) {
        if self.notices.admits(NOTICE_RATE, now) {
            // Version Not Supported names the latest version, whichever port it leaves by.
            let (peer, payload) =
                ((cause.peer.ip(), to_port).into(), notice.encode_notice(Version::V1));
            self.actions.push_back(Action::Send(Datagram { port: cause.port, peer, payload }));
        }
    }

    fn reply(&mut self, request: &Datagram, payload: Vec<u8>) {
        self.actions.push_back(Action::Send(Datagram {
            port: request.port,
            peer: request.peer,
            payload,
        }));
    }
}
