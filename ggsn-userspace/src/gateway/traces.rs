//! Which messages are about a traced subscriber, and what the gateway has to say of them.

use std::{collections::VecDeque, net::SocketAddr};

use ggsn_wire::{
    gtp::{Header, Message, MessageType, Port, Request},
    identity::Imsi,
};
use xxhash_rust::xxh3::xxh3_64;

use super::{Datagram, Gateway};

/// The response to an older request is not recognised.
const MAX_REQUESTS: usize = 256;

/// Tells a request, and its response, from others.
type Exchange = (SocketAddr, Port, u16, MessageType);

#[derive(Default)]
pub struct Tracing {
    subscribers: Vec<Imsi>,
    /// Their latest requests, each by the type of its response, and with a hash of its octets.
    requests: VecDeque<(Exchange, Imsi, u64)>,
    /// They are taken after each event.
    notes: Vec<(Imsi, String)>,
}

impl Tracing {
    pub fn note(&mut self, imsi: Imsi, text: impl FnOnce() -> String) {
        if self.subscribers.contains(&imsi) {
            self.notes.push((imsi, text()));
        }
    }

    fn asker(
        &self,
        datagram: &Datagram,
        header: &Header,
        response: MessageType,
    ) -> Option<(Imsi, u64)> {
        let wanted = (datagram.peer, datagram.port, header.sequence, response);
        self.requests
            .iter()
            .rfind(|(exchange, ..)| *exchange == wanted)
            .map(|&(_, imsi, hash)| (imsi, hash))
    }
}

impl Gateway {
    pub fn set_traced(&mut self, subscribers: Vec<Imsi>) {
        self.tracing.requests.retain(|(_, imsi, _)| subscribers.contains(imsi));
        self.tracing.subscribers = subscribers;
    }

    pub fn is_traced(&self, imsi: Imsi) -> bool {
        self.tracing.subscribers.contains(&imsi)
    }

    pub fn take_notes(&mut self) -> Vec<(Imsi, String)> {
        std::mem::take(&mut self.tracing.notes)
    }

    /// `None` at once while no one is traced.
    fn decode<'d>(&self, datagram: &'d Datagram) -> Option<Message<'d>> {
        self.tracing.subscribers.first()?;
        Message::decode(&datagram.payload, datagram.port.version()).ok()
    }

    /// The traced subscriber that a datagram from a peer is about. For before it is handled.
    pub fn traced_in(&mut self, datagram: &Datagram) -> Option<Imsi> {
        let (message, source) = (self.decode(datagram)?, datagram.peer.ip());
        let header = message.header;
        let named = match header.kind {
            MessageType::ERROR_INDICATION => {
                let slots = self.indicated(datagram, &message).ok()?.into_iter();
                let mut subscribers = slots.filter_map(|slot| Some(self.context(slot)?.0.imsi));
                return subscribers.find(|&imsi| self.is_traced(imsi));
            }
            _ if let Some(imsi) = self.transactions.subject(datagram, &header, true) => {
                return Some(imsi).filter(|&imsi| self.is_traced(imsi));
            }
            _ => Request::new(message, source).imsi(),
        };
        let addressed = || Some(self.sessions.get(self.addressed(&header, source)?)?.imsi);
        // A Delete that is sent again finds no session.
        let earlier = self.tracing.asker(datagram, &header, header.kind.response());
        let hash = xxh3_64(&datagram.payload);
        let again = earlier.filter(|&(_, first)| first == hash).map(|(imsi, _)| imsi);
        let subject = named.or_else(addressed).or(again).filter(|&imsi| self.is_traced(imsi));
        let exchange = (datagram.peer, datagram.port, header.sequence, header.kind.response());
        if subject.map(|imsi| (imsi, hash)) != earlier {
            // The sequence numbers may have come round to another subscriber.
            self.tracing.requests.retain(|(other, ..)| *other != exchange);
            if self.tracing.requests.len() == MAX_REQUESTS {
                self.tracing.requests.pop_front();
            }
            self.tracing.requests.extend(subject.map(|imsi| (exchange, imsi, hash)));
        }
        subject
    }

    /// The traced subscriber that one of the gateway's own datagrams is about.
    pub fn traced_out(&self, datagram: &Datagram) -> Option<Imsi> {
        let header = self.decode(datagram)?.header;
        let subject = self.transactions.subject(datagram, &header, false);
        subject
            .filter(|&imsi| self.is_traced(imsi))
            .or_else(|| self.tracing.asker(datagram, &header, header.kind).map(|(imsi, _)| imsi))
    }
}
