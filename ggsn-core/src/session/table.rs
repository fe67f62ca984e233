//! The table of sessions, and the ways into it. `max-contexts` bounds it.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    ops::{Deref, DerefMut},
};

use ggsn_common::{
    ids::{ApnId, Slot},
    layout::{Geometry, MAX_APNS},
};
use ggsn_wire::{
    identity::{Imsi, Nsapi},
    pdp::ChargingId,
};
use rand::{Rng, RngExt};

use super::{
    Deferred, Session, SessionId, SessionKey, Stub,
    aliases::Aliases,
    bearer::{Bearer, BearerKey},
    slab::Slab,
};
use crate::sharded::ShardedMap;

const NONE: SessionId = SessionId(0);

/// An IMSI and an NSAPI. As one word, it would make each entry of the index a third larger.
#[derive(PartialEq, Eq, Hash)]
struct NsapiKey([u8; 8]);

impl NsapiKey {
    fn new(imsi: Imsi, nsapi: Nsapi) -> Self {
        Self(imsi.tid(nsapi).0.to_ne_bytes())
    }
}

pub struct SessionTable {
    by_id: Slab,
    by_nsapi: ShardedMap<NsapiKey, SessionId>,
    by_slot: Vec<SessionId>,
    /// A tree, since these come in order.
    by_charging_id: BTreeMap<ChargingId, SessionId>,
    /// Only the sessions with `has_services`.
    by_first_charging_id: ShardedMap<ChargingId, SessionId>,
    aliases: Aliases,
    /// These are also in `by_nsapi`, `by_slot` and `by_apn`.
    deferred: Deferred,
    /// How many bearers each APN has.
    by_apn: Vec<u64>,
    /// The sessions that are new, have changed or have ended since the store was last told.
    changed: BTreeSet<SessionKey>,
}

/// A session that may be changed. Writing through it marks the session for the next commit, so
/// no change can be forgotten. It is not for adding or removing bearers.
pub struct SessionMut<'a> {
    session: &'a mut Session,
    /// `None` once it is marked.
    changed: Option<&'a mut BTreeSet<SessionKey>>,
}

impl<'a> SessionMut<'a> {
    /// Marks it, for a change that the record of the session has, and the session itself has not.
    pub fn mark(&mut self) {
        if let Some(changed) = self.changed.take() {
            changed.insert(self.session.key());
        }
    }

    pub fn into_mut(mut self) -> &'a mut Session {
        self.mark();
        self.session
    }

    /// For what the store does not keep: the router's state, and when timers are due.
    pub fn into_unmarked(self) -> &'a mut Session {
        self.session
    }
}

impl Deref for SessionMut<'_> {
    type Target = Session;

    fn deref(&self) -> &Session {
        self.session
    }
}

impl DerefMut for SessionMut<'_> {
    fn deref_mut(&mut self) -> &mut Session {
        self.mark();
        self.session
    }
}

impl SessionTable {
    pub fn new(geometry: Geometry) -> Self {
        Self {
            by_id: Slab::new(geometry),
            by_nsapi: ShardedMap::default(),
            by_slot: vec![NONE; geometry.slots as usize],
            by_charging_id: BTreeMap::new(),
            by_first_charging_id: ShardedMap::default(),
            aliases: Aliases::default(),
            deferred: Deferred::default(),
            by_apn: vec![0; MAX_APNS as usize],
            changed: BTreeSet::new(),
        }
    }

    pub fn reserve(&mut self, bearers: usize) {
        self.by_id.reserve(bearers);
        self.by_nsapi.reserve(bearers);
    }

    pub fn bearer_count(&self) -> usize {
        self.by_charging_id.len() + self.deferred.count()
    }

    /// Holds the places of sessions that are loaded later. No method finds those but the `deferred` ones.
    pub fn defer(&mut self, stubs: Vec<Stub>, geometry: Geometry) {
        for &Stub { key, teid, tid, apn, .. } in &stubs {
            self.by_nsapi.insert(NsapiKey(tid.0.to_ne_bytes()), key.id);
            self.by_slot[geometry.slot_of(teid).0 as usize] = key.id;
            self.by_apn[usize::from(apn.0)] += 1;
        }
        self.deferred = Deferred::new(stubs);
    }

    pub fn deferred(&self) -> &Deferred {
        &self.deferred
    }

    pub fn deferred_of(&self, imsi: Imsi) -> impl Iterator<Item = SessionKey> {
        let ids =
            Nsapi::all().filter_map(move |nsapi| self.by_nsapi.get(&NsapiKey::new(imsi, nsapi)));
        ids.filter_map(|&id| Some(self.deferred.get(id)?.key))
    }

    pub fn deferred_in_slot(&self, slot: Slot) -> Option<&Stub> {
        self.deferred.get(*self.by_slot.get(slot.0 as usize)?)
    }

    /// Its session has to be inserted next.
    pub fn take_deferred(&mut self, id: SessionId) -> Option<Stub> {
        self.deferred.remove(id).inspect(|stub| self.by_apn[usize::from(stub.apn.0)] -= 1)
    }

    pub fn bearers_in(&self, apn: ApnId) -> u64 {
        self.by_apn[usize::from(apn.0)]
    }

    /// A random identifier that no session has.
    pub fn new_id(&self, rng: &mut impl Rng) -> SessionId {
        loop {
            let id = SessionId(rng.random());
            if id != NONE && !self.by_id.contains(id) && self.deferred.get(id).is_none() {
                return id;
            }
        }
    }

    /// What `read` returns for each session.
    pub fn map<T>(&self, read: impl Fn(&Session) -> T) -> impl Iterator<Item = T> {
        self.by_id.map(read)
    }

    #[cfg(test)]
    pub fn unpacked(&self) -> usize {
        self.by_id.unpacked()
    }

    pub fn slab_mut(&mut self) -> &mut Slab {
        &mut self.by_id
    }

    pub fn get(&self, id: SessionId) -> Option<&Session> {
        self.by_id.get(id)
    }

    pub fn get_mut(&mut self, id: SessionId) -> Option<SessionMut<'_>> {
        Some(SessionMut { session: self.by_id.get_mut(id)?, changed: Some(&mut self.changed) })
    }

    pub fn bearer(&self, key: BearerKey) -> Option<(&Session, &Bearer)> {
        let session = self.get(key.session)?;
        Some((session, session.bearers.get(key.charging_id)?))
    }

    /// Marks its session as changed.
    pub fn bearer_mut(&mut self, key: BearerKey) -> Option<&mut Bearer> {
        self.get_mut(key.session)?.into_mut().bearers.get_mut(key.charging_id)
    }

    /// The session that has a bearer with this IMSI and NSAPI.
    pub fn with_nsapi(&self, imsi: Imsi, nsapi: Nsapi) -> Option<&Session> {
        self.get(*self.by_nsapi.get(&NsapiKey::new(imsi, nsapi))?)
    }

    pub fn with_charging_id(&self, charging_id: ChargingId) -> Option<BearerKey> {
        Some(BearerKey { session: *self.by_charging_id.get(&charging_id)?, charging_id })
    }

    /// Finds only a session with `has_services`.
    pub fn with_first_charging_id(&self, id: ChargingId) -> Option<&Session> {
        self.get(*self.by_first_charging_id.get(&id)?)
    }

    /// Whether a bearer has this ID, or servers still know a session by it.
    pub fn uses_charging_id(&self, id: ChargingId) -> bool {
        // Until the count has gone round, a new ID is above all others, and the tree need not be searched.
        let is_above_all = self.by_charging_id.last_key_value().is_none_or(|(&last, _)| last < id);
        (!is_above_all && self.by_charging_id.contains_key(&id))
            || self.by_first_charging_id.get(&id).is_some()
            || self.deferred.with_charging_id(id).is_some()
    }

    pub fn is_slot_taken(&self, slot: Slot) -> bool {
        self.by_slot.get(slot.0 as usize).is_some_and(|&id| id != NONE)
    }

    pub fn in_slot(&self, slot: Slot) -> Option<(&Session, &Bearer)> {
        let session =
            self.get(self.by_slot.get(slot.0 as usize).copied().filter(|&id| id != NONE)?)?;
        Some((session, session.bearers.iter().find(|bearer| bearer.slot == slot)?))
    }

    /// A subscriber's bearer with `nsapi`, or all of them.
    pub fn of_subscriber(
        &self,
        imsi: Imsi,
        nsapi: Option<Nsapi>,
    ) -> impl Iterator<Item = (&Session, &Bearer)> {
        let asked = Nsapi::all().filter(move |&other| nsapi.is_none_or(|nsapi| nsapi == other));
        asked.filter_map(move |nsapi| {
            let session = self.with_nsapi(imsi, nsapi)?;
            Some((session, session.bearers.with_nsapi(nsapi)?))
        })
    }

    /// All bearers that have the User-Name, the MSISDN and the addresses of `target`, and a few others.
    pub fn candidates(
        &self,
        target: &crate::aaa::Target,
    ) -> impl Iterator<Item = (&Session, &Bearer)> {
        self.aliases.candidates(target).filter_map(|slot| self.in_slot(slot))
    }

    /// For after a change to the User-Name or the addresses in a session's attributes.
    pub fn index_aliases(&mut self, id: SessionId) {
        if let Some(session) = self.by_id.get(id)
            && let Some(attrs) = &session.attrs
        {
            session.bearers.iter().for_each(|bearer| self.aliases.set(bearer.slot, attrs));
        }
    }

    /// From now on the session is found by its first charging ID.
    pub fn index_for_services(&mut self, id: SessionId) {
        if let Some(session) = self.by_id.get_mut(id) {
            session.has_services = true;
            self.by_first_charging_id.insert(session.first_charging_id, id);
        }
    }

    pub fn insert(&mut self, session: Session) {
        session.bearers.iter().for_each(|bearer| self.index(&session, bearer));
        self.changed.insert(session.key());
        self.by_id.insert(Box::new(session));
    }

    pub fn remove(&mut self, id: SessionId) -> Option<Box<Session>> {
        let session = self.by_id.remove(id)?;
        session.bearers.iter().for_each(|bearer| self.unindex(&session, bearer));
        if session.has_services {
            self.by_first_charging_id.remove(&session.first_charging_id);
        }
        self.changed.insert(session.key());
        Some(session)
    }

    pub fn add_bearer(&mut self, id: SessionId, bearer: Bearer) {
        let Some(mut session) = self.by_id.remove(id) else { return };
        self.index(&session, &bearer);
        session.bearers.push(bearer);
        self.changed.insert(session.key());
        self.by_id.insert(session);
    }

    /// `None` if there is no such bearer, or it is its session's last.
    pub fn remove_bearer(&mut self, key: BearerKey) -> Option<Bearer> {
        let mut session = self.by_id.remove(key.session)?;
        let bearer = session
            .bearers
            .remove(key.charging_id)
            .inspect(|bearer| self.unindex(&session, bearer));
        self.changed.insert(session.key());
        self.by_id.insert(session);
        bearer
    }

    fn index(&mut self, session: &Session, bearer: &Bearer) {
        self.by_charging_id.insert(bearer.charging_id, session.id);
        self.by_nsapi.insert(NsapiKey::new(session.identity.imsi, bearer.nsapi), session.id);
        self.by_slot[bearer.slot.0 as usize] = session.id;
        self.by_apn[usize::from(session.apn.0)] += 1;
        session.attrs.iter().for_each(|attrs| self.aliases.set(bearer.slot, attrs));
    }

    fn unindex(&mut self, session: &Session, bearer: &Bearer) {
        self.by_charging_id.remove(&bearer.charging_id);
        self.by_nsapi.remove(&NsapiKey::new(session.identity.imsi, bearer.nsapi));
        self.by_slot[bearer.slot.0 as usize] = NONE;
        self.by_apn[usize::from(session.apn.0)] -= 1;
    }

    /// For sessions whose records have to change though they themselves have not, or that were never restored.
    pub fn mark_changed(&mut self, keys: impl IntoIterator<Item = SessionKey>) {
        self.changed.extend(keys);
    }

    /// For a session that has just come from the store.
    pub fn mark_stored(&mut self, key: SessionKey) {
        self.changed.remove(&key);
    }

    pub fn take_changed(&mut self) -> BTreeSet<SessionKey> {
        mem::take(&mut self.changed)
    }
}
