//! Time for the state machines: their timers, and moments that outlast a run.

use std::{
    collections::BTreeSet,
    sync::OnceLock,
    time::{Duration, Instant},
};

use jiff::Timestamp;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Milliseconds on a clock that is never set, and that goes on from one run to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
pub struct Stamp(pub u64);

/// One moment on both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Epoch(pub Instant, pub Stamp);

impl Epoch {
    pub fn stamp(self, at: Instant) -> Stamp {
        let Self(instant, Stamp(stamp)) = self;
        let [after, before] = [at - instant, instant - at].map(|span| span.as_millis() as u64);
        Stamp((stamp + after).saturating_sub(before))
    }

    /// What to add to a stamp to get the milliseconds since 1970, if the wall clock says `time` just `now`.
    pub fn clock_offset_ms(self, now: Instant, time: Timestamp) -> i64 {
        time.as_millisecond().saturating_sub_unsigned(self.stamp(now).0)
    }

    pub fn instant(self, Stamp(at): Stamp) -> Instant {
        let Self(instant, Stamp(stamp)) = self;
        let [after, before] =
            [at.saturating_sub(stamp), stamp.saturating_sub(at)].map(Duration::from_millis);
        instant.checked_add(after).and_then(|later| later.checked_sub(before)).unwrap_or(instant)
    }
}

/// An instant that can be serialized exactly, for this process alone to read.
#[derive(Clone, Copy, Debug)]
pub struct Moment(pub Instant);

/// The first moment that was serialized. Each is written as the nanoseconds since.
static ORIGIN: OnceLock<Instant> = OnceLock::new();

impl Serialize for Moment {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let origin = *ORIGIN.get_or_init(|| self.0);
        let [after, before] =
            [self.0 - origin, origin - self.0].map(|span| span.as_nanos() as i128);
        (after - before).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Moment {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let nanoseconds = i128::deserialize(deserializer)?;
        let origin =
            *ORIGIN.get().ok_or_else(|| serde::de::Error::custom("no moment was serialized"))?;
        let span = Duration::from_nanos_u128(nanoseconds.unsigned_abs());
        Ok(Self(if nanoseconds < 0 { origin - span } else { origin + span }))
    }
}

/// For `#[serde(with)]` on an `Option<Instant>`, which is then a [`Moment`].
pub mod optional_moment {
    use super::*;

    pub fn serialize<S: Serializer>(
        at: &Option<Instant>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        at.map(Moment).serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<Instant>, D::Error> {
        Ok(Option::deserialize(deserializer)?.map(|Moment(at)| at))
    }
}

/// How the stamps of stored records are read.
///
/// Stamps are on a clock of their store's own, so that setting the host's clock changes no timeout. Each
/// record also has the offset from that clock to the wall clock, as it was when the record was written.
#[derive(Clone, Copy, Debug)]
pub enum Clock {
    /// The records are from this node's own store.
    Own(Epoch),
    /// They are from another node. This is one moment by our own clock and by the wall clock.
    Wall(Instant, Timestamp),
}

impl Clock {
    /// `None` for another node's record that has no offset, as those before format 4 have not.
    pub fn epoch(self, clock_offset_ms: Option<i64>) -> Option<Epoch> {
        match self {
            Self::Own(epoch) => Some(epoch),
            Self::Wall(now, time) => Some(Epoch(
                now,
                Stamp(time.as_millisecond().checked_sub(clock_offset_ms?)?.try_into().ok()?),
            )),
        }
    }
}

/// In the order in which they fall due.
pub struct Timers<T>(BTreeSet<(Instant, T)>);

impl<T> Default for Timers<T> {
    fn default() -> Self {
        Self(BTreeSet::new())
    }
}

impl<T: Copy + Ord> Timers<T> {
    /// Moves `timer` to `at`, or stops it. `current` is where its owner keeps the time it is due.
    pub fn set(&mut self, timer: T, current: &mut Option<Instant>, at: Option<Instant>) {
        if let Some(old) = std::mem::replace(current, at) {
            self.0.remove(&(old, timer));
        }
        self.0.extend(at.map(|at| (at, timer)));
    }

    pub fn next(&self) -> Option<Instant> {
        self.0.first().map(|(at, _)| *at)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<T> {
        self.next().filter(|&at| at <= now)?;
        self.0.pop_first().map(|(_, timer)| timer)
    }
}
