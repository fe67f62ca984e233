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
const WINDOW_PER_SUBSCRIBER: usize = 4;
/// More at once would overflow a server's socket of the usual size.
const MAX_IN_FLIGHT: usize = 128;
/// How many records may be overtaken by their subscriber's later records.
const MAX_OVERTAKEN: usize = MAX_IN_FLIGHT / 2;
/// The delay before a rejected record is sent again.
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// A record is given up when its failure score reaches this. Five rejections are enough.
const MAX_FAILURE_SCORE: u8 = 20;
const REJECTION_SCORE: u8 = 4;
/// With this many failed records in the window, the lower limit on the score applies. An outage
/// adds at most 1 to a record's score.
const CONGESTION_THRESHOLD: usize = WINDOW / 2;
const MAX_FAILURE_SCORE_CONGESTED: u8 = 3;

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

pub struct SpoolEntry {
    pub record: Record,
    /// The record's age when it was loaded, and the time of loading.
    pub age: (Duration, Instant),
    /// This run has sent the record and had no answer, so a server may have it.
    pub is_maybe_delivered: bool,
    /// Diameter's End-to-End Identifier, once the one derived from the record's ID has been
    /// rejected.
    pub end_to_end: Option<u32>,
    is_in_flight: bool,
    /// The subscriber's later records do not wait for this one.
    is_overtaken: bool,
    failure_score: u8,
    /// How many records had been acknowledged when it was loaded, or last failed.
    acknowledged: u64,
}

/// Why an attempt to send a record has failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SendFailure {
    /// No server was available.
    NotSent,
    Timeout,
    /// The server answered that a retry may succeed.
    Transient,
    Rejected,
}

/// Which records to read from the store: up to `limit` that follow `after`, of one subscriber or of
/// all.
#[derive(Clone, Copy)]
pub struct LoadRequest {
    pub after: RecordId,
    pub subscriber: Option<Imsi>,
    pub limit: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Attempt {
    First,
    Retry,
}

/// One subscriber's records.
#[derive(Default)]
struct SubscriberQueue {
    loaded: VecDeque<RecordId>,
    last_loaded: RecordId,
    /// How many were skipped in loading, and are only in the store.
    parked: u64,
}

#[derive(Default)]
pub struct Spool {
    /// How many records the store has, including those in the window.
    pub waiting: u64,
    last_loaded: RecordId,
    window: BTreeMap<RecordId, SpoolEntry>,
    by_subscriber: HashMap<Imsi, SubscriberQueue>,
    /// The sum of `parked` over all subscribers.
    parked: u64,
    /// The subscribers that have parked records and none in the window.
    starved: Vec<Imsi>,
    /// The records that may be sent. One that times out goes to the back. Some may have left the
    /// window since.
    ready: VecDeque<(RecordId, Attempt)>,
    /// How many records in `ready` await their first attempt.
    untried: usize,
    /// The records that wait for a retry, each with the time at which it is ready again.
    delayed: VecDeque<(Instant, RecordId)>,
    in_flight: usize,
    overtaken: usize,
    acknowledged: u64,
    /// The Accounting-On or -Off at the end of the window.
    on_off: Option<RecordId>,
}

impl Spool {
    /// The next records to read. The result must be passed to [`Self::load`] or
    /// [`Self::cancel_load`].
    pub fn next_load(&mut self) -> Option<LoadRequest> {
        if let Some(imsi) = self.starved.pop() {
            let queue = self.by_subscriber.get(&imsi)?;
            return Some(LoadRequest {
                after: queue.last_loaded,
                subscriber: Some(imsi),
                limit: WINDOW_PER_SUBSCRIBER.min(queue.parked as usize),
            });
        }
        let loaded = self.window.len();
        // The store may have further records that are not synced, and so must not be sent yet.
        let more = self.waiting.saturating_sub(loaded as u64 + self.parked) as usize;
        // Only an acknowledgement shows that the server is up, so failed records must not keep new
        // ones out.
        let has_room = self.untried < MAX_IN_FLIGHT && loaded < WINDOW && self.on_off.is_none();
        let limit = WINDOW.saturating_sub(loaded).min(2 * MAX_IN_FLIGHT).min(more);
        (more > 0 && has_room).then_some(LoadRequest {
            after: self.last_loaded,
            subscriber: None,
            limit,
        })
    }

    /// Call this if the records could not be read.
    pub fn cancel_load(&mut self, load_request: LoadRequest) {
        self.starved.extend(load_request.subscriber);
    }

    pub fn load(
        &mut self,
        (now, time): (Instant, Timestamp),
        load_request: LoadRequest,
        records: Vec<(RecordId, Record)>,
    ) {
        let was_parked = load_request.subscriber.is_some();
        for (id, record) in records {
            if self.on_off.is_some() && !was_parked {
                return;
            }
            self.last_loaded = self.last_loaded.max(id);
            if let Some(imsi) = record.subscriber {
                let queue = self.by_subscriber.entry(imsi).or_default();
                if was_parked {
                    (queue.parked, self.parked) = (queue.parked - 1, self.parked - 1);
                } else if queue.parked > 0 || queue.loaded.len() >= WINDOW_PER_SUBSCRIBER {
                    (queue.parked, self.parked) = (queue.parked + 1, self.parked + 1);
                    continue;
                }
                if queue.loaded.is_empty() {
                    self.ready.push_back((id, Attempt::First));
                    self.untried += 1;
                }
                queue.loaded.push_back(id);
                queue.last_loaded = id;
            } else {
                self.on_off = Some(id);
            }
            let age = time.duration_since(record.time).try_into().unwrap_or_default();
            let (is_maybe_delivered, end_to_end, is_in_flight, is_overtaken, failure_score) =
                Default::default();
            let (age, acknowledged) = ((age, now), self.acknowledged);
            self.window.insert(
                id,
                SpoolEntry {
                    record,
                    age,
                    is_maybe_delivered,
                    end_to_end,
                    is_in_flight,
                    is_overtaken,
                    failure_score,
                    acknowledged,
                },
            );
        }
    }

    /// The next of a subscriber's records to send.
    pub fn next_to_send(&mut self) -> Option<(RecordId, &SpoolEntry)> {
        loop {
            let (id, attempt) = self.ready.pop_front_if(|_| self.in_flight < MAX_IN_FLIGHT)?;
            self.untried -= usize::from(attempt == Attempt::First);
            if self.window.contains_key(&id) {
                return Some((id, self.mark_in_flight(id)?));
            }
        }
    }

    /// The record must later be passed to [`Self::fail`], or be removed.
    pub fn mark_in_flight(&mut self, id: RecordId) -> Option<&SpoolEntry> {
        let entry = self.window.get_mut(&id)?;
        (entry.is_in_flight, self.in_flight) = (true, self.in_flight + 1);
        Some(entry)
    }

    /// The On or Off that all later records wait for.
    pub fn on_off(&self) -> Option<(RecordId, &SpoolEntry)> {
        Some((self.on_off?, self.window.get(&self.on_off?)?))
    }

    /// Whether all records before the On or Off are done.
    pub fn has_reached_on_off(&self) -> bool {
        self.on_off.is_some() && self.window.len() == 1 && self.parked == 0
    }

    /// Schedules a retry, and returns whether the record should be given up instead. Any failure
    /// but a rejection may be an outage, so it counts only while the server acknowledges other
    /// records.
    pub fn fail(&mut self, now: Instant, id: RecordId, failure: SendFailure) -> bool {
        let is_congested =
            self.ready.len() - self.untried + self.delayed.len() >= CONGESTION_THRESHOLD;
        let Some(entry) = self.window.get_mut(&id).filter(|entry| entry.is_in_flight) else {
            return false;
        };
        (entry.is_in_flight, self.in_flight) = (false, self.in_flight - 1);
        let acknowledges_others =
            std::mem::replace(&mut entry.acknowledged, self.acknowledged) < self.acknowledged;
        entry.failure_score = entry.failure_score.saturating_add(match failure {
            SendFailure::Rejected => REJECTION_SCORE,
            _ if entry.is_overtaken => 1,
            SendFailure::NotSent => 0,
            SendFailure::Timeout | SendFailure::Transient => acknowledges_others.into(),
        });
        match failure {
            _ if self.on_off == Some(id) => {}
            SendFailure::Timeout => self.ready.push_back((id, Attempt::Retry)),
            _ => self.delayed.push_back((now + RETRY_DELAY, id)),
        }
        let is_in_the_way = is_congested && !entry.is_overtaken && failure != SendFailure::Rejected;
        entry.failure_score
            >= if is_in_the_way { MAX_FAILURE_SCORE_CONGESTED } else { MAX_FAILURE_SCORE }
    }

    /// Lets the subscriber's later records overtake one that has failed. False if the limit for
    /// that is reached.
    pub fn allow_overtaking(&mut self, id: RecordId) -> bool {
        let Some(entry) = self.window.get_mut(&id).filter(|entry| !entry.is_overtaken) else {
            return true;
        };
        if self.overtaken >= MAX_OVERTAKEN {
            return false;
        }
        (entry.is_overtaken, self.overtaken) = (true, self.overtaken + 1);
        entry.record.subscriber.into_iter().for_each(|imsi| self.advance(imsi));
        true
    }

    fn wake(&mut self, now: Instant) {
        while let Some((_, id)) = self.delayed.pop_front_if(|(until, _)| *until <= now) {
            self.ready.push_back((id, Attempt::Retry));
        }
    }

    pub fn get_mut(&mut self, id: RecordId) -> Option<&mut SpoolEntry> {
        self.window.get_mut(&id)
    }

    pub fn entries(&self) -> impl Iterator<Item = (RecordId, &SpoolEntry)> {
        self.window.iter().map(|(&id, entry)| (id, entry))
    }

    /// A server has taken a record that was sent, just now or in an earlier try.
    pub fn acknowledge(&mut self, id: RecordId) -> Option<Record> {
        self.remove(id).inspect(|_| self.acknowledged += 1)
    }

    /// Only for an On or Off, or a record that has been sent.
    pub fn remove(&mut self, id: RecordId) -> Option<Record> {
        let SpoolEntry { record, is_in_flight, is_overtaken, .. } = self.window.remove(&id)?;
        self.waiting -= 1;
        self.in_flight -= usize::from(is_in_flight);
        match record.subscriber {
            None => self.on_off = None,
            Some(_) if is_overtaken => self.overtaken -= 1,
            Some(imsi) => self.advance(imsi),
        }
        Some(record)
    }

    /// Removes the head of the subscriber's queue, and readies the next record.
    fn advance(&mut self, imsi: Imsi) {
        let Some(queue) = self.by_subscriber.get_mut(&imsi) else { return };
        queue.loaded.pop_front();
        match queue.loaded.front() {
            Some(&next) => {
                self.ready.push_back((next, Attempt::First));
                self.untried += 1;
            }
            None if queue.parked > 0 => self.starved.push(imsi),
            None => drop(self.by_subscriber.remove(&imsi)),
        }
    }
}

impl SpoolEntry {
    pub fn is_in_flight(&self) -> bool {
        self.is_in_flight
    }
}
