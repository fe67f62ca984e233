//! The reliable delivery of a tunnel's control messages (RFC 2661 5.8).

use std::collections::VecDeque;

use ggsn_wire::{
    identity::Imsi,
    l2tp::{CallId, Header, Message, TunnelId},
};

use crate::journal::record::{self, stored_as, stored_fields};

/// RFC 2661 4.4.3.
pub const DEFAULT_WINDOW: u16 = 4;
/// The largest window that is used, whatever the LNS offers.
const MAX_WINDOW: u16 = 64;
/// How many queued messages are stored. The queue is rewritten with each change, and only a flood
/// of CDNs makes it longer.
const MAX_SAVED: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq)]
struct ControlMessage {
    /// The session ID that the LNS assigned.
    call: CallId,
    body: Vec<u8>,
    subscriber: Option<Imsi>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Channel {
    /// The tunnel ID that the LNS assigned.
    pub remote: TunnelId,
    window: u16,
    /// The Ns of the first message in flight, or else of the next to be sent.
    first: u16,
    expected: u16,
    in_flight: VecDeque<ControlMessage>,
    /// Queued messages have no Ns yet, so a restart that forgets some leaves no gap.
    queue: VecDeque<ControlMessage>,
    owes_acknowledgement: bool,
}

/// A datagram to send, and the subscriber that it is about.
pub type Sent = (Vec<u8>, Option<Imsi>);

stored_fields!(Channel => record::Channel {
    remote, window, first, expected, in_flight, queue, ..owes_acknowledgement
});
stored_fields!(ControlMessage => record::ControlMessage { call, body, subscriber });
stored_as! {
    TunnelId => u16: |id| id.0, |id| Self(id);
    CallId => u16: |id| id.0, |id| Self(id);
}

impl Channel {
    pub fn new() -> Self {
        let (remote, in_flight, queue) = Default::default();
        Self {
            remote,
            window: 1,
            first: 0,
            expected: 0,
            in_flight,
            queue,
            owes_acknowledgement: false,
        }
    }

    pub fn set_window(&mut self, window: u16) {
        self.window = window.min(MAX_WINDOW);
    }

    pub fn queued(&self) -> usize {
        self.queue.len()
    }

    /// Whether one more message would be sent at once.
    pub fn has_room(&self) -> bool {
        self.in_flight.len() + self.queue.len() < self.window.into()
    }

    pub fn is_waiting(&self) -> bool {
        !self.in_flight.is_empty()
    }

    pub fn enqueue(&mut self, call: CallId, message: &Message, subscriber: Option<Imsi>) {
        self.queue.push_back(ControlMessage { call, body: message.encode(), subscriber });
    }

    pub fn forget_queued(&mut self) {
        self.queue.clear();
    }

    pub fn forget_all(&mut self) {
        self.first = self.first.wrapping_add(self.in_flight.len() as u16);
        (self.in_flight, self.queue) = Default::default();
    }

    /// Takes the LNS's Nr. Returns whether that acknowledges any more.
    pub fn take_acknowledgement(&mut self, next: u16) -> bool {
        let count = usize::from(next.wrapping_sub(self.first));
        let is_new = (1..=self.in_flight.len()).contains(&count);
        if is_new {
            self.in_flight.drain(..count);
            self.first = next;
        }
        is_new
    }

    /// Takes the Ns of a message, and returns whether it is the expected one. An early message is
    /// dropped, and the LNS retransmits it.
    pub fn take_number(&mut self, number: u16) -> bool {
        let is_next = number == self.expected;
        self.expected = self.expected.wrapping_add(is_next.into());
        self.owes_acknowledgement = true;
        is_next
    }

    fn encode(&self, position: usize, call: CallId, body: &[u8]) -> Vec<u8> {
        let sequence = Some([self.first.wrapping_add(position as u16), self.expected]);
        Header { is_control: true, tunnel: self.remote, call, sequence }.encode(&[body])
    }

    fn from(&self, start: usize) -> Vec<Sent> {
        let messages = self.in_flight.iter().enumerate().skip(start);
        messages
            .map(|(position, message)| {
                (self.encode(position, message.call, &message.body), message.subscriber)
            })
            .collect()
    }

    /// What the window has room for, or else any acknowledgement that is owed.
    pub fn flush(&mut self) -> Vec<Sent> {
        let start = self.in_flight.len();
        let room = usize::from(self.window).saturating_sub(start).min(self.queue.len());
        self.in_flight.extend(self.queue.drain(..room));
        match (std::mem::take(&mut self.owes_acknowledgement), room) {
            (true, 0) => vec![(self.encode(start, CallId(0), &[]), None)],
            _ => self.from(start),
        }
    }

    pub fn retransmissions(&self) -> Vec<Sent> {
        self.from(0)
    }

    /// The part of the channel that is stored.
    pub fn saved(&self) -> Self {
        Self {
            in_flight: self.in_flight.clone(),
            queue: self.queue.iter().take(MAX_SAVED).cloned().collect(),
            owes_acknowledgement: false,
            ..*self
        }
    }
}
