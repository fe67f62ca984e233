//! The head of each destination's queue of accounting records. The rest waits in the store.
//!
//! A subscriber's records go one at a time and in order, so that the Stop of an old context comes
//! before the Start of a new one with the same address.

mod queues;
mod summary;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    time::{Duration, Instant},
};

use jiff::Timestamp;
pub use queues::{Group, Queue, Queues};
pub use summary::Summary;

use ggsn_wire::{identity::Imsi, pdp::ChargingId};

/// How many records are held in memory.
const WINDOW: usize = 1024;
/// How many of the records in memory may belong to one subscriber, so that an unanswered record
/// stalls no one else.
const WINDOW_EACH: usize = 4;
/// More at once would overflow a server's socket of the usual size.
const MAX_IN_FLIGHT: usize = 128;
/// How many records may be overtaken by their subscriber's later records.
const MAX_APART: usize = MAX_IN_FLIGHT / 2;
/// The delay before a rejected record is sent again.
const REST: Duration = Duration::from_secs(1);
/// A record is given up when its failure score reaches this. Five rejections are enough.
const MAX_STRIKES: u8 = 20;
const REFUSAL: u8 = 4;
/// With this many failed records in the window, the lower limit on the score applies. An outage
/// adds at most 1 to a record's score.
const CROWD: usize = WINDOW / 2;
const MAX_STRIKES_IN_CROWD: u8 = 3;

/// A record's sequence number, over all queues.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct RecordId(pub u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// `None` for an Accounting-On or -Off, which is a barrier: no record passes it.
    pub subscriber: Option<Imsi>,
    /// If the record is a Start, the charging ID of its context.
    pub starts: Option<ChargingId>,
    pub time: Timestamp,
    /// The attributes of RADIUS, or a whole message of Diameter.
    pub body: Vec<u8>,
}

pub struct Held {
    pub record: Record,
    /// The record's age when it was loaded, and the time of loading.
    pub age: (Duration, Instant),
    /// This run has sent the record and had no answer, so a server may have it.
    pub is_in_doubt: bool,
    /// Diameter's End-to-End Identifier, once the one derived from the record's ID has been
    /// rejected.
    pub end_to_end: Option<u32>,
    is_in_flight: bool,
    /// The subscriber's later records do not wait for this one.
    is_apart: bool,
    strikes: u8,
    /// How many records had been acknowledged when it was loaded, or last failed.
    acknowledged: u64,
}

/// Why an attempt to send a record has failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setback {
    /// No server was available.
    Unsent,
    Silence,
    /// The server answered that a retry may succeed.
    Transient,
    Refusal,
}

/// Which records to read from the store: up to `limit` that follow `after`, of one subscriber or of
/// all.
#[derive(Clone, Copy)]
pub struct Want {
    pub after: RecordId,
    pub subscriber: Option<Imsi>,
    pub most: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Try {
    First,
    Later,
}

/// One subscriber's records.
#[derive(Default)]
struct Line {
    held: VecDeque<RecordId>,
    last_held: RecordId,
    /// How many were skipped in loading, and are only in the store.
    parked: u64,
}

#[derive(Default)]
pub struct Spool {
    /// How many records the store has, including those in the window.
    pub waiting: u64,
    last_loaded: RecordId,
    window: BTreeMap<RecordId, Held>,
    by_subscriber: HashMap<Imsi, Line>,
    /// The sum of `parked` over all subscribers.
    parked: u64,
    /// The subscribers that have parked records and none in the window.
    starved: Vec<Imsi>,
    /// The records that may be sent. One that times out goes to the back. Some may have left the
    /// window since.
    ready: VecDeque<(RecordId, Try)>,
    /// How many records in `ready` await their first attempt.
    untried: usize,
    /// The records that wait for a retry, each with the time at which it is ready again.
    resting: VecDeque<(Instant, RecordId)>,
    in_flight: usize,
    apart: usize,
    acknowledged: u64,
    /// The Accounting-On or -Off at the end of the window.
    switch: Option<RecordId>,
}

impl Spool {
    /// The next records to read. The result must be passed to [`Self::load`] or
    /// [`Self::cancel_load`].
    pub fn wants(&mut self) -> Option<Want> {
        if let Some(imsi) = self.starved.pop() {
            let line = self.by_subscriber.get(&imsi)?;
            return Some(Want {
                after: line.last_held,
                subscriber: Some(imsi),
                most: WINDOW_EACH.min(line.parked as usize),
            });
        }
        let held = self.window.len();
        // The store may have further records that are not synced, and so must not be sent yet.
        let more = self.waiting.saturating_sub(held as u64 + self.parked) as usize;
        // Only an acknowledgement shows that the server is up, so failed records must not keep new
        // ones out.
        let is_hungry = self.untried < MAX_IN_FLIGHT && held < WINDOW && self.switch.is_none();
        let most = WINDOW.saturating_sub(held).min(2 * MAX_IN_FLIGHT).min(more);
        (more > 0 && is_hungry).then_some(Want { after: self.last_loaded, subscriber: None, most })
    }

    /// Call this if the records could not be read.
    pub fn unwant(&mut self, want: Want) {
        self.starved.extend(want.subscriber);
    }

    pub fn load(
        &mut self,
        (now, time): (Instant, Timestamp),
        want: Want,
        records: Vec<(RecordId, Record)>,
    ) {
        let was_parked = want.subscriber.is_some();
        for (id, record) in records {
            if self.switch.is_some() && !was_parked {
                return;
            }
            self.last_loaded = self.last_loaded.max(id);
            if let Some(imsi) = record.subscriber {
                let line = self.by_subscriber.entry(imsi).or_default();
                if was_parked {
                    (line.parked, self.parked) = (line.parked - 1, self.parked - 1);
                } else if line.parked > 0 || line.held.len() >= WINDOW_EACH {
                    (line.parked, self.parked) = (line.parked + 1, self.parked + 1);
                    continue;
                }
                if line.held.is_empty() {
                    self.ready.push_back((id, Try::First));
                    self.untried += 1;
                }
                line.held.push_back(id);
                line.last_held = id;
            } else {
                self.switch = Some(id);
            }
            let age = time.duration_since(record.time).try_into().unwrap_or_default();
            let (is_in_doubt, end_to_end, is_in_flight, is_apart, strikes) = Default::default();
            let (age, acknowledged) = ((age, now), self.acknowledged);
            self.window.insert(
                id,
                Held {
                    record,
                    age,
                    is_in_doubt,
                    end_to_end,
                    is_in_flight,
                    is_apart,
                    strikes,
                    acknowledged,
                },
            );
        }
    }

    /// The next of a subscriber's records to send.
    pub fn next(&mut self) -> Option<(RecordId, &Held)> {
        loop {
            let (id, which) = self.ready.pop_front_if(|_| self.in_flight < MAX_IN_FLIGHT)?;
            self.untried -= usize::from(which == Try::First);
            if self.window.contains_key(&id) {
                return Some((id, self.launch(id)?));
            }
        }
    }

    /// The record must later be passed to [`Self::fail`], or be removed.
    pub fn launch(&mut self, id: RecordId) -> Option<&Held> {
        let held = self.window.get_mut(&id)?;
        (held.is_in_flight, self.in_flight) = (true, self.in_flight + 1);
        Some(held)
    }

    /// The On or Off that all later records wait for.
    pub fn switch(&self) -> Option<(RecordId, &Held)> {
        Some((self.switch?, self.window.get(&self.switch?)?))
    }

    /// Whether all records before the On or Off are done.
    pub fn has_reached_switch(&self) -> bool {
        self.switch.is_some() && self.window.len() == 1 && self.parked == 0
    }

    /// Schedules a retry, and returns whether the record should be given up instead. Any failure
    /// but a rejection may be an outage, so it counts only while the server acknowledges other
    /// records.
    pub fn fail(&mut self, now: Instant, id: RecordId, setback: Setback) -> bool {
        let is_crowded = self.ready.len() - self.untried + self.resting.len() >= CROWD;
        let Some(held) = self.window.get_mut(&id).filter(|held| held.is_in_flight) else {
            return false;
        };
        (held.is_in_flight, self.in_flight) = (false, self.in_flight - 1);
        let takes_others =
            std::mem::replace(&mut held.acknowledged, self.acknowledged) < self.acknowledged;
        held.strikes = held.strikes.saturating_add(match setback {
            Setback::Refusal => REFUSAL,
            _ if held.is_apart => 1,
            Setback::Unsent => 0,
            Setback::Silence | Setback::Transient => takes_others.into(),
        });
        match setback {
            _ if self.switch == Some(id) => {}
            Setback::Silence => self.ready.push_back((id, Try::Later)),
            _ => self.resting.push_back((now + REST, id)),
        }
        let is_in_the_way = is_crowded && !held.is_apart && setback != Setback::Refusal;
        held.strikes >= if is_in_the_way { MAX_STRIKES_IN_CROWD } else { MAX_STRIKES }
    }

    /// Lets the subscriber's later records overtake one that has failed. False if the limit for
    /// that is reached.
    pub fn set_apart(&mut self, id: RecordId) -> bool {
        let Some(held) = self.window.get_mut(&id).filter(|held| !held.is_apart) else {
            return true;
        };
        if self.apart >= MAX_APART {
            return false;
        }
        (held.is_apart, self.apart) = (true, self.apart + 1);
        held.record.subscriber.into_iter().for_each(|imsi| self.advance(imsi));
        true
    }

    fn wake(&mut self, now: Instant) {
        while let Some((_, id)) = self.resting.pop_front_if(|(until, _)| *until <= now) {
            self.ready.push_back((id, Try::Later));
        }
    }

    pub fn get_mut(&mut self, id: RecordId) -> Option<&mut Held> {
        self.window.get_mut(&id)
    }

    pub fn held(&self) -> impl Iterator<Item = (RecordId, &Held)> {
        self.window.iter().map(|(&id, held)| (id, held))
    }

    /// A server has taken a record that was sent, just now or in an earlier try.
    pub fn acknowledge(&mut self, id: RecordId) -> Option<Record> {
        self.remove(id).inspect(|_| self.acknowledged += 1)
    }

    /// Only for an On or Off, or a record that has been sent.
    pub fn remove(&mut self, id: RecordId) -> Option<Record> {
        let Held { record, is_in_flight, is_apart, .. } = self.window.remove(&id)?;
        self.waiting -= 1;
        self.in_flight -= usize::from(is_in_flight);
        match record.subscriber {
            None => self.switch = None,
            Some(_) if is_apart => self.apart -= 1,
            Some(imsi) => self.advance(imsi),
        }
        Some(record)
    }

    /// Removes the head of the subscriber's queue, and readies the next record.
    fn advance(&mut self, imsi: Imsi) {
        let Some(line) = self.by_subscriber.get_mut(&imsi) else { return };
        line.held.pop_front();
        match line.held.front() {
            Some(&next) => {
                self.ready.push_back((next, Try::First));
                self.untried += 1;
            }
            None if line.parked > 0 => self.starved.push(imsi),
            None => drop(self.by_subscriber.remove(&imsi)),
        }
    }
}

impl Held {
    pub fn is_in_flight(&self) -> bool {
        self.is_in_flight
    }
}
