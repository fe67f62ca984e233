//! MBMS: the GGSN's side of TS 29.061 clause 17 and TS 29.060 7.5A.
//!
//! [`Mbms`] keeps four tables, and each has a file with its procedures:
//!
//! - `join.rs`: the groups that mobiles have joined on their PDP contexts;
//! - `ue_context.rs`: the MBMS UE contexts that SGSNs have created;
//! - `bearer.rs`: the MBMS bearer contexts, one for each service. `session.rs` starts and stops their sessions,
//!   and `downstream.rs` tells their SGSNs;
//! - `stream.rs`: the counts of each session, which outlast the session by a moment.
//!
//! It reaches the SGSNs through the GTPv1 front end, by an [`Output`], and the BM-SC by a [`gmb::Request`].

mod account;
mod bearer;
mod downstream;
mod ending;
pub mod gmb;
mod gtp;
mod join;
mod outcome;
pub mod record;
mod restore;
mod session;
mod stream;
#[cfg(test)]
mod tests;
mod trace;
mod ue_context;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    net::IpAddr,
    time::Instant,
};

use ggsn_common::{
    groups::{STREAM_ROWS, StreamRow},
    ids::{ApnId, Teid},
};
use ggsn_config::{Config, MbmsConfig, Presence};
use ggsn_wire::{
    gtp::{
        RestartCounter,
        mbms::{EnhancedNsapi, Service},
    },
    identity::Imsi,
    pdp::ChargingId,
};
use jiff::Timestamp;
use rand::{RngExt, rngs::StdRng};

pub use self::{
    account::Details,
    bearer::{Bearer, Node, NodeState},
    gtp::{Output, Purpose, Ticket},
    join::{Join, JoinState},
    outcome::{Ending, MbmsEvent, Problem},
    restore::Changes,
    session::Session,
    stream::{Delivery, Stream, StreamForwarding},
    ue_context::UeContext,
};
use crate::{
    BATCH, access::multicast::is_routed, charging, event::Event, lifecycle::SessionManager,
    limit::Limiter, output::Meters, refusal::Refusal, time::Timers,
};

/// The limits of the tables.
pub const MAX_BEARERS: usize = STREAM_ROWS as usize / 2;
pub const MAX_SGSNS: usize = 256;
pub const MAX_UE_CONTEXTS: usize = 262_144;
pub const MAX_JOINS: usize = 262_144;

/// Names a row of one of the tables, and so a row of the store, and a timer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    Join(Teid),
    Context(Teid),
    Bearer(Teid),
    Stream(StreamRow),
}

pub struct Mbms {
    /// The keys of these three are the gateway's TEIDs. No two rows have the same.
    joins: BTreeMap<Teid, Join>,
    contexts: BTreeMap<Teid, UeContext>,
    bearers: BTreeMap<Teid, Bearer>,
    streams: BTreeMap<StreamRow, Stream>,
    /// By the subscriber, the group and the PDP session.
    joins_of: BTreeMap<(Imsi, IpAddr, ChargingId), Teid>,
    contexts_of: BTreeMap<(Imsi, EnhancedNsapi), Teid>,
    bearer_of: HashMap<Service, Teid>,
    /// The latest Create MBMS Context Request of each sender for each context, while it waits for the BM-SC.
    creations: BTreeMap<(Imsi, EnhancedNsapi, IpAddr), Ticket>,
    /// Limits the joins of each PDP session, since each costs a request to the BM-SC.
    join_rates: HashMap<ChargingId, Limiter>,
    gmb: gmb::Client,
    /// What is to end, a batch at a time, and since when the first has waited.
    endings: VecDeque<(Key, Ending)>,
    ending_since: Option<Instant>,
    timers: Timers<Key>,
    /// For the next commit.
    changed: BTreeSet<Key>,
    records: Vec<charging::Record>,
    /// One moment by both clocks. The times that are stored are by the wall clock.
    clock: Option<(Instant, Timestamp)>,
    events: BTreeMap<MbmsEvent, u64>,
    /// The gateway's own.
    restart_counter: RestartCounter,
    rng: StdRng,
}

/// The APN of a service, if the config has that service.
fn settings<'c>(config: &'c Config, service: &Service) -> Result<(ApnId, &'c MbmsConfig), Refusal> {
    let listed = config.apn_named(service.apn.as_str());
    let (id, apn) = listed
        .filter(|(_, apn)| apn.presence == Presence::Listed)
        .ok_or_else(|| Problem::UnknownApn(service.apn.clone()))?;
    let settings =
        apn.mbms.as_ref().filter(|mbms| mbms.has(service.group) && is_routed(service.group));
    Ok((id, settings.ok_or_else(|| Problem::UnknownService(service.clone()))?))
}

/// The APN of a service, if that takes a new user or session just now.
fn admit(sessions: &SessionManager, service: &Service) -> Result<ApnId, Refusal> {
    let (apn, _) = settings(sessions.config(), service)?;
    if sessions.is_winding_down() {
        return Err(Refusal::Stopping);
    }
    sessions.check_open(apn).and(sessions.check_billable(apn)).map(|()| apn)
}

impl Mbms {
    pub(crate) fn new(restart_counter: RestartCounter, mut rng: StdRng) -> Self {
        let (joins, contexts, bearers, streams, joins_of, contexts_of, bearer_of, creations) =
            Default::default();
        let (join_rates, endings, ending_since, timers, changed, records, clock, events) =
            Default::default();
        Self {
            joins,
            contexts,
            bearers,
            streams,
            joins_of,
            contexts_of,
            bearer_of,
            creations,
            join_rates,
            gmb: gmb::Client::new(rng.random()),
            endings,
            ending_since,
            timers,
            changed,
            records,
            clock,
            events,
            restart_counter,
            rng,
        }
    }

    pub fn bearers(&self) -> impl ExactSizeIterator<Item = &Bearer> {
        self.bearers.values()
    }

    /// The stream of a session.
    pub fn stream(&self, row: StreamRow) -> Option<&Stream> {
        self.streams.get(&row)
    }

    /// In the order of their IMSIs, from `first` on.
    pub fn ue_contexts(&self, first: Option<Imsi>) -> impl Iterator<Item = &UeContext> {
        let first = first.unwrap_or(Imsi::from_octets([0; 8]));
        self.contexts_of.range((first, EnhancedNsapi(0))..).map(|(_, teid)| &self.contexts[teid])
    }

    /// As [`Self::ue_contexts`].
    pub fn joins(&self, first: Option<Imsi>) -> impl Iterator<Item = &Join> {
        let first =
            (first.unwrap_or(Imsi::from_octets([0; 8])), IpAddr::from([0; 4]), ChargingId(0));
        self.joins_of.range(first..).map(|(_, teid)| &self.joins[teid])
    }

    pub fn ue_context_count(&self) -> usize {
        self.contexts.len()
    }

    pub fn join_count(&self) -> usize {
        self.joins.len()
    }

    pub fn events(&self) -> &BTreeMap<MbmsEvent, u64> {
        &self.events
    }

    /// Whether nothing is left, and the BM-SC has answered or never will.
    pub fn is_empty(&self) -> bool {
        self.keys().next().is_none() && self.gmb.in_flight() == 0
    }

    fn keys(&self) -> impl Iterator<Item = Key> {
        (self.joins.keys().copied().map(Key::Join))
            .chain(self.contexts.keys().copied().map(Key::Context))
            .chain(self.bearers.keys().copied().map(Key::Bearer))
            .chain(self.streams.keys().copied().map(Key::Stream))
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let endings = self.ending_since.filter(|_| !self.gmb.is_busy());
        self.timers.next().into_iter().chain(endings).min()
    }

    pub(crate) fn handle_timeout(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        meters: &impl Meters,
    ) {
        for _ in 0..BATCH {
            match self.timers.pop_due(now) {
                Some(Key::Join(teid)) => self.end_join(sessions, teid, Ending::Left),
                Some(Key::Context(teid)) => _ = self.poll_context(now, sessions, teid),
                Some(Key::Bearer(teid)) => _ = self.poll_bearer(now, sessions, teid),
                Some(Key::Stream(row)) => _ = self.poll_stream(now, sessions, row, meters),
                None => break,
            }
        }
        self.end_batch(now, sessions);
    }

    pub(crate) fn handle_event(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        event: &Event,
    ) {
        match event {
            Event::SessionReleased { session, .. } if session.has_services => {
                self.end_joins_of(sessions, session)
            }
            Event::MbmsAnswered(answered) => {
                self.handle_response(now, sessions, &answered.0, answered.1.as_ref())
            }
            Event::PeerRestarted(peer) => self.peer_has_restarted(now, sessions, *peer),
            Event::PathFailed(path) => self.path_has_failed(now, sessions, *path),
            _ => {}
        }
    }

    fn count(&mut self, event: MbmsEvent) {
        *self.events.entry(event).or_default() += 1;
    }

    /// `now` by the wall clock.
    fn time(&self, now: Instant) -> Timestamp {
        let (at, time) = self.clock.unwrap_or((now, Timestamp::UNIX_EPOCH));
        let since = std::time::Duration::from_millis((now - at).as_millis() as u64);
        time.saturating_add(since).unwrap_or(time)
    }

    /// The opposite of [`Self::time`], but never before `now`.
    fn instant(&self, now: Instant, time: Timestamp) -> Instant {
        now + time.duration_since(self.time(now)).try_into().unwrap_or_default()
    }

    fn new_teid(&mut self) -> Teid {
        loop {
            let teid = Teid(self.rng.random_range(1..=u32::MAX));
            let is_taken = self.joins.contains_key(&teid)
                || self.contexts.contains_key(&teid)
                || self.bearers.contains_key(&teid);
            if !is_taken {
                return teid;
            }
        }
    }
}
