//! The multicast groups whose packets the kernel copies, and who gets a copy.
//!
//! A group has a list of receivers. Each is a member's context, or an SGSN's tunnel of an MBMS bearer. A receiver
//! keeps its position in the list while others come and go, so a packet never reaches it twice or misses it.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::{
    ids::{Address, Domain, Dscp, Family, Slot, Teid},
    layout::Meter,
    outcome::Outcome,
    police::police,
    word::{Word32, Word64},
};

/// The most copies that the kernel makes of one packet. It makes them all at once, so more would overflow the
/// queue of a NIC. A larger group is left to the slow path.
pub const MAX_RECEIVERS: u32 = 1024;
/// The most sources in a filter of the kernel's. A group with a longer filter is left to the slow path.
pub const MAX_SOURCES: usize = 4;
/// The rows of the array of MBMS sessions. Each run hands that array to the next.
pub const STREAM_ROWS: u32 = 2048;

#[repr(C)]
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes)]
pub struct GroupAddress {
    pub group: Address,
    pub domain: u32,
    pub family: u32,
}

impl GroupAddress {
    #[inline(always)]
    pub const fn new(domain: Domain, family: Family, group: Address) -> Self {
        Self { group, domain: domain.0, family: family as u32 }
    }
}

/// An interface that streams come in by.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes)]
pub struct Upstream {
    pub domain: u32,
    /// Not 0 if the gateway joins its groups here. Otherwise only streams in unicast are taken.
    pub has_joins: u32,
}

/// The addresses that a packet may come from, or may not.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes)]
pub struct Sources {
    addresses: [Address; MAX_SOURCES],
    /// Not 0 if all but the `addresses` are wanted. The unused places repeat a used one.
    excludes: u64,
}

impl Sources {
    /// `None` if there are too many.
    #[cfg(not(target_arch = "bpf"))]
    pub fn new(
        excludes: bool,
        mut listed: impl Iterator<Item = core::net::IpAddr>,
    ) -> Option<Self> {
        // No packet from the unspecified address gets as far as a filter.
        let mut last = Address::default();
        let addresses = core::array::from_fn(|_| {
            last = listed.next().map_or(last, Address::from);
            last
        });
        listed.next().is_none().then_some(Self { addresses, excludes: excludes.into() })
    }

    #[inline(always)]
    pub fn wants(&self, Address([high, low]): Address) -> bool {
        let is_it =
            |n: usize| (self.addresses[n].0[0] ^ high) | (self.addresses[n].0[1] ^ low) == 0;
        (is_it(0) | is_it(1) | is_it(2) | is_it(3)) == (self.excludes == 0)
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes)]
pub struct GroupEntry {
    /// Names the list of its receivers. It is not used again for another group.
    pub list: u32,
    /// The positions in the list are below this.
    pub len: u32,
    /// Not 0 if any receiver is a member.
    pub has_members: u32,
    /// A [`Delivery`], which says whether the rest is used.
    pub delivery: u32,
    /// The MBMS session's [`StreamRow`], and its APN.
    pub row: u32,
    pub apn: u32,
    /// In unicast, the gateway's addresses that the stream comes to, by IP version.
    pub local: [Address; 2],
    /// The sources of a stream: in unicast those of the outer header.
    pub sources: Sources,
}

/// How the BM-SC sends a group's stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    None = 0,
    Multicast = 1,
    Unicast = 2,
}

/// The key of a receiver.
#[inline(always)]
pub const fn position(list: u32, position: u32) -> u64 {
    (list as u64) << 32 | position as u64
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes)]
pub struct Receiver {
    pub target: Target,
    /// For a member.
    pub sources: Sources,
    /// Its own key. An element of a hash map may be used again while it is read, which this shows.
    pub key: u64,
}

/// Where a copy goes.
///
/// If the kernel cannot send a copy, it hands that to the slow path through the APN's TUN device, with this in
/// front. No packet from a network can be mistaken for such a copy, since none has IP version 0.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
pub struct Target {
    zero: u32,
    /// 0 for a member, or else 1 more than the IP version of `peer`.
    kind: u16,
    /// 1 more than the DSCP for the outer header, or 0 for that of the packet.
    dscp: u16,
    slot: u32,
    teid: u32,
    pub peer: Address,
}

impl Target {
    pub const LEN: usize = size_of::<Self>();

    pub fn member(Slot(slot): Slot) -> Self {
        Self { slot, ..Self::default() }
    }

    #[cfg(not(target_arch = "bpf"))]
    pub fn tunnel((peer, Teid(teid)): (core::net::IpAddr, Teid), dscp: Option<Dscp>) -> Self {
        let (kind, dscp) = (Family::of(peer) as u16 + 1, dscp.map_or(0, |dscp| dscp.0 + 1).into());
        Self { kind, dscp, teid, peer: peer.into(), ..Self::default() }
    }

    /// Splits a copy that the kernel has handed over. `None` for an IP packet.
    pub fn of_copy(octets: &[u8]) -> Option<(Self, &[u8])> {
        Self::read_from_prefix(octets).ok().filter(|(target, _)| target.zero == 0)
    }

    /// `None` for a tunnel.
    #[inline(always)]
    pub fn slot(&self) -> Option<Slot> {
        (self.kind == 0).then_some(Slot(self.slot))
    }

    #[inline(always)]
    pub fn family(&self) -> Family {
        if self.kind == Family::V6 as u16 + 1 { Family::V6 } else { Family::V4 }
    }

    #[inline(always)]
    pub fn teid(&self) -> Teid {
        Teid(self.teid)
    }

    /// The outer TOS for a packet with `inner`. The ECN field is always copied (RFC 6040 4.1).
    #[inline(always)]
    pub fn outer_tos(&self, inner: u8) -> u8 {
        let dscp = self.dscp.checked_sub(1).map(|dscp| Dscp(dscp as u8));
        dscp.map_or(inner, |Dscp(dscp)| dscp << 2 | inner & 0b11)
    }
}

/// A row of the array of MBMS sessions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamRow(pub u32);

/// The policer and the counts of an MBMS session. A packet is counted once, however many SGSNs get it.
#[repr(C, align(64))]
#[derive(Default)]
pub struct StreamEntry {
    /// The session's charging ID, by which a later run knows that the counts are its own.
    pub owner: Word64,
    pub meter: Meter,
    pub bucket: Word64,
    pub rate: Word32,
}

impl StreamEntry {
    #[inline(always)]
    pub fn police(&self, now: impl FnOnce() -> u64, octets: u16) -> Result<(), Outcome> {
        police(&self.rate, &self.bucket, now, octets)
    }
}

#[cfg(test)]
mod tests {
    use core::net::IpAddr;

    use super::*;

    #[test]
    fn a_filter_wants_what_it_lists_or_all_else() {
        let address = |n| IpAddr::from([192, 0, 2, n]);
        for (excludes, count) in
            [false, true].into_iter().flat_map(|mode| (0..=4).map(move |n| (mode, n)))
        {
            let sources = Sources::new(excludes, (0..count).map(address)).unwrap();
            for n in 0..6 {
                assert_eq!(sources.wants(address(n).into()), (n < count) != excludes);
            }
        }
        assert!(Sources::new(false, (0..5).map(address)).is_none());
    }

    #[test]
    fn only_a_copy_has_a_target_in_front() {
        let target = Target::tunnel((IpAddr::from([1; 16]), Teid(7)), Some(Dscp(46)));
        let mut octets = [0x45; Target::LEN + 20];
        assert!(Target::of_copy(&octets).is_none());
        octets[..Target::LEN].copy_from_slice(target.as_bytes());
        let (found, packet) = Target::of_copy(&octets).unwrap();
        assert_eq!((found.slot(), found.family(), found.teid()), (None, Family::V6, Teid(7)));
        assert_eq!((found.outer_tos(0x21), packet.len()), (0xb9, 20));
    }
}
