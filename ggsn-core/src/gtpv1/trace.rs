//! Which messages are about a traced subscriber.

use std::{collections::VecDeque, net::SocketAddr};

use ggsn_common::ids::Teid;
use ggsn_wire::{
    gtp::{Header, Incoming, Message, MessageType, Port, Request},
    identity::Imsi,
};
use xxhash_rust::xxh3::xxh3_64;

use super::{Gtpv1, addressed, delete::indicated};
use crate::{
    lifecycle::SessionManager,
    mbms::Mbms,
    transport::{Datagram, Sequence},
};

/// The response to an older request is not recognised.
const MAX_REQUESTS: usize = 256;

/// Tells a request and its response from others. The type is that of the response.
type Exchange = (SocketAddr, Port, u16, MessageType);

/// The latest requests about traced subscribers, each with a hash of its octets.
#[derive(Default)]
pub(super) struct TracedExchanges(VecDeque<(Exchange, Imsi, u64)>);

impl TracedExchanges {
    fn find(&self, wanted: Exchange) -> Option<(Imsi, u64)> {
        self.0
            .iter()
            .rfind(|(exchange, ..)| *exchange == wanted)
            .map(|&(_, imsi, hash)| (imsi, hash))
    }
}

/// `None` at once while no one is traced.
fn decode<'a>(traced: &[Imsi], datagram: &'a Datagram) -> Option<Message<'a>> {
    traced.first()?;
    Message::decode(&datagram.payload, datagram.port.version()).ok()
}

impl Gtpv1 {
    /// Forgets the requests of all but these subscribers.
    pub fn set_traced(&mut self, subscribers: &[Imsi]) {
        self.traced.0.retain(|(_, imsi, _)| subscribers.contains(imsi));
    }

    /// Whom an outstanding request of the gateway's is about, if it has this header, or its response has.
    fn subject(&self, datagram: &Datagram, header: &Header, is_response: bool) -> Option<Imsi> {
        let sent = self.transactions.get(datagram.path(), Sequence(header.sequence.into()))?;
        sent.imsi
            .filter(|_| header.kind == if is_response { sent.kind.response() } else { sent.kind })
    }

    /// The traced subscriber that a datagram from a peer is about. It is for before the datagram is handled.
    pub fn traced_in(
        &mut self,
        sessions: &SessionManager,
        mbms: &Mbms,
        datagram: &Datagram,
    ) -> Option<Imsi> {
        let traced = sessions.outbox().traced();
        let (message, source) = (decode(traced, datagram)?, datagram.peer.ip());
        let header = message.header;
        let named = match header.kind {
            MessageType::ERROR_INDICATION => {
                let slots = indicated(sessions, source, &header, &Incoming::decode(&message).ok()?)
                    .into_iter();
                return slots
                    .filter_map(|slot| Some(sessions.table().in_slot(slot)?.0.identity.imsi))
                    .find(|imsi| traced.contains(imsi));
            }
            _ if let Some(imsi) = self.subject(datagram, &header, true) => {
                return Some(imsi).filter(|imsi| traced.contains(imsi));
            }
            kind if kind.is_mbms_request() => {
                let known =
                    || mbms.tunnel(sessions, Teid(header.tunnel_id.value())).map(|(imsi, _)| imsi);
                Request::new(message, source).imsi().or_else(known)
            }
            _ => Request::new(message, source).imsi(),
        };
        let (exchange, hash) = (
            (datagram.peer, datagram.port, header.sequence, header.kind.response()),
            xxh3_64(&datagram.payload),
        );
        // A Delete that is sent again finds no session.
        let earlier = self.traced.find(exchange);
        let again = earlier.filter(|&(_, first)| first == hash).map(|(imsi, _)| imsi);
        let subject = named
            .or_else(|| Some(addressed(sessions, &header, source)?.identity.imsi))
            .or(again)
            .filter(|imsi| traced.contains(imsi));
        if subject.map(|imsi| (imsi, hash)) != earlier {
            // The sequence numbers may have come round to another subscriber.
            let requests = &mut self.traced.0;
            requests.retain(|(other, ..)| *other != exchange);
            if requests.len() == MAX_REQUESTS {
                requests.pop_front();
            }
            requests.extend(subject.map(|imsi| (exchange, imsi, hash)));
        }
        subject
    }

    /// The traced subscriber that one of the gateway's own datagrams is about.
    pub fn traced_out(&self, traced: &[Imsi], datagram: &Datagram) -> Option<Imsi> {
        let header = decode(traced, datagram)?.header;
        let requested = || {
            self.traced
                .find((datagram.peer, datagram.port, header.sequence, header.kind))
                .map(|(imsi, _)| imsi)
        };
        self.subject(datagram, &header, false)
            .filter(|imsi| traced.contains(imsi))
            .or_else(requested)
    }
}
