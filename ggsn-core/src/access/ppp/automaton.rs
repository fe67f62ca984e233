//! The negotiation of options that LCP and the NCPs share (RFC 1661 clause 4), for the end that opens.

use std::time::Instant;

use ggsn_wire::ppp::{self, Packet, Protocol};

use super::Io;
use crate::access::LinkEvent;

/// Max-Failure of RFC 1661 4.6.
const MAX_NAKS: u8 = 5;

pub enum OptionReply {
    Ack,
    /// Holds an acceptable value.
    Nak(Vec<u8>),
    Reject,
}

/// One protocol's options.
pub trait Options {
    const PROTOCOL: Protocol;

    /// The options that the gateway requests, each as its type and its value.
    fn local_options(&self) -> Vec<(u8, Vec<u8>)>;

    fn check_option(&self, kind: u8, value: &[u8]) -> OptionReply;

    /// An option that the mobile must request.
    fn required(&self) -> Option<(u8, Vec<u8>)> {
        None
    }

    /// Called when the mobile's request has been acknowledged.
    fn apply_acked(&mut self, _request: &Packet) {}

    /// Called when the mobile answers one of the gateway's options with a Nak and a value, or with
    /// a Reject and `None`.
    fn handle_nak_or_reject(&mut self, kind: u8, value: Option<&[u8]>);
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    Stopped,
    RequestSent,
    AckReceived,
    AckSent,
    Opened,
}

#[derive(Debug, Default)]
pub struct Automaton<O> {
    pub options: O,
    state: State,
    identifier: u8,
    request: Vec<u8>,
    requests: u8,
    naks: u8,
    pub due: Option<Instant>,
}

fn encode((kind, value): (u8, Vec<u8>)) -> Vec<u8> {
    [vec![kind, 2 + value.len() as u8], value].concat()
}

fn sorted_options<'a>(packet: &Packet<'a>) -> Vec<&'a [u8]> {
    let mut options: Vec<_> = packet.options().collect();
    options.sort_unstable();
    options
}

impl<O: Options> Automaton<O> {
    pub fn is_open(&self) -> bool {
        self.state == State::Opened
    }

    pub fn is_stopped(&self) -> bool {
        self.state == State::Stopped
    }

    pub fn start(&mut self, io: &mut Io) {
        (self.state, self.requests, self.naks) = (State::RequestSent, 0, 0);
        self.send_new_request(io);
    }

    /// Forces the state to Opened or Stopped, without sending anything.
    pub fn set(&mut self, is_open: bool) {
        (self.state, self.due) = (if is_open { State::Opened } else { State::Stopped }, None);
    }

    fn send_new_request(&mut self, io: &mut Io) {
        self.identifier = self.identifier.wrapping_add(1);
        self.request = self.options.local_options().into_iter().flat_map(encode).collect();
        self.send_request(io);
    }

    pub fn send_request(&mut self, io: &mut Io) {
        io.send(O::PROTOCOL, ppp::CONFIGURE_REQUEST, self.identifier, &self.request);
        (self.requests, self.due) =
            (self.requests.saturating_add(1), Some(io.now + io.settings.timeout()));
    }

    pub fn handle_timeout(&mut self, io: &mut Io) {
        if self.due.is_none_or(|due| io.now < due) {
            return;
        }
        if self.requests >= io.settings.attempts() {
            return self.set(false);
        }
        if self.state == State::AckReceived {
            self.state = State::RequestSent;
        }
        self.send_request(io);
    }

    pub fn handle(&mut self, io: &mut Io, packet: &Packet) {
        let rest = &packet.data[packet.options().map(<[u8]>::len).sum::<usize>()..];
        let is_well_formed = rest.iter().all(|&octet| octet == 0);
        let is_agreed = packet.code == ppp::CONFIGURE_ACK
            && sorted_options(packet) == sorted_options(&Packet { data: &self.request, ..*packet });
        let is_awaited = packet.identifier == self.identifier
            && matches!(self.state, State::RequestSent | State::AckSent);
        let is_odd = match packet.code {
            ppp::CONFIGURE_ACK => is_awaited && is_agreed && packet.data != self.request,
            ppp::CONFIGURE_REQUEST..=ppp::CONFIGURE_REJECT => !rest.is_empty(),
            _ => false,
        };
        if is_well_formed && is_odd {
            io.note(LinkEvent::PppTolerated);
        }
        match packet.code {
            ppp::CONFIGURE_REQUEST..=ppp::CONFIGURE_REJECT if !is_well_formed => {
                io.note(LinkEvent::Invalid)
            }
            ppp::CONFIGURE_REQUEST => self.answer(io, packet),
            ppp::CONFIGURE_ACK if is_awaited && is_agreed => match self.state {
                State::AckSent => self.set(true),
                _ => (self.state, self.requests) = (State::AckReceived, 0),
            },
            ppp::CONFIGURE_NAK | ppp::CONFIGURE_REJECT if is_awaited => {
                for option in packet.options() {
                    self.options.handle_nak_or_reject(
                        option[0],
                        (packet.code == ppp::CONFIGURE_NAK).then(|| &option[2..]),
                    );
                }
                self.send_new_request(io);
            }
            ppp::TERMINATE_REQUEST => {
                io.send(O::PROTOCOL, ppp::TERMINATE_ACK, packet.identifier, &[]);
                self.set(false);
            }
            // Late, or sent twice.
            ppp::CONFIGURE_ACK..=ppp::CODE_REJECT => {}
            _ => {
                let identifier = io.identifier();
                io.send(O::PROTOCOL, ppp::CODE_REJECT, identifier, &packet.encode());
            }
        }
    }

    fn answer(&mut self, io: &mut Io, request: &Packet) {
        if matches!(self.state, State::Stopped | State::Opened) {
            self.start(io);
        }
        let (mut rejected, mut naks) = (Vec::new(), Vec::new());
        for option in request.options() {
            match self.options.check_option(option[0], &option[2..]) {
                OptionReply::Ack => {}
                OptionReply::Nak(value) if self.naks < MAX_NAKS => {
                    naks.extend(encode((option[0], value)))
                }
                _ => rejected.extend(option),
            }
        }
        let is_missing = |(kind, _): &(u8, _)| {
            self.naks < MAX_NAKS && request.options().all(|option| option[0] != *kind)
        };
        naks.extend(self.options.required().filter(is_missing).into_iter().flat_map(encode));
        let (code, data) = match (&rejected[..], &naks[..]) {
            ([], []) => (ppp::CONFIGURE_ACK, request.data),
            ([], naks) => (ppp::CONFIGURE_NAK, naks),
            (rejected, _) => (ppp::CONFIGURE_REJECT, rejected),
        };
        io.send(O::PROTOCOL, code, request.identifier, data);
        self.naks += u8::from(code == ppp::CONFIGURE_NAK);
        if code == ppp::CONFIGURE_ACK {
            self.options.apply_acked(request);
        }
        match (code, self.state) {
            (ppp::CONFIGURE_ACK, State::AckReceived) => self.set(true),
            (ppp::CONFIGURE_ACK, _) => self.state = State::AckSent,
            (_, State::AckSent) => self.state = State::RequestSent,
            _ => {}
        }
    }
}
