//! Echo on the paths in use, and path failure (GSM 09.60 7.4.1 and 10.2, TS 29.060 7.2.1 and 11.2).

use std::{
    mem,
    net::IpAddr,
    time::{Duration, Instant},
};

use foldhash::HashMap;

use super::endpoint::PathKey;
use crate::time::Timers;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PathTimer {
    /// An Echo Request is due. [`Supervisor::schedule_echo`] is to be called when that has ended.
    Echo(PathKey),
    /// The path has been down for `failure-hold`, so its sessions and bearers are to end.
    FailureHold(PathKey),
}

#[derive(Default)]
struct Monitor {
    users: u32,
    is_down: bool,
    next_echo: Option<Instant>,
    hold_until: Option<Instant>,
}

/// The paths that sessions and bearers use. `max-contexts` bounds their number.
pub struct Supervisor {
    monitors: HashMap<PathKey, Monitor>,
    timers: Timers<PathTimer>,
    /// Zero switches Echo off.
    interval: Duration,
    down: u64,
}

impl Supervisor {
    pub(super) fn new(interval: Duration) -> Self {
        Self { monitors: HashMap::default(), timers: Timers::default(), interval, down: 0 }
    }

    pub fn paths(&self) -> impl Iterator<Item = PathKey> {
        self.monitors.keys().copied()
    }

    /// Of every path in use.
    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.paths().map(|key| key.address)
    }

    pub fn paths_down(&self) -> u64 {
        self.down
    }

    pub fn is_down(&self, key: PathKey) -> bool {
        self.monitors.get(&key).is_some_and(|monitor| monitor.is_down)
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<PathTimer> {
        self.timers.pop_due(now)
    }

    pub(super) fn add_user(&mut self, now: Instant, key: PathKey) {
        let monitor = self.monitors.entry(key).or_default();
        monitor.users += 1;
        if monitor.users == 1 && !self.interval.is_zero() {
            self.schedule_echo(now, key);
        }
    }

    pub(super) fn remove_user(&mut self, key: PathKey) {
        let Some(monitor) = self.monitors.get_mut(&key) else { return };
        monitor.users -= 1;
        if monitor.users == 0 {
            self.timers.set(PathTimer::Echo(key), &mut monitor.next_echo, None);
            self.timers.set(PathTimer::FailureHold(key), &mut monitor.hold_until, None);
            self.down -= u64::from(monitor.is_down);
            self.monitors.remove(&key);
        }
    }

    /// The last Echo on the path has been answered, or given up.
    pub fn schedule_echo(&mut self, now: Instant, key: PathKey) {
        if let Some(monitor) = self.monitors.get_mut(&key) {
            self.timers.set(
                PathTimer::Echo(key),
                &mut monitor.next_echo,
                Some(now + self.interval),
            );
        }
    }

    /// A response has come on the path. Returns whether it was down.
    pub fn path_is_up(&mut self, key: PathKey) -> bool {
        let Some(monitor) = self.monitors.get_mut(&key).filter(|monitor| monitor.is_down) else {
            return false;
        };
        monitor.is_down = false;
        self.down -= 1;
        self.timers.set(PathTimer::FailureHold(key), &mut monitor.hold_until, None);
        true
    }

    /// N3-REQUESTS attempts at an Echo have gone unanswered. Returns whether the path was up.
    pub fn path_is_down(&mut self, now: Instant, key: PathKey, hold: Duration) -> bool {
        let Some(monitor) = self.monitors.get_mut(&key) else { return false };
        // Bearers may have come since the last hold ran out.
        if monitor.hold_until.is_none_or(|until| until <= now) {
            self.timers.set(PathTimer::FailureHold(key), &mut monitor.hold_until, Some(now + hold));
        }
        let was_up = !mem::replace(&mut monitor.is_down, true);
        self.down += u64::from(was_up);
        was_up
    }
}
