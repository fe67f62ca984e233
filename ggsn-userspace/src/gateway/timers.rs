//! All timers, in the order in which they fall due. Nothing has two of one kind.

use std::{collections::BTreeSet, time::Instant};

use ggsn_common::ids::Slot;

use super::{paging::CalleeId, session::SessionId, supervision::PathKey, transactions::Sequence};
use crate::wire::gtp::ChargingId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    /// The next unsolicited Router Advertisement.
    Advertise(SessionId),
    /// Whether a session has run into a timeout.
    Look(SessionId),
    Echo(PathKey),
    /// A path has been down for too long.
    GiveUp(PathKey),
    /// T3-RESPONSE.
    Retransmit(Sequence),
    /// The end of a step of network-requested activation.
    Page(CalleeId),
    /// The accounting server has had its time to answer a context's Start.
    Start(ChargingId),
    /// An earlier run was asking for a direct tunnel to be replaced.
    Recover(Slot),
}

#[derive(Default)]
pub struct Timers(BTreeSet<(Instant, Timer)>);

impl Timers {
    /// Moves `timer` to `at`, or stops it. `current` is where its owner keeps the time it is due.
    pub fn set(&mut self, timer: Timer, current: &mut Option<Instant>, at: Option<Instant>) {
        if let Some(old) = std::mem::replace(current, at) {
            self.0.remove(&(old, timer));
        }
        self.0.extend(at.map(|at| (at, timer)));
    }

    pub fn next(&self) -> Option<Instant> {
        self.0.first().map(|(at, _)| *at)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Timer> {
        self.next().filter(|&at| at <= now)?;
        self.0.pop_first().map(|(_, timer)| timer)
    }
}
