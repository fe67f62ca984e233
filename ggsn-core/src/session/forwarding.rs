//! What the maps are to hold for a session.

use std::net::Ipv4Addr;

use ggsn_common::{
    ids::Family,
    layout::{FarEnd, Forwarding, Service},
    police::BitRate,
};
use ggsn_config::{Config, unit};
use ipnet::IpNet;

use super::{Session, bearer::Bearer};
use crate::{access::mobile_ip::Visitor, output::Action};

impl Session {
    /// Its address of `family` as the maps have it, or 0.
    fn map_address(&self, family: Family) -> u64 {
        match (family, self.assigned.ipv4, self.assigned.ipv6) {
            (Family::V4, Some(address), _) => unit(address.into()).1,
            (Family::V6, _, Some(address)) if address.is_unicast_link_local() => self.id.0.into(),
            (Family::V6, _, Some(address)) => unit(address.into()).1,
            _ => 0,
        }
    }

    /// The actions that lead each of `networks` to the session, if that has an address of its IP version.
    pub fn routes(&self, config: &Config, networks: &[IpNet]) -> Vec<Action> {
        let (apn, bearer) =
            ((self.apn, config.domain(self.apn)), self.bearers.default_bearer().charging_id);
        let routed = networks
            .iter()
            .map(|&network| (network, self.map_address(Family::of(network.addr()))))
            .filter(|&(_, address)| address != 0);
        routed
            .map(|(network, address)| Action::Network(apn, network, Some((address, bearer))))
            .collect()
    }

    /// The rows of `bearer`.
    pub fn forwarding(&self, bearer: &Bearer, config: &Config) -> Forwarding {
        let service = bearer.qos.service(config.apn(self.apn));
        let unless = |is_held: bool, rate| if is_held { Some(BitRate { kbit: 0 }) } else { rate };
        let waits = bearer.awaits_start.is_some() || self.awaits_policy(bearer);
        let (uplink, downlink) =
            (unless(waits, service.uplink), unless(waits || bearer.is_suspended, service.downlink));
        let address = |family| {
            Some(self.map_address(family))
                .filter(|&address| address != 0 && self.access.carries(family))
        };
        let home = self.access.visitor().and_then(Visitor::binding).map(|binding| binding.home);
        Forwarding {
            slot: bearer.slot,
            teid: bearer.teid,
            tid: self.identity.imsi.tid(bearer.nsapi),
            apn: self.apn,
            domain: config.domain(self.apn),
            payload: self.access.payload(),
            mtu: self.access.limit(self.mtu),
            ipv4: home.or(address(Family::V4).map(|address| Ipv4Addr::from_bits(address as u32))),
            visit: self.access.visitor().map(Visitor::visit),
            prefix: address(Family::V6),
            far_end: FarEnd { path: bearer.path, label: bearer.peer.tunnel_id },
            service: Service { uplink, downlink, ..service },
        }
    }

    /// The rows of the default bearer, to which the session's addresses lead.
    pub fn head(&self, config: &Config) -> Forwarding {
        self.forwarding(self.bearers.default_bearer(), config)
    }
}
