//! Which uplink packets the kernel routes alike, so that its answer for one serves for the others.
//!
//! The daemon cuts the address space wherever any route or rule has an edge. It says nothing of
//! where a range leads: that is always the kernel's word. It writes the other of two banks, and
//! then the edition.

use crate::{
    ids::{Address, Family},
    layout::Tables,
    word::{Word64, plain_sum},
};

/// In one row.
pub const MAX_RANGES: usize = 64;
/// Two banks, two IP versions, and destinations and sources.
pub const ROWS: u32 = 8;

/// What the route of a packet in a range depends on, besides its APN, its DSCP and the range of its
/// other address. In the order of rising cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Depends {
    OnNothing = 0,
    OnAddress = 1,
    /// Such as a route with several next hops. The kernel is asked for each packet.
    OnFlow = 2,
}

/// An address in the form of [`crate::ip::IpPacket::source`], as the ranges count it: of IPv6 its /61.
#[inline(always)]
pub const fn point(family: Family, address: u64) -> u64 {
    if matches!(family, Family::V4) { address } else { address >> 3 }
}

/// The first point of each range, rising from 0, with its [`Depends`] in two bits below.
#[repr(C)]
pub struct Ranges([Word64; MAX_RANGES]);

impl Ranges {
    #[inline(always)]
    pub const fn row(edition: Edition, family: Family, of_sources: bool) -> u32 {
        (edition.0 as u32 & 1) << 2 | (family as u32) << 1 | of_sources as u32
    }

    /// The number of the range, and its [`Depends`]. It has no branch, since none could be predicted.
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

    /// There is at least one, and the first starts at 0.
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

/// Says which ranges are in force. Bit 0 is their bank, and the two above say for each IP version
/// whether sources matter. The others up to 16 count, so that old answers are not taken for new.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Edition(pub u64);

impl Edition {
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

/// Packets of one class have one route.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Class(pub [u64; 3]);

impl Class {
    /// Of an uplink packet that counts as coming in on `ifindex`. `ends` are its source and its
    /// destination in the form of [`crate::ip::IpPacket::source`]. It is not to be trusted without a lease.
    #[inline(always)]
    pub fn of(
        tables: &impl Tables,
        (ifindex, tos): (u32, u8),
        (family, ends): (Family, [u64; 2]),
        destination: impl FnOnce() -> Option<Address>,
    ) -> Option<Self> {
        let edition = Edition(tables.board()?.edition.get());
        if edition == Edition::NONE {
            return None;
        }
        let mut last =
            u64::from(ifindex) << 32 | edition.0 << 16 | u64::from(tos >> 2) << 8 | family as u64;
        if edition.0 & 2 << family as u64 != 0 {
            let (range, depends) =
                tables.ranges(Ranges::row(edition, family, true))?.find(point(family, ends[0]));
            if depends != Depends::OnNothing as u64 {
                return None;
            }
            last |= range << 2;
        }
        let (range, depends) =
            tables.ranges(Ranges::row(edition, family, false))?.find(point(family, ends[1]));
        if depends == Depends::OnNothing as u64 {
            Some(Self([range, 0, last]))
        } else if depends == Depends::OnAddress as u64 {
            destination().map(|Address([first, second])| Self([first, second, last | 2]))
        } else {
            None
        }
    }

    /// Of the datagrams for a peer, from and to these ports. No uplink has such a class, since no
    /// edition is 0.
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

    /// Whether it is of the uplink.
    #[inline(always)]
    pub const fn needs_lease(self) -> bool {
        self.0[2] >> 16 & 0xffff != 0
    }
}
