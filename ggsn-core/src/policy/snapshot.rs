//! Finds the event triggers that a change to a bearer has fired.

use std::net::IpAddr;

use ggsn_wire::{location::AccessNetworkInfo, qos::DIRECTIONS, tft::PacketFilter};

use crate::{
    aaa::policy::{Trigger, Triggers},
    qos::Qos,
    session::{Bearer, Session},
};

/// What may change about a bearer, and a PCRF may want to hear of.
#[derive(Debug)]
pub struct Snapshot {
    peer: IpAddr,
    access_network: AccessNetworkInfo,
    qos: Qos,
    filters: Vec<PacketFilter>,
}

impl Snapshot {
    pub(super) fn changes_since(&self, old: &Self) -> Triggers {
        // TS 23.060 9.2.3.5: the SGSN keeps a real-time bearer that has lost its radio at 0 kbit/s.
        let is_lost = |snapshot: &Self| {
            DIRECTIONS
                .iter()
                .all(|&way| snapshot.qos.maximum(way).is_some_and(|rate| rate.kbit == 0))
        };
        let (new, was) = (&self.access_network, &old.access_network);
        let all = [
            (Trigger::Sgsn, self.peer != old.peer),
            (Trigger::Qos, self.qos != old.qos),
            (Trigger::Template, self.filters != old.filters),
            (Trigger::Radio, new.rat_type.is_some() && new.rat_type != was.rat_type),
            (Trigger::Network, new.network.is_some() && new.network != was.network),
            (Trigger::Location, new.location.is_some() && new.location != was.location),
            (Trigger::TimeZone, new.time_zone != was.time_zone),
            (Trigger::BearerLost, is_lost(self) && !is_lost(old)),
            (Trigger::BearerRecovered, !is_lost(self) && is_lost(old)),
        ];
        all.into_iter().filter_map(|(trigger, has_fired)| has_fired.then_some(trigger)).collect()
    }
}

impl Session {
    /// `None` on an APN without Gx.
    pub fn snapshot(&self, bearer: &Bearer) -> Option<Box<Snapshot>> {
        let attrs = self.policy.as_ref().and(self.attrs.as_ref())?;
        Some(Box::new(Snapshot {
            peer: self.peer.address,
            access_network: attrs.access_network.clone(),
            qos: bearer.qos.granted.clone(),
            filters: bearer.filters.to_vec(),
        }))
    }
}
