//! PPP that ends in the gateway (TS 29.061 12.2.1, 16.3.2). Only the control protocols come here.

mod authentication;
mod automaton;
mod options;
mod phases;
mod sessions;

pub use sessions::Ppp;

use std::{collections::VecDeque, net::Ipv4Addr, sync::Arc, time::Instant};

use ggsn_common::ids::{ApnId, Mtu};
use ggsn_config::{Config, PppConfig};
use ggsn_wire::{
    credentials::Credentials,
    pdp::ChargingId,
    ppp::{self, Frame, Packet, Protocol},
};
use rand::{RngExt, rngs::StdRng};

use self::{options::Lcp, phases::Phases};
use super::{BATCH, LinkEvent, Machine, options::IpcpValues};
use crate::{
    aaa::ChallengeState,
    journal::record::{self, stored_as},
    limit::{Limiter, Rate},
    sharded::ShardedMap,
    time::Timers,
};

const RATE: Rate = Rate { per_second: 10, burst: 50 };
/// What the gateway quotes or echoes is cut to this, which any mobile takes (RFC 1661 6.1).
const MAX_DATA_LEN: usize = 1400;

/// Why a link has not come up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("the mobile has sent no PPP")]
    Timeout,
    #[error("PPP has not got past {0}")]
    Unfinished(&'static str),
    #[error("the mobile accepts none of the APN's methods of PPP authentication")]
    NoMethod,
    #[error(
        "the mobile gives no user name, or too long a one, and the APN's methods lack \"none\""
    )]
    NoName,
    #[error("the mobile accepts neither IPCP nor IPV6CP for the addresses that it has")]
    NoNetwork,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// The mobile sent a Terminate-Request.
    Terminated,
    /// The mobile has closed its last NCP.
    Finished,
    /// Echo-Requests go unanswered.
    Silent,
    /// The gateway called [`Links::refuse`].
    Refused,
    Failed(Problem),
}

/// What the packet paths have to know of a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkState {
    /// The mobile's LCP has no address and control fields, so the gateway sends none either.
    pub is_bare: bool,
    /// IPCP and IPV6CP.
    pub is_open: [bool; 2],
    pub mru: Option<u16>,
}

stored_as! {
    LinkState => record::PppLink:
        |&LinkState { is_bare, is_open: [is_ipcp_open, is_ipv6cp_open], mru }| {
            record::PppLink { is_bare, is_ipcp_open, is_ipv6cp_open, mru }
        },
        |record::PppLink { is_bare, is_ipcp_open, is_ipv6cp_open, mru }| {
            Self { is_bare, is_open: [is_ipcp_open, is_ipv6cp_open], mru }
        };
}

/// What the NCPs negotiate.
pub struct Addresses {
    pub local_ipv4: Option<Ipv4Addr>,
    pub ipv4: IpcpValues,
    /// The gateway's and the mobile's.
    pub interface_ids: Option<[u64; 2]>,
}

/// A session is known by the charging ID of its first context.
#[derive(Debug)]
pub enum Output {
    Frame(ChargingId, Vec<u8>),
    /// Holds the mobile's credentials, and the state of a server's challenge. Answer with
    /// [`Links::accept`], [`Links::refuse`] or [`Links::challenge`].
    Authenticate(ChargingId, Option<Credentials>, Option<ChallengeState>),
    Changed(ChargingId, LinkState),
    Ended(ChargingId, End),
    Note(LinkEvent),
}

#[derive(Default)]
struct Link {
    phases: Phases,
    link_state: LinkState,
    /// The last identifier that the gateway used for anything but a Configure-Request.
    identifier: u8,
    limiter: Limiter,
    due: Option<Instant>,
}

/// What a link needs to handle one event: the time, its settings and the output queue.
pub struct Io<'a> {
    now: Instant,
    id: ChargingId,
    settings: &'a PppConfig,
    is_bare: bool,
    identifier: &'a mut u8,
    outputs: &'a mut VecDeque<Output>,
    rng: &'a mut StdRng,
}

impl Io<'_> {
    fn put(&mut self, output: Output) {
        self.outputs.push_back(output);
    }

    fn note(&mut self, event: LinkEvent) {
        self.put(Output::Note(event));
    }

    fn identifier(&mut self) -> u8 {
        *self.identifier = self.identifier.wrapping_add(1);
        *self.identifier
    }

    fn send(&mut self, protocol: Protocol, code: u8, identifier: u8, data: &[u8]) {
        let packet = Packet { code, identifier, data: &data[..data.len().min(MAX_DATA_LEN)] };
        self.put(Output::Frame(self.id, frame(self.is_bare, protocol, packet)));
    }

    /// The deadline for a phase that starts now.
    fn phase_deadline(&self) -> Instant {
        self.now + self.settings.timeout() * self.settings.attempts().into()
    }

    fn next_echo(&self) -> Option<Instant> {
        (!self.settings.keep_alive.is_zero()).then(|| self.now + self.settings.keep_alive)
    }
}

fn frame(is_bare: bool, protocol: Protocol, packet: Packet) -> Vec<u8> {
    Frame { is_bare, protocol, information: &packet.encode() }.encode()
}

pub struct Links {
    config: Arc<Config>,
    links: ShardedMap<ChargingId, (ApnId, Box<Link>)>,
    timers: Timers<ChargingId>,
    outputs: VecDeque<Output>,
    rng: StdRng,
}

impl Links {
    pub fn new(config: Arc<Config>, rng: StdRng) -> Self {
        Self {
            config,
            links: ShardedMap::default(),
            timers: Timers::default(),
            outputs: VecDeque::new(),
            rng,
        }
    }

    fn step<T>(
        &mut self,
        now: Instant,
        id: ChargingId,
        work: impl FnOnce(&mut Phases, &mut Io) -> T,
    ) -> Option<T> {
        let (apn, link) = self.links.get_mut(&id)?;
        let Link { phases, link_state, identifier, due, .. } = &mut **link;
        let (settings, is_bare, first) =
            (self.config.apn(*apn).ppp.as_ref()?, link_state.is_bare, self.outputs.len());
        let result = work(
            phases,
            &mut Io {
                now,
                id,
                settings,
                is_bare,
                identifier,
                outputs: &mut self.outputs,
                rng: &mut self.rng,
            },
        );
        if std::mem::replace(link_state, phases.link_state(is_bare)) != *link_state {
            // The change goes before the frames, because the mobile's first IP packet follows the
            // last frame at once.
            self.outputs.insert(first, Output::Changed(id, *link_state));
        }
        self.timers.set(id, due, phases.due());
        Some(result)
    }

    fn add(
        &mut self,
        id: ChargingId,
        (apn, Mtu(mtu)): (ApnId, Mtu),
        link_state: LinkState,
        magic: Option<u32>,
    ) -> Lcp {
        self.links.insert(id, (apn, Box::new(Link { link_state, ..Link::default() })));
        Lcp {
            mru: Some(mtu),
            magic,
            methods: self.config.apn(apn).ppp_authentication().into(),
            peer_mru: link_state.mru,
        }
    }

    /// `view` is that of an earlier run, if it has left the link half open.
    pub fn open(
        &mut self,
        now: Instant,
        id: ChargingId,
        terms: (ApnId, Mtu),
        link_state: LinkState,
    ) {
        let magic = self.rng.random_range(1..=u32::MAX);
        let options = self.add(id, terms, link_state, Some(magic));
        self.step(now, id, |phases, io| *phases = Phases::new(io, options));
    }

    /// For a link that was open in an earlier run.
    pub fn resume(
        &mut self,
        now: Instant,
        id: ChargingId,
        terms: (ApnId, Mtu),
        (link_state, magic): (LinkState, Option<u32>),
        addresses: Addresses,
    ) {
        let options = self.add(id, terms, link_state, magic);
        self.step(now, id, |phases, io| {
            // At random, so that the links do not stay in step.
            let first_echo = io.next_echo().map(|last| now + (last - now).mul_f32(io.rng.random()));
            *phases = Phases::resume(options, addresses, link_state.is_open, first_echo);
        });
    }

    pub fn magic(&self, id: ChargingId) -> Option<u32> {
        self.links.get(&id)?.1.phases.magic()
    }

    /// The LCP Terminate-Request that ends the link, if the link is up.
    pub fn terminate_request(&self, id: ChargingId) -> Option<Vec<u8>> {
        let (_, link) = self.links.get(&id).filter(|(_, link)| link.phases.is_up())?;
        let request = Packet {
            code: ppp::TERMINATE_REQUEST,
            identifier: link.identifier.wrapping_add(1),
            data: &[],
        };
        Some(frame(link.link_state.is_bare, Protocol::LCP, request))
    }

    pub fn handle_frame(&mut self, now: Instant, id: ChargingId, octets: &[u8]) {
        let frame = match (self.links.get_mut(&id), Frame::decode(octets).ok()) {
            (None, _) => Err(LinkEvent::Unhandled),
            (Some((_, link)), frame) => match frame {
                _ if !link.limiter.admits(RATE, now) => Err(LinkEvent::RateLimited),
                None => Err(LinkEvent::Invalid),
                Some(frame) => {
                    // RFC 1661 6.6: the address and control fields are never compressed in LCP, so
                    // a mobile that omits them here does not use them at all.
                    if frame.protocol == Protocol::LCP
                        && frame.information.first() == Some(&ppp::CONFIGURE_REQUEST)
                    {
                        link.link_state.is_bare = frame.is_bare;
                    }
                    Ok(frame)
                }
            },
        };
        match frame {
            Ok(frame) => drop(self.step(now, id, |phases, io| phases.handle_frame(io, frame))),
            Err(event) => self.outputs.push_back(Output::Note(event)),
        }
    }

    pub fn accept(&mut self, now: Instant, id: ChargingId, addresses: Addresses) {
        self.step(now, id, |phases, io| phases.accept(io, addresses));
    }

    pub fn refuse(&mut self, now: Instant, id: ChargingId) {
        self.step(now, id, |phases, io| phases.refuse(io));
    }

    /// Returns whether the mobile is asked again: only CHAP can do that.
    pub fn challenge(
        &mut self,
        now: Instant,
        id: ChargingId,
        state: ChallengeState,
        value: Option<Vec<u8>>,
    ) -> bool {
        self.step(now, id, |phases, io| phases.challenge(io, state, value)) == Some(true)
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }
}

impl Machine for Links {
    fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next()
    }

    fn handle_timeout(&mut self, now: Instant) {
        for _ in 0..BATCH {
            let Some(id) = self.timers.pop_due(now) else { return };
            self.step(now, id, |phases, io| phases.handle_timeout(io));
        }
    }

    fn reconfigure(&mut self, _: Instant, config: Arc<Config>) {
        self.config = config;
    }

    fn end(&mut self, _: Instant, id: ChargingId) {
        if let Some((_, mut link)) = self.links.remove(&id) {
            self.timers.set(id, &mut link.due, None);
        }
    }
}
