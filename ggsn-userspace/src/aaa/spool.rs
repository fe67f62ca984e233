//! The head of each destination's queue of accounting records. The rest waits in the store.
//!
//! A subscriber's records go one at a time and in order, so that the Stop of an old context comes
//! before the Start of a new one with the same address.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    time::{Duration, Instant},
};

use ggsn_common::ids::ApnId;
use jiff::Timestamp;

use tracing::warn;

use crate::{
    config::{Config, Role},
    limit::LogLimit,
    wire::{gtp::ChargingId, identity::Imsi},
};

/// How many records are held in memory.
const WINDOW: usize = 1024;
/// How many of them may be one subscriber's, so that a record that is never answered stalls no other.
const WINDOW_EACH: usize = 4;
/// More at once would overflow a server's socket of the usual size.
const MAX_IN_FLIGHT: usize = 128;
/// An On or an Off holds up all that follows it for this long, and is then given up: some servers
/// never answer them, and each context has a Stop of its own.
pub const SWITCH_PATIENCE: Duration = Duration::from_secs(300);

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
    /// This run has sent it before.
    pub is_repeat: bool,
}

/// Which records to read from the store: the next after one, of one subscriber or of all.
#[derive(Clone, Copy)]
pub struct Want {
    pub after: RecordId,
    pub subscriber: Option<Imsi>,
    pub most: usize,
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
    /// May be sent. One that has had no answer goes to the back.
    ready: VecDeque<RecordId>,
    in_flight: usize,
    /// The On or Off that the window ends with, and whether it has had its turn.
    switch: Option<(RecordId, bool)>,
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
        let has_more = self.waiting > held as u64 + self.parked;
        let is_hungry = self.ready.len() < MAX_IN_FLIGHT && held < WINDOW && self.switch.is_none();
        let most = WINDOW.saturating_sub(held).min(2 * MAX_IN_FLIGHT);
        (has_more && is_hungry).then_some(Want { after: self.last_loaded, subscriber: None, most })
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
                self.ready.extend(line.held.is_empty().then_some(id));
                line.held.push_back(id);
                line.last_held = id;
            } else {
                self.switch = Some((id, false));
            }
            let age = time.duration_since(record.time).try_into().unwrap_or_default();
            self.window.insert(id, Held { record, age: (age, now), is_repeat: false });
        }
    }

    /// The next record to send. It has to come back to [`Self::remove`] or [`Self::retry`].
    pub fn next(&mut self) -> Option<(RecordId, &Held)> {
        if let (Some((id, has_gone @ false)), 1, 0) =
            (&mut self.switch, self.window.len(), self.parked)
        {
            *has_gone = true;
            self.ready.push_back(*id);
        }
        let id = self.ready.pop_front_if(|_| self.in_flight < MAX_IN_FLIGHT)?;
        self.in_flight += 1;
        Some((id, self.window.get(&id)?))
    }

    /// A record has had no answer. Returns any On or Off that is given up.
    pub fn retry(&mut self, now: Instant, id: RecordId) -> Option<RecordId> {
        self.in_flight -= 1;
        self.ready.push_back(id);
        self.window.get_mut(&id)?.is_repeat = true;
        let (switch, has_gone) = self.switch?;
        if (has_gone && switch != id) || now < self.window.get(&switch)?.age.1 + SWITCH_PATIENCE {
            return None;
        }
        self.ready.retain(|&other| other != switch);
        self.forget(switch);
        Some(switch)
    }

    pub fn get(&self, id: RecordId) -> Option<&Record> {
        self.window.get(&id).map(|held| &held.record)
    }

    /// A record has been acknowledged.
    pub fn remove(&mut self, id: RecordId) -> Option<Record> {
        self.in_flight -= 1;
        self.forget(id)
    }

    fn forget(&mut self, id: RecordId) -> Option<Record> {
        let Held { record, .. } = self.window.remove(&id)?;
        self.waiting -= 1;
        match record.subscriber {
            None => self.switch = None,
            Some(imsi) => {
                let line = self.by_subscriber.get_mut(&imsi)?;
                line.held.pop_front();
                match line.held.front() {
                    Some(&next) => self.ready.push_back(next),
                    None if line.parked > 0 => self.starved.push(imsi),
                    None => drop(self.by_subscriber.remove(&imsi)),
                }
            }
        }
        Some(record)
    }
}

/// An APN's servers for one role.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Group {
    pub apn: ApnId,
    pub role: Role,
}

impl Group {
    /// Those of `roles` that records may wait for.
    pub fn all(config: &Config, roles: &[Role]) -> Vec<Self> {
        let all = config
            .numbered_apns()
            .flat_map(|(apn, _)| roles.iter().map(move |&role| Self { apn, role }));
        all.filter(|group| config.apn(group.apn).spool_for(group.role).is_some()).collect()
    }
}

#[derive(Default)]
pub struct Queue {
    pub(super) spool: Spool,
    /// Records that were not kept, because it was full or they were given up.
    pub dropped: u64,
    log: LogLimit,
}

impl Queue {
    pub fn has_any_in_flight(&self) -> bool {
        self.spool.in_flight > 0
    }

    pub fn waiting(&self) -> u64 {
        self.spool.waiting
    }
}

/// Those of one protocol.
#[derive(Default)]
pub struct Queues(pub BTreeMap<Group, Queue>);

impl Queues {
    pub fn new(config: &Config, roles: &[Role]) -> Self {
        Self(Group::all(config, roles).into_iter().map(|group| (group, Queue::default())).collect())
    }

    /// Returns the groups that are new. Those that have gone leave their records in the store.
    pub fn regroup(&mut self, config: &Config, roles: &[Role]) -> Vec<Group> {
        let mut groups = Group::all(config, roles);
        self.0.retain(|group, _| groups.contains(group));
        groups.retain(|group| !self.0.contains_key(group));
        self.0.extend(groups.iter().map(|&group| (group, Queue::default())));
        groups
    }

    pub(super) fn of(&mut self, group: Group) -> &mut Queue {
        self.0.entry(group).or_default()
    }

    /// So many more records are in the store.
    pub fn stored(&mut self, group: Group, records: u64) {
        self.of(group).spool.waiting += records;
    }

    pub(super) fn note_dropped(
        &mut self,
        (now, config): (Instant, &Config),
        group: Group,
        why: &str,
    ) {
        let (queue, apn) = (self.of(group), &config.apn(group.apn).name);
        queue.dropped += 1;
        queue.log.log(now, |suppressed| warn!(%apn, role = %group.role.name(), suppressed, "dropped a record: {why}"));
    }

    pub fn is_full(&self, config: &Config, group: Group) -> bool {
        let limit = config.apn(group.apn).spool_for(group.role).map(|own| own.max_spooled.get());
        self.0.get(&group).zip(limit).is_some_and(|(queue, limit)| queue.waiting() >= limit.into())
    }

    /// Gives `send` the records that may go, of each group that `is_served`. `load` reads them from the store.
    pub(super) fn feed<E>(
        &mut self,
        now: (Instant, Timestamp),
        mut load: impl FnMut(Group, Want) -> Result<Vec<(RecordId, Record)>, E>,
        is_served: impl Fn(Group) -> bool,
        mut send: impl FnMut(Group, RecordId, &Held),
    ) -> Result<(), E> {
        for (&group, Queue { spool, .. }) in
            self.0.iter_mut().filter(|(group, _)| is_served(**group))
        {
            while let Some(want) = spool.wants() {
                let records = load(group, want).inspect_err(|_| spool.unwant(want))?;
                if records.is_empty() {
                    break;
                }
                spool.load(now, want, records);
            }
            while let Some((id, held)) = spool.next() {
                send(group, id, held);
            }
        }
        Ok(())
    }
}
