//! The table of sessions, and the ways into it. `max-contexts` bounds it.

use std::collections::BTreeMap;

use ggsn_common::{
    ids::{ApnId, Slot, Teid, Tid},
    layout::{Geometry, MAX_APNS},
};
use ggsn_wire::{
    identity::{Imsi, Nsapi},
    pdp::ChargingId,
};
use rand::{Rng, RngExt};

use super::session::{Context, Session, SessionId};
use crate::sharded::ShardedMap;

const NONE: SessionId = SessionId(Teid(0));

pub struct Sessions {
    by_id: ShardedMap<SessionId, Box<Session>>,
    by_tid: ShardedMap<Tid, SessionId>,
    by_slot: Vec<SessionId>,
    /// A tree, since these come in order.
    by_charging_id: BTreeMap<ChargingId, (SessionId, Nsapi)>,
    /// How many contexts each APN has.
    by_apn: Vec<u64>,
}

impl Sessions {
    pub fn new(geometry: Geometry) -> Self {
        Self {
            by_id: ShardedMap::default(),
            by_tid: ShardedMap::default(),
            by_charging_id: BTreeMap::new(),
            by_slot: vec![NONE; geometry.slots as usize],
            by_apn: vec![0; MAX_APNS as usize],
        }
    }

    pub fn reserve(&mut self, contexts: usize) {
        self.by_id.reserve(contexts);
        self.by_tid.reserve(contexts);
    }

    pub fn contexts(&self) -> usize {
        self.by_charging_id.len()
    }

    pub fn contexts_in(&self, apn: ApnId) -> u64 {
        self.by_apn[usize::from(apn.0)]
    }

    /// A random identifier that no session has.
    pub fn new_id(&self, rng: &mut impl Rng) -> SessionId {
        loop {
            let id = SessionId(Teid(rng.random()));
            if id != NONE && self.by_id.get(&id).is_none() {
                return id;
            }
        }
    }

    pub fn get(&self, id: SessionId) -> Option<&Session> {
        self.by_id.get(&id).map(Box::as_ref)
    }

    /// For changes that leave the set of contexts as it is.
    pub fn get_mut(&mut self, id: SessionId) -> Option<&mut Session> {
        self.by_id.get_mut(&id).map(Box::as_mut)
    }

    pub fn with_tid(&self, tid: Tid) -> Option<SessionId> {
        self.by_tid.get(&tid).copied()
    }

    pub fn with_charging_id(&self, id: ChargingId) -> Option<(SessionId, Nsapi)> {
        self.by_charging_id.get(&id).copied()
    }

    pub fn all(&self) -> impl Iterator<Item = &Session> {
        self.by_id.values().map(Box::as_ref)
    }

    pub fn in_slot(&self, slot: Slot) -> Option<SessionId> {
        self.by_slot.get(slot.0 as usize).copied().filter(|&id| id != NONE)
    }

    /// A subscriber's context with `nsapi`, or all of them.
    pub fn of_subscriber(
        &self,
        imsi: Imsi,
        nsapi: Option<Nsapi>,
    ) -> impl Iterator<Item = (SessionId, Nsapi)> {
        let asked = Nsapi::all().filter(move |&other| nsapi.is_none_or(|nsapi| nsapi == other));
        asked.filter_map(move |nsapi| Some((self.with_tid(imsi.tid(nsapi))?, nsapi)))
    }

    /// The session has no context yet.
    pub fn insert(&mut self, session: Session) {
        self.by_id.insert(session.id, Box::new(session));
    }

    pub fn add_context(&mut self, id: SessionId, context: Context) {
        let Some(session) = self.by_id.get_mut(&id) else { return };
        self.by_charging_id.insert(context.charging_id, (id, context.nsapi));
        self.by_tid.insert(session.imsi.tid(context.nsapi), id);
        self.by_slot[context.slot.0 as usize] = id;
        self.by_apn[usize::from(session.apn.0)] += 1;
        session.contexts.push(context);
    }

    pub fn remove_context(&mut self, id: SessionId, nsapi: Nsapi) -> Option<Context> {
        let session = self.by_id.get_mut(&id)?;
        let context = session
            .contexts
            .remove(session.contexts.iter().position(|context| context.nsapi == nsapi)?);
        let (imsi, apn) = (session.imsi, session.apn);
        self.forget(imsi, apn, &context);
        Some(context)
    }

    pub fn remove(&mut self, id: SessionId) -> Option<Session> {
        let session = *self.by_id.remove(&id)?;
        session.contexts.iter().for_each(|context| self.forget(session.imsi, session.apn, context));
        Some(session)
    }

    fn forget(&mut self, imsi: Imsi, apn: ApnId, context: &Context) {
        self.by_charging_id.remove(&context.charging_id);
        self.by_tid.remove(&imsi.tid(context.nsapi));
        self.by_slot[context.slot.0 as usize] = NONE;
        self.by_apn[usize::from(apn.0)] -= 1;
    }
}
