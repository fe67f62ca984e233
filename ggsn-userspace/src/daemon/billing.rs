//! Joins the state machines to the store.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use ggsn_common::ids::ApnId;
use jiff::Timestamp;
use tracing::{error, info, warn};

use super::{
    clients::{Clients, Output},
    connections::Connections,
    sockets::RadiusSockets,
    transport::Dialer,
};
use crate::{
    aaa::{News, spool::Group},
    charging::{self, Accountant, Present},
    config::{Config, Role},
    gateway::{Epoch, Gateway},
    manage::api::Books,
    store::{Database, Destination, Filer, Inheritance},
    wire::gtp::ChargingId,
};

/// So many charging IDs are noted as used ahead of time: more than are given out between two syncs.
const RESERVED_IDS: u32 = 1 << 18;
/// How soon the store is tried again, and how often an APN that cannot be billed is looked at.
const RETRY: Duration = Duration::from_secs(1);
const LINGER: Duration = Duration::from_millis(10);

pub struct Billing {
    config: Arc<Config>,
    pub accountant: Accountant,
    pub clients: Clients,
    /// Before the database, whose end releases the locks of all connections.
    filer: Filer,
    pub database: Database,
    /// How many records each group has among the changes that are not committed.
    uncommitted: BTreeMap<Group, u64>,
    reserved: ChargingId,
    /// Set while the store fails: when it is tried again.
    failing_until: Option<Instant>,
    has_room: bool,
    pub epoch: Epoch,
    next_look: Option<Instant>,
    put_off_until: Option<Instant>,
}

/// The wall clock, to the millisecond.
pub fn wall_time() -> Timestamp {
    Timestamp::from_millisecond(Timestamp::now().as_millisecond()).unwrap_or_default()
}

fn destination(config: &Config, Group { apn, role }: Group) -> Destination {
    (config.apn(apn).name.to_string(), role.name().into())
}

/// The lengths of the queues in the store, if they are needed, and the way to the Diameter peers.
pub struct Prepared(Vec<(Destination, u64)>, Option<Dialer>);

impl Billing {
    /// Also returns the last charging ID that may have been used.
    pub fn new(
        config: Arc<Config>,
        database: Database,
        sockets: (RadiusSockets, Connections),
        &Inheritance { epoch, is_warm, .. }: &Inheritance,
    ) -> Result<(Self, ChargingId)> {
        let clients = Clients::new(config.clone(), sockets, database.origin_state(is_warm)?);
        let used = database.reserved_charging_ids()?;
        let mut billing = Self {
            clients,
            accountant: Accountant::new(config.clone()),
            filer: Filer::start(config.clone(), &database.path)?,
            database,
            uncommitted: BTreeMap::new(),
            reserved: used,
            failing_until: None,
            has_room: true,
            epoch,
            next_look: None,
            put_off_until: None,

            config,
        };
        let groups: Vec<_> = billing.clients.queues().map(|(&group, _)| group).collect();
        billing.count_spooled(&groups, billing.database.spool_lengths()?);
        Ok((billing, used))
    }

    /// Tells the queues of `new` groups what the store has for them.
    fn count_spooled(&mut self, new: &[Group], lengths: Vec<(Destination, u64)>) {
        for (waiting_for, records) in lengths {
            let found = self
                .clients
                .queues()
                .map(|(&group, _)| group)
                .find(|&group| destination(&self.config, group) == waiting_for);
            match (found, waiting_for) {
                (Some(group), _) if new.contains(&group) => {
                    self.clients.queues_of(group).stored(group, records)
                }
                (Some(_), _) => {}
                (None, (apn, role)) => warn!(
                    records,
                    "accounting records wait for APN {apn:?}, which has no {role} server now; they are kept until it has"
                ),
            }
        }
    }

    /// The part of a reload that can fail. It changes nothing that the old config would notice.
    pub fn prepare(&mut self, config: &Config) -> Result<Prepared> {
        self.try_commit()?;
        Filer::check_directory(config)?;
        self.clients.sockets.open_all(config)?;
        let groups = |config| Group::all(config, &[&Role::RADIUS[..], &Role::DIAMETER].concat());
        let lengths = if groups(config) == groups(&self.config) {
            Vec::new()
        } else {
            self.database.spool_lengths()?
        };
        Ok(Prepared(lengths, config.diameter.as_ref().map(Dialer::new).transpose()?))
    }

    /// No Accounting-On goes to a new server: many would close the sessions of the other APNs for it.
    pub fn reconfigure(&mut self, config: Arc<Config>, Prepared(lengths, dialer): Prepared) {
        let new = self.clients.reconfigure(config.clone(), dialer);
        self.accountant.reconfigure(config.clone());
        self.config = config;
        self.count_spooled(&new, lengths);
    }

    /// Notes the charging IDs up to `last` as used, and makes that and all else survive a loss of power.
    fn sync(&mut self, last: ChargingId) -> Result<()> {
        self.reserved = last;
        self.database.reserve_charging_ids(last);
        self.try_commit()?;
        self.database.sync()
    }

    /// The gateway is about to take contexts.
    pub fn begin(&mut self, is_warm: bool) -> Result<()> {
        if !is_warm {
            self.clients.radius.switch(true, wall_time());
        }
        self.carry_out(Instant::now(), drop);
        self.sync(ChargingId(self.reserved.0.wrapping_add(RESERVED_IDS)))
    }

    /// Saves the accounts that are open as they stand, in case the maps do not last until the next run.
    pub fn finish(&mut self, present: &Present, last_used: ChargingId) -> Result<()> {
        let mut has_more = true;
        while has_more {
            has_more = self.accountant.leave(present, 4096);
            self.carry_out(present.now, drop);
            self.try_commit()?;
        }
        self.sync(last_used)
    }

    pub fn commit_has_failed(&self) -> bool {
        self.failing_until.is_some()
    }

    /// For before any event that may make a context. The last of the disk is for those that exist.
    pub fn look_for_room(&mut self, gateway: &mut Gateway) {
        let has_room = self.database.has_room();
        if has_room != std::mem::replace(&mut self.has_room, has_room) {
            let path = self.database.path.display();
            match has_room {
                true => info!("the disk of {path} has room again"),
                false => {
                    error!("the disk of {path} is full; no new context is taken until it has room")
                }
            }
            self.tell_billable(Instant::now(), gateway);
        }
    }

    pub fn books(&self) -> Books<'_> {
        let (made, filed) = (self.database.last_record(), self.filer.filing.last_filed());
        Books {
            radius: &self.clients.radius,
            diameter: &self.clients.diameter,
            records_filed: filed,
            records_waiting: made.saturating_sub(filed),
            store_fails: self.commit_has_failed() || !self.has_room,
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let deadlines = [
            self.accountant.poll_timeout(),
            self.clients.poll_timeout(),
            self.failing_until,
            self.next_look,
            self.put_off_until,
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Carries out the outputs of the accountant and of the AAA clients. `tell` takes those that
    /// are for the gateway.
    pub fn carry_out(&mut self, now: Instant, mut tell: impl FnMut(News)) {
        while let Some(output) = self.accountant.poll_output() {
            match output {
                charging::Output::Save(account) => self.database.save(account),
                charging::Output::Forget(id) => self.database.forget(id),
                charging::Output::Report(report) => self.clients.report(now, &report),
                charging::Output::Record(record) => self.database.add_record(record),
            }
        }
        while let Some(output) = self.clients.poll_output(now) {
            match output {
                Output::Store(group, record) => {
                    *self.uncommitted.entry(group).or_default() += 1;
                    self.database.spool(destination(&self.config, group), record);
                }
                Output::Discard(group, id) => {
                    self.database.unspool(destination(&self.config, group), id)
                }
                Output::Tell(news) => tell(news),
            }
        }
    }

    pub fn try_commit(&mut self) -> Result<()> {
        self.database
            .commit()
            .with_context(|| format!("cannot write {}", self.database.path.display()))?;
        for (group, records) in std::mem::take(&mut self.uncommitted) {
            self.clients.queues_of(group).stored(group, records);
        }
        Ok(())
    }

    /// They go with the next commit.
    pub fn note_changes(&mut self, now: Instant, gateway: &mut Gateway) {
        self.database.sessions.add(self.epoch.stamp(now), gateway.take_changes(now, self.epoch));
    }

    /// Stores what has changed, starts the records that may go, and tells the gateway which APNs can
    /// be billed. If the store fails, the changes stay in memory, and no new context adds to them.
    pub fn commit(&mut self, now: Instant, gateway: &mut Gateway) {
        self.note_changes(now, gateway);
        let last = gateway.last_charging_id().0;
        if !(RESERVED_IDS / 2..=RESERVED_IDS).contains(&self.reserved.0.wrapping_sub(last)) {
            self.reserved = ChargingId(last.wrapping_add(RESERVED_IDS));
            self.database.reserve_charging_ids(self.reserved);
        }
        if self.failing_until.is_none_or(|until| until <= now) {
            let committed = if self.may_put_off(now) { Ok(()) } else { self.try_commit() };
            let (config, database) = (&self.config, &self.database);
            let load = |group, want| database.spooled(&destination(config, group), want);
            let result = committed.and(self.clients.feed(now, load));
            match (&result, self.failing_until) {
                (Err(why), None) => error!("{why:#}; no new context is taken until that is mended"),
                (Ok(()), Some(_)) => info!("the store works again, and nothing was lost"),
                _ => {}
            }
            self.failing_until = result.err().map(|_| Instant::now() + RETRY);
            self.put_off_until.take_if(|_| self.failing_until.is_some());
            self.accountant.is_paused = self.commit_has_failed();
        }
        if self.next_look.is_some_and(|look| look <= now) {
            self.look_for_room(gateway);
        }
        self.tell_billable(now, gateway);
    }

    /// Acknowledgements wait a moment for others that are on their way. A crash meanwhile only
    /// repeats their records.
    fn may_put_off(&mut self, now: Instant) -> bool {
        let may_wait = self.database.has_only_acknowledgements()
            && !self.commit_has_failed()
            && self.clients.queues().any(|(_, queue)| queue.has_any_in_flight());
        let until = self.put_off_until.unwrap_or(now + LINGER);
        self.put_off_until = Some(until).filter(|&until| may_wait && now < until);
        self.put_off_until.is_some()
    }

    fn tell_billable(&mut self, now: Instant, gateway: &mut Gateway) {
        let Books { records_waiting, store_fails, .. } = self.books();
        let records_are_full = records_waiting >= self.config.charging().max_waiting.get().into();
        // Neither the filer nor the disk wakes anybody.
        let look = self.next_look.filter(|&look| now < look).unwrap_or(now + RETRY);
        self.next_look = (records_are_full || !self.has_room).then_some(look);
        for (apn, _) in self.config.numbered_apns() {
            let mut groups =
                [Role::Accounting, Role::Nasreq].map(|role| Group { apn, role }).into_iter();
            let is_full = groups
                .any(|group| self.clients.queues_of(group).is_full(&self.config, group))
                || (records_are_full && self.config.charging_of(apn).is_some());
            gateway.set_billable(apn, !store_fails && !is_full);
        }
    }

    /// Whether accounting records of the APN wait, for the store or for a server.
    pub fn has_records(&self, apn: ApnId) -> bool {
        let stored =
            self.clients.queues().filter(|(_, queue)| queue.waiting() > 0).map(|(group, _)| group);
        stored.chain(self.uncommitted.keys()).any(|group| group.apn == apn)
    }

    /// Whether every accounting record has been acknowledged.
    pub fn is_settled(&self) -> bool {
        self.uncommitted.is_empty() && self.clients.queues().all(|(_, queue)| queue.waiting() == 0)
    }
}
