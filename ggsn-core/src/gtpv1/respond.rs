//! From the result of a procedure to its response.

use std::time::Instant;

use ggsn_common::ids::{TunnelId, Version};
use ggsn_wire::{
    gtp::{self, Header, Message, MessageType, Request, Response},
    identity::Imsi,
};

use super::{Gtpv1, cause::code};
use crate::{
    output::{MessageKey, Outbox, Refused},
    refusal::Refusal,
    transport::{Datagram, Sequence},
};

/// What the response to a request takes from it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Requester {
    pub header: Header,
    /// Where it wants the response, by its own word and by that of its session.
    pub own_tunnel_id: Option<TunnelId>,
    pub known_tunnel_id: Option<TunnelId>,
    pub imsi: Option<Imsi>,
    pub has_recovery: bool,
}

impl Gtpv1 {
    /// Encodes the response and caches it. Returns it with the name of the result.
    pub(super) fn respond(
        &mut self,
        now: Instant,
        out: &mut Outbox,
        request: &Datagram,
        requester: Requester,
        result: Result<Response, Refusal>,
    ) -> (&'static str, Vec<u8>) {
        let (header, version) = (requester.header, requester.header.version());
        let (mut tunnel_id, is_accepted) =
            (requester.own_tunnel_id.or(requester.known_tunnel_id), result.is_ok());
        let (mut response, result) = match result {
            Ok(response) => (response, "accepted"),
            Err(mut refusal) => {
                let (mut cause, name, peer) =
                    (code(refusal.cause()), refusal.name(), request.peer.ip());
                if matches!(refusal, Refusal::NoContext | Refusal::NoLinkedContext) {
                    // TS 29.060 8.2, unless the request itself says where to answer.
                    tunnel_id = requester.own_tunnel_id;
                    if version == Version::V0 && header.kind != MessageType::UPDATE_REQUEST {
                        // GSM 09.60 7.5.6 and 7.5.10 have no cause for it.
                        cause = gtp::Cause::ACCEPTED;
                    }
                }
                let pco =
                    if let Refusal::Denied(_, pco) = &mut refusal { pco.take() } else { None };
                out.note_refusal(Refused {
                    at: now,
                    peer,
                    protocol: version.into(),
                    message: header.kind.name(version).unwrap_or_default(),
                    imsi: requester.imsi,
                    apn: Message::decode(&request.payload, version)
                        .ok()
                        .and_then(|message| Request::new(message, peer).apn()),
                    code: cause.for_version(version).0,
                    refusal,
                });
                (Response { pco, ..Response::with_cause(cause) }, name)
            }
        };
        response.recovery = requester.has_recovery.then_some(self.restart_counter);
        let response = response.encode(header.response(tunnel_id));
        self.cache.insert(now, (request, Sequence(header.sequence.into())), &response, is_accepted);
        (result, response)
    }

    /// Turns a response that accepts a Create, and has not been sent, into one that refuses it.
    pub fn revoke(
        &mut self,
        now: Instant,
        out: &mut Outbox,
        acceptance: &Datagram,
        imsi: Option<Imsi>,
        refusal: Refusal,
    ) -> Option<Vec<u8>> {
        let (version, cause) = (acceptance.port.version(), code(refusal.cause()));
        let header = Message::decode(&acceptance.payload, version).ok()?.header;
        let payload =
            Response { recovery: Some(self.restart_counter), ..Response::with_cause(cause) }
                .encode(header);
        self.cache.replace(acceptance, Sequence(header.sequence.into()), &payload);
        let request = [MessageType::CREATE_REQUEST, MessageType::CREATE_AA_REQUEST]
            .into_iter()
            .find(|kind| kind.response() == header.kind)?;
        let (protocol, message) = (version.into(), request.name(version)?);
        out.recount_message(MessageKey { protocol, message, result: "accepted" }, refusal.name());
        out.note_refusal(Refused {
            at: now,
            peer: acceptance.peer.ip(),
            protocol,
            message,
            imsi,
            apn: None,
            code: cause.0,
            refusal,
        });
        Some(payload)
    }
}
