//! The memory of the sessions. An idle one is [packed](crate::journal::Packer), and takes a sixth of
//! the room. Whoever asks for it gets it unpacked, until the next [`Slab::pack_idle`].

use std::{
    cell::{OnceCell, RefCell},
    mem,
};

use ggsn_common::{ids::PathId, layout::Geometry};
use serde::{Deserialize, Serialize};

use super::{Session, SessionId, timeouts::Running};
use crate::{
    access::{Access, router::Router},
    journal::{Packed, Packer, load_session_of},
    sharded::ShardedMap,
    time::{Epoch, Moment},
};

/// A session is unpacked, or packed, or both if it has only been read since it was packed.
#[derive(Default)]
struct Entry {
    unpacked: OnceCell<Box<Session>>,
    packed: Packed,
}

/// What the record of a session leaves out.
#[derive(Deserialize, Serialize)]
struct Unstored {
    /// Of each bearer.
    paths: Vec<u16>,
    router: Router,
    next_advertisement: Option<Moment>,
    timeouts: Option<Box<Running>>,
}

pub struct Slab {
    by_id: ShardedMap<SessionId, u32>,
    entries: Vec<Entry>,
    free: Vec<u32>,
    /// The entries that have been unpacked or changed since the last [`Self::pack_idle`].
    used: RefCell<Vec<u32>>,
    packer: Packer,
    geometry: Geometry,
    /// The clock of the packed records.
    epoch: Option<Epoch>,
}

/// Whether the record and [`Unstored`] have all of it. Access services and the PCEF add state of their
/// own, and an activation that is under way has some that is not stored.
fn can_be_packed(session: &Session) -> bool {
    session.access == Access::Ip
        && !session.has_services
        && !session.is_unannounced
        && session.policy.is_none()
        && (session.attrs.is_some() || session.subscription.is_none())
        && session.bearers.iter().all(|bearer| {
            bearer.qos.granted.is_from_profile()
                && !bearer.is_unanswered
                && bearer.awaits_start.is_none()
        })
}

impl Slab {
    pub fn new(geometry: Geometry) -> Self {
        let (by_id, free, used, packer) = Default::default();
        // It never has to move, and only the pages that are used take memory.
        let entries = Vec::with_capacity(geometry.slots as usize);
        Self { by_id, entries, free, used, packer, geometry, epoch: None }
    }

    pub fn reserve(&mut self, sessions: usize) {
        self.by_id.reserve(sessions);
    }

    pub fn contains(&self, id: SessionId) -> bool {
        self.by_id.get(&id).is_some()
    }

    fn unpack(&self, packed: &Packed) -> Box<Session> {
        let (apn, Unstored { paths, router, next_advertisement, timeouts }, saved) =
            self.packer.unpack(packed);
        let loaded = self
            .epoch
            .and_then(|epoch| load_session_of(apn, epoch.0, epoch, self.geometry, &saved).ok());
        let mut session = Box::new(loaded.expect("it was packed from a session"));
        session.bearers.iter_mut().zip(paths).for_each(|(bearer, path)| bearer.path = PathId(path));
        (session.router, session.next_advertisement) = (router, next_advertisement.map(|at| at.0));
        session.timeouts.running = timeouts;
        session
    }

    fn at(&self, index: u32) -> &Session {
        let entry = &self.entries[index as usize];
        entry.unpacked.get_or_init(|| {
            self.used.borrow_mut().push(index);
            self.unpack(&entry.packed)
        })
    }

    pub fn get(&self, id: SessionId) -> Option<&Session> {
        self.by_id.get(&id).map(|&index| self.at(index))
    }

    pub fn get_mut(&mut self, id: SessionId) -> Option<&mut Session> {
        let index = *self.by_id.get(&id)?;
        self.at(index);
        let used = self.used.get_mut();
        if used.last() != Some(&index) {
            used.push(index);
        }
        let entry = &mut self.entries[index as usize];
        entry.packed = Packed::default();
        entry.unpacked.get_mut().map(Box::as_mut)
    }

    /// What `read` returns for each session. They stay packed.
    pub fn map<T>(&self, read: impl Fn(&Session) -> T) -> impl Iterator<Item = T> {
        self.entries.iter().filter_map(move |entry| match entry.unpacked.get() {
            Some(session) => Some(read(session)),
            None => (!entry.packed.is_empty()).then(|| read(&self.unpack(&entry.packed))),
        })
    }

    pub fn insert(&mut self, session: Box<Session>) {
        let index = self.free.pop().unwrap_or_else(|| {
            self.entries.push(Entry::default());
            self.entries.len() as u32 - 1
        });
        self.by_id.insert(session.id, index);
        self.entries[index as usize].unpacked = session.into();
        self.used.get_mut().push(index);
    }

    pub fn remove(&mut self, id: SessionId) -> Option<Box<Session>> {
        let index = self.by_id.remove(&id)?;
        self.free.push(index);
        let Entry { unpacked, packed } = mem::take(&mut self.entries[index as usize]);
        Some(unpacked.into_inner().unwrap_or_else(|| self.unpack(&packed)))
    }

    /// Packs a session, if it can be. `row` is its record as it is now, by the clock of `epoch`.
    pub fn pack(&mut self, id: SessionId, epoch: Epoch, row: &[u8]) {
        if let Some(&index) = self.by_id.get(&id) {
            self.pack_at(index, epoch, |_| row);
        }
    }

    /// Packs all sessions that can be. `row` makes a session's record, by the clock of `epoch`.
    pub fn pack_idle(&mut self, epoch: Epoch, row: impl Fn(&Session) -> Vec<u8>) {
        for index in self.used.take() {
            self.pack_at(index, epoch, &row);
        }
    }

    fn pack_at<R: AsRef<[u8]>>(
        &mut self,
        index: u32,
        epoch: Epoch,
        row: impl FnOnce(&Session) -> R,
    ) {
        let entry = &mut self.entries[index as usize];
        let is_ready = entry.unpacked.get().is_some_and(|session| can_be_packed(session));
        let Some(mut session) = is_ready.then(|| entry.unpacked.take()).flatten() else { return };
        if !entry.packed.is_empty() {
            return;
        }
        let (epoch, row) = (*self.epoch.insert(epoch), row(&session));
        let unstored = Unstored {
            paths: session.bearers.iter().map(|bearer| bearer.path.0).collect(),
            router: session.router,
            next_advertisement: session.next_advertisement.map(Moment),
            timeouts: session.timeouts.running.clone(),
        };
        entry.packed = self.packer.pack(session.apn, &unstored, row.as_ref());
        if cfg!(debug_assertions) {
            // A record has these times to the millisecond.
            let starts = session.bearers.iter_mut().map(|bearer| &mut bearer.started);
            starts
                .chain([&mut session.timeouts.started])
                .for_each(|at| *at = epoch.instant(epoch.stamp(*at)));
            let unpacked = self.unpack(&self.entries[index as usize].packed);
            assert_eq!(
                format!("{unpacked:?}"),
                format!("{session:?}"),
                "packing has lost something"
            );
        }
    }

    #[cfg(test)]
    pub fn unpacked(&self) -> usize {
        self.entries.iter().filter(|entry| entry.unpacked.get().is_some()).count()
    }
}
