//! The addresses that servers hand out beyond the pools, and the networks behind mobiles. No two
//! sessions' overlap.

use std::collections::{BTreeMap, BTreeSet};

use ggsn_common::ids::ApnId;
use ipnet::IpNet;

use super::{refusal::Refusal, session::Assigned};
use crate::config::{ApnConfig, Config, Role, is_routable, overlap};

const MAX_EACH: usize = 16;

pub struct Networks {
    held: BTreeSet<IpNet>,
    /// Those of them that lie behind mobiles.
    behind: BTreeMap<IpNet, ApnId>,
    /// The machine's own addresses, and what it routes by Gn.
    host: Vec<IpNet>,
    /// What no mobile's network may overlap.
    forbidden: Vec<IpNet>,
}

/// What a session holds: its networks, and those of its own addresses that are in no pool.
fn claims(apn: &ApnConfig, assigned: Assigned, networks: &[IpNet]) -> Vec<IpNet> {
    let is_external = |own: &IpNet| apn.external_prefixes.iter().any(|prefix| prefix.contains(own));
    let own = assigned
        .prefixes()
        .filter(|own| is_external(own) && !networks.iter().any(|network| network.contains(own)));
    own.chain(networks.iter().copied()).collect()
}

impl Networks {
    pub fn new(config: &Config, host: Vec<IpNet>) -> Self {
        let (held, behind, forbidden) = Default::default();
        let mut networks = Self { held, behind, host, forbidden };
        networks.reconfigure(config);
        networks
    }

    pub fn reconfigure(&mut self, config: &Config) {
        let radius = config.apns.iter().filter_map(|apn| apn.radius.as_ref());
        let servers =
            radius.flat_map(|radius| Role::ALL.into_iter().flat_map(|role| radius.servers(role)));
        let own = config.apns.iter().flat_map(|apn| &apn.gateway_address).copied();
        let hosts = servers.map(|server| server.address.ip()).chain(own).map(IpNet::from);
        let peers = config.gn.all_peers().filter(|peers| peers.prefix_len() > 0);
        self.forbidden = hosts.chain(peers).chain(self.host.iter().copied()).collect();
    }

    pub fn behind_mobiles(&self) -> impl Iterator<Item = (ApnId, IpNet)> {
        self.behind.iter().map(|(&network, &apn)| (apn, network))
    }

    pub fn overlaps(&self, network: IpNet) -> bool {
        let neighbours =
            [self.held.range(..network).next_back(), self.held.range(network..).next()];
        neighbours.into_iter().flatten().any(|&held| overlap(held, network))
    }

    /// Takes all that a session is to hold, or nothing. Returns the networks behind the mobile.
    pub fn claim(
        &mut self,
        (config, id): (&Config, ApnId),
        assigned: Assigned,
        given: &[IpNet],
    ) -> Result<Vec<IpNet>, Refusal> {
        let apn = config.apn(id);
        // A network of an IP version that the context lacks has nowhere to go.
        let is_routed = |network: &IpNet| {
            assigned.router_of(*network).is_some()
                && !assigned.prefixes().any(|own| own.contains(network))
        };
        let mut networks: Vec<_> = given.iter().copied().filter(is_routed).collect();
        networks.sort();
        networks.dedup_by(|later, earlier| earlier.contains(&*later));
        for &network in &networks {
            let is_own = |prefix: &IpNet| {
                apn.external_prefixes.contains(prefix) && prefix.contains(&network)
            };
            let of_apns =
                config.apns.iter().flat_map(ApnConfig::prefixes).filter(|prefix| !is_own(prefix));
            let lengths = if network.addr().is_ipv4() { 8..=32 } else { 16..=64 };
            if !lengths.contains(&network.prefix_len())
                || !is_routable(network)
                || of_apns
                    .chain(self.forbidden.iter().copied())
                    .any(|other| overlap(other, network))
            {
                return Err(Refusal::NetworkNotAllowed(network));
            }
        }
        if networks.len() > MAX_EACH.min(config.max_networks() as usize - self.behind.len()) {
            return Err(Refusal::TooManyNetworks);
        }
        let claims = claims(apn, assigned, &networks);
        if let Some(&taken) = claims.iter().find(|&&claim| self.overlaps(claim)) {
            return Err(Refusal::NetworkInUse(taken));
        }
        self.behind.extend(networks.iter().map(|&network| (network, id)));
        self.held.extend(claims);
        Ok(networks)
    }

    /// Whether or not its addresses are in `external-prefixes` now: a reload may have changed those.
    pub fn release(&mut self, assigned: Assigned, networks: &[IpNet]) {
        for claim in assigned.prefixes().chain(networks.iter().copied()) {
            self.held.remove(&claim);
            self.behind.remove(&claim);
        }
    }
}
