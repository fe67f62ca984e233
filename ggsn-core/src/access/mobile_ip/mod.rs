//! The gateway as the foreign agent of Mobile IPv4 (TS 29.061 11.2.1.4, RFC 5944 3.7).

mod checks;
mod relay;
mod sessions;

pub use sessions::Visitor;

use std::{
    collections::{BTreeMap, VecDeque},
    net::Ipv4Addr,
    sync::Arc,
    time::{Duration, Instant},
};

use crate::journal::record::{self, stored_fields};

pub use checks::Denial;
use ggsn_common::ids::ApnId;
use ggsn_config::{Config, ReverseTunnel};
use ggsn_wire::{
    identity::Imsi,
    mip::{self, Advertisement},
    pdp::ChargingId,
};
use ipnet::IpNet;
use rand::{RngExt, rngs::StdRng};

use self::{
    checks::Validator,
    relay::{Pending, PendingKey},
};
use super::{BATCH, LinkEvent, Machine, Outgoing};
use crate::{
    limit::{Limiter, Rate},
    sharded::ShardedMap,
    time::Timers,
};

/// The first advertisements come at shorter intervals, in case one is lost.
const FIRST_ADVERTISEMENTS: u16 = 3;
const FIRST_INTERVAL: Duration = Duration::from_secs(2);
/// RFC 5944 2.3.2: a lower number says that the agent has lost its visitors.
const LATER_SEQUENCE: u16 = 256;
const ANSWER_RATE: Rate = Rate { per_second: 1, burst: 5 };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Binding {
    pub home: Ipv4Addr,
    pub home_agent: Ipv4Addr,
    pub is_reversed: bool,
}

stored_fields!(Binding => record::Binding { home, home_agent, is_reversed });

pub enum Output {
    ToMobile(ChargingId, Vec<u8>),
    Send(Outgoing),
    /// Also reported when a registration only extends the binding's lifetime.
    Bound(ChargingId, Option<Binding>),
    Denied(ChargingId, Denial),
    Note(LinkEvent),
}

struct VisitorEntry {
    apn: ApnId,
    imsi: Imsi,
    filter: Option<Box<str>>,
    sequence: u16,
    next_advertisement: Instant,
    /// The binding, and when it expires.
    binding: Option<(Binding, Instant)>,
    /// The oldest first.
    pending: Vec<Pending>,
    answers: Limiter,
    denials: Limiter,
    relays: Limiter,
    due: Option<Instant>,
}

pub struct Agent {
    config: Arc<Config>,
    host: Arc<[IpNet]>,
    visitors: ShardedMap<ChargingId, Box<VisitorEntry>>,
    /// By home agent and home address.
    bound: ShardedMap<[Ipv4Addr; 2], ChargingId>,
    pub registered: usize,
    pending: BTreeMap<PendingKey, ChargingId>,
    timers: Timers<ChargingId>,
    outputs: VecDeque<Output>,
    rng: StdRng,
}

fn validator<'a>(
    config: &'a Config,
    host: &'a [IpNet],
    visitor: &'a VisitorEntry,
) -> Option<Validator<'a>> {
    let (apn, filter) = (visitor.apn, visitor.filter.as_deref());
    Some(Validator { config, apn, settings: config.apn(apn).foreign_agent.as_ref()?, filter, host })
}

impl Agent {
    /// `host` has the machine's own addresses, and what it routes by Gn.
    pub fn new(config: Arc<Config>, host: &[IpNet], rng: StdRng) -> Self {
        let (visitors, bound, registered, pending, timers, outputs) = Default::default();
        Self {
            config,
            host: host.into(),
            visitors,
            bound,
            registered,
            pending,
            timers,
            outputs,
            rng,
        }
    }

    pub fn open(&mut self, now: Instant, id: ChargingId, (apn, imsi): (ApnId, Imsi)) {
        let (sequence, binding, pending, answers, denials, relays, due) = Default::default();
        self.visitors.insert(
            id,
            VisitorEntry {
                apn,
                imsi,
                filter: None,
                sequence,
                next_advertisement: now,
                binding,
                pending,
                answers,
                denials,
                relays,
                due,
            }
            .into(),
        );
        self.schedule(id);
    }

    /// Restores a visitor of an earlier run.
    pub fn resume(
        &mut self,
        now: Instant,
        id: ChargingId,
        whose: (ApnId, Imsi),
        binding: Option<(Binding, Instant)>,
    ) -> Option<()> {
        let interval = self.config.apn(whose.0).foreign_agent.as_ref()?.advertisement_interval;
        let pause = interval.mul_f32(self.rng.random());
        self.open(now + pause, id, whose);
        self.visitors.get_mut(&id)?.sequence = LATER_SEQUENCE;
        self.set_binding(id, binding);
        self.schedule(id)
    }

    /// The session is behind this filter from now on. A binding that it rules out ends.
    pub fn set_filter(&mut self, id: ChargingId, filter: &str) -> Option<()> {
        let visitor = self.visitors.get_mut(&id)?;
        visitor.filter = Some(filter.into());
        let home_agent = visitor.binding?.0.home_agent;
        let denial = validator(&self.config, &self.host, visitor)?.home_agent(home_agent).err()?;
        self.unbind(id, LinkEvent::MipDenied);
        self.outputs.push_back(Output::Denied(id, denial));
        self.schedule(id)
    }

    pub fn end_of(&self, id: ChargingId) -> Option<Instant> {
        self.visitors.get(&id)?.binding.map(|(_, end)| end)
    }

    fn set_binding(&mut self, id: ChargingId, binding: Option<(Binding, Instant)>) {
        let Some(visitor) = self.visitors.get_mut(&id) else { return };
        if let Some((old, _)) = std::mem::replace(&mut visitor.binding, binding) {
            self.bound.remove(&[old.home_agent, old.home]);
            self.registered -= 1;
        }
        if let Some((new, _)) = binding {
            self.bound.insert([new.home_agent, new.home], id);
            self.registered += 1;
        }
    }

    fn unbind(&mut self, id: ChargingId, event: LinkEvent) {
        self.set_binding(id, None);
        self.outputs.extend([Output::Bound(id, None), Output::Note(event)]);
    }

    /// For an IPv4 packet that a mobile has sent to its link. Returns whether it is for the agent.
    pub fn handle_packet(&mut self, now: Instant, id: ChargingId, packet: &[u8]) -> bool {
        let Some(visitor) = self.visitors.get_mut(&id) else { return false };
        if !mip::is_solicitation(packet) {
            return self.handle_request(now, id, packet).is_some();
        }
        match visitor.answers.admits(ANSWER_RATE, now) {
            true => _ = self.advertise(id),
            false => self.outputs.push_back(Output::Note(LinkEvent::RateLimited)),
        }
        true
    }

    /// Returns the time until the next advertisement.
    fn advertise(&mut self, id: ChargingId) -> Option<Duration> {
        let visitor = self.visitors.get_mut(&id)?;
        let settings = self.config.apn(visitor.apn).foreign_agent.as_ref()?;
        let advertisement = Advertisement {
            care_of_address: settings.care_of_address,
            sequence: visitor.sequence,
            lifetime: (3 * settings.advertisement_interval).as_secs() as u16,
            registration_lifetime: settings.max_lifetime.as_secs() as u16,
            offers_reverse_tunnel: settings.reverse_tunnel != ReverseTunnel::Refused,
        };
        visitor.sequence = visitor.sequence.checked_add(1).unwrap_or(LATER_SEQUENCE);
        self.outputs.extend([
            Output::ToMobile(id, advertisement.encode()),
            Output::Note(LinkEvent::AgentAdvertised),
        ]);
        let later = settings.advertisement_interval.mul_f32(self.rng.random_range(0.75..1.0));
        Some(if visitor.sequence < FIRST_ADVERTISEMENTS {
            later.min(FIRST_INTERVAL)
        } else {
            later
        })
    }

    fn schedule(&mut self, id: ChargingId) -> Option<()> {
        let visitor = self.visitors.get_mut(&id)?;
        let ends = [
            Some(visitor.next_advertisement),
            visitor.binding.map(|(_, end)| end),
            visitor.pending.first().map(Pending::end),
        ];
        self.timers.set(id, &mut visitor.due, ends.into_iter().flatten().min());
        Some(())
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    fn handle_visitor_timeout(&mut self, now: Instant, id: ChargingId) -> Option<()> {
        if self.end_of(id).is_some_and(|end| end <= now) {
            self.unbind(id, LinkEvent::MipExpired);
        }
        self.give_up_overdue(now, id);
        if self.visitors.get(&id)?.next_advertisement <= now {
            let pause = self.advertise(id)?;
            self.visitors.get_mut(&id)?.next_advertisement = now + pause;
        }
        self.schedule(id)
    }
}

impl Machine for Agent {
    fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next()
    }

    fn handle_timeout(&mut self, now: Instant) {
        for _ in 0..BATCH {
            let Some(id) = self.timers.pop_due(now) else { return };
            self.handle_visitor_timeout(now, id);
        }
    }

    /// Existing bindings last until they expire.
    fn reconfigure(&mut self, _: Instant, config: Arc<Config>) {
        self.config = config;
    }

    fn end(&mut self, _: Instant, id: ChargingId) {
        self.set_binding(id, None);
        if let Some(mut visitor) = self.visitors.remove(&id) {
            visitor.pending.iter().for_each(|pending| _ = self.pending.remove(&pending.key));
            self.timers.set(id, &mut visitor.due, None);
        }
    }
}
