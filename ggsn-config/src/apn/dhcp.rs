//! An APN's DHCP servers (TS 29.061 11.2.1.2 and clause 13).

use std::{net::IpAddr, time::Duration};

use ggsn_common::ids::Family;
use serde::Deserialize;

use crate::{
    ApnConfig, PppMode, is_routable,
    parse::{
        error::Invalid,
        values::{addresses, one_of_each, seconds, yes},
    },
    validate::{check_timeout, require},
};

const MAX_SERVERS: usize = 8;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct DhcpConfig {
    pub mode: DhcpMode,
    #[serde(deserialize_with = "addresses")]
    pub servers: Vec<IpAddr>,
    /// See [`ApnConfig::relay_address`].
    #[serde(default, deserialize_with = "addresses")]
    pub relay_address: Vec<IpAddr>,
    /// A relay leaves the IPv6 address to the servers too.
    #[serde(default = "yes")]
    pub stateful: bool,
    #[serde(default = "default_timeout", deserialize_with = "seconds")]
    pub timeout: Duration,
    #[serde(default = "default_attempts")]
    pub attempts: u8,
}

fn default_timeout() -> Duration {
    Duration::from_secs(2)
}

fn default_attempts() -> u8 {
    3
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DhcpMode {
    /// The gateway leases the address, during the activation.
    Client,
    /// The mobile does, after it.
    Relay,
}

impl DhcpConfig {
    pub fn servers(&self, family: Family) -> impl Iterator<Item = IpAddr> {
        self.servers.iter().copied().filter(move |&server| Family::of(server) == family)
    }

    pub fn serves(&self, family: Family) -> bool {
        self.servers(family).next().is_some()
    }

    /// Whether mobiles have their address of `family` from the servers.
    pub fn assigns(&self, family: Family) -> bool {
        self.serves(family) && (family == Family::V4 || self.stateful)
    }

    pub(crate) fn check(&self, apn: &ApnConfig, key: &str) -> Result<(), Invalid> {
        let key = |name: &str| format!("{key}.{name}");
        require!(
            (1..=MAX_SERVERS).contains(&self.servers.len()),
            key("servers"),
            "list 1 to {MAX_SERVERS}"
        );
        for (index, &server) in self.servers.iter().enumerate() {
            let (key, version) =
                (key(&format!("servers[{index}]")), if server.is_ipv4() { 4 } else { 6 });
            require!(
                is_routable(server.into()),
                key,
                "{server} is not an address that routers forward"
            );
            require!(!self.servers[..index].contains(&server), key, "listed twice");
            require!(
                apn.routes(Family::of(server)),
                key,
                "the APN has no IPv{version} prefix; put those that the server hands out in external-prefixes"
            );
            require!(
                apn.domain.is_none() || apn.relay_address(Family::of(server)).is_some(),
                key,
                "in a domain of its own the APN needs an IPv{version} gateway-address or relay-address"
            );
        }
        require!(
            one_of_each(&self.relay_address),
            key("relay-address"),
            "at most one of each IP version"
        );
        require!(
            self.stateful || self.mode == DhcpMode::Relay,
            key("stateful"),
            "only for mode = \"relay\""
        );
        require!(
            self.mode == DhcpMode::Client || apn.ppp_in(PppMode::Terminate).is_none(),
            key("mode"),
            "PPP gives the address itself, so with it the mode has to be \"client\""
        );
        check_timeout(self.timeout, key("timeout"))?;
        require!((1..=16).contains(&self.attempts), key("attempts"), "must be 1 to 16");
        Ok(())
    }
}

impl ApnConfig {
    pub fn dhcp_in(&self, mode: DhcpMode) -> Option<&DhcpConfig> {
        self.dhcp.as_ref().filter(|dhcp| dhcp.mode == mode)
    }

    /// The gateway's address toward the DHCP servers of `family`: it sends from it, and they answer
    /// to it.
    pub fn relay_address(&self, family: Family) -> Option<IpAddr> {
        let dhcp = self.dhcp.as_ref().filter(|dhcp| dhcp.serves(family))?;
        dhcp.relay_address
            .iter()
            .chain(&self.gateway_address)
            .copied()
            .find(|&address| Family::of(address) == family)
    }

    /// The address that tells the servers which of their subnets is meant.
    pub fn link_address(&self, family: Family) -> Option<IpAddr> {
        let is_inside = |address: &IpAddr| self.has(*address);
        let mut starts = self
            .external_prefixes
            .iter()
            .copied()
            .chain(self.prefixes())
            .map(|prefix| prefix.network());
        self.relay_address(family)
            .filter(is_inside)
            .or_else(|| starts.find(|&start| Family::of(start) == family))
    }
}
