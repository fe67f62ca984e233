//! The RADIUS client of TS 29.061 clauses 16 and 18: a state machine with no socket and no clock.

mod client;
mod coa;
mod identifiers;
mod on_off;
mod requests;
mod servers;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeSet, VecDeque},
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Instant,
};

pub use client::{Client, SocketId};
pub use coa::CoaDatagram;
use ggsn_common::ids::ApnId;
use ggsn_config::{Config, RadiusConfig, Role};
use ggsn_core::aaa::{
    AaaEvent, Audience, AuthFailure, AuthRequest, AuthResult, Authorization, Challenge,
    ChallengeState, CoaRequest, Report, RequestError, Status,
};
use ggsn_wire::{
    credentials::Proof,
    pdp::ChargingId,
    radius::{Attributes, Code, Packet, kind},
};
use jiff::Timestamp;
use tracing::warn;

use self::{
    client::{Outcome, Request},
    coa::CoaServer,
};
use crate::{
    accept,
    deferral::Deferrals,
    spool::{Group, LoadRequest, Queues, Record, RecordId, SendFailure, SpoolEntry},
};

/// How many kinds of attribute are logged as ignored.
const MAX_IGNORED: usize = 256;

#[derive(Debug)]
pub enum Output {
    Send(SocketId, SocketAddr, Vec<u8>),
    Event(AaaEvent),
    /// Append the record to the group's queue in the store, and then call [`Queues::stored`].
    Store(Group, Record),
    /// Delete the record from the store.
    Discard(Group, RecordId),
    /// Move the record to the set-aside table, with this reason.
    SetAside(Group, RecordId, Record, String),
}

pub struct Radius {
    config: Arc<Config>,
    pub client: Client,
    pub queues: Queues,
    pub coa: CoaServer,
    outputs: VecDeque<Output>,
    deferrals: Deferrals,
    /// The APNs whose Accounting-On has not had its first try.
    awaits_on: BTreeSet<ApnId>,
    /// The APNs whose servers have assigned an address in this run.
    has_given_addresses: BTreeSet<ApnId>,
    /// What has been logged as ignored.
    ignored: Vec<kind::Kind>,
}

impl Radius {
    pub fn new(config: Arc<Config>, client: Client) -> Self {
        Self {
            queues: Queues::new(&config, &Role::RADIUS),
            config,
            client,
            coa: CoaServer::default(),
            outputs: VecDeque::new(),
            deferrals: Deferrals::default(),
            awaits_on: BTreeSet::new(),
            has_given_addresses: BTreeSet::new(),
            ignored: Vec::new(),
        }
    }

    /// Returns the groups that are new. Those that have gone leave their records in the store.
    pub fn reconfigure(
        &mut self,
        now: Instant,
        config: Arc<Config>,
        local_address: impl Fn(SocketAddr) -> Option<IpAddr>,
    ) -> Vec<Group> {
        self.client.reconfigure(now, config.clone(), local_address);
        self.config = config;
        self.queues.regroup(&self.config, &Role::RADIUS)
    }

    /// Exactly one [`AaaEvent::AuthResult`] follows. With `after_stop`, the request waits for the
    /// Stop of the subscriber's previous context.
    pub fn authenticate(&mut self, now: Instant, auth_request: AuthRequest, after_stop: bool) {
        let waits = self.awaits_on.contains(&auth_request.apn)
            || (after_stop
                && self.config.apn(auth_request.apn).radius_for(Role::Accounting).is_some());
        if let Some(auth_request) =
            if waits { self.deferrals.defer(now, auth_request) } else { Some(auth_request) }
        {
            self.send_auth_request(now, auth_request);
        }
    }

    fn send_auth_request(&mut self, now: Instant, auth_request: AuthRequest) {
        let Some(radius) = self.config.apn(auth_request.apn).radius_for(Role::Auth) else {
            // A reload removed the servers while the request was deferred.
            return self.outputs.push_back(Output::Event(AaaEvent::AuthResult(
                auth_request.attrs.charging_id,
                Err(AuthFailure::Timeout),
            )));
        };
        let request = Request {
            group: Group { apn: auth_request.apn, role: Role::Auth },
            tag: auth_request.attrs.charging_id.0.into(),
            subscriber: Some(auth_request.attrs.imsi),
            attributes: requests::access(&auth_request, radius, &self.config.plmns),
            password: if let Proof::Password(password) = auth_request.proof {
                Some(password)
            } else {
                None
            },
            age: None,
            only: auth_request.state.as_ref().map(|state| state.server),
        };
        self.client.request(now, request);
    }

    /// Queues an accounting record. A full queue drops Interims, because the Stop repeats their
    /// counts, and drops all records for a presence agent.
    pub fn report(&mut self, now: Instant, report: &Report) {
        let config = self.config.clone();
        let Some((apn, settings)) = config.apn_named(&report.attrs.apn) else { return };
        let roles: &[_] = match report.audience {
            Audience::All => &[Role::Accounting, Role::Presence],
            Audience::Accounting => &[Role::Accounting],
            Audience::Others => &[Role::Presence],
        };
        for &role in roles {
            let attributes = settings
                .servers_for(role)
                .and_then(|radius| requests::accounting(report, role, radius, &config.plmns));
            let (Some(attributes), group) = (attributes, Group { apn, role }) else { continue };
            if self.queues.is_full(&config, group)
                && (role == Role::Presence || report.status == Status::Interim)
            {
                self.queues.note_dropped((now, &self.config), group, "max-spooled records wait");
                continue;
            }
            let starts = (role == Role::Accounting && report.status == Status::Start)
                .then_some(report.attrs.charging_id);
            let record = Record {
                subscriber: Some(report.attrs.imsi),
                starts,
                time: report.time,
                body: attributes.octets().into(),
            };
            self.outputs.push_back(Output::Store(group, record));
        }
    }

    /// Sends the records that are ready. `load` reads a group's records from the store.
    pub fn feed<E>(
        &mut self,
        (now, time): (Instant, Timestamp),
        load: impl FnMut(Group, LoadRequest) -> Result<Vec<(RecordId, Record)>, E>,
    ) -> Result<(), E> {
        let send = |group, id, entry: &SpoolEntry| {
            self.client.request(
                now,
                accounting_request(
                    (group, id),
                    entry,
                    Attributes::decode(&entry.record.body).unwrap_or_default(),
                ),
            );
        };
        let fed = self.queues.feed((now, time), load, |_| true, send);
        self.send_on_offs(now);
        fed
    }

    /// See [`CoaServer::handle`].
    pub fn handle_coa_datagram(
        &mut self,
        now: (Instant, Timestamp),
        datagram: &CoaDatagram,
        handle_coa: impl FnOnce(&CoaRequest) -> Result<(), RequestError>,
    ) -> Option<Vec<u8>> {
        self.coa.handle(now, (&self.config, &self.client), datagram, handle_coa)
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.client
            .poll_timeout()
            .into_iter()
            .chain(self.queues.poll_timeout())
            .chain(self.next_on_off_deadline())
            .chain(self.deferrals.next_deadline())
            .min()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.queues.handle_timeout(now);
        self.drop_overdue_on_offs(now);
        while let Some(auth_request) = self.deferrals.pop_overdue(now) {
            self.send_auth_request(now, auth_request);
        }
        self.client.handle_timeout(now);
    }

    pub fn poll_output(&mut self, now: Instant) -> Option<Output> {
        while self.outputs.is_empty() {
            match self.client.poll_output()? {
                client::Output::Send(socket_id, to, octets) => {
                    return Some(Output::Send(socket_id, to, octets));
                }
                client::Output::Done(Group { apn, role: Role::Auth }, tag, outcome) => {
                    return Some(Output::Event(AaaEvent::AuthResult(
                        ChargingId(tag as u32),
                        self.auth_result(now, apn, outcome),
                    )));
                }
                client::Output::Done(group, tag, outcome) => {
                    self.handle_record_outcome(now, group, RecordId(tag), &outcome)
                }
            }
        }
        self.outputs.pop_front()
    }

    fn auth_result(&mut self, now: Instant, apn: ApnId, outcome: Outcome) -> AuthResult {
        let auth_result = match (outcome, &self.config.apn(apn).radius) {
            (Outcome::Answer(answer, server), Some(radius)) => {
                auth_result_of(&answer, server, radius)
            }
            (Outcome::Busy, _) => Err(AuthFailure::Busy),
            _ => Err(AuthFailure::Timeout),
        };
        auth_result.inspect(|given| self.note_accept(now, apn, given))
    }

    /// Warns, once each, of ignored attributes and of addresses that are leased without
    /// Interim-Updates.
    fn note_accept(&mut self, now: Instant, id: ApnId, given: &Authorization) {
        let apn = self.config.apn(id);
        for &kind in &given.ignored {
            if self.ignored.len() < MAX_IGNORED && !self.ignored.contains(&kind) {
                self.ignored.push(kind);
                warn!(apn = %apn.name, "{kind} in an Access-Accept is ignored: it is unsupported or malformed");
            }
        }
        if (given.ipv4.is_some() || given.ipv6.is_some()) && self.has_given_addresses.insert(id) {
            let intervals = given
                .limits
                .interim_interval
                .into_iter()
                .chain(apn.accounting_settings().map(|settings| settings.interim_interval));
            if apn.accounting_settings().is_none()
                || intervals.into_iter().all(|interval| interval.is_zero())
            {
                warn!(apn = %apn.name, "the RADIUS server gives addresses, and gets no Interim-Updates. If it leases them, as sqlippool does, it will give them out again while they are in use; set interim-interval below its lease time");
            }
            self.cancel_accounting_on(now, id);
        }
    }

    fn handle_record_outcome(
        &mut self,
        now: Instant,
        group: Group,
        id: RecordId,
        outcome: &Outcome,
    ) {
        let spool = &mut self.queues.of(group).spool;
        let failure = match outcome {
            Outcome::Answer(..) => return self.acknowledge(now, group, id),
            Outcome::Timeout => SendFailure::Timeout,
            Outcome::Busy => SendFailure::NotSent,
        };
        // A RADIUS server can reject a record only by not answering.
        const WHY: &str = "the servers answer other records, and not this one";
        match (spool.fail(now, id, failure), group.role) {
            (false, _) => self.stop_awaiting_on(now, group),
            (true, Role::Accounting) => {
                let record = self.queues.set_aside((now, &self.config), (group, id), WHY);
                self.outputs
                    .extend(record.map(|record| Output::SetAside(group, id, record, WHY.into())));
            }
            (true, _) => {
                spool.remove(id);
                self.outputs.push_back(Output::Discard(group, id));
                self.queues.note_dropped((now, &self.config), group, WHY);
            }
        }
    }

    fn acknowledge(&mut self, now: Instant, group: Group, id: RecordId) {
        let Some(record) = self.queues.of(group).spool.acknowledge(id) else { return };
        self.outputs.push_back(Output::Discard(group, id));
        self.outputs.extend(record.starts.map(|id| Output::Event(AaaEvent::Started(id))));
        match record.subscriber {
            None => self.handle_on_off_answer(now, group, &record),
            Some(imsi)
                if group.role == Role::Accounting && status_of(&record) == Some(requests::STOP) =>
            {
                self.deferrals
                    .release(imsi)
                    .into_iter()
                    .for_each(|auth_request| self.send_auth_request(now, auth_request));
            }
            Some(_) => {}
        }
    }
}

/// The record's Acct-Status-Type.
fn status_of(record: &Record) -> Option<u32> {
    Attributes::decode(&record.body).ok()?.integer(kind::ACCT_STATUS_TYPE).ok()?
}

fn accounting_request(
    (group, RecordId(tag)): (Group, RecordId),
    entry: &SpoolEntry,
    attributes: Attributes,
) -> Request {
    Request {
        group,
        tag,
        subscriber: entry.record.subscriber,
        attributes,
        password: None,
        age: Some(entry.age),
        only: None,
    }
}

/// `server` is the index of the server that answered.
fn auth_result_of(answer: &Packet, server: u8, radius: &RadiusConfig) -> AuthResult {
    let list = &answer.attributes;
    match answer.code {
        Code::ACCESS_ACCEPT => {
            (accept::authorization(list, radius.aaa()).map(Box::new)).map_err(|kind| {
                AuthFailure::Unusable(match kind {
                    kind::SERVICE_TYPE => "its Service-Type is not Framed".into(),
                    _ => format!("{kind} is malformed or too long"),
                })
            })
        }
        Code::ACCESS_CHALLENGE => Err(AuthFailure::Challenged(Challenge {
            state: ChallengeState {
                server,
                host: None,
                state: list.get(kind::STATE).map(Vec::from),
            },
            value: list.get(kind::CHAP_CHALLENGE).map(Vec::from),
        })),
        _ => Err(AuthFailure::Rejected(
            list.get(kind::REPLY_MESSAGE).map(|text| String::from_utf8_lossy(text).into()),
        )),
    }
}

#[cfg(test)]
pub use self::coa::result_names as coa_result_names;

#[cfg(test)]
pub use self::servers::Event as ServerEvent;
