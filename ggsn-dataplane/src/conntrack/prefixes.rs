//! A set of prefixes that may lie inside each other.

use std::{collections::BTreeSet, net::IpAddr};

use ipnet::IpNet;

#[derive(Default)]
pub struct PrefixSet {
    prefixes: BTreeSet<IpNet>,
    /// Every length that a prefix has had. There are few, and a look-up tries each.
    lengths: BTreeSet<u8>,
}

impl PrefixSet {
    pub fn insert(&mut self, prefix: IpNet) {
        self.lengths.insert(prefix.prefix_len());
        self.prefixes.insert(prefix.trunc());
    }

    pub fn remove(&mut self, prefix: IpNet) {
        self.prefixes.remove(&prefix.trunc());
    }

    pub fn is_empty(&self) -> bool {
        self.prefixes.is_empty()
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        let mut around = self.lengths.iter().filter_map(|&length| IpNet::new(address, length).ok());
        around.any(|prefix| self.prefixes.contains(&prefix.trunc()))
    }

    pub fn overlaps(&self, prefix: IpNet) -> bool {
        let next = self.prefixes.range(prefix.trunc()..).next();
        next.is_some_and(|next| prefix.contains(next)) || self.contains(prefix.network())
    }
}

impl FromIterator<IpNet> for PrefixSet {
    fn from_iter<I: IntoIterator<Item = IpNet>>(prefixes: I) -> Self {
        let prefixes: BTreeSet<_> = prefixes.into_iter().map(|prefix| prefix.trunc()).collect();
        Self { lengths: prefixes.iter().map(IpNet::prefix_len).collect(), prefixes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_prefixes_around_and_inside() {
        let prefix = |text: &str| text.parse::<IpNet>().unwrap();
        let set: PrefixSet = ["10.1.0.0/24", "10.1.0.7/32", "10.2.0.9/32", "2001:db8:1::/64"]
            .into_iter()
            .map(prefix)
            .collect();
        for inside in ["10.1.0.200/32", "10.2.0.0/16", "10.0.0.0/8", "2001:db8:1::5/128"] {
            assert!(set.overlaps(prefix(inside)), "{inside}");
        }
        for outside in ["10.1.1.0/24", "10.2.0.8/32", "10.3.0.0/16", "2001:db8:2::/48"] {
            assert!(!set.overlaps(prefix(outside)), "{outside}");
        }
    }
}
