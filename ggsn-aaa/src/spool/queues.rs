//! The spools of one protocol: one for each APN and role.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Instant,
};

use ggsn_common::ids::ApnId;
use ggsn_config::{Config, Role};
use ggsn_core::limit::LogLimit;
use jiff::Timestamp;
use tracing::warn;

use super::{LoadRequest, Record, RecordId, Spool, SpoolEntry};

/// Once this many commits wait for a sync, the records of a new commit are merged into the last
/// entry.
const MAX_UNSYNCED: usize = 64;

/// An APN's servers for one role.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Group {
    pub apn: ApnId,
    pub role: Role,
}

impl Group {
    /// The groups with these `roles` that have a spool.
    pub fn all(config: &Config, roles: &[Role]) -> Vec<Self> {
        let all = config
            .numbered_apns()
            .flat_map(|(apn, _)| roles.iter().map(move |&role| Self { apn, role }));
        all.filter(|group| config.apn(group.apn).spool_for(group.role).is_some()).collect()
    }
}

#[derive(Default)]
pub struct Queue {
    pub(crate) spool: Spool,
    /// How many records were dropped, because the queue was full or they were given up.
    pub dropped: u64,
    /// How many records are set aside in the store, because no server accepted them.
    pub set_aside: u64,
    /// Commits that are not synced yet, each with its number of records.
    unsynced: VecDeque<(u64, u64)>,
    log: LogLimit,
}

impl Queue {
    pub fn has_any_in_flight(&self) -> bool {
        self.spool.in_flight > 0
    }

    pub fn awaits_sync(&self) -> bool {
        !self.unsynced.is_empty()
    }

    pub fn waiting(&self) -> u64 {
        self.spool.waiting + self.unsynced.iter().map(|(_, records)| records).sum::<u64>()
    }
}

/// The queues of one protocol.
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

    pub fn of(&mut self, group: Group) -> &mut Queue {
        self.0.entry(group).or_default()
    }

    /// Notes that `records` more records are in the store.
    pub fn stored(&mut self, group: Group, records: u64) {
        let queue = self.of(group);
        *queue.unsynced.back_mut().map_or(&mut queue.spool.waiting, |(_, later)| later) += records;
    }

    /// Like [`Self::stored`], but these records and all later ones are sent only once `commit` is
    /// synced.
    pub fn stored_in(&mut self, commit: u64, group: Group, records: u64) {
        let unsynced = &mut self.of(group).unsynced;
        let is_long = unsynced.len() >= MAX_UNSYNCED;
        let earlier = unsynced.pop_back_if(|_| is_long).map_or(0, |(_, records)| records);
        unsynced.push_back((commit, earlier + records));
    }

    /// All commits up to `last` would survive a loss of power.
    pub fn synced(&mut self, last: u64) {
        for Queue { spool, unsynced, .. } in self.0.values_mut() {
            while let Some((_, records)) = unsynced.pop_front_if(|(commit, _)| *commit <= last) {
                spool.waiting += records;
            }
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.0.values().filter_map(|queue| Some(queue.spool.delayed.front()?.0)).min()
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        self.0.values_mut().for_each(|queue| queue.spool.wake(now));
    }

    /// Sets aside a record that no server accepts, unless `max-spooled` are set aside already.
    pub(crate) fn set_aside(
        &mut self,
        (now, config): (Instant, &Config),
        (group, id): (Group, RecordId),
        why: &str,
    ) -> Option<Record> {
        let (queue, apn) = (self.of(group), config.apn(group.apn));
        apn.spool_for(group.role)
            .filter(|settings| queue.set_aside < settings.max_spooled.get().into())?;
        let record = queue.spool.remove(id)?;
        queue.set_aside += 1;
        queue.log.log(now, |suppressed| {
warn!(apn = %apn.name, imsi = record.subscriber.map(display), suppressed, "a record is set aside: {why}; `ggsn set-aside` lists it, and `ggsn resend` sends it again");
});
        Some(record)
    }

    pub(crate) fn note_dropped(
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
        let limit =
            config.apn(group.apn).spool_for(group.role).map(|settings| settings.max_spooled.get());
        self.0.get(&group).zip(limit).is_some_and(|(queue, limit)| queue.waiting() >= limit.into())
    }

    /// Passes the ready records of each group that `is_served` to `send`. `load` reads them from
    /// the store; if it fails for one group, the others go on.
    pub(crate) fn feed<E>(
        &mut self,
        now: (Instant, Timestamp),
        mut load: impl FnMut(Group, LoadRequest) -> Result<Vec<(RecordId, Record)>, E>,
        is_served: impl Fn(Group) -> bool,
        mut send: impl FnMut(Group, RecordId, &SpoolEntry),
    ) -> Result<(), E> {
        let mut result = Ok(());
        for (&group, Queue { spool, .. }) in
            self.0.iter_mut().filter(|(group, _)| is_served(**group))
        {
            while let Some(load_request) = spool.next_load() {
                match load(group, load_request) {
                    Ok(records) if records.is_empty() => break,
                    Ok(records) => spool.load(now, load_request, records),
                    Err(why) => {
                        spool.cancel_load(load_request);
                        result = Err(why);
                        break;
                    }
                }
            }
            while let Some((id, entry)) = spool.next_to_send() {
                send(group, id, entry);
            }
        }
        result
    }
}
