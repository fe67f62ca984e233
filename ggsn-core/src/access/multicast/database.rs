//! The membership database: the merged source filters of each group's members (RFC 4605 4.1).

use std::{
    collections::{BTreeMap, HashMap},
    net::IpAddr,
};

use ggsn_common::ids::Domain;
use ggsn_wire::membership::SourceFilter;

/// The limit on groups and their sources together. The kernel holds a join for each.
pub const MAX_CHANNELS: usize = 16_384;

/// A group on one upstream interface.
pub type GroupKey = (Domain, IpAddr);

#[derive(Default)]
struct Group {
    /// How many members are in INCLUDE mode, and how many in EXCLUDE mode.
    members: [u32; 2],
    /// For each source, how many members of each mode list it.
    sources: BTreeMap<IpAddr, [u32; 2]>,
}

impl Group {
    fn count(&mut self, filter: &SourceFilter, step: i32) {
        let mode = usize::from(filter.excludes);
        self.members[mode] =
            self.members[mode].saturating_add_signed(if filter.is_empty() { 0 } else { step });
        for &source in &filter.sources {
            let counts = self.sources.entry(source).or_default();
            counts[mode] = counts[mode].saturating_add_signed(step);
            if *counts == [0; 2] {
                self.sources.remove(&source);
            }
        }
    }

    fn channels(&self) -> usize {
        usize::from(self.members != [0; 2]) + self.sources.len()
    }

    fn merged(&self) -> SourceFilter {
        let excludes = self.members[1] > 0;
        let named =
            self.sources.iter().filter(|&(_, &counts)| !excludes || counts == [0, self.members[1]]);
        SourceFilter { excludes, sources: named.map(|(&source, _)| source).collect() }
    }
}

#[derive(Default)]
pub struct MembershipDatabase {
    groups: HashMap<GroupKey, Group>,
    channels: usize,
    pub members: usize,
}

impl MembershipDatabase {
    pub fn groups(&self) -> usize {
        self.groups.len()
    }

    pub fn has_room_for(&self, key: GroupKey, filter: &SourceFilter) -> bool {
        let is_new = |group: &Group| {
            filter.sources.iter().filter(|source| !group.sources.contains_key(source)).count()
        };
        let more = self.groups.get(&key).map_or(1 + filter.sources.len(), is_new);
        filter.is_empty() || self.channels + more <= MAX_CHANNELS
    }

    /// Changes one member's filter. Returns the merged filter, if that has changed.
    pub fn change(
        &mut self,
        key: GroupKey,
        old: &SourceFilter,
        new: &SourceFilter,
    ) -> Option<SourceFilter> {
        let group = self.groups.entry(key).or_default();
        let (before, channels) = (group.merged(), group.channels());
        group.count(new, 1);
        group.count(old, -1);
        self.channels = self.channels + group.channels() - channels;
        self.members = self.members + usize::from(old.is_empty()) - usize::from(new.is_empty());
        let after = group.merged();
        if after.is_empty() {
            self.groups.remove(&key);
        }
        (after != before).then_some(after)
    }
}

#[cfg(test)]
mod tests {
    use proptest::{
        collection::{btree_set, vec},
        prelude::*,
    };

    use super::*;

    proptest! {
        #![proptest_config(ggsn_tests::seeded())]

        #[test]
        fn upstream_gets_just_what_some_member_wants(steps in vec((0..4usize, any::<bool>(), btree_set(0..4u8, 0..3)), 0..40)) {
            let (address, key) = (|n: u8| IpAddr::from([192, 0, 2, n]), (Domain::SHARED, [239, 1, 1, 1].into()));
            let (mut database, mut members, mut upstream) = <(MembershipDatabase, [SourceFilter; 4], SourceFilter)>::default();
            let leaves = (0..4).map(|member| (member, false, Default::default()));
            for (member, excludes, sources) in steps.into_iter().chain(leaves) {
                let new = SourceFilter { excludes, sources: sources.into_iter().map(address).collect() };
                upstream = database.change(key, &members[member], &new).unwrap_or(upstream);
                members[member] = new;
                for source in (0..5).map(address) {
                    prop_assert_eq!(upstream.wants(source), members.iter().any(|member| member.wants(source)));
                }
            }
            prop_assert_eq!((database.groups(), database.channels, database.members), (0, 0, 0));
        }
    }
}
