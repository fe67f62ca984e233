//! An APN's IP multicast (TS 29.061 11.7).

use std::{net::IpAddr, time::Duration};

use ipnet::IpNet;
use serde::Deserialize;

use crate::{
    ApnConfig,
    parse::{
        error::Invalid,
        values::{after, groups_or_prefixes, seconds},
    },
    validate::require,
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct MulticastConfig {
    #[serde(deserialize_with = "groups_or_prefixes")]
    pub groups: Vec<IpNet>,
    #[serde(default = "default_max_groups")]
    pub max_groups: u16,
    #[serde(default = "after::<125>", deserialize_with = "seconds")]
    pub query_interval: Duration,
}

fn default_max_groups() -> u16 {
    16
}

impl MulticastConfig {
    pub fn allows(&self, group: IpAddr) -> bool {
        self.groups.iter().any(|prefix| prefix.contains(&group))
    }

    /// How long a mobile may take to answer a query.
    pub fn response_interval(&self) -> Duration {
        (self.query_interval / 2).min(Duration::from_secs(10))
    }

    /// RFC 3376 8.4: a membership outlasts one query that is lost.
    pub fn membership_interval(&self) -> Duration {
        2 * self.query_interval + self.response_interval()
    }

    pub(crate) fn check(&self, apn: &ApnConfig, table: &str) -> Result<(), Invalid> {
        let key = |name: &str| format!("{table}.{name}");
        check_groups(&self.groups, table)?;
        require!((1..=256).contains(&self.max_groups), key("max-groups"), "must be 1 to 256");
        require!(
            (1..=31_744).contains(&self.query_interval.as_secs()),
            key("query-interval"),
            "must be 1 to 31744"
        );
        check_upstream(apn, table)
    }
}

pub(super) fn check_groups(groups: &[IpNet], table: &str) -> Result<(), Invalid> {
    let key = |name: &str| format!("{table}.{name}");
    require!((1..=256).contains(&groups.len()), key("groups"), "list 1 to 256");
    for (index, prefix) in groups.iter().enumerate() {
        require!(
            prefix.network().is_multicast() && prefix.broadcast().is_multicast(),
            key(&format!("groups[{index}]")),
            "{prefix} is not within 224.0.0.0/4 or ff00::/8"
        );
    }
    Ok(())
}

pub(super) fn check_upstream(apn: &ApnConfig, table: &str) -> Result<(), Invalid> {
    require!(
        apn.domain.as_ref().is_none_or(|domain| domain.tunnel().is_none()),
        table,
        "no group can be joined through the domain's tunnel; give the domain an interface"
    );
    Ok(())
}
