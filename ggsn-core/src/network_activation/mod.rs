//! Network-requested activation: GSM 09.60 7.5.12 to 7.6, TS 29.060 7.3.8 to 7.4.
//!
//! A packet for a listed subscriber who is not online is held while its SGSN is found and asked to
//! have the mobile activate a context.

mod attempt;
mod query;
#[cfg(test)]
mod tests;

use std::{
    collections::{HashMap, HashSet},
    hash::Hash,
    mem,
    net::IpAddr,
    time::Instant,
};

use ggsn_common::ids::{ApnId, Domain, Family, Teid};
use ggsn_config::{Config, Subscriber, unit};
use ggsn_wire::identity::Imsi;
use rand::rngs::StdRng;

use crate::{
    BATCH,
    event::Event,
    lifecycle::SessionManager,
    output::{Action, EventCounter, Outbox},
    time::Timers,
    transport::Node,
};

pub use self::query::{
    Attempt, Located, Notified, Query, QueryAnswer, QueryKind, Rejection, RejectionProof,
};

const MAX_HELD_EACH: usize = 8;
const MAX_HELD_OCTETS: usize = 4 << 20;

/// Names one address of a subscriber with `network-activation`. No number is given twice, so what still
/// comes for an address that a reload has removed finds none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EntryId(u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Idle,
    /// `asked_hlr` says that the SGSN's address is fresh, or is being fetched.
    Notifying {
        teid: Teid,
        asked_hlr: bool,
    },
    /// The mobile has come, and its packets follow the response.
    Online,
    /// Backing off or, with the MNRG flag set, waiting for the HLR.
    Unreachable,
}

struct Entry {
    imsi: Imsi,
    apn: ApnId,
    address: IpAddr,
    sgsn: Option<Node>,
    state: State,
    failures: u32,
    /// In the present attempt.
    has_changed_version: bool,
    timer: Option<Instant>,
    held: Vec<Vec<u8>>,
}

pub struct NetworkActivation {
    entries: HashMap<EntryId, Entry>,
    numbered: u32,
    by_address: HashMap<(Domain, (Family, u64)), EntryId>,
    by_imsi: HashMap<Imsi, Vec<EntryId>>,
    held_octets: usize,
    /// The end of each entry's state.
    timers: Timers<EntryId>,
    rng: StdRng,
}

impl NetworkActivation {
    /// Whom a packet for this address is to bring online.
    pub fn subscriber_at(&self, (domain, address): (Domain, IpAddr)) -> Option<Imsi> {
        Some(self.entries.get(self.by_address.get(&(domain, unit(address)))?)?.imsi)
    }

    pub fn new(config: &Config, rng: StdRng) -> Self {
        let (entries, by_address, by_imsi, timers) = Default::default();
        let mut new =
            Self { entries, numbered: 0, by_address, by_imsi, held_octets: 0, timers, rng };
        new.add(config);
        new
    }

    /// Adds those of `config` that are not there yet.
    fn add(&mut self, config: &Config) {
        for (apn, &Subscriber { imsi, sgsn, .. }, address) in config.activatable_addresses() {
            let std::collections::hash_map::Entry::Vacant(place) =
                self.by_address.entry((config.domain(apn), unit(address)))
            else {
                continue;
            };
            let id = *place.insert(EntryId(self.numbered));
            self.numbered += 1;
            self.by_imsi.entry(imsi).or_default().push(id);
            let entry = Entry {
                imsi,
                apn,
                address,
                sgsn: sgsn.map(Into::into),
                state: State::Idle,
                failures: 0,
                has_changed_version: false,
                timer: None,
                held: Vec::new(),
            };
            self.entries.insert(id, entry);
        }
    }

    /// Those that stay listed with the same address and SGSN keep their attempts.
    pub fn reconfigure(&mut self, old: &Config, new: &Config, out: &mut Outbox) {
        let key = |(apn, subscriber, address): (ApnId, &Subscriber, IpAddr)| {
            (apn, subscriber.imsi, address, subscriber.sgsn.map(Node::from))
        };
        let wanted: HashSet<_> = new.activatable_addresses().map(key).collect();
        for (apn, imsi, address, _) in
            old.activatable_addresses().map(key).filter(|had| !wanted.contains(had))
        {
            let Some(id) = self.by_address.remove(&(old.domain(apn), unit(address))) else {
                continue;
            };
            self.take_held(id).iter().for_each(|_| out.count(EventCounter::HeldPacketUnreachable));
            self.enter(id, State::Idle, None);
            self.entries.remove(&id);
            self.by_imsi.entry(imsi).or_default().retain(|&other| other != id);
        }
        self.by_imsi.retain(|_, ids| !ids.is_empty());
        self.add(new);
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn handle_timeout(&mut self, now: Instant, sessions: &mut SessionManager) {
        for _ in 0..BATCH {
            let Some(id) = self.timers.pop_due(now) else { break };
            if let State::Notifying { .. } = self.entry(id).state {
                self.fail(now, sessions, id, "the mobile has not activated a context", false);
                continue;
            }
            let domain = sessions.config().domain(self.entry(id).apn);
            for packet in self.take_held(id) {
                sessions.out().count(EventCounter::HeldPacketDelivered);
                sessions.out().push(Action::Downlink(domain, packet));
            }
            self.enter(id, State::Idle, None);
        }
    }

    /// Takes a packet for `destination`, which had no session when the packet came.
    pub fn handle_packet(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        (domain, destination): (Domain, IpAddr),
        packet: Vec<u8>,
    ) {
        let Some(&id) = self.by_address.get(&(domain, unit(destination))) else { return };
        let Entry { apn, state, .. } = *self.entry(id);
        if state == State::Idle && self.is_online(sessions, id) {
            return sessions.out().push(Action::Downlink(domain, packet));
        }
        // An attempt on a closed APN would be refused, and make the next one wait.
        if state == State::Unreachable
            || (state == State::Idle && sessions.check_open(apn).is_err())
        {
            return sessions.out().count(EventCounter::HeldPacketUnreachable);
        }
        if self.held_octets + packet.len() <= MAX_HELD_OCTETS
            && self.entry(id).held.len() < MAX_HELD_EACH
        {
            self.held_octets += packet.len();
            self.entry(id).held.push(packet);
        } else {
            sessions.out().count(EventCounter::HeldPacketOverflow);
        }
        if state == State::Idle {
            self.begin(now, sessions, id);
        }
    }

    pub fn handle_event(&mut self, now: Instant, sessions: &mut SessionManager, event: &Event) {
        match event {
            &Event::Attached(imsi, sgsn) => self.attached(now, sessions, imsi, sgsn),
            &Event::QueryAnswered(attempt, answer) => self.answered(now, sessions, attempt, answer),
            Event::ActivationRejected(rejection) => self.rejected(now, sessions, rejection),
            _ => {}
        }
    }

    fn attached(&mut self, now: Instant, sessions: &SessionManager, imsi: Imsi, sgsn: Node) {
        for id in self.by_imsi.get(&imsi).cloned().unwrap_or_default() {
            let (is_online, entry) = (self.is_online(sessions, id), self.entry(id));
            (entry.sgsn, entry.failures) = (Some(sgsn), 0);
            match entry.state {
                State::Notifying { .. } if is_online => self.enter(id, State::Online, Some(now)),
                State::Unreachable => self.enter(id, State::Idle, None),
                _ => {}
            }
        }
    }

    fn entry(&mut self, id: EntryId) -> &mut Entry {
        self.entries
            .get_mut(&id)
            .expect("an entry goes together with its timer and its places in the indexes")
    }

    fn is_online(&mut self, sessions: &SessionManager, id: EntryId) -> bool {
        let entry = self.entry(id);
        sessions.resources().addresses(entry.apn).is_taken(entry.address)
    }

    fn enter(&mut self, id: EntryId, state: State, until: Option<Instant>) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        entry.state = state;
        self.timers.set(id, &mut entry.timer, until);
    }

    fn take_held(&mut self, id: EntryId) -> Vec<Vec<u8>> {
        let held = mem::take(&mut self.entry(id).held);
        self.held_octets -= held.iter().map(Vec::len).sum::<usize>();
        held
    }
}
