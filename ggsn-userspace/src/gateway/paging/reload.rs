//! Who can be called, after a reload.

use std::{collections::HashSet, net::IpAddr};

use ggsn_common::ids::ApnId;

use super::State;
use crate::{
    config::{Config, Subscriber, unit},
    gateway::{Gateway, counters::Event},
};

impl Gateway {
    /// Those who stay callable at the same address keep their calls.
    pub(in crate::gateway) fn reconfigure_paging(&mut self, old: &Config) {
        let key = |(apn, subscriber, address): (ApnId, &Subscriber, IpAddr)| {
            (
                apn,
                subscriber.imsi,
                address,
                subscriber.sgsn.map(|sgsn| (sgsn.address, sgsn.gtp_version)),
            )
        };
        let wanted: HashSet<_> = self.config.callable().map(key).collect();
        for (apn, imsi, address, _) in old.callable().map(key).filter(|had| !wanted.contains(had)) {
            let Some(id) = self.paging.by_address.remove(&(old.domain(apn), unit(address))) else {
                continue;
            };
            self.paging
                .take_held(id)
                .iter()
                .for_each(|_| self.counters.note(Event::HeldUnreachable));
            self.enter(id, State::Idle, None);
            self.paging.callees.remove(&id);
            self.paging.by_imsi.entry(imsi).or_default().retain(|&other| other != id);
        }
        self.paging.by_imsi.retain(|_, ids| !ids.is_empty());
        self.paging.add(&self.config);
    }
}
