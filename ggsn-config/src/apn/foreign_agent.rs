//! An APN's foreign agent of Mobile IPv4 (TS 29.061 11.2.1.4).

use std::{net::Ipv4Addr, time::Duration};

use ggsn_common::ids::Family;
use ipnet::IpNet;
use serde::Deserialize;

use crate::{
    ApnConfig, Config, Egress, PppMode, is_routable,
    parse::{
        error::Invalid,
        values::{after, hosts_or_prefixes, seconds},
    },
    validate::require,
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct AgentConfig {
    pub care_of_address: Ipv4Addr,
    /// If the list is empty, any home agent is allowed.
    #[serde(default, deserialize_with = "hosts_or_prefixes")]
    pub home_agents: Vec<IpNet>,
    #[serde(default = "after::<3600>", deserialize_with = "seconds")]
    pub max_lifetime: Duration,
    #[serde(default)]
    pub reverse_tunnel: ReverseTunnel,
    #[serde(default = "after::<600>", deserialize_with = "seconds")]
    pub advertisement_interval: Duration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ReverseTunnel {
    #[default]
    Offered,
    Required,
    Refused,
}

impl AgentConfig {
    pub(crate) fn check(
        &self,
        config: &Config,
        apn: &ApnConfig,
        table: &str,
    ) -> Result<(), Invalid> {
        let (key, care_of) = (|name: &str| format!("{table}.{name}"), self.care_of_address.into());
        require!(
            is_routable(IpNet::from(care_of))
                && config.apn_of(care_of).is_none()
                && config.gn.addresses().all(|(_, address)| address != care_of),
            key("care-of-address"),
            "must be an address that the host has on Gi, and neither Gn's nor in an APN"
        );
        require!(
            self.home_agents.iter().all(|prefix| prefix.addr().is_ipv4()),
            key("home-agents"),
            "only IPv4"
        );
        require!(
            (1..=65_534).contains(&self.max_lifetime.as_secs()),
            key("max-lifetime"),
            "must be 1 to 65534"
        );
        require!(
            (1..=1800).contains(&self.advertisement_interval.as_secs()),
            key("advertisement-interval"),
            "must be 1 to 1800"
        );
        require!(
            apn.domain.is_none() && apn.egress == Egress::Direct,
            table,
            "the home agents' tunnels go straight by Gi; remove the APN's domain or egress"
        );
        require!(
            apn.dhcp.as_ref().is_none_or(|dhcp| !dhcp.serves(Family::V4))
                && apn.ppp_in(PppMode::Terminate).is_none(),
            table,
            "the home agents give the IPv4 addresses; remove the APN's DHCPv4 servers, and any PPP that ends here"
        );
        Ok(())
    }
}
