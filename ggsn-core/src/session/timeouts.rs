//! A session's idle and absolute timeouts: the APN's, or those that a server has set.

use std::time::{Duration, Instant};

use ggsn_config::ApnConfig;
use serde::{Deserialize, Serialize};

use super::release_reason::ReleaseReason;
use crate::{
    aaa::SessionLimits,
    time::{Moment, Timers, optional_moment},
};

/// The packet paths keep no time, so the counts are read this often within the idle timeout. A
/// session ends between one timeout and one and a quarter after its last packet.
const IDLE_CHECKS: u32 = 4;

#[derive(Debug)]
pub struct Timeouts {
    pub(super) started: Instant,
    /// Most sessions have no timeout, and take no memory for one.
    pub(super) running: Option<Box<Running>>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct Running {
    /// Zero is none.
    idle: Duration,
    #[serde(with = "optional_moment")]
    end: Option<Instant>,
    /// The packets of all the session's bearers, and when that sum was first seen.
    packets: u64,
    since: Moment,
    #[serde(with = "optional_moment")]
    next_check: Option<Instant>,
}

fn after(from: Instant, timeout: Duration) -> Option<Instant> {
    (!timeout.is_zero()).then(|| from + timeout)
}

impl Running {
    fn new(now: Instant, idle: Duration, end: Option<Instant>) -> Box<Self> {
        Box::new(Self { idle, end, packets: 0, since: Moment(now), next_check: None })
    }
}

impl Timeouts {
    pub fn new(now: Instant, apn: &ApnConfig) -> Self {
        Self::resume(now, now, apn.idle_timeout, after(now, apn.absolute_timeout))
    }

    /// For a stored session. Nothing has watched it meanwhile, so it is idle from `now` at the earliest.
    pub fn resume(now: Instant, started: Instant, idle: Duration, end: Option<Instant>) -> Self {
        let has_any = !idle.is_zero() || end.is_some();
        Self { started, running: has_any.then(|| Running::new(now, idle, end)) }
    }

    pub fn started(&self) -> Instant {
        self.started
    }

    /// The idle timeout. Zero is none.
    pub fn idle(&self) -> Duration {
        self.running.as_ref().map_or(Duration::ZERO, |running| running.idle)
    }

    /// When the absolute timeout ends the session.
    pub fn end(&self) -> Option<Instant> {
        self.running.as_ref()?.end
    }

    /// Each timeout that is given counts from now.
    pub fn set(&mut self, now: Instant, apn: &ApnConfig, limits: &SessionLimits) {
        if limits.idle_timeout.or(limits.session_timeout).is_none() {
            return;
        }
        let running = self.running.get_or_insert_with(|| Running::new(now, Duration::ZERO, None));
        if let Some(idle) = limits.idle_timeout {
            (running.idle, running.since) =
                (if idle.is_zero() { apn.idle_timeout } else { idle }, Moment(now));
        }
        if let Some(timeout) = limits.session_timeout {
            running.end = after(now, timeout).or(after(self.started, apn.absolute_timeout));
        }
    }

    /// Sets `timer` to when [`Self::check`] is next due.
    pub fn schedule<T: Copy + Ord>(&mut self, now: Instant, timers: &mut Timers<T>, timer: T) {
        let Some(running) = &mut self.running else { return };
        let idle = after(running.since.0, running.idle)
            .map(|idle| idle.min(now + running.idle / IDLE_CHECKS));
        timers.set(timer, &mut running.next_check, idle.into_iter().chain(running.end).min());
    }

    pub fn stop<T: Copy + Ord>(&mut self, timers: &mut Timers<T>, timer: T) {
        if let Some(running) = &mut self.running {
            timers.set(timer, &mut running.next_check, None);
        }
    }

    /// Takes the count of the session's `packets`. Returns the timeout that has run out, if one has.
    pub fn check(&mut self, now: Instant, packets: u64) -> Option<ReleaseReason> {
        let running = self.running.as_mut()?;
        if packets != running.packets {
            (running.packets, running.since) = (packets, Moment(now));
        }
        let timeouts = [
            (running.end, ReleaseReason::AbsoluteTimeout),
            (after(running.since.0, running.idle), ReleaseReason::IdleTimeout),
        ];
        timeouts
            .into_iter()
            .find(|(at, _)| at.is_some_and(|at| at <= now))
            .map(|(_, reason)| reason)
    }
}
