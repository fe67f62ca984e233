//! From a datagram to its procedure, a counter and a log line.

use std::time::Instant;

use ggsn_common::ids::Version;
use ggsn_wire::gtp::{Fault, HeaderError, Message, MessageType, Outgoing, Port, Request, Response};
use tracing::warn;

use super::{
    Gtpv1, addressed_in_version,
    cause::count_deviations,
    delete,
    discard::{Discard, Failure},
    header_id, notification,
    respond::Requester,
};
use crate::{
    admission::Admission,
    lifecycle::SessionManager,
    limit::Rate,
    mbms::Mbms,
    output::{Log, MessageKey, Outbox},
    transport::{Datagram, Sequence},
};

const NOTICE_RATE: Rate = Rate { per_second: 100, burst: 100 };

/// The requests that a GGSN serves, besides Echo.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Procedure {
    Create,
    Update,
    Delete,
    NotificationReject,
    NoteMsPresent,
}

impl Procedure {
    fn of(kind: MessageType, port: Port) -> Option<Self> {
        Some(match (kind, port.version()) {
            _ if port == Port::User => return None,
            (MessageType::CREATE_REQUEST, _) | (MessageType::CREATE_AA_REQUEST, Version::V0) => {
                Self::Create
            }
            (MessageType::UPDATE_REQUEST, _) => Self::Update,
            (MessageType::DELETE_REQUEST, _) | (MessageType::DELETE_AA_REQUEST, Version::V0) => {
                Self::Delete
            }
            (MessageType::PDU_NOTIFICATION_REJECT_REQUEST, _) => Self::NotificationReject,
            (MessageType::NOTE_MS_PRESENT_REQUEST, _) => Self::NoteMsPresent,
            _ => return None,
        })
    }
}

/// What has become of a message that is not discarded.
#[derive(Default)]
pub(super) struct Handled {
    /// Its name in the counters. `None` while it has no result yet.
    pub result: Option<&'static str>,
    pub response: Option<Vec<u8>>,
}

impl Handled {
    fn accepted(response: Option<Vec<u8>>) -> Self {
        Self { result: Some("accepted"), response }
    }
}

impl Gtpv1 {
    /// Returns the response if there is one at once. It is to follow any request that the events of this call lead to.
    pub fn handle_datagram(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        (admission, mbms): (&mut Admission, &mut Mbms),
        datagram: &Datagram,
    ) -> Option<Datagram> {
        let version = datagram.port.version();
        let (name, handled) = match Message::decode(&datagram.payload, version) {
            Ok(message) => match message.header.kind.name(version) {
                Some(name) => {
                    (name, self.dispatch(now, sessions, (admission, mbms), datagram, message))
                }
                None => ("unknown", Err(Discard::UnknownType)),
            },
            Err(HeaderError::TooShort) => ("unknown", Err(Discard::TooShort)),
            Err(HeaderError::NotGtp) => ("unknown", Err(Discard::NotGtp)),
            Err(HeaderError::OtherVersion(MessageType::VERSION_NOT_SUPPORTED)) => {
                let name = MessageType::VERSION_NOT_SUPPORTED.name(version).unwrap_or_default();
                (
                    name,
                    self.version_not_supported(sessions, datagram)
                        .map(|()| Handled::accepted(None)),
                )
            }
            Err(HeaderError::OtherVersion(_)) => {
                // GSM 09.60 10.1.1, TS 29.060 11.1.1. GTP-U has no such message. It goes to the port
                // that asked, which is where a GTPv2 node looks for it.
                if datagram.port != Port::User {
                    self.notice(
                        now,
                        sessions.out(),
                        datagram,
                        datagram.peer.port(),
                        &Outgoing::VersionNotSupported,
                    );
                }
                ("unknown", Err(Discard::OtherVersion))
            }
        };
        let Handled { result, response } = handled.unwrap_or_else(|why| {
            sessions.out().log(now, Log::Discards, |suppressed| {
                warn!(peer = %datagram.peer, port = datagram.port.number(), suppressed, "discarded {name} message: {why}");
            });
            if let Some(imsi) = self.traced_in(sessions, mbms, datagram) {
                sessions.out().trace(imsi, || format!("discarded {name}: {why}"));
            }
            Handled { result: Some(why.into()), response: None }
        });
        if let Some(result) = result {
            sessions.out().count_message(MessageKey {
                protocol: version.into(),
                message: name,
                result,
            });
        }
        response.map(|payload| datagram.reply(payload))
    }

    fn dispatch(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        (admission, mbms): (&mut Admission, &mut Mbms),
        datagram: &Datagram,
        message: Message,
    ) -> Result<Handled, Discard> {
        let kind = message.header.kind;
        if message.fault == Some(Fault::UnknownExtension)
            && kind != MessageType::SUPPORTED_EXTENSION_HEADERS
        {
            // TS 29.060 6 and 10.1.1.4.
            self.notice(
                now,
                sessions.out(),
                datagram,
                datagram.port.number(),
                &Outgoing::SupportedExtensions,
            );
        }
        if let Some(procedure) = Procedure::of(kind, datagram.port) {
            return self.serve(now, sessions, admission, datagram, message, procedure);
        }
        if kind.is_mbms_request() && datagram.port == Port::Control {
            return Ok(self.serve_mbms(now, sessions, mbms, datagram, message));
        }
        match kind {
            MessageType::ECHO_REQUEST => {
                return Ok(Handled::accepted(Some(Response::echo(
                    message.header,
                    datagram.port,
                    self.restart_counter,
                ))));
            }
            MessageType::ERROR_INDICATION if datagram.port != Port::Control => {
                delete::error_indication(now, sessions, mbms, datagram, &message)?
            }
            // The gateway sends no extension header, so there is nothing to stop sending.
            MessageType::SUPPORTED_EXTENSION_HEADERS => {}
            MessageType::VERSION_NOT_SUPPORTED => self.version_not_supported(sessions, datagram)?,
            _ => self.handle_response(now, sessions, datagram, &message)?,
        }
        Ok(Handled::accepted(None))
    }

    fn serve(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        admission: &mut Admission,
        datagram: &Datagram,
        message: Message,
        procedure: Procedure,
    ) -> Result<Handled, Discard> {
        let (header, sequence) = (message.header, Sequence(message.header.sequence.into()));
        // An empty one stands for a request that was ignored.
        let earlier = self.cache.get(now, datagram, sequence);
        let (is_repeat, response) =
            (earlier.is_some(), earlier.filter(|response| !response.is_empty()));
        if response.is_some() || self.creates.has(datagram, sequence) {
            return Ok(Handled {
                result: Some("retransmission"),
                response: response.map(Vec::from),
            });
        }
        let mut request = Request::new(message, datagram.peer.ip());
        request.is_repeat = is_repeat;
        // Looked up first, since the procedure may end the session.
        let known = addressed_in_version(sessions, &header, request.source);
        let requester = Requester {
            header,
            own_tunnel_id: request.control_tunnel_id(),
            known_tunnel_id: known.map(|session| header_id(session.peer)),
            imsi: request.imsi().or(known.map(|session| session.identity.imsi)),
            // To send it every time spares knowing whom it has reached.
            has_recovery: matches!(procedure, Procedure::Create | Procedure::Update),
        };
        let result = match procedure {
            Procedure::Create => match self.read_create(now, sessions, &request) {
                Ok(activation) => {
                    self.creates.insert(
                        admission.submit(activation),
                        datagram,
                        requester,
                        request.deviations(),
                    );
                    return Ok(Handled::default());
                }
                Err(failure) => Err(failure),
            },
            Procedure::Update => self.update(now, sessions, &request),
            Procedure::Delete => delete::delete(now, sessions, admission, &request),
            Procedure::NotificationReject => notification::reject(sessions, &request),
            Procedure::NoteMsPresent => notification::note_ms_present(sessions, &request),
        };
        let result = match result {
            Ok(response) => {
                count_deviations(sessions.out(), &request.deviations());
                Ok(response)
            }
            Err(Failure::Refused(refusal)) => Err(refusal),
            Err(Failure::Discarded(why)) => {
                self.cache.insert(now, (datagram, sequence), &[], false);
                return Err(why);
            }
        };
        let (result, response) = self.respond(now, sessions.out(), datagram, requester, result);
        Ok(Handled { result: Some(result), response: Some(response) })
    }

    /// Sends what any stranger can make the gateway send, unless there has been too much of it.
    fn notice(
        &mut self,
        now: Instant,
        out: &mut Outbox,
        cause: &Datagram,
        to_port: u16,
        notice: &Outgoing,
    ) {
        if self.notices.admits(NOTICE_RATE, now) {
            // Version Not Supported names the latest version, whichever port it leaves by.
            let (peer, payload) =
                ((cause.peer.ip(), to_port).into(), notice.encode_notice(Version::V1));
            out.send(Datagram { port: cause.port, peer, payload });
        }
    }
}
