//! Loads the sessions of the last run as they are needed.
//!
//! While any is deferred, the caller asks what an input needs and loads that first. A reload and most
//! commands may be about any session, and have to wait.

use std::{collections::BTreeMap, net::IpAddr, time::Instant};

use ggsn_common::ids::{Domain, PathId, Slot};
use ggsn_config::Billing;
use ggsn_wire::{gtp::RestartCounter, identity::Imsi};

use super::Gateway;
use crate::{
    aaa::CoaRequest,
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

    pub fn deferred_for(&self, datagram: &Datagram) -> Vec<SessionKey> {
        crate::gtpv1::deferred_for(self.sessions.table(), datagram)
    }

    pub fn deferred_for_coa(&self, CoaRequest { target, .. }: &CoaRequest) -> Vec<SessionKey> {
        match target.charging_id() {
            Some(id) => Vec::from_iter(self.deferred().with_charging_id(id).map(|stub| stub.key)),
            None => self.deferred_of(target.imsi),
        }
    }

    /// For before [`Self::handle_held`].
    pub fn deferred_for_held(&self, destination: (Domain, IpAddr)) -> Vec<SessionKey> {
        self.deferred_of(self.network_activation.subscriber_at(destination))
    }

    fn deferred_of(&self, imsi: Option<Imsi>) -> Vec<SessionKey> {
        imsi.into_iter().flat_map(|imsi| self.sessions.table().deferred_of(imsi)).collect()
    }

    pub fn deferred_in(&self, slot: Slot) -> Option<SessionKey> {
        self.sessions.table().deferred_in_slot(slot).map(|stub| stub.key)
    }

    /// Takes the `row` of a deferred session. `Err` says how the store and the maps disagree.
    pub fn load(&mut self, now: Instant, epoch: Epoch, row: &[u8]) -> Result<(), &'static str> {
        let saved = record::Session::from_row(row).map_err(|_| "its record cannot be read")?;
        let session = load_session(now, epoch, self.config(), self.geometry(), &saved)?;
        let (id, counter) = (session.id, saved.peer_restart_counter.map(RestartCounter));
        let attrs = session.attrs.clone();
        self.sessions.load(now, session, Billing::load(saved.billing), counter)?;
        self.settle(now);
        // The attributes follow the config, which may have changed since the row was written.
        let is_as_stored = self.sessions.get(id).is_some_and(|session| session.attrs == attrs);
        self.sessions.pack_idle(now, epoch, is_as_stored.then_some((id, row)));
        Ok(())
    }
}
