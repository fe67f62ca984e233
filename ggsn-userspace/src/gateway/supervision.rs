//! Echo on the paths in use, and path failure (GSM 09.60 7.4.1 and 10.2, TS 29.060 7.2.1 and 11.2).

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use foldhash::HashMap;
use ggsn_common::ids::{Tid, TunnelId, Version};
use ggsn_wire::gtp::{Outgoing, Port};
use tracing::{info, warn};

use super::{
    Gateway,
    counters::Event,
    timers::{Timer, Timers},
    transactions::Purpose,
};

/// A peer's address, and the port that the gateway talks to there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PathKey {
    pub address: IpAddr,
    pub port: Port,
}

impl PathKey {
    pub fn control(address: IpAddr, version: Version) -> Self {
        Self { address, port: Port::control_plane(version) }
    }

    /// In GTPv0 one path serves both planes.
    pub fn user(address: IpAddr, version: Version) -> Self {
        Self { address, port: if version == Version::V0 { Port::V0 } else { Port::User } }
    }

    pub fn socket_address(self) -> SocketAddr {
        SocketAddr::new(self.address, self.port.number())
    }
}

impl fmt::Display for PathKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.socket_address().fmt(f)
    }
}

#[derive(Default)]
struct Monitor {
    users: u32,
    is_down: bool,
    next_echo: Option<Instant>,
    gives_up: Option<Instant>,
}

/// The paths that sessions and contexts use. `max-contexts` bounds their number.
pub struct Supervisor {
    monitors: HashMap<PathKey, Monitor>,
    interval: Duration,
    down: u64,
}

impl Supervisor {
    pub fn new(interval: Duration) -> Self {
        Self { monitors: HashMap::default(), interval, down: 0 }
    }

    pub fn paths(&self) -> impl Iterator<Item = PathKey> {
        self.monitors.keys().copied()
    }

    /// Of every path in use.
    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.monitors.keys().map(|key| key.address)
    }

    pub fn paths_down(&self) -> u64 {
        self.down
    }

    pub fn is_down(&self, key: PathKey) -> bool {
        self.monitors.get(&key).is_some_and(|monitor| monitor.is_down)
    }

    pub fn add_user(&mut self, now: Instant, key: PathKey, timers: &mut Timers) {
        let monitor = self.monitors.entry(key).or_default();
        monitor.users += 1;
        if monitor.users == 1 && !self.interval.is_zero() {
            timers.set(Timer::Echo(key), &mut monitor.next_echo, Some(now + self.interval));
        }
    }

    pub fn remove_user(&mut self, key: PathKey, timers: &mut Timers) {
        let Some(monitor) = self.monitors.get_mut(&key) else { return };
        monitor.users -= 1;
        if monitor.users == 0 {
            timers.set(Timer::Echo(key), &mut monitor.next_echo, None);
            timers.set(Timer::GiveUp(key), &mut monitor.gives_up, None);
            self.down -= u64::from(monitor.is_down);
            self.monitors.remove(&key);
        }
    }
}

impl Gateway {
    pub(super) fn send_echo(&mut self, now: Instant, key: PathKey) {
        let header = (TunnelId::new(key.port.version(), 0), Tid(0));
        if !self.request(now, key, header, &Outgoing::Echo, Purpose::Echo) {
            self.schedule_echo(now, key);
        }
    }

    /// The last Echo on a path has been answered, or given up.
    pub(super) fn schedule_echo(&mut self, now: Instant, key: PathKey) {
        if let Some(monitor) = self.supervisor.monitors.get_mut(&key) {
            self.timers.set(
                Timer::Echo(key),
                &mut monitor.next_echo,
                Some(now + self.supervisor.interval),
            );
        }
    }

    /// A response has come.
    pub(super) fn path_is_up(&mut self, now: Instant, key: PathKey) {
        let Some(monitor) =
            self.supervisor.monitors.get_mut(&key).filter(|monitor| monitor.is_down)
        else {
            return;
        };
        monitor.is_down = false;
        self.supervisor.down -= 1;
        self.timers.set(Timer::GiveUp(key), &mut monitor.gives_up, None);
        self.counters.note(Event::PathUp);
        self.logs
            .peers
            .log(now, |suppressed| info!(path = %key, suppressed, "the path is up again"));
    }

    /// N3-REQUESTS attempts at an Echo have gone unanswered.
    pub(super) fn path_is_down(&mut self, now: Instant, key: PathKey) {
        let Some(monitor) = self.supervisor.monitors.get_mut(&key) else { return };
        let hold = self.config.gn.paths.failure_hold;
        // Contexts may have come since the path was last given up.
        if monitor.gives_up.is_none_or(|at| at <= now) {
            self.timers.set(Timer::GiveUp(key), &mut monitor.gives_up, Some(now + hold));
        }
        if !std::mem::replace(&mut monitor.is_down, true) {
            self.supervisor.down += 1;
            self.counters.note(Event::PathDown);
            self.logs.peers.log(now, |suppressed| {
                warn!(path = %key, suppressed, "the path is down: Echo gets no answer, and in {hold:?} its contexts end");
            });
        }
    }
}
