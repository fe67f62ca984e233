//! The filters that an AAA server may put a session behind, by Filter-Id.

use ipnet::IpNet;
use serde::Deserialize;

use crate::{
    parse::{error::Invalid, values::hosts_or_prefixes},
    validate::require,
};

/// The limit on a filter's prefixes. Each allowed prefix makes a copy of the session's other packet
/// filters.
const MAX_PREFIXES: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
pub struct FilterConfig {
    /// If there are any, no other destination is allowed. The longest prefix of both lists decides.
    #[serde(deserialize_with = "hosts_or_prefixes")]
    pub allow_destinations: Vec<IpNet>,
    #[serde(deserialize_with = "hosts_or_prefixes")]
    pub deny_destinations: Vec<IpNet>,
}

/// What happens to an activation whose Filter-Id names no filter of the APN.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum UnknownFilter {
    Refuse,
    Ignore,
}

impl FilterConfig {
    /// Each prefix with whether it is allowed, the longest first.
    pub fn entries(&self) -> Vec<(IpNet, bool)> {
        let allowed = self.allow_destinations.iter().map(|&prefix| (prefix, true));
        let mut all: Vec<_> =
            allowed.chain(self.deny_destinations.iter().map(|&prefix| (prefix, false))).collect();
        all.sort_by_key(|(prefix, _)| std::cmp::Reverse(prefix.prefix_len()));
        all
    }

    pub(crate) fn check(&self, key: &str) -> Result<(), Invalid> {
        require!(
            self.entries().len() <= MAX_PREFIXES,
            key,
            "at most {MAX_PREFIXES} prefixes in both lists together"
        );
        let both = self
            .deny_destinations
            .iter()
            .position(|prefix| self.allow_destinations.contains(prefix));
        require!(
            both.is_none(),
            format!("{key}.deny-destinations[{}]", both.unwrap_or(0)),
            "in allow-destinations too"
        );
        Ok(())
    }
}
