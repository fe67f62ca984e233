//! The networks behind mobiles. None overlaps another, or another session's address.

use std::collections::BTreeMap;

use ggsn_common::ids::ApnId;
use ipnet::IpNet;

use super::{addresses::Addresses, refusal::Refusal, session::Assigned};
use crate::config::{Config, is_routable, overlap};

const MAX_EACH: usize = 16;

pub struct Networks {
    held: BTreeMap<IpNet, ApnId>,
    /// The machine's own addresses, and what it routes by Gn.
    host: Vec<IpNet>,
}

impl Networks {
    pub fn new(host: Vec<IpNet>) -> Self {
        Self { held: BTreeMap::new(), host }
    }

    pub fn all(&self) -> impl Iterator<Item = (ApnId, IpNet)> {
        self.held.iter().map(|(&network, &apn)| (apn, network))
    }

    pub fn overlapping(&self, prefix: IpNet) -> impl Iterator<Item = (ApnId, IpNet)> {
        let overlaps = move |&(&held, _): &(&IpNet, _)| overlap(held, prefix);
        let around = self.held.range(..prefix).next_back().filter(overlaps);
        around
            .into_iter()
            .chain(self.held.range(prefix..).take_while(overlaps))
            .map(|(&network, &apn)| (apn, network))
    }

    pub fn overlaps(&self, prefix: IpNet) -> bool {
        self.overlapping(prefix).next().is_some()
    }

    /// Takes all that a session is to hold, or nothing. It has `assigned` from `addresses` already.
    /// Returns the networks behind the mobile.
    pub fn claim(
        &mut self,
        (config, id): (&Config, ApnId),
        (assigned, addresses): (Assigned, &Addresses),
        given: &[IpNet],
    ) -> Result<Vec<IpNet>, Refusal> {
        // A network of an IP version that the context lacks has nowhere to go.
        let is_routed = |network: &IpNet| {
            assigned.router_of(*network).is_some()
                && !assigned.prefixes().any(|own| own.contains(network))
        };
        let mut networks: Vec<_> = given.iter().copied().filter(is_routed).collect();
        networks.sort();
        networks.dedup_by(|later, earlier| earlier.contains(&*later));
        for &network in &networks {
            // No other prefix overlaps an external one, but for the APN's own that retire.
            let is_own =
                config.apn(id).external_prefixes.iter().any(|prefix| prefix.contains(&network));
            let of_apns = config.apns.iter().flat_map(|apn| apn.prefixes()).filter(|_| !is_own);
            let mut others =
                of_apns.chain(config.infrastructure()).chain(self.host.iter().copied());
            let lengths = if network.addr().is_ipv4() { 8..=32 } else { 16..=64 };
            if !lengths.contains(&network.prefix_len())
                || !is_routable(network)
                || others.any(|other| overlap(other, network))
            {
                return Err(Refusal::NetworkNotAllowed(network));
            }
        }
        if networks.len() > MAX_EACH.min(config.max_networks() as usize - self.held.len()) {
            return Err(Refusal::TooManyNetworks);
        }
        let has_others =
            |network| addresses.uses(network, &assigned.prefixes().collect::<Vec<_>>());
        let taken =
            networks.iter().copied().find(|&network| self.overlaps(network) || has_others(network));
        if let Some(taken) = taken.or_else(|| assigned.prefixes().find(|&own| self.overlaps(own))) {
            return Err(Refusal::NetworkInUse(taken));
        }
        self.held.extend(networks.iter().map(|&network| (network, id)));
        Ok(networks)
    }

    pub fn release(&mut self, networks: &[IpNet]) {
        for network in networks {
            self.held.remove(network);
        }
    }
}
