//! The L2TP access concentrator (TS 29.061 12.2, RFC 2661). Only control messages come here; the
//! slow path relays the frames.

mod call;
mod channel;
mod saved;
mod sessions;
mod tunnel;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    net::SocketAddr,
    sync::Arc,
    time::Instant,
};

use ggsn_common::ids::ApnId;
use rand::rngs::StdRng;
pub use tunnel::{sccrq, stop};

use ggsn_config::{Config, PppMode};
use ggsn_wire::{
    l2tp::{CallId, TunnelId},
    pdp::ChargingId,
};

use self::{
    call::{Call, Stage},
    tunnel::{State, Tunnel},
};
use super::{BATCH, LinkEvent, Machine, Outgoing};
use crate::{sharded::ShardedMap, time::Timers};

/// Why a call has failed or ended. The text is the LNS's result.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("the LNS {0} does not answer")]
    Timeout(SocketAddr),
    #[error("the LNS {0} and the gateway do not have the same secret")]
    WrongSecret(SocketAddr),
    #[error("the LNS {0} has closed the tunnel, with {1}")]
    Stopped(SocketAddr, String),
    #[error("the LNS {0} has cleared the call, with {1}")]
    Disconnected(SocketAddr, String),
    #[error("the LNS {0} omitted a required AVP, or sent an unknown mandatory one")]
    Unintelligible(SocketAddr),
    #[error("too many calls wait for an LNS")]
    Busy,
}

/// A session is known by the charging ID of its first context.
#[derive(Debug)]
pub enum Output {
    Send(Outgoing),
    /// The result of [`Lac::call`].
    Answered(ChargingId, Result<(), Problem>),
    Ended(ChargingId, Problem),
    TunnelFailed(ApnId, Problem),
    Note(LinkEvent),
}

/// What the slow path needs to relay a call's frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Circuit {
    /// What the gateway's socket is bound to.
    pub socket: SocketAddr,
    pub lns: SocketAddr,
    pub local: (TunnelId, CallId),
    pub remote: (TunnelId, CallId),
    /// The mobile's LCP has no address and control fields.
    pub is_bare: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Tunnel(TunnelId),
    Call(ChargingId),
}

pub struct Lac {
    config: Arc<Config>,
    tunnels: BTreeMap<TunnelId, Tunnel>,
    calls: ShardedMap<ChargingId, Call>,
    /// How many calls are not connected yet.
    pending_calls: usize,
    /// Until when an APN's LNS is skipped as dead.
    dead: HashMap<(ApnId, SocketAddr), Instant>,
    /// The tunnels that have changed since they were last stored.
    changed: BTreeSet<TunnelId>,
    timers: Timers<Timer>,
    outputs: VecDeque<Output>,
    rng: StdRng,
}

impl Lac {
    pub fn new(config: Arc<Config>, rng: StdRng) -> Self {
        let (tunnels, calls, dead, changed, timers, outputs) = Default::default();
        Self { config, tunnels, calls, pending_calls: 0, dead, changed, timers, outputs, rng }
    }

    /// Closes all tunnels. Call it when no call is left.
    pub fn shut_down(&mut self, now: Instant) {
        let open: Vec<_> = self.tunnels.keys().copied().collect();
        open.into_iter().for_each(|id| self.close_tunnel(now, id, Some(stop::SHUTDOWN), None));
    }

    pub fn circuit(&self, id: ChargingId) -> Option<Circuit> {
        let &Call { tunnel: number, local, stage: Stage::Connected(remote), is_bare, .. } =
            self.calls.get(&id)?
        else {
            return None;
        };
        let tunnel = self.tunnels.get(&number)?;
        Some(Circuit {
            socket: tunnel.local,
            lns: tunnel.peer,
            local: (number, local),
            remote: (tunnel.channel.remote, remote),
            is_bare,
        })
    }

    /// Records the flag for the store. The slow path has already seen it.
    pub fn set_bare(&mut self, id: ChargingId, is_bare: bool) {
        self.calls.get_mut(&id).into_iter().for_each(|call| call.is_bare = is_bare);
    }

    /// The local addresses that tunnels use.
    pub fn sockets(&self) -> impl Iterator<Item = SocketAddr> {
        self.tunnels.values().map(|tunnel| tunnel.local)
    }

    /// The open tunnels to an APN's LNS, their calls, and whether it is passed over.
    pub fn use_of(&self, now: Instant, apn: ApnId, lns: SocketAddr) -> (usize, usize, bool) {
        let open = || {
            self.tunnels
                .values()
                .filter(|tunnel| (tunnel.apn, tunnel.lns, tunnel.state) == (apn, lns, State::Open))
        };
        (
            open().count(),
            open().map(|tunnel| tunnel.calls.len()).sum(),
            self.dead.get(&(apn, lns)).is_some_and(|&until| now < until),
        )
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }
}

impl Machine for Lac {
    fn end(&mut self, now: Instant, id: ChargingId) {
        self.hang_up(now, id);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next()
    }

    fn handle_timeout(&mut self, now: Instant) {
        for _ in 0..BATCH {
            match self.timers.pop_due(now) {
                Some(Timer::Tunnel(id)) => self.tunnel_timeout(now, id),
                Some(Timer::Call(id)) => self.call_timeout(now, id),
                None => return,
            }
        }
    }

    /// A tunnel to an LNS that is no longer listed stays as long as its calls.
    fn reconfigure(&mut self, now: Instant, config: Arc<Config>) {
        let mut unwanted = Vec::new();
        for (&id, tunnel) in &mut self.tunnels {
            match config
                .apn(tunnel.apn)
                .ppp_in(PppMode::L2tp)
                .filter(|new| new.lns.iter().any(|lns| lns.address == tunnel.lns))
            {
                Some(settings) => tunnel.settings = settings.clone(),
                None => unwanted.extend(tunnel.calls.is_empty().then_some(id)),
            }
        }
        unwanted.into_iter().for_each(|id| self.close_tunnel(now, id, Some(stop::CLEAR), None));
        self.dead.clear();
        self.config = config;
    }
}
