//! Who can be called, after a reload.

use std::{collections::HashSet, net::IpAddr};

use ggsn_common::ids::ApnId;
use ggsn_config::{Config, Subscriber, unit};

use super::State;
use crate::gateway::{Gateway, counters::Event};

impl Gateway {
    /// Those who stay callable at the same address keep their calls.
    pub(in crate::gateway) fn reconfigure_network_activation(&mut self, old: &Config) {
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
            let Some(id) =
                self.network_activation.by_address.remove(&(old.domain(apn), unit(address)))
            else {
                continue;
            };
            self.network_activation
                .take_held(id)
                .iter()
                .for_each(|_| self.counters.note(Event::HeldUnreachable));
            self.enter(id, State::Idle, None);
            self.network_activation.callees.remove(&id);
            self.network_activation.by_imsi.entry(imsi).or_default().retain(|&other| other != id);
        }
        self.network_activation.by_imsi.retain(|_, ids| !ids.is_empty());
        self.network_activation.add(&self.config);
    }
}
