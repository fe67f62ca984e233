//! Groups the uplink packets that the kernel routes alike, so that one FIB look-up serves a whole
//! group.
//!
//! A packet's class has the class of its destination, from [a trie](crate::route_trie), and the range
//! of its source. The daemon cuts the sources into ranges wherever a route or a rule has an edge. It
//! does not say where a class leads: that always comes from the kernel. The ranges are
//! double-buffered: the daemon writes the inactive bank, and then the generation.

use crate::{
    ids::{Address, Family},
    layout::Tables,
    route_trie,
    word::{Word64, plain_sum},
};

/// The most ranges in one row.
pub const MAX_RANGES: usize = 64;
/// A row for each combination of two banks, two IP versions, and destination or source.
pub const ROWS: u32 = 8;

/// What the route of a packet in a range depends on, besides its APN, its DSCP and the range of its
/// other address. In the order of rising cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Depends {
    OnNothing = 0,
    OnAddress = 1,
    /// For example, a multipath route. Each flow needs its own FIB look-up.
    OnFlow = 2,
}

/// Converts an address in the form of [`crate::ip::IpPacket::source`] to the unit of the ranges,
/// which for IPv6 is a /61.
#[inline(always)]
pub const fn point(family: Family, address: u64) -> u64 {
    if matches!(family, Family::V4) { address } else { address >> 3 }
}

/// The first point of each range, in rising order from 0. The two lowest bits of each word are the
/// range's [`Depends`].
#[repr(C)]
pub struct Ranges([Word64; MAX_RANGES]);

impl Ranges {
    #[inline(always)]
    pub const fn row(generation: Generation, family: Family, of_sources: bool) -> u32 {
        (generation.0 as u32 & 1) << 2 | (family as u32) << 1 | of_sources as u32
    }

    /// The number of the range that has `point`, and its [`Depends`]. The binary search is
    /// branchless, since its branches could not be predicted.
    #[inline(always)]
    fn find(&self, point: u64) -> (u64, u64) {
        let (key, mut index) = (point << 2 | 3, 0);
        for bit in (0..MAX_RANGES.ilog2()).rev() {
            let is_beyond =
                key.wrapping_sub(self.0[(index as usize + (1 << bit)) % MAX_RANGES].get()) >> 63;
            index = plain_sum(index, (is_beyond ^ 1) << bit);
        }
        (index, self.0[index as usize % MAX_RANGES].get() & 3)
    }

    /// `ranges` is not empty, and its first range starts at 0.
    #[cfg(not(target_arch = "bpf"))]
    pub fn write(&self, ranges: &[(u64, Depends)]) {
        for (n, word) in self.0.iter().enumerate() {
            word.set(
                ranges
                    .get(n)
                    .map_or(u64::MAX >> 1, |&(start, depends)| start << 2 | depends as u64),
            );
        }
    }
}

/// Identifies the ranges in force. Bit 0 is their bank, and the next two bits say for each IP
/// version whether the source matters. Bits 3 to 15 are a counter, so that cached next hops of
/// older ranges do not match.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Generation(pub u64);

impl Generation {
    /// No ranges are in force.
    pub const NONE: Self = Self(0);

    pub const fn new(count: u64, second_bank: bool, by_source: [bool; 2]) -> Self {
        Self(
            (count % 0x1fff + 1) << 3
                | (by_source[1] as u64) << 2
                | (by_source[0] as u64) << 1
                | second_bank as u64,
        )
    }
}

/// The key of the next-hop cache: all packets of one class have the same route.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct RouteClass(pub [u64; 3]);

impl RouteClass {
    const HAS_DIGEST: u64 = 1 << 14;

    /// The class of an uplink packet that is routed as if it had come in on `ifindex`. `ends` are
    /// its source and its destination in the form of [`crate::ip::IpPacket::source`]. The class is
    /// valid only while the lease of the ranges lasts. A packet whose route depends on its flow has
    /// none.
    #[inline(always)]
    pub fn of(
        tables: &impl Tables,
        device_and_tos: (u32, u8),
        ends: (Family, [u64; 2]),
        destination: impl FnOnce() -> Option<Address>,
    ) -> Option<Self> {
        match Self::of_range(tables, device_and_tos, ends)? {
            (class, Depends::OnNothing) => Some(class),
            (class, Depends::OnAddress) => Some(class.with_destination(destination()?)),
            (_, Depends::OnFlow) => None,
        }
    }

    /// The part of a class that depends on its destination.
    #[inline(always)]
    pub const fn with_destination(self, Address([first, second]): Address) -> Self {
        Self([first, second, self.0[2] | 2])
    }

    /// The part of a class that has this digest: that of a flow, or of the next hop that the kernel
    /// has chosen for some flows.
    #[inline(always)]
    pub const fn with_digest(self, digest: u64) -> Self {
        Self([self.0[0], digest, self.0[2] | Self::HAS_DIGEST])
    }

    /// Undoes [`Self::with_digest`].
    #[inline(always)]
    pub const fn digest(self) -> Option<u64> {
        if self.0[2] & Self::HAS_DIGEST == 0 { None } else { Some(self.0[1]) }
    }

    /// As [`Self::of`], but leaves it to the caller to tell addresses and flows apart.
    #[inline(always)]
    pub fn of_range(
        tables: &impl Tables,
        (ifindex, tos): (u32, u8),
        (family, ends): (Family, [u64; 2]),
    ) -> Option<(Self, Depends)> {
        let generation = Generation(tables.globals()?.edition.get());
        if generation == Generation::NONE {
            return None;
        }
        let mut last = u64::from(ifindex) << 32
            | generation.0 << 16
            | u64::from(tos >> 2) << 8
            | family as u64;
        let leaf = route_trie::find(tables, family, ends[1])?;
        let mut depends = leaf.depends();
        if generation.0 & 2 << family as u64 != 0 {
            core::hint::cold_path();
            let (range, by_source) =
                tables.ranges(Ranges::row(generation, family, true))?.find(point(family, ends[0]));
            if by_source != Depends::OnNothing as u64 {
                depends = Depends::OnFlow;
            }
            last |= range << 2;
        }
        Some((Self([leaf.0.into(), 0, last]), depends))
    }

    /// The class of the datagrams to a peer with these source and destination ports. It differs
    /// from every uplink class, whose generation is never 0.
    #[inline(always)]
    pub const fn of_peer((family, peer): (Family, Address), [from, to]: [u16; 2], tos: u8) -> Self {
        let ports = (from as u64) << 48 | (to as u64) << 32;
        Self([peer.0[0], peer.0[1], ports | (family as u64) << 6 | (tos >> 2) as u64])
    }

    /// Undoes [`Self::of_peer`].
    #[inline(always)]
    pub const fn peer(self) -> ((Family, Address), [u16; 2], u8) {
        let Self([first, second, last]) = self;
        let family = if last >> 6 & 1 == Family::V4 as u64 { Family::V4 } else { Family::V6 };
        (
            (family, Address([first, second])),
            [(last >> 48) as u16, (last >> 32) as u16],
            (last << 2) as u8,
        )
    }

    /// Whether this is an uplink class, which is valid only while the lease lasts.
    #[inline(always)]
    pub const fn needs_lease(self) -> bool {
        self.0[2] >> 16 & 0xffff != 0
    }
}

/// Another name of [`Generation`], which stays for those who use it.
pub use self::Generation as Edition;

/// Another name of [`RouteClass`], which stays for those who use it.
pub use self::RouteClass as Class;
