//! Sorts the destinations into classes that the kernel routes alike.
//!
//! Two destinations are routed alike if each table has the same next hops for both, and no rule
//! tells them apart. A million routes by two upstream routers thus make two classes.

use std::{
    collections::{BTreeMap, HashMap},
    hash::BuildHasher,
};

use anyhow::{Result, ensure};
use foldhash::quality::RandomState;
use ggsn_common::{
    ids::Family,
    ranges::Depends,
    route_trie::{self, Cell},
};
use ggsn_config::unit;
use ipnet::IpNet;

use super::trie::Trie;

/// A prefix of the trie's keys. One that is longer than a key stands for the whole key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    first: u64,
    len: u8,
}

impl Span {
    pub const ALL: Self = Self { first: 0, len: 0 };

    pub fn of(prefix: IpNet) -> Self {
        let (family, address) = unit(prefix.network());
        Self { first: route_trie::key(family, address), len: prefix.prefix_len().min(64) }
    }

    fn last(self) -> u64 {
        self.first | u64::MAX.checked_shr(self.len.into()).unwrap_or(0)
    }

    fn shortened(self, len: u8) -> Self {
        Self { first: self.first & !(u64::MAX >> len), len }
    }
}

/// What the kernel knows a route by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RouteKey {
    first: u64,
    len: u8,
    table: u32,
    /// A digest of the rest, such as its metric.
    rest: u64,
}

impl RouteKey {
    pub fn new(Span { first, len }: Span, table: u32, rest: u64) -> Self {
        Self { first, len, table, rest }
    }

    pub fn span(self) -> Span {
        Span { first: self.first, len: self.len }
    }

    pub fn table(self) -> u32 {
        self.table
    }

    fn first_of(span: Span) -> Self {
        Self::new(span, 0, 0)
    }
}

/// Where a route leads: a digest, whose three lowest bits are flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target(u64);

impl Target {
    const HIDES: u64 = 4;
    /// Several routes have one key, and notifications do not tell which are left.
    pub const UNKNOWN: Self = Self(Depends::OnFlow as u64);

    /// A route `hides` the shorter ones of its table if the kernel uses it for every packet.
    pub fn new(digest: u64, depends: Depends, hides: bool) -> Self {
        Self((digest | 8) & !7 | depends as u64 | if hides { Self::HIDES } else { 0 })
    }

    pub fn depends(self) -> Depends {
        Cell(self.0 as u32).depends()
    }
}

/// The routes that a destination may take: for each table, a digest and what the choice depends on.
#[derive(Clone, Default)]
struct Candidates(Vec<(u32, u64, Depends)>);

/// The routes of one IP version.
pub struct Classes {
    family: Family,
    pub routes: BTreeMap<RouteKey, Target>,
    /// The number of each class, by its digest.
    numbers: HashMap<u64, u32, RandomState>,
}

impl Classes {
    pub fn new(family: Family, routes: BTreeMap<RouteKey, Target>) -> Self {
        Self { family, routes, numbers: HashMap::default() }
    }

    /// Adds a route to those of the prefixes around it. `is_first` says that no other route of this
    /// prefix and table has been added.
    fn add(
        &self,
        Candidates(tables): &mut Candidates,
        key: RouteKey,
        target: Target,
        is_first: bool,
    ) {
        let at = tables.partition_point(|&(table, ..)| table < key.table);
        if tables.get(at).is_none_or(|&(table, ..)| table != key.table) {
            tables.insert(at, (key.table, 0, Depends::OnNothing));
        }
        let (_, digest, depends) = &mut tables[at];
        if is_first && target.0 & Target::HIDES != 0 {
            (*digest, *depends) = (0, Depends::OnNothing);
        }
        *digest = self.numbers.hasher().hash_one((*digest, target.0));
        *depends = target.depends().max(*depends);
    }

    fn leaf(&mut self, Candidates(tables): &Candidates) -> Result<Cell> {
        let mix =
            |sum, &(table, digest, _): &_| self.numbers.hasher().hash_one((sum, table, digest));
        let (digest, next) = (tables.iter().fold(0, mix), self.numbers.len() as u32);
        let number = *self.numbers.entry(digest).or_insert(next);
        ensure!(number < Cell::MAX_CLASSES, "the routes have too many different next hops");
        let depends = tables.iter().map(|&(.., depends)| depends).max();
        Ok(Cell::leaf(number, depends.unwrap_or(Depends::OnNothing)))
    }

    /// Writes the classes of the destinations in `span`.
    pub fn write(&mut self, span: Span, trie: &mut Trie) -> Result<()> {
        let routes = std::mem::take(&mut self.routes);
        let exactly = |span| {
            routes.range(RouteKey::first_of(span)..).take_while(move |(key, _)| key.span() == span)
        };
        let around = (0..span.len).flat_map(|len| exactly(span.shortened(len)));
        let within = routes
            .range(RouteKey::first_of(span)..)
            .take_while(|(key, _)| key.first <= span.last());
        let written =
            self.write_runs(span, around.chain(within).map(|(&key, &target)| (key, target)), trie);
        self.routes = routes;
        written
    }

    /// `routes` are in order, so each prefix comes before those that lie in it.
    fn write_runs(
        &mut self,
        span: Span,
        routes: impl Iterator<Item = (RouteKey, Target)>,
        trie: &mut Trie,
    ) -> Result<()> {
        let mut runs = Runs { family: self.family, trie, next: Some(span.first), open: None };
        let (mut open, mut previous) = (vec![(Span::ALL, Candidates::default())], None);
        for (key, target) in routes {
            while let Some((ended, candidates)) = open.pop_if(|(open, _)| open.last() < key.first) {
                runs.extend(ended.last(), || self.leaf(&candidates))?;
            }
            let Some((inner, candidates)) = open.last() else { break };
            if *inner != key.span() {
                if let Some(before) = key.first.checked_sub(1) {
                    runs.extend(before, || self.leaf(candidates))?;
                }
                open.push((key.span(), candidates.clone()));
            }
            let is_first =
                previous.replace((key.span(), key.table)) != Some((key.span(), key.table));
            open.last_mut()
                .into_iter()
                .for_each(|(_, candidates)| self.add(candidates, key, target, is_first));
        }
        for (ended, candidates) in open.iter().rev() {
            runs.extend(ended.last().min(span.last()), || self.leaf(candidates))?;
        }
        runs.flush()
    }
}

/// Writes consecutive ranges of keys, and joins the neighbours that have one leaf.
struct Runs<'a, 't> {
    family: Family,
    trie: &'a mut Trie<'t>,
    /// The first key without a leaf. `None` once the greatest has one.
    next: Option<u64>,
    open: Option<([u64; 2], Cell)>,
}

impl Runs<'_, '_> {
    /// Gives the leaf to all keys up to `last` that have none yet.
    fn extend(&mut self, last: u64, leaf: impl FnOnce() -> Result<Cell>) -> Result<()> {
        let Some(first) = self.next.filter(|&first| first <= last) else { return Ok(()) };
        let leaf = leaf()?;
        self.next = last.checked_add(1);
        match &mut self.open {
            Some(([_, end], open)) if *open == leaf => *end = last,
            _ => {
                self.flush()?;
                self.open = Some(([first, last], leaf));
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let Some(([first, last], leaf)) = self.open.take() else { return Ok(()) };
        self.trie.fill(self.family, first..=last, leaf)
    }
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

    use ggsn_common::layout::Geometry;
    use ggsn_config::Config;
    use proptest::{collection::vec, prelude::*};

    use super::*;
    use crate::tables::{ContextTables, Plan};

    /// Only a few bits vary, so that prefixes nest and touch.
    fn address(family: Family, bits: u16) -> IpAddr {
        let spread = |places: [u32; 4]| {
            (0..4).map(|n| u128::from(bits >> (3 * n) & 7) << places[n as usize]).sum::<u128>()
        };
        match family {
            Family::V4 => Ipv4Addr::from_bits(spread([0, 8, 19, 29]) as u32).into(),
            Family::V6 => Ipv6Addr::from_bits(spread([64, 70, 100, 125])).into(),
        }
    }

    /// What each table may do with `probe`: its routes from the longest down to the first that hides.
    fn candidates(routes: &BTreeMap<RouteKey, Target>, probe: Span) -> [Vec<Target>; 2] {
        [0, 1].map(|table| {
            let matching = routes.iter().filter(|(key, _)| {
                key.table == table
                    && key.len <= probe.len
                    && key.first <= probe.first
                    && probe.first <= key.span().last()
            });
            let mut targets: Vec<_> = matching.map(|(_, &target)| target).collect();
            targets.split_off(
                targets.iter().rposition(|target| target.0 & Target::HIDES != 0).unwrap_or(0),
            )
        })
    }

    proptest! {
        #![proptest_config(ggsn_tests::seeded())]

        #[test]
        fn two_addresses_have_one_class_just_if_each_table_treats_them_alike(
            is_ipv6: bool,
            changes in vec((any::<u16>(), 0..=64u8, 0..2u32, 0..12u64), 0..60),
            probes in vec(any::<u16>(), 200),
        ) {
            let family = if is_ipv6 { Family::V6 } else { Family::V4 };
            let tables = ContextTables::in_memory(Plan::new(&Config::example(""), Geometry::new(1))).unwrap();
            let (mut trie, mut classes) = (Trie::new(&tables), Classes::new(family, BTreeMap::new()));
            classes.write(Span::ALL, &mut trie).unwrap();
            for (bits, len, table, kind) in changes {
                let prefix = IpNet::new(address(family, bits), if is_ipv6 { len } else { len / 2 }).unwrap();
                let mut key = RouteKey::new(Span::of(prefix), table, 0);
                let depends = [Depends::OnFlow, Depends::OnAddress].get(kind as usize).copied().unwrap_or(Depends::OnNothing);
                if kind < 9 {
                    classes.routes.insert(key, Target::new((kind % 3) << 4, depends, kind != 8));
                } else if let Some((&found, _)) = classes.routes.range(key..).next() {
                    key = found;
                    classes.routes.remove(&key);
                }
                classes.write(key.span(), &mut trie).unwrap();
            }
            let mut seen = Vec::new();
            for probe in probes.into_iter().map(|bits| address(family, bits)) {
                let leaf = route_trie::find(&tables.view(), family, unit(probe).1).unwrap();
                let targets = candidates(&classes.routes, Span::of(probe.into()));
                let depends = targets.iter().flatten().map(|target| target.depends()).max();
                prop_assert_eq!(leaf.depends(), depends.unwrap_or(Depends::OnNothing));
                prop_assert!(seen.iter().all(|(other, its)| (*other == leaf) == (*its == targets)));
                seen.push((leaf, targets));
            }
            classes.routes.clear();
            classes.write(Span::ALL, &mut trie).unwrap();
            prop_assert_eq!(trie.len(), 0);
        }
    }
}
