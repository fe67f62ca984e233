//! The gateway as the querier of each mobile's link, and as their proxy (TS 29.061 11.7, RFC 4605).
//!
//! A link has one host, so what it reports is in force at once. If there are more, the query that
//! follows a leave brings the others back.

mod database;
mod sessions;

pub use sessions::{GroupMember, read_report};

use std::{
    collections::{BTreeMap, VecDeque},
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

pub use database::{GroupKey, MAX_CHANNELS, MembershipDatabase};
use ggsn_common::ids::{ApnId, Domain};
use ggsn_config::{Config, MulticastConfig, is_routable};
use ggsn_wire::{
    membership::{Change, Query, SourceFilter},
    pdp::ChargingId,
};
use rand::{RngExt, rngs::StdRng};

use super::{BATCH, LinkEvent, Machine};
use crate::{
    limit::{Limiter, Rate},
    sharded::ShardedMap,
    time::Timers,
};

/// The limit on the sources of all a link's groups together.
pub(crate) const MAX_SOURCES: usize = 64;
/// Limits a link's joins and changes of sources, because each costs a write to the store.
const CHANGE_RATE: Rate = Rate { per_second: 10, burst: 256 };
/// RFC 3376 8.7 and 8.8.
const STARTUP_QUERIES: u8 = 2;
const LAST_MEMBER_INTERVAL: Duration = Duration::from_secs(1);

/// Why a mobile is no member of a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("{0} is not among the APN's groups")]
    NotAllowed(IpAddr),
    #[error("{0} is a source-specific group, and the mobile names no source")]
    NoSource(IpAddr),
    #[error("{0} would be beyond the APN's max-groups")]
    TooManyGroups(IpAddr),
    #[error("with those of {0}, the mobile names more than {MAX_SOURCES} sources")]
    TooManySources(IpAddr),
    #[error("{0} would be beyond the gateway's {MAX_CHANNELS} groups and sources")]
    NoRoom(IpAddr),
}

pub enum Output {
    Query(ChargingId, Query),
    /// An empty filter is a leave.
    Member(ChargingId, GroupKey, SourceFilter),
    Upstream(GroupKey, SourceFilter),
    Refused(ChargingId, Problem),
    Note(LinkEvent),
}

struct Link {
    apn: ApnId,
    domain: Domain,
    /// Each group's filter, and when it expires unless it is reported again.
    groups: BTreeMap<IpAddr, (SourceFilter, Instant)>,
    changes: Limiter,
    queries: u8,
    next_query: Instant,
    due: Option<Instant>,
    /// A host repeats its report for each query, so only one refusal is listed per query.
    has_been_refused: bool,
}

pub struct Querier {
    config: Arc<Config>,
    links: ShardedMap<ChargingId, Box<Link>>,
    pub database: MembershipDatabase,
    timers: Timers<ChargingId>,
    outputs: VecDeque<Output>,
    rng: StdRng,
}

/// Whether routers forward it.
pub fn is_routed(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.is_multicast() && !matches!(group.octets(), [224, 0, 0, _]),
        IpAddr::V6(group) => group.is_multicast() && group.octets()[1] & 0x0f > 2,
    }
}

/// RFC 4607.
fn is_source_specific(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.octets()[0] == 232,
        IpAddr::V6(group) => matches!(group.segments(), [0xff30..=0xff3f, 0, ..]),
    }
}

pub(crate) fn changed(mut filter: SourceFilter, change: Change) -> SourceFilter {
    match (change, filter.excludes) {
        (Change::To(new), _) => filter = new,
        (Change::Allow(sources), false) | (Change::Block(sources), true) => {
            filter.sources.extend(sources)
        }
        (Change::Allow(sources) | Change::Block(sources), _) => {
            filter.sources.retain(|source| !sources.contains(source))
        }
    }
    filter.sources.retain(|&source| is_routable(source.into()));
    filter
}

impl Querier {
    pub fn new(config: Arc<Config>, rng: StdRng) -> Self {
        let (links, database, timers, outputs) = Default::default();
        Self { config, links, database, timers, outputs, rng }
    }

    /// Does nothing for a link that is open.
    pub fn open(&mut self, now: Instant, id: ChargingId, apn: ApnId) {
        if self.links.get(&id).is_none() {
            let (domain, groups) = (self.config.domain(apn), BTreeMap::new());
            self.links.insert(
                id,
                Link {
                    apn,
                    domain,
                    groups,
                    changes: Limiter::default(),
                    queries: 0,
                    next_query: now,
                    due: None,
                    has_been_refused: false,
                }
                .into(),
            );
            self.schedule(id);
        }
    }

    /// Restores a link of an earlier run. Its next query comes at a random time, so that the links
    /// do not stay in step.
    pub fn resume(
        &mut self,
        now: Instant,
        id: ChargingId,
        apn: ApnId,
        groups: &[(IpAddr, SourceFilter)],
    ) -> Option<()> {
        let pause =
            self.config.apn(apn).multicast.as_ref()?.query_interval.mul_f32(self.rng.random());
        self.open(now + pause, id, apn);
        self.links.get_mut(&id)?.queries = STARTUP_QUERIES;
        groups
            .iter()
            .for_each(|(group, filter)| _ = self.take(now, id, *group, Change::To(filter.clone())));
        self.schedule(id)
    }

    pub fn groups(&self, id: ChargingId) -> impl Iterator<Item = (GroupKey, &SourceFilter)> {
        let of = |link: &'_ Link| link.domain;
        self.links.get(&id).into_iter().flat_map(move |link| {
            link.groups.iter().map(move |(&group, (filter, _))| ((of(link), group), filter))
        })
    }

    pub fn handle_report(&mut self, now: Instant, id: ChargingId, records: Vec<(IpAddr, Change)>) {
        self.outputs.push_back(Output::Note(LinkEvent::MulticastReported));
        records
            .into_iter()
            .filter(|&(group, _)| is_routed(group))
            .for_each(|(group, change)| _ = self.take(now, id, group, change));
        self.schedule(id);
    }

    fn take(&mut self, now: Instant, id: ChargingId, group: IpAddr, change: Change) -> Option<()> {
        let link = self.links.get_mut(&id)?;
        let (settings, key) = (self.config.apn(link.apn).multicast.as_ref()?, (link.domain, group));
        let old = link.groups.get(&group).map(|(filter, _)| filter.clone()).unwrap_or_default();
        let new = changed(old.clone(), change);
        if new != old && !new.is_empty() && !link.changes.admits(CHANGE_RATE, now) {
            self.outputs.push_back(Output::Note(LinkEvent::RateLimited));
            return None;
        }
        let others = link.groups.values().map(|(filter, _)| filter.sources.len()).sum::<usize>()
            - old.sources.len();
        let problem = match () {
            () if new.is_empty() => None,
            () if !settings.allows(group) => Some(Problem::NotAllowed(group)),
            () if new.excludes && is_source_specific(group) => Some(Problem::NoSource(group)),
            () if old.is_empty() && link.groups.len() >= settings.max_groups.into() => {
                Some(Problem::TooManyGroups(group))
            }
            () if others + new.sources.len() > MAX_SOURCES => Some(Problem::TooManySources(group)),
            () => (!self.database.has_room_for(key, &new)).then_some(Problem::NoRoom(group)),
        };
        if let Some(problem) = problem {
            self.outputs.push_back(Output::Note(LinkEvent::MulticastRefused));
            self.outputs.extend(
                (!std::mem::replace(&mut link.has_been_refused, true))
                    .then_some(Output::Refused(id, problem)),
            );
            return None;
        }
        if !new.is_empty() {
            link.groups.insert(group, (new.clone(), now + settings.membership_interval()));
            self.outputs.extend(old.is_empty().then_some(Output::Note(LinkEvent::MulticastJoined)));
        } else if link.groups.remove(&group).is_some() {
            let query = Query {
                group: Some(group),
                response_interval: LAST_MEMBER_INTERVAL,
                ..general(settings)
            };
            self.outputs.extend([Output::Note(LinkEvent::MulticastLeft), Output::Query(id, query)]);
        }
        (new != old).then(|| self.publish(id, key, &old, new))
    }

    fn publish(&mut self, id: ChargingId, key: GroupKey, old: &SourceFilter, new: SourceFilter) {
        let upstream = self.database.change(key, old, &new);
        self.outputs.push_back(Output::Member(id, key, new));
        self.outputs.extend(upstream.map(|filter| Output::Upstream(key, filter)));
    }

    /// Leaves the groups for which `should_drop` is true, given the group and its expiry.
    fn drop_groups(
        &mut self,
        id: ChargingId,
        event: LinkEvent,
        should_drop: impl Fn(IpAddr, Instant) -> bool,
    ) {
        let Some(link) = self.links.get_mut(&id) else { return };
        let (domain, gone): (_, Vec<_>) = (
            link.domain,
            link.groups.extract_if(.., |&group, (_, end)| should_drop(group, *end)).collect(),
        );
        for (group, (old, _)) in gone {
            self.outputs.push_back(Output::Note(event));
            self.publish(id, (domain, group), &old, SourceFilter::default());
        }
    }

    fn schedule(&mut self, id: ChargingId) -> Option<()> {
        let link = self.links.get_mut(&id)?;
        let due = link.groups.values().map(|&(_, end)| end).chain([link.next_query]).min();
        self.timers.set(id, &mut link.due, due);
        Some(())
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }
}

fn general(settings: &MulticastConfig) -> Query {
    Query {
        group: None,
        response_interval: settings.response_interval(),
        query_interval: settings.query_interval,
    }
}

impl Machine for Querier {
    fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next()
    }

    fn handle_timeout(&mut self, now: Instant) {
        let config = self.config.clone();
        for _ in 0..BATCH {
            let Some((id, link)) =
                self.timers.pop_due(now).and_then(|id| Some((id, self.links.get_mut(&id)?)))
            else {
                return;
            };
            let Some(settings) = &config.apn(link.apn).multicast else {
                self.end(now, id);
                continue;
            };
            if link.next_query <= now {
                (link.queries, link.has_been_refused) = (link.queries.saturating_add(1), false);
                link.next_query = now
                    + settings.query_interval / if link.queries < STARTUP_QUERIES { 4 } else { 1 };
                self.outputs.push_back(Output::Query(id, general(settings)));
            }
            self.drop_groups(id, LinkEvent::MulticastExpired, |group, end| {
                end <= now || !settings.allows(group)
            });
            self.schedule(id);
        }
    }

    /// A link follows the new config at its next query.
    fn reconfigure(&mut self, _: Instant, config: Arc<Config>) {
        self.config = config;
    }

    fn end(&mut self, _: Instant, id: ChargingId) {
        self.drop_groups(id, LinkEvent::MulticastLeft, |_, _| true);
        if let Some(mut link) = self.links.remove(&id) {
            self.timers.set(id, &mut link.due, None);
        }
    }
}
