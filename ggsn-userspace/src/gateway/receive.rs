//! From a datagram to a procedure, and from its result to a response, a counter and a log line.

use std::time::Instant;

use ggsn_common::ids::{Label, Tid, Version};
use tracing::warn;

use super::{
    Action, Datagram, Gateway,
    counters::{MessageKey, bump},
    refusal::{Discard, Failure, Refusal},
    session::SessionId,
};
use crate::{
    limit::Rate,
    wire::gtp::{
        Cause, Header, HeaderError, Message, MessageType, Port, Request, Response, RestartCounter,
    },
};

const NOTICE_RATE: Rate = Rate { per_second: 100, burst: 100 };

type Procedure = fn(&mut Gateway, Instant, &Request) -> Result<Response, Failure>;

impl Gateway {
    pub fn handle_datagram(&mut self, now: Instant, datagram: &Datagram) {
        let message = match Message::decode(&datagram.payload, datagram.port.version()) {
            Ok(message) => message,
            Err(HeaderError::TooShort) => {
                return self.discard(now, datagram, None, Discard::TooShort);
            }
            Err(HeaderError::NotGtp) => return self.discard(now, datagram, None, Discard::NotGtp),
            Err(HeaderError::OtherVersion(kind)) => return self.other_version(now, datagram, kind),
        };
        let kind = message.header.kind;
        let procedure: Procedure = match (kind, datagram.port) {
            (MessageType::ECHO_REQUEST, _) => return self.echo(datagram, message.header),
            (MessageType::CREATE_REQUEST, Port::V0 | Port::Control) => Self::create,
            (MessageType::UPDATE_REQUEST, Port::V0 | Port::Control) => Self::update,
            (MessageType::DELETE_REQUEST, Port::V0 | Port::Control) => Self::delete,
            _ if kind.name().is_none() => {
                return self.discard(now, datagram, None, Discard::Unknown);
            }
            _ => return self.discard(now, datagram, Some(kind), Discard::Unexpected),
        };
        self.transact(now, datagram, message, procedure);
    }

    fn transact(
        &mut self,
        now: Instant,
        datagram: &Datagram,
        message: Message,
        procedure: Procedure,
    ) {
        let header = message.header;
        if let Some(response) = self.answers.get(now, datagram, header.sequence) {
            self.reply(datagram, response.to_vec());
            return self.count(datagram, Some(header.kind), "retransmission");
        }
        let request = Request::new(message);
        // Looked up first, since the procedure may end the session.
        let known = self.addressed(&header).and_then(|id| self.sessions.get(id));
        let known = known.filter(|session| session.version() == header.version());
        let mut label = request.control_label().or(known.map(|session| session.peer_label));

        let (mut response, result) = match procedure(self, now, &request) {
            Ok(response) => (response, "accepted"),
            Err(Failure::Discarded(why)) => {
                return self.discard(now, datagram, Some(header.kind), why);
            }
            Err(Failure::Refused(refusal)) => {
                self.log_refusal(now, datagram, &request, &refusal);
                let mut cause = refusal.cause();
                if refusal == Refusal::NoContext {
                    // TS 29.060 8.2, unless the request itself says where to answer.
                    label = request.control_label();
                    if (header.kind, header.version()) == (MessageType::DELETE_REQUEST, Version::V0)
                    {
                        // GSM 09.60 7.5.6 has no other cause.
                        cause = Cause::ACCEPTED;
                    }
                }
                (Response::with_cause(cause), refusal.name())
            }
        };
        // To send it every time spares knowing whom it has reached.
        response.recovery =
            (header.kind != MessageType::DELETE_REQUEST).then_some(self.restart_counter);
        let response = response.encode(header.response(label));
        self.answers.insert(now, datagram, header.sequence, &response);
        self.reply(datagram, response);
        self.count(datagram, Some(header.kind), result);
    }

    /// The session that a header points to.
    pub(super) fn addressed(&self, header: &Header) -> Option<SessionId> {
        match header.label {
            Label::V0(_) => self.sessions.with_tid(header.tid),
            Label::V1(teid) => Some(SessionId(teid)),
        }
    }

    fn echo(&mut self, datagram: &Datagram, header: Header) {
        // TS 29.060 7.2.2: the user plane has no restart counter.
        let counter =
            if datagram.port == Port::User { RestartCounter(0) } else { self.restart_counter };
        let response = Response { recovery: Some(counter), ..Response::default() };
        self.reply(datagram, response.encode(Header { tid: Tid(0), ..header.response(None) }));
        self.count(datagram, Some(header.kind), "accepted");
    }

    /// GSM 09.60 10.1.1, TS 29.060 11.1.1. GTP-U has no such message.
    fn other_version(&mut self, now: Instant, datagram: &Datagram, kind: MessageType) {
        let is_answer = kind == MessageType::VERSION_NOT_SUPPORTED;
        if datagram.port != Port::User && !is_answer && self.notices.admits(NOTICE_RATE, now) {
            let label = Label::new(datagram.port.version(), 0);
            let kind = MessageType::VERSION_NOT_SUPPORTED;
            self.reply(datagram, Header { kind, sequence: 0, label, tid: Tid(0) }.encode(&[]));
        }
        self.discard(now, datagram, None, Discard::OtherVersion);
    }

    fn reply(&mut self, request: &Datagram, payload: Vec<u8>) {
        self.actions.push_back(Action::Send(Datagram {
            port: request.port,
            peer: request.peer,
            payload,
        }));
    }

    fn count(&mut self, datagram: &Datagram, kind: Option<MessageType>, result: &'static str) {
        let (version, message) = (datagram.port.version(), name_of(kind));
        bump(&mut self.counters.messages, MessageKey { version, message, result });
    }

    fn discard(
        &mut self,
        now: Instant,
        datagram: &Datagram,
        kind: Option<MessageType>,
        why: Discard,
    ) {
        self.count(datagram, kind, why.name());
        self.logs.discards.log(now, |suppressed| {
            let (peer, port) = (datagram.peer, datagram.port.number());
            warn!(%peer, port, suppressed, "discarded {} message: {why}", name_of(kind));
        });
    }

    fn log_refusal(
        &mut self,
        now: Instant,
        datagram: &Datagram,
        request: &Request,
        refusal: &Refusal,
    ) {
        self.logs.refusals.log(now, |suppressed| {
            warn!(
                peer = %datagram.peer,
                imsi = request.imsi().map(display),
                cause = refusal.cause().for_version(request.header.version()).0,
                suppressed,
                "refused {}: {refusal}",
                name_of(Some(request.header.kind)),
            );
        });
    }
}

fn name_of(kind: Option<MessageType>) -> &'static str {
    kind.and_then(MessageType::name).unwrap_or("unknown")
}
