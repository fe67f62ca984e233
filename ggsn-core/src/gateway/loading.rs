//! Loads the sessions of the last run as they are needed.
//!
//! While any is deferred, the caller asks what an input needs and loads that first. An input that may be
//! about any session has to wait: a server's request, a reload, and most commands.

use std::{collections::BTreeMap, net::IpAddr, time::Instant};

use ggsn_common::ids::{PathId, Slot};
use ggsn_config::Billing;
use ggsn_wire::gtp::RestartCounter;

use super::Gateway;
use crate::{
    journal::{
        load_session,
        record::{self, Row, Stored},
    },
    session::{Deferred, SessionKey, Stub},
    time::Epoch,
    transport::Datagram,
};

impl Gateway {
    /// For before [`Self::restore`]. `stubs` are in the order of the store, and `paths` has the numbers that the rows in
    /// the maps use. Returns the sessions that cannot be deferred.
    pub fn defer(
        &mut self,
        now: Instant,
        stubs: Vec<Stub>,
        paths: &BTreeMap<IpAddr, PathId>,
    ) -> Vec<Stub> {
        self.sessions.defer(now, stubs, paths)
    }

    pub fn deferred(&self) -> &Deferred {
        self.sessions.table().deferred()
    }

    /// The deferred sessions that a datagram is about. `None` if it may be about any.
    pub fn deferred_for(&self, datagram: &Datagram) -> Option<Vec<SessionKey>> {
        crate::gtpv1::deferred_for(self.sessions.table(), datagram)
    }

    pub fn deferred_in(&self, slot: Slot) -> Option<SessionKey> {
        self.sessions.table().deferred_in_slot(slot).map(|stub| stub.key)
    }

    /// Takes the `row` of a deferred session. `Err` says how the store and the maps disagree.
    pub fn load(&mut self, now: Instant, epoch: Epoch, row: &[u8]) -> Result<(), &'static str> {
        let saved = record::Session::from_row(row).map_err(|_| "its record cannot be read")?;
        let session = load_session(now, epoch, self.config(), self.geometry(), &saved)?;
        let (id, counter) = (session.id, saved.peer_restart_counter.map(RestartCounter));
        self.sessions.load(now, session, Billing::load(saved.billing), counter)?;
        self.settle(now);
        self.sessions.pack_idle(now, epoch, [(id, row)]);
        Ok(())
    }
}
