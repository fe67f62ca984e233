//! The sessions that are still to be loaded after a restart. Their contexts forward by the rows that the
//! last run has left in the maps.

use foldhash::HashMap;
use ggsn_common::ids::{ApnId, Teid, Tid};
use ggsn_wire::pdp::ChargingId;

use super::{Assigned, SessionId, SessionKey};

/// What the maps say of a stored session, which has one bearer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stub {
    pub key: SessionKey,
    pub teid: Teid,
    pub tid: Tid,
    pub apn: ApnId,
    /// Of an IPv6 address it has only the prefix.
    pub assigned: Assigned,
}

#[derive(Default)]
pub struct Deferred {
    /// In the order of the store. A stub stays here after its session is loaded.
    stubs: Vec<Stub>,
    /// The positions of those that are not loaded.
    by_id: HashMap<SessionId, u32>,
    /// All before this position are loaded.
    next: usize,
}

impl Deferred {
    /// `stubs` are in the order of the store.
    pub fn new(stubs: Vec<Stub>) -> Self {
        let mut by_id = HashMap::with_capacity_and_hasher(stubs.len(), Default::default());
        by_id.extend(stubs.iter().map(|stub| stub.key.id).zip(0..));
        Self { stubs, by_id, next: 0 }
    }

    pub fn count(&self) -> usize {
        self.by_id.len()
    }

    /// All that have been deferred, even if they have been loaded since.
    pub fn stubs(&self) -> &[Stub] {
        &self.stubs
    }

    pub fn get(&self, id: SessionId) -> Option<&Stub> {
        self.by_id.get(&id).map(|&at| &self.stubs[at as usize])
    }

    pub fn with_charging_id(&self, ChargingId(id): ChargingId) -> Option<&Stub> {
        // The store sorts its keys as signed numbers.
        let signed = |stub: &Stub| stub.key.first_charging_id.0.cast_signed();
        self.get(
            self.stubs[self.stubs.binary_search_by_key(&id.cast_signed(), signed).ok()?].key.id,
        )
    }

    /// In the order of the store.
    pub fn keys(&self) -> impl Iterator<Item = SessionKey> {
        let keys = self.stubs[self.next..].iter().map(|stub| stub.key);
        keys.filter(|key| self.by_id.contains_key(&key.id))
    }

    pub fn remove(&mut self, id: SessionId) -> Option<Stub> {
        let stub = self.stubs[self.by_id.remove(&id)? as usize];
        while self.stubs.get(self.next).is_some_and(|next| self.get(next.key.id).is_none()) {
            self.next += 1;
        }
        if self.by_id.is_empty() {
            *self = Self::default();
        }
        Some(stub)
    }
}
