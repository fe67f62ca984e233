//! One link, through the phases of RFC 1661 clause 3.

use std::time::{Duration, Instant};

use ggsn_wire::ppp::{self, Frame, Packet, Protocol, lcp};

use super::{
    Addresses, End, Io, LinkState, Output, Problem,
    authentication::Authenticator,
    automaton::Automaton,
    options::{Ipcp, Ipv6cp, Lcp},
};
use crate::{aaa::ChallengeState, access::LinkEvent};

/// How many Echo-Requests in a row may go unanswered.
const MAX_ECHOES: u8 = 3;
/// The time for the last frames to get through before the context is deleted.
const LINGER: Duration = Duration::from_millis(500);
/// The size limit of a request that is kept until its NCP starts.
const MAX_EARLY_LEN: usize = 256;

#[derive(Debug, Default)]
enum Phase {
    #[default]
    Establish,
    /// Once the authenticator has accepted the mobile, this is the network phase.
    Authenticate(Authenticator),
    Terminate(End),
    Dead,
}

#[derive(Debug, Default)]
pub struct Phases {
    phase: Phase,
    lcp: Automaton<Lcp>,
    ipcp: Automaton<Ipcp>,
    ipv6cp: Automaton<Ipv6cp>,
    /// The first requests of the NCPs, if they have come while a server was being asked.
    early: [Option<Vec<u8>>; 2],
    has_heard: bool,
    /// The deadline has been extended for LCP since an NCP was last open.
    is_deadline_extended: bool,
    /// While no NCP is open: when the link is given up.
    deadline: Option<Instant>,
    next_echo: Option<Instant>,
    echoes: u8,
}

impl Phases {
    /// Its first request goes by a timer, so that it follows the response to the Create.
    pub fn new(io: &mut Io, options: Lcp) -> Self {
        let mut this = Self { deadline: Some(io.phase_deadline()), ..Self::default() };
        (this.lcp.options, this.lcp.due) = (options, Some(io.now));
        this
    }

    pub fn resume(
        options: Lcp,
        addresses: Addresses,
        is_open: [bool; 2],
        first_echo: Option<Instant>,
    ) -> Self {
        let mut this = Self {
            phase: Phase::Authenticate(Authenticator::passed()),
            has_heard: true,
            next_echo: first_echo,
            ..Self::default()
        };
        this.lcp.options = options;
        this.take(addresses);
        this.lcp.set(true);
        this.ipcp.set(is_open[0]);
        this.ipv6cp.set(is_open[1]);
        this
    }

    fn take(&mut self, Addresses { local_ipv4, ipv4, interface_ids }: Addresses) {
        self.ipcp.options = Ipcp { local: local_ipv4, values: ipv4 };
        self.ipv6cp.options = interface_ids.map_or_else(Ipv6cp::default, |[local, mobile]| {
            Ipv6cp { local, mobile: Some(mobile), is_rejected: false }
        });
    }

    pub fn magic(&self) -> Option<u32> {
        self.lcp.options.magic
    }

    pub fn is_up(&self) -> bool {
        self.lcp.is_open()
    }

    pub fn link_state(&self, is_bare: bool) -> LinkState {
        LinkState {
            is_bare,
            is_open: [self.ipcp.is_open(), self.ipv6cp.is_open()],
            mru: self.lcp.options.peer_mru,
        }
    }

    pub fn name(&self) -> &'static str {
        match &self.phase {
            Phase::Establish => "LCP",
            Phase::Authenticate(authenticator) if !authenticator.is_accepted() => "authentication",
            Phase::Authenticate(_) => "IPCP or IPV6CP",
            Phase::Terminate(_) | Phase::Dead => "termination",
        }
    }

    pub fn due(&self) -> Option<Instant> {
        let challenge = if let Phase::Authenticate(authenticator) = &self.phase {
            authenticator.due
        } else {
            None
        };
        [self.lcp.due, self.ipcp.due, self.ipv6cp.due, challenge, self.deadline, self.next_echo]
            .into_iter()
            .flatten()
            .min()
    }

    fn stop_network(&mut self) {
        self.ipcp.set(false);
        self.ipv6cp.set(false);
        (self.early, self.next_echo) = Default::default();
    }

    fn close(&mut self, io: &mut Io, end: End) {
        if end != End::Terminated && self.has_heard {
            let identifier = io.identifier();
            io.send(Protocol::LCP, ppp::TERMINATE_REQUEST, identifier, &[]);
        }
        self.stop_network();
        self.lcp.set(false);
        (self.phase, self.deadline) = (Phase::Terminate(end), Some(io.now + LINGER));
    }

    fn finish(&mut self, io: &mut Io) {
        if let Phase::Terminate(end) = std::mem::replace(&mut self.phase, Phase::Dead) {
            io.put(Output::Ended(io.id, end));
        }
        self.deadline = None;
    }

    /// Moves to the phase that the states of the automata call for.
    fn advance(&mut self, io: &mut Io) {
        let is_open = self.ipcp.is_open() || self.ipv6cp.is_open();
        match (&self.phase, self.lcp.options.methods.first()) {
            (Phase::Terminate(_) | Phase::Dead, _) => {}
            (_, None) => self.close(io, End::Failed(Problem::NoMethod)),
            (Phase::Establish, Some(&method)) if self.lcp.is_open() => {
                // Renegotiating again and again must not extend the deadline.
                if !std::mem::replace(&mut self.is_deadline_extended, true) {
                    self.deadline = Some(io.phase_deadline());
                }
                self.echoes = 0;
                self.next_echo = io.next_echo();
                self.phase = Phase::Authenticate(Authenticator::start(io, method));
            }
            (Phase::Establish, _) => {}
            // The mobile negotiates anew.
            _ if !self.lcp.is_open() => {
                self.stop_network();
                self.phase = Phase::Establish;
                self.deadline.get_or_insert(io.phase_deadline());
            }
            _ if is_open => {
                self.is_deadline_extended = false;
                self.deadline.take().into_iter().for_each(|_| io.note(LinkEvent::PppOpened))
            }
            (Phase::Authenticate(authenticator), _)
                if authenticator.is_accepted()
                    && self.ipcp.is_stopped()
                    && self.ipv6cp.is_stopped() =>
            {
                let end = if self.deadline.is_some() {
                    End::Failed(Problem::NoNetwork)
                } else {
                    End::Finished
                };
                self.close(io, end);
            }
            _ => drop(self.deadline.get_or_insert(io.phase_deadline())),
        }
    }

    pub fn handle_timeout(&mut self, io: &mut Io) {
        if self.deadline.is_some_and(|deadline| deadline <= io.now) {
            return match self.phase {
                Phase::Terminate(_) => self.finish(io),
                _ if !self.has_heard => self.close(io, End::Failed(Problem::Timeout)),
                _ => self.close(io, End::Failed(Problem::Unfinished(self.name()))),
            };
        }
        if self.next_echo.is_some_and(|due| due <= io.now) {
            if self.echoes == MAX_ECHOES {
                return self.close(io, End::Silent);
            }
            (self.echoes, self.next_echo) = (self.echoes + 1, io.next_echo());
            let identifier = io.identifier();
            io.send(
                Protocol::LCP,
                lcp::ECHO_REQUEST,
                identifier,
                &self.magic().unwrap_or(0).to_be_bytes(),
            );
        }
        match self.lcp.is_stopped() && self.lcp.due.is_some() {
            true => self.lcp.start(io),
            false => self.lcp.handle_timeout(io),
        }
        self.ipcp.handle_timeout(io);
        self.ipv6cp.handle_timeout(io);
        if let Phase::Authenticate(authenticator) = &mut self.phase {
            authenticator.handle_timeout(io);
        }
        self.advance(io);
    }

    pub fn handle_frame(&mut self, io: &mut Io, Frame { protocol, information, .. }: Frame) {
        let packet = Packet::decode(information).ok();
        let has =
            [self.ipcp.options.values.address.is_some(), self.ipv6cp.options.mobile.is_some()];
        match (protocol, packet, &mut self.phase) {
            (Protocol::LCP, Some(packet), Phase::Terminate(_)) => match packet.code {
                ppp::TERMINATE_ACK => self.finish(io),
                ppp::TERMINATE_REQUEST => {
                    io.send(Protocol::LCP, ppp::TERMINATE_ACK, packet.identifier, &[])
                }
                _ => {}
            },
            (.., Phase::Terminate(_) | Phase::Dead) => {}
            (Protocol::LCP, Some(packet), _) => self.handle_lcp(io, &packet),
            // RFC 1661 3.4.
            (.., Phase::Establish) => io.note(LinkEvent::Unhandled),
            (Protocol::PAP | Protocol::CHAP, Some(packet), Phase::Authenticate(authenticator)) => {
                authenticator.handle(io, protocol, &packet)
            }
            (
                Protocol::IPCP | Protocol::IPV6CP,
                Some(packet),
                Phase::Authenticate(authenticator),
            ) if !authenticator.is_accepted() => {
                if packet.code == ppp::CONFIGURE_REQUEST && information.len() <= MAX_EARLY_LEN {
                    self.early[usize::from(protocol == Protocol::IPV6CP)] =
                        Some(information.into());
                }
            }
            (Protocol::IPCP, Some(packet), _) if has[0] => self.ipcp.handle(io, &packet),
            (Protocol::IPV6CP, Some(packet), _) if has[1] => self.ipv6cp.handle(io, &packet),
            (Protocol::LCP | Protocol::PAP | Protocol::CHAP, None, _) => {
                io.note(LinkEvent::Invalid)
            }
            _ => {
                let identifier = io.identifier();
                io.send(
                    Protocol::LCP,
                    lcp::PROTOCOL_REJECT,
                    identifier,
                    &[&protocol.0.to_be_bytes(), information].concat(),
                );
                io.note(LinkEvent::PppProtocolRejected);
            }
        }
        self.advance(io);
    }

    fn handle_lcp(&mut self, io: &mut Io, packet: &Packet) {
        // The terminal starts some time after the activation, and has missed the first request.
        if !std::mem::replace(&mut self.has_heard, true)
            && packet.code == ppp::CONFIGURE_REQUEST
            && !self.lcp.is_stopped()
        {
            self.lcp.send_request(io);
            self.deadline = Some(io.phase_deadline());
        }
        match (packet.code, packet.data) {
            (lcp::PROTOCOL_REJECT..=lcp::DISCARD_REQUEST, _) if !self.lcp.is_open() => {}
            (lcp::PROTOCOL_REJECT, &[high, low, ..]) => {
                match Protocol(u16::from_be_bytes([high, low])) {
                    Protocol::IPCP => self.ipcp.set(false),
                    Protocol::IPV6CP => self.ipv6cp.set(false),
                    _ => {}
                }
            }
            (lcp::ECHO_REQUEST, data) => {
                // It may lack the magic number.
                let rest = data.get(4..).unwrap_or_else(|| {
                    io.note(LinkEvent::PppTolerated);
                    &[]
                });
                io.send(
                    Protocol::LCP,
                    lcp::ECHO_REPLY,
                    packet.identifier,
                    &[&self.magic().unwrap_or(0).to_be_bytes(), rest].concat(),
                );
            }
            (lcp::ECHO_REPLY, _) => self.echoes = 0,
            (lcp::PROTOCOL_REJECT..=lcp::DISCARD_REQUEST, _) => {}
            _ => self.lcp.handle(io, packet),
        }
        if packet.code == ppp::TERMINATE_REQUEST {
            self.close(io, End::Terminated);
        }
    }

    /// The authenticator, if it is waiting for an auth result.
    fn verifying_authenticator(&mut self) -> Option<&mut Authenticator> {
        if let Phase::Authenticate(authenticator) = &mut self.phase {
            Some(authenticator).filter(|authenticator| authenticator.is_verifying())
        } else {
            None
        }
    }

    pub fn accept(&mut self, io: &mut Io, addresses: Addresses) {
        let Some(authenticator) = self.verifying_authenticator() else { return };
        authenticator.send_result(io, true);
        self.take(addresses);
        if self.ipcp.options.values.address.is_some() {
            self.ipcp.start(io);
        }
        if self.ipv6cp.options.mobile.is_some() {
            self.ipv6cp.start(io);
        }
        self.deadline = Some(io.phase_deadline());
        for (protocol, early) in
            [Protocol::IPCP, Protocol::IPV6CP].into_iter().zip(std::mem::take(&mut self.early))
        {
            early.iter().for_each(|information| {
                self.handle_frame(io, Frame { is_bare: false, protocol, information })
            });
        }
    }

    pub fn refuse(&mut self, io: &mut Io) {
        if let Some(authenticator) = self.verifying_authenticator() {
            authenticator.send_result(io, false);
        }
        if !matches!(self.phase, Phase::Terminate(_) | Phase::Dead) {
            self.close(io, End::Refused);
        }
    }

    pub fn challenge(
        &mut self,
        io: &mut Io,
        state: ChallengeState,
        value: Option<Vec<u8>>,
    ) -> bool {
        self.verifying_authenticator()
            .is_some_and(|authenticator| authenticator.challenge_again(io, state, value))
    }
}
