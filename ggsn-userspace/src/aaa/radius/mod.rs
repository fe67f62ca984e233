//! The RADIUS client of TS 29.061 clauses 16 and 18: a state machine with no socket and no clock.

mod client;
mod identifiers;
mod orders;
mod requests;
mod servers;
#[cfg(test)]
mod tests;

use std::{
    collections::VecDeque,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

pub use client::{Client, Lane};
use ggsn_common::ids::ApnId;
use jiff::Timestamp;
pub use orders::Arrival;

use self::{
    client::{Outcome, Request},
    orders::Orders,
};
use super::{
    Challenge, Denial, News, Order, Question, Report, Round, Status, Verdict, accept,
    deferral::Deferrals,
    spool::{Group, Queues, Record, RecordId, Want},
};
use crate::{
    config::{Config, RadiusConfig, Role},
    wire::{
        credentials::Proof,
        gtp::ChargingId,
        radius::{Attributes, Code, Packet, kind},
    },
};

/// How long records rest when a server has no identifier left for them.
const BUSY_REST: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub enum Output {
    Send(Lane, SocketAddr, Vec<u8>),
    Tell(News),
    /// Put it at the end of the group's queue in the store, and then call [`Queues::stored`].
    Store(Group, Record),
    /// Take it out of the store.
    Discard(Group, RecordId),
}

pub struct Radius {
    config: Arc<Config>,
    pub client: Client,
    pub queues: Queues,
    pub orders: Orders,
    outputs: VecDeque<Output>,
    deferrals: Deferrals,
    resting_until: Option<Instant>,
}

impl Radius {
    pub fn new(config: Arc<Config>, client: Client) -> Self {
        Self {
            queues: Queues::new(&config, &Role::RADIUS),
            config,
            client,
            orders: Orders::default(),
            outputs: VecDeque::new(),
            deferrals: Deferrals::default(),
            resting_until: None,
        }
    }

    /// Returns the groups that are new. Those that have gone leave their records in the store.
    pub fn reconfigure(
        &mut self,
        now: Instant,
        config: Arc<Config>,
        own_address: impl Fn(SocketAddr) -> Option<IpAddr>,
    ) -> Vec<Group> {
        self.client.reconfigure(now, config.clone(), own_address);
        self.config = config;
        self.queues.regroup(&self.config, &Role::RADIUS)
    }

    /// Exactly one [`News::Verdict`] follows. `after_stop` says that the subscriber has one to come.
    pub fn authenticate(&mut self, now: Instant, question: Question, after_stop: bool) {
        let waits =
            after_stop && self.config.apn(question.apn).radius_for(Role::Accounting).is_some();
        if let Some(question) =
            if waits { self.deferrals.defer(now, question) } else { Some(question) }
        {
            self.ask(now, question);
        }
    }

    fn ask(&mut self, now: Instant, question: Question) {
        let Some(radius) = self.config.apn(question.apn).radius_for(Role::Auth) else {
            // A reload has taken the servers away while the question waited.
            return self.outputs.push_back(Output::Tell(News::Verdict(
                question.facts.charging_id,
                Err(Denial::Silence),
            )));
        };
        let request = Request {
            group: Group { apn: question.apn, role: Role::Auth },
            tag: question.facts.charging_id.0.into(),
            subscriber: Some(question.facts.imsi),
            attributes: requests::access(&question, radius, &self.config.plmns),
            password: if let Proof::Password(password) = question.proof {
                Some(password)
            } else {
                None
            },
            age: None,
            only: question.state.as_ref().map(|state| state.server),
        };
        self.client.request(now, request);
    }

    /// A full queue takes no Interim, whose counts the Stop has too, and nothing for a presence agent.
    pub fn report(&mut self, now: Instant, report: &Report) {
        let config = self.config.clone();
        let Some((apn, settings)) = config.apn_named(&report.facts.apn) else { return };
        for role in [Role::Accounting, Role::Presence] {
            let attributes = settings
                .radius_for(role)
                .and_then(|radius| requests::accounting(report, role, radius, &config.plmns));
            let (Some(attributes), group) = (attributes, Group { apn, role }) else { continue };
            if self.queues.is_full(&config, group)
                && (role == Role::Presence || report.status == Status::Interim)
            {
                self.queues.note_dropped((now, &self.config), group, "max-spooled records wait");
                continue;
            }
            let starts = (role == Role::Accounting && report.status == Status::Start)
                .then_some(report.facts.charging_id);
            let record = Record {
                subscriber: Some(report.facts.imsi),
                starts,
                time: report.time,
                body: attributes.octets().into(),
            };
            self.outputs.push_back(Output::Store(group, record));
        }
    }

    /// Accounting-On or Accounting-Off, for each APN.
    pub fn switch(&mut self, is_on: bool, time: Timestamp) {
        for (apn, settings) in self.config.numbered_apns() {
            if settings.radius_for(Role::Accounting).is_some_and(|radius| radius.on_off) {
                let attributes = requests::switch(is_on, settings.name.as_str(), time);
                let record = Record {
                    subscriber: None,
                    starts: None,
                    time,
                    body: attributes.octets().into(),
                };
                self.outputs
                    .push_back(Output::Store(Group { apn, role: Role::Accounting }, record));
            }
        }
    }

    /// Sends the records that may go. `load` reads a group's from the store.
    pub fn feed<E>(
        &mut self,
        (now, time): (Instant, Timestamp),
        load: impl FnMut(Group, Want) -> Result<Vec<(RecordId, Record)>, E>,
    ) -> Result<(), E> {
        if self.resting_until.is_some() {
            return Ok(());
        }
        self.queues.feed(
            (now, time),
            load,
            |_| true,
            |group, RecordId(tag), held| {
                let attributes = Attributes::decode(&held.record.body).unwrap_or_default();
                let (subscriber, age) = (held.record.subscriber, Some(held.age));
                self.client.request(
                    now,
                    Request { group, tag, subscriber, attributes, password: None, age, only: None },
                );
            },
        )
    }

    /// See [`Orders::handle`].
    pub fn handle_order(
        &mut self,
        now: (Instant, Timestamp),
        arrival: &Arrival,
        obey: impl FnOnce(&Order) -> bool,
    ) -> Option<Vec<u8>> {
        self.orders.handle(now, (&self.config, &self.client), arrival, obey)
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.client
            .poll_timeout()
            .into_iter()
            .chain(self.resting_until)
            .chain(self.deferrals.next_deadline())
            .min()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.resting_until.take_if(|until| *until <= now);
        while let Some(question) = self.deferrals.pop_overdue(now) {
            self.ask(now, question);
        }
        self.client.handle_timeout(now);
    }

    pub fn poll_output(&mut self, now: Instant) -> Option<Output> {
        while self.outputs.is_empty() {
            match self.client.poll_output()? {
                client::Output::Send(lane, to, octets) => {
                    return Some(Output::Send(lane, to, octets));
                }
                client::Output::Done(Group { apn, role: Role::Auth }, tag, outcome) => {
                    return Some(Output::Tell(News::Verdict(
                        ChargingId(tag as u32),
                        self.verdict(apn, outcome),
                    )));
                }
                client::Output::Done(group, tag, outcome) => {
                    self.settle(now, group, RecordId(tag), &outcome)
                }
            }
        }
        self.outputs.pop_front()
    }

    fn verdict(&self, apn: ApnId, outcome: Outcome) -> Verdict {
        match (outcome, &self.config.apn(apn).radius) {
            (Outcome::Answer(answer, server), Some(radius)) => verdict_in(&answer, server, radius),
            (Outcome::Busy, _) => Err(Denial::Busy),
            _ => Err(Denial::Silence),
        }
    }

    fn settle(&mut self, now: Instant, group: Group, id: RecordId, outcome: &Outcome) {
        let spool = &mut self.queues.of(group).spool;
        if let Outcome::Answer(..) = outcome {
            self.outputs.push_back(Output::Discard(group, id));
            let Some(Record { subscriber, starts, body, .. }) = spool.remove(id) else {
                return;
            };
            self.outputs.extend(starts.map(|id| Output::Tell(News::Started(id))));
            let is_stop = group.role == Role::Accounting
                && Attributes::decode(&body).is_some_and(|list| {
                    list.integer(kind::ACCT_STATUS_TYPE) == Ok(Some(requests::STOP))
                });
            if let Some(question) =
                subscriber.filter(|_| is_stop).and_then(|imsi| self.deferrals.release(imsi))
            {
                self.ask(now, question);
            }
            return;
        }
        if let Some(switch) = spool.retry(now, id) {
            self.outputs.push_back(Output::Discard(group, switch));
            self.queues.note_dropped(
                (now, &self.config),
                group,
                "an Accounting-On or -Off has waited for five minutes",
            );
        }
        if let Outcome::Busy = outcome {
            self.resting_until = Some(now + BUSY_REST);
        }
    }
}

/// `server` is the place of the answer's server in the list.
fn verdict_in(answer: &Packet, server: u8, radius: &RadiusConfig) -> Verdict {
    let list = &answer.attributes;
    match answer.code {
        Code::ACCESS_ACCEPT => (accept::authorization(list, radius.aaa()).map(Box::new))
            .map_err(|kind| Denial::Unusable(format!("{kind} is malformed or too long"))),
        Code::ACCESS_CHALLENGE => Err(Denial::Challenged(Challenge {
            state: Round { server, host: None, state: list.get(kind::STATE).map(Vec::from) },
            value: list.get(kind::CHAP_CHALLENGE).map(Vec::from),
        })),
        _ => Err(Denial::Rejected(
            list.get(kind::REPLY_MESSAGE).map(|words| String::from_utf8_lossy(words).into()),
        )),
    }
}
