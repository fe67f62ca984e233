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
/// How many of them may be one subscriber's, so that a record that is never answered stalls no other.
const WINDOW_EACH: usize = 4;
/// More at once would overflow a server's socket of the usual size.
const MAX_IN_FLIGHT: usize = 128;
/// So many records may be out of their subscriber's line.
const MAX_APART: usize = MAX_IN_FLIGHT / 2;
/// Before a record that has been refused is sent again.
const REST: Duration = Duration::from_secs(1);
/// A record is given up at so many. A refusal is worth several, and five of them are enough.
const MAX_STRIKES: u8 = 20;
const REFUSAL: u8 = 4;
/// With so many failed records in the window, fewer strikes are enough. An outage gives a record one at most.
const CROWD: usize = WINDOW / 2;
const MAX_STRIKES_IN_CROWD: u8 = 3;

/// A record's place in the order of all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct RecordId(pub u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// `None` for an On or an Off, which goes after all before it, and before all after it.
    pub subscriber: Option<Imsi>,
    /// The context that it is the Start of.
    pub starts: Option<ChargingId>,
    pub time: Timestamp,
    /// The attributes of RADIUS, or a whole message of Diameter.
    pub body: Vec<u8>,
}

pub struct Held {
    pub record: Record,
    /// How old it was when it was loaded, and when that was.
    pub age: (Duration, Instant),
    /// This run has sent it, and had no answer. So a server may have it.
    pub is_in_doubt: bool,
    /// Diameter's End-to-End Identifier, once that which follows from its ID has been refused.
    pub end_to_end: Option<u32>,
    is_in_flight: bool,
    /// Its subscriber's later records do not wait for it.
    is_apart: bool,
    strikes: u8,
    /// How many records had been acknowledged when it was loaded, or last failed.
    acknowledged: u64,
}

/// Why a record that was to be sent is still there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setback {
    /// No server could be asked.
    Unsent,
    Silence,
    /// An answer that says that it may succeed later.
    Transient,
    Refusal,
}

/// Which records to read from the store: the next after one, of one subscriber or of all.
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
    /// Passed over, and left in the store.
    parked: u64,
}

#[derive(Default)]
pub struct Spool {
    /// In the store, those in the window too.
    pub waiting: u64,
    last_loaded: RecordId,
    window: BTreeMap<RecordId, Held>,
    by_subscriber: HashMap<Imsi, Line>,
    /// The sum over all lines.
    parked: u64,
    /// Those who have only parked records.
    starved: Vec<Imsi>,
    /// May be sent. One that has had no answer goes to the back. Some may have left the window.
    ready: VecDeque<(RecordId, Try)>,
    /// How many of them are there for their first try.
    untried: usize,
    /// Each with when it is ready again.
    resting: VecDeque<(Instant, RecordId)>,
    in_flight: usize,
    apart: usize,
    acknowledged: u64,
    /// The On or Off that the window ends with.
    switch: Option<RecordId>,
}

impl Spool {
    /// What it wants has to go to [`Self::load`] or [`Self::unwant`].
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
        // Beyond these, the store may have some that are not to go yet.
        let more = self.waiting.saturating_sub(held as u64 + self.parked) as usize;
        // Only a record that is taken shows that the server is there, so failed ones must not keep others out.
        let is_hungry = self.untried < MAX_IN_FLIGHT && held < WINDOW && self.switch.is_none();
        let most = WINDOW.saturating_sub(held).min(2 * MAX_IN_FLIGHT).min(more);
        (more > 0 && is_hungry).then_some(Want { after: self.last_loaded, subscriber: None, most })
    }

    /// It could not be read.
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

    /// The record is being sent. It has to come back to [`Self::fail`], or be removed.
    pub fn launch(&mut self, id: RecordId) -> Option<&Held> {
        let held = self.window.get_mut(&id)?;
        (held.is_in_flight, self.in_flight) = (true, self.in_flight + 1);
        Some(held)
    }

    /// The On or Off that all later records wait for.
    pub fn switch(&self) -> Option<(RecordId, &Held)> {
        Some((self.switch?, self.window.get(&self.switch?)?))
    }

    /// Whether all before the On or Off have gone.
    pub fn has_reached_switch(&self) -> bool {
        self.switch.is_some() && self.window.len() == 1 && self.parked == 0
    }

    /// The record will be sent again, unless it is removed. Returns whether it is to be given up. All
    /// but a refusal may be the server's own trouble, and count only while it takes other records.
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

    /// Lets the subscriber's later records pass one that has failed. False if too many are apart already.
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

    /// For an On or Off, or a record that has been sent.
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

    /// The first of the subscriber's line has left it.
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
