//! Cuts the source addresses of one IP version at the edges of prefixes.

use std::{cmp::Reverse, collections::BTreeMap};

use ggsn_common::ranges::{Depends, MAX_RANGES, point};
use ggsn_config::unit;
use ipnet::IpNet;

/// Greater than every point.
const END: u64 = 1 << 61;

/// For each edge, the change in the number of open prefixes that depend on the address, and in the
/// number that depend on the flow.
#[derive(Default, PartialEq, Eq)]
pub struct Partition(BTreeMap<u64, [i32; 2]>);

impl Partition {
    pub fn add(&mut self, prefix: IpNet, depends: Depends) {
        if prefix.prefix_len() == 0 && depends == Depends::OnNothing {
            return;
        }
        let is_within_a_point = prefix.addr().is_ipv6() && prefix.prefix_len() > 61;
        let depends = if is_within_a_point { depends.max(Depends::OnAddress) } else { depends };
        let [first, last] = [prefix.network(), prefix.broadcast()]
            .map(unit)
            .map(|(family, address)| point(family, address));
        for (edge, step) in [(first, 1), (last + 1, -1)] {
            let [by_address, by_flow] = self.0.entry(edge).or_default();
            *by_address += step * i32::from(depends == Depends::OnAddress);
            *by_flow += step * i32::from(depends == Depends::OnFlow);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The start of each range. If there are too many, the narrowest become `OnAddress`, and are
    /// merged.
    pub fn ranges(&self) -> Vec<(u64, Depends)> {
        let (mut ranges, mut open) = (vec![(0, Depends::OnNothing)], [0, 0]);
        for (&edge, steps) in self.0.range(..END) {
            open = [open[0] + steps[0], open[1] + steps[1]];
            ranges.pop_if(|(start, _)| *start == edge);
            ranges.push(match open {
                [0, 0] => (edge, Depends::OnNothing),
                [_, 0] => (edge, Depends::OnAddress),
                _ => (edge, Depends::OnFlow),
            });
        }
        let width = |n: usize| ranges.get(n + 1).map_or(END, |next| next.0) - ranges[n].0;
        let mut plain: Vec<_> =
            (0..ranges.len()).filter(|&n| ranges[n].1 == Depends::OnNothing).collect();
        plain.sort_by_key(|&n| Reverse(width(n)));
        // Only half of the ranges may be plain, since another kind of range may come before each,
        // and after the last.
        plain.into_iter().skip(MAX_RANGES / 2 - 1).for_each(|n| ranges[n].1 = Depends::OnAddress);
        ranges.dedup_by(|(_, later), (_, earlier)| {
            let are_one = *later != Depends::OnNothing && *earlier != Depends::OnNothing;
            if are_one {
                *earlier = Depends::max(*earlier, *later);
            }
            are_one
        });
        ranges
    }
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

    use ggsn_common::{
        layout::Geometry,
        ranges::{Generation, Ranges, RouteClass},
    };
    use ggsn_config::Config;
    use proptest::{collection::vec, prelude::*};

    use super::*;
    use crate::tables::{ContextTables, Plan};

    /// Only a few bits vary, so that prefixes nest and touch. Some of the bits lie above /61, and
    /// some below.
    fn address(is_ipv6: bool, bits: u16) -> IpAddr {
        let spread = |places: [u32; 4]| {
            (0..4).map(|n| u128::from(bits >> (3 * n) & 7) << places[n as usize]).sum::<u128>()
        };
        match is_ipv6 {
            false => Ipv4Addr::from_bits(spread([0, 8, 20, 29]) as u32).into(),
            true => Ipv6Addr::from_bits(spread([0, 65, 100, 124])).into(),
        }
    }

    proptest! {
        #![proptest_config(ggsn_tests::seeded())]

        #[test]
        fn addresses_of_one_class_lie_in_the_same_prefixes(
            is_ipv6: bool,
            prefixes in vec((any::<u16>(), 0..=128u8, 0..40u8), 0..90),
            probes in vec(any::<u16>(), 300),
        ) {
            let prefixes: Vec<_> = prefixes.into_iter().map(|(bits, len, kind)| {
                let prefix = IpNet::new(address(is_ipv6, bits), if is_ipv6 { len } else { len / 4 }).unwrap();
                (prefix, [Depends::OnFlow, Depends::OnAddress].get(usize::from(kind)).copied().unwrap_or(Depends::OnNothing))
            }).collect();
            let mut partition = Partition::default();
            prefixes.iter().for_each(|&(prefix, depends)| partition.add(prefix, depends));
            prop_assert!(partition.ranges().len() < MAX_RANGES);

            let tables = ContextTables::in_memory(Plan::new(&Config::example(""), Geometry::new(1))).unwrap();
            let (generation, family) = (Generation::new(0, true, [true; 2]), unit(address(is_ipv6, 0)).0);
            tables.ranges(Ranges::row(generation, family, true)).write(&partition.ranges());
            tables.globals().edition.set(generation.0);
            let mut seen = std::collections::HashMap::new();
            for probe in probes.into_iter().map(|bits| address(is_ipv6, bits)) {
                let class = RouteClass::of(&tables.view(), (7, 0), (family, [unit(probe).1, 0]), || None);
                let within: Vec<_> = prefixes.iter().filter(|(prefix, _)| prefix.contains(&probe)).collect();
                let depends = within.iter().map(|(_, depends)| *depends).max();
                prop_assert!(class.is_some() || prefixes.len() > 8 || prefixes.iter().any(|(prefix, depends)| *depends != Depends::OnNothing || prefix.prefix_len() > 61));
                prop_assert!(class.is_none() || depends <= Some(Depends::OnNothing));
                if let Some(others) = class.and_then(|class| seen.insert(class, within.clone())) {
                    prop_assert_eq!(others, within);
                }
            }
        }
    }
}
