//! An APN's MBMS (TS 29.061 clause 17).

use std::{net::IpAddr, time::Duration};

use ggsn_common::groups::MAX_SOURCES;
use ipnet::IpNet;
use serde::Deserialize;

use super::multicast::{check_groups, check_upstream};
use crate::{
    ApnConfig, Config, DiameterConfig, Identity, is_host,
    parse::{
        error::Invalid,
        values::{addresses, after, groups_or_prefixes, parsed_option, seconds},
    },
    validate::require,
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct MbmsConfig {
    #[serde(deserialize_with = "groups_or_prefixes")]
    pub groups: Vec<IpNet>,
    #[serde(default, deserialize_with = "parsed_option")]
    realm: Option<Identity>,
    /// Where the BM-SC is to send a stream in unicast: at most one of each IP version.
    #[serde(default, deserialize_with = "addresses")]
    pub address: Vec<IpAddr>,
    /// If there are any, a stream in unicast is taken only from these.
    #[serde(default, deserialize_with = "addresses")]
    pub senders: Vec<IpAddr>,
    #[serde(default)]
    pub unicast_only: bool,
    /// How long a session may be silent once its announced duration is over. Zero is for ever.
    #[serde(default = "after::<60>", deserialize_with = "seconds")]
    pub idle_timeout: Duration,
}

impl MbmsConfig {
    pub fn has(&self, group: IpAddr) -> bool {
        self.groups.iter().any(|prefix| prefix.contains(&group))
    }

    /// That of the BM-SC.
    pub fn realm<'a>(&'a self, general: &'a DiameterConfig) -> &'a Identity {
        self.realm.as_ref().unwrap_or(&general.origin_realm)
    }

    pub(crate) fn check(
        &self,
        config: &Config,
        apn: &ApnConfig,
        table: &str,
    ) -> Result<(), Invalid> {
        let key = |name: &str| format!("{table}.{name}");
        require!(config.diameter.is_some(), table, "there is no [diameter] with the BM-SC");
        check_groups(&self.groups, table)?;
        for (name, addresses) in [("address", &self.address), ("senders", &self.senders)] {
            for (index, &address) in addresses.iter().enumerate() {
                let key = key(&format!("{name}[{index}]"));
                require!(is_host(address), key, "{address} is not the address of a host");
            }
        }
        let ipv4 = self.address.iter().filter(|address| address.is_ipv4()).count();
        require!(
            ipv4 <= 1 && self.address.len() - ipv4 <= 1,
            key("address"),
            "list at most one of each IP version"
        );
        require!(self.senders.len() <= MAX_SOURCES, key("senders"), "list at most {MAX_SOURCES}");
        check_upstream(apn, table)
    }
}

impl ApnConfig {
    /// Whether it has groups whose packets the gateway copies.
    pub fn has_groups(&self) -> bool {
        self.multicast.is_some() || self.mbms.is_some()
    }
}
