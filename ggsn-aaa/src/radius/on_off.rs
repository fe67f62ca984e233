//! Accounting-On and Accounting-Off. A server applies either to the whole gateway, whatever APN it
//! names: it closes the sessions and frees their addresses. So each APN queues one, but APNs that
//! share a server send a single one, once it is at the head of all their queues.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use ggsn_common::ids::ApnId;
use ggsn_config::{Config, Role};
use ggsn_wire::radius::{Attributes, kind};
use jiff::Timestamp;

use super::{Output, Radius, accounting_request, requests, status_of};
use crate::spool::{Group, Record, SendFailure, Spool};

/// How long an On or Off may block the records behind it before it is dropped. Some servers never
/// answer them, and each context has its own Stop anyway.
const ON_OFF_TIMEOUT: Duration = Duration::from_secs(300);

/// An APN's first accounting server, and the name that the gateway has there.
type Target<'a> = Option<(SocketAddr, Option<IpAddr>, Option<&'a str>)>;

fn target(config: &Config, apn: ApnId) -> Target<'_> {
    let radius = config.apn(apn).servers_for(Role::Accounting)?;
    Some((
        radius.servers(Role::Accounting).first()?.address,
        radius.nas_address,
        radius.nas_identifier.as_deref(),
    ))
}

impl Radius {
    pub fn queue_on_off(&mut self, is_on: bool, time: Timestamp) {
        for (apn, settings) in self.config.numbered_apns() {
            if settings.radius_for(Role::Accounting).is_some_and(|radius| radius.on_off) {
                let body = requests::on_off(is_on, settings.name.as_str(), time).octets().into();
                let record = Record { subscriber: None, starts: None, time, body };
                self.outputs
                    .push_back(Output::Store(Group { apn, role: Role::Accounting }, record));
                self.awaits_on.extend(is_on.then_some(apn));
            }
        }
    }

    fn spools(&self) -> impl Iterator<Item = (Group, &Spool)> {
        let all = self.queues.0.iter().map(|(&group, queue)| (group, &queue.spool));
        all.filter(|(group, _)| group.role == Role::Accounting)
    }

    /// The spools of all APNs that share a server with `apn`, including its own.
    fn siblings(&self, apn: ApnId) -> impl Iterator<Item = (Group, &Spool)> {
        self.spools()
            .filter(move |(other, _)| target(&self.config, other.apn) == target(&self.config, apn))
    }

    /// When the APN's On or Off is dropped, or `None` while it is in flight. Once the server has
    /// assigned addresses, an On would free them, so it is dropped at once.
    fn on_off_deadline(&self, group: Group, spool: &Spool) -> Option<Instant> {
        let (_, entry) = spool.on_off().filter(|(_, entry)| !entry.is_in_flight())?;
        let is_sibling =
            |&apn: &ApnId| target(&self.config, apn) == target(&self.config, group.apn);
        let is_harmful = self.has_given_addresses.iter().any(is_sibling)
            && status_of(&entry.record) == Some(requests::ON);
        Some(entry.age.1 + if is_harmful { Duration::ZERO } else { ON_OFF_TIMEOUT })
    }

    pub(super) fn next_on_off_deadline(&self) -> Option<Instant> {
        self.spools().filter_map(|(group, spool)| self.on_off_deadline(group, spool)).min()
    }

    pub(super) fn drop_overdue_on_offs(&mut self, now: Instant) {
        let overdue = self.spools().filter(|&(group, spool)| {
            self.on_off_deadline(group, spool).is_some_and(|at| at <= now)
        });
        for (group, id) in overdue
            .filter_map(|(group, spool)| Some((group, spool.on_off()?.0)))
            .collect::<Vec<_>>()
        {
            self.queues.of(group).spool.remove(id);
            self.outputs.push_back(Output::Discard(group, id));
            let why = "an Accounting-On or -Off has waited for five minutes, or until the server gave out addresses";
            self.queues.note_dropped((now, &self.config), group, why);
            self.stop_awaiting_on(now, group);
        }
    }

    pub(super) fn send_on_offs(&mut self, now: Instant) {
        if self.spools().all(|(_, spool)| spool.on_off().is_none()) {
            return;
        }
        let mut by_server = HashMap::<_, Vec<_>>::new();
        for (group, spool) in self.spools() {
            by_server.entry(target(&self.config, group.apn)).or_default().push((group, spool));
        }
        let mut due = Vec::new();
        for all in by_server.into_values() {
            let is_there = |&&(group, spool): &&(Group, &Spool)| {
                spool.has_reached_on_off()
                    && self.on_off_deadline(group, spool).is_some_and(|at| now < at)
            };
            let has_one = |&&(group, spool): &&(Group, &Spool)| {
                let sends_on_off =
                    self.config.apn(group.apn).radius.as_ref().is_some_and(|radius| radius.on_off);
                spool.on_off().is_some() || (sends_on_off && self.queues.0[&group].waiting() > 0)
            };
            let waiting: Vec<_> = all.iter().filter(has_one).collect();
            if let Some((group, spool)) = waiting.first().filter(|_| waiting.iter().all(is_there)) {
                due.extend(spool.on_off().map(|(id, _)| (*group, id, all.len() == 1)));
            }
        }
        for (group, id, is_alone) in due {
            let Some(entry) = self.queues.of(group).spool.mark_in_flight(id) else { continue };
            let (stored, mut attributes) =
                (Attributes::decode(&entry.record.body).unwrap_or_default(), Attributes::default());
            let kept = stored
                .iter()
                .filter(|(attribute, _)| is_alone || *attribute != kind::CALLED_STATION_ID);
            kept.for_each(|(kind, value)| attributes.put(kind, value));
            self.client.request(now, accounting_request((group, id), entry, attributes));
        }
    }

    /// The server has acknowledged `record`, which was the On or Off of `group`.
    pub(super) fn handle_on_off_answer(&mut self, now: Instant, group: Group, record: &Record) {
        let alike = self.siblings(group.apn).filter_map(|(other, spool)| {
            let (id, _) = spool
                .on_off()
                .filter(|(_, entry)| status_of(&entry.record) == status_of(record))?;
            Some((other, id))
        });
        for (other, id) in alike.collect::<Vec<_>>() {
            self.queues.of(other).spool.remove(id);
            self.outputs.push_back(Output::Discard(other, id));
        }
        self.stop_awaiting_on(now, group);
    }

    /// The server of `apn` has given out an address, so an On that is in flight is not sent again.
    pub(super) fn cancel_accounting_on(&mut self, now: Instant, apn: ApnId) {
        let pending =
            self.siblings(apn).filter_map(|(group, spool)| Some((group, spool.on_off()?.0)));
        for (group, id) in pending.collect::<Vec<_>>() {
            self.client.cancel(group, id.0);
            self.queues.of(group).spool.fail(now, id, SendFailure::NotSent);
        }
    }

    /// Releases the deferred auth requests, because the On of `group` was answered or has failed.
    pub(super) fn stop_awaiting_on(&mut self, now: Instant, group: Group) {
        if group.role == Role::Accounting && self.awaits_on.contains(&group.apn) {
            self.awaits_on
                .retain(|&apn| target(&self.config, apn) != target(&self.config, group.apn));
            for auth_request in self.deferrals.release_all() {
                self.authenticate(now, auth_request, false);
            }
        }
    }
}
