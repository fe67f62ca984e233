//! A session's idle and absolute timeouts: the APN's, or those that a server has set.

use std::time::{Duration, Instant};

use ggsn_config::ApnConfig;

use super::{
    Gateway, Meters, ReleaseReason,
    session::SessionId,
    timers::{Timer, Timers},
};
use crate::aaa::SessionLimits;

/// The packet paths keep no time, so the counts are read this often within the idle timeout. A
/// session ends between one timeout and one and a quarter after its last packet.
const IDLE_CHECKS: u32 = 4;

#[derive(Debug)]
pub struct Watch {
    started: Instant,
    /// Most sessions have no timeout, and take no memory for one.
    timeouts: Option<Box<Timeouts>>,
}

#[derive(Debug)]
struct Timeouts {
    /// Zero is none.
    idle: Duration,
    end: Option<Instant>,
    /// The packets of all the session's contexts, and when that sum was first seen.
    packets: u64,
    since: Instant,
    next_check: Option<Instant>,
}

fn after(from: Instant, timeout: Duration) -> Option<Instant> {
    (!timeout.is_zero()).then(|| from + timeout)
}

impl Timeouts {
    fn new(now: Instant, idle: Duration, end: Option<Instant>) -> Box<Self> {
        Box::new(Self { idle, end, packets: 0, since: now, next_check: None })
    }
}

impl Watch {
    pub fn new(now: Instant, apn: &ApnConfig) -> Self {
        Self::resume(now, (now, apn.idle_timeout, after(now, apn.absolute_timeout)))
    }

    /// The start, the idle timeout and the end.
    pub fn terms(&self) -> (Instant, Duration, Option<Instant>) {
        let (idle, end) = self.timeouts.as_ref().map(|own| (own.idle, own.end)).unwrap_or_default();
        (self.started, idle, end)
    }

    /// Nothing has watched the session meanwhile, so it is idle from `now` at the earliest.
    pub fn resume(
        now: Instant,
        (started, idle, end): (Instant, Duration, Option<Instant>),
    ) -> Self {
        let has_any = !idle.is_zero() || end.is_some();
        Self { started, timeouts: has_any.then(|| Timeouts::new(now, idle, end)) }
    }

    /// Each timeout that is given counts from now.
    pub fn set(&mut self, now: Instant, apn: &ApnConfig, terms: &SessionLimits) {
        if terms.idle_timeout.or(terms.session_timeout).is_none() {
            return;
        }
        let own = self.timeouts.get_or_insert_with(|| Timeouts::new(now, Duration::ZERO, None));
        if let Some(idle) = terms.idle_timeout {
            (own.idle, own.since) = (if idle.is_zero() { apn.idle_timeout } else { idle }, now);
        }
        if let Some(timeout) = terms.session_timeout {
            own.end = after(now, timeout).or(after(self.started, apn.absolute_timeout));
        }
    }

    pub fn schedule(&mut self, now: Instant, id: SessionId, timers: &mut Timers) {
        let Some(own) = &mut self.timeouts else { return };
        let check_idle =
            after(own.since, own.idle).map(|idle| idle.min(now + own.idle / IDLE_CHECKS));
        timers.set(
            Timer::IdleCheck(id),
            &mut own.next_check,
            check_idle.into_iter().chain(own.end).min(),
        );
    }

    pub fn stop(&mut self, id: SessionId, timers: &mut Timers) {
        if let Some(own) = &mut self.timeouts {
            timers.set(Timer::IdleCheck(id), &mut own.next_check, None);
        }
    }
}

impl Gateway {
    pub(super) fn check_idle(&mut self, now: Instant, id: SessionId, meters: &impl Meters) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        let Some(watch) = &mut session.watch.timeouts else { return };
        let packets = session.contexts.iter().map(|context| meters.packets(context.slot)).sum();
        if packets != watch.packets {
            (watch.packets, watch.since) = (packets, now);
        }
        let timeouts = [
            (watch.end, ReleaseReason::AbsoluteTimeout),
            (after(watch.since, watch.idle), ReleaseReason::IdleTimeout),
        ];
        match timeouts.into_iter().find(|(at, _)| at.is_some_and(|at| at <= now)) {
            Some((_, release_reason)) => self.deactivate(now, id, None, release_reason),
            None => session.watch.schedule(now, id, &mut self.timers),
        }
    }
}
