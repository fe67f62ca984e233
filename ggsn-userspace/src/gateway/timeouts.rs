//! An APN's idle and absolute timeouts.

use std::time::Instant;

use super::{
    Ending, Gateway, Meters,
    session::SessionId,
    timers::{Timer, Timers},
};
use crate::config::ApnConfig;

/// The packet paths keep no time, so the counts are read this often within the idle timeout. A
/// session ends between one timeout and one and a quarter after its last packet.
const LOOKS: u32 = 4;

#[derive(Debug)]
pub struct Watch {
    pub started: Instant,
    /// The packets of all the session's contexts, and when that sum was first seen.
    packets: u64,
    since: Instant,
    next_look: Option<Instant>,
}

impl Watch {
    pub fn new(now: Instant) -> Self {
        Self { started: now, packets: 0, since: now, next_look: None }
    }

    pub fn schedule(&mut self, now: Instant, id: SessionId, apn: &ApnConfig, timers: &mut Timers) {
        let (idle, absolute) = (apn.idle_timeout, apn.absolute_timeout);
        let look = (!idle.is_zero()).then(|| (now + idle / LOOKS).min(self.since + idle));
        let end = (!absolute.is_zero()).then(|| self.started + absolute);
        timers.set(Timer::Look(id), &mut self.next_look, look.into_iter().chain(end).min());
    }

    pub fn stop(&mut self, id: SessionId, timers: &mut Timers) {
        timers.set(Timer::Look(id), &mut self.next_look, None);
    }
}

impl Gateway {
    pub(super) fn look(&mut self, now: Instant, id: SessionId, meters: &impl Meters) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        let (apn, watch) = (self.config.apn(session.apn), &mut session.watch);
        let packets = session.contexts.iter().map(|context| meters.packets(context.slot)).sum();
        if packets != watch.packets {
            (watch.packets, watch.since) = (packets, now);
        }
        let timeouts = [
            (apn.absolute_timeout, watch.started, Ending::AbsoluteTimeout),
            (apn.idle_timeout, watch.since, Ending::IdleTimeout),
        ];
        match timeouts
            .into_iter()
            .find(|&(timeout, from, _)| !timeout.is_zero() && from + timeout <= now)
        {
            Some((.., ending)) => self.deactivate(now, id, None, ending),
            None => watch.schedule(now, id, apn, &mut self.timers),
        }
    }
}
