//! Counts a context's traffic by destination: the accuracy levels of TS 29.061 11.4.
//!
//! The first packet of a flow creates its counter. If there is no room for one, the packet still
//! counts toward the context's totals.

use zerocopy::{FromBytes, IntoBytes};

use crate::{
    ids::{Address, Family, Slot},
    layout::{Meter, Tables},
    prefix_lists::{List, PrefixKey},
};

/// How finely an APN's traffic is counted. The upper half is the level, and the lower two octets
/// are the prefix lengths of the subnets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Accuracy(pub u32);

impl Accuracy {
    pub const TOTAL: Self = Self(0);
    pub const CLASS: Self = Self(1 << 16);

    /// Counts by subnet. With full-length prefixes, this counts by pair of addresses.
    pub const fn subnets(ipv4: u8, ipv6: u8) -> Self {
        Self(2 << 16 | (ipv6 as u32) << 8 | ipv4 as u32)
    }

    #[inline(always)]
    pub const fn subnet_length(self, family: Family) -> u8 {
        match family {
            Family::V4 => self.0 as u8,
            Family::V6 => (self.0 >> 8) as u8,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Uplink = 0,
    Downlink = 1,
}

/// One meter for each [`Direction`].
pub type Counter = [Meter; 2];

/// The key of a flow counter.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, FromBytes, IntoBytes)]
pub struct FlowCounterKey {
    pub slot: u32,
    /// The number of a class, or the IP version of the addresses.
    pub tag: u32,
    /// The mobile's address and the remote one, each as in [`Address`]. Both are zero for a class.
    pub ends: [[u64; 2]; 2],
}

/// The key of the `n`th item in the list of a context's counters. The daemon finds the counters by
/// that list.
#[inline(always)]
pub const fn list_key(slot: Slot, n: u32) -> u64 {
    (slot.0 as u64) << 32 | n as u64
}

#[inline(always)]
fn masked(address: Address, len: u8) -> [u64; 2] {
    let mask = |len: u8| if len >= 64 { u64::MAX } else { !(u64::MAX >> len) }.to_be();
    [address.0[0] & mask(len), address.0[1] & mask(len.saturating_sub(64))]
}

/// The key of the counter for a packet of the context in `slot`, or `None` if only the totals count
/// it.
#[inline(always)]
pub fn key(
    tables: &impl Tables,
    (slot, direction): (Slot, Direction),
    family: Family,
    [source, destination]: [Address; 2],
) -> Option<FlowCounterKey> {
    let apn = tables.downlink(slot)?.identity.apn();
    let (local, remote) =
        if direction == Direction::Uplink { (source, destination) } else { (destination, source) };
    match tables.apn(apn)?.rules().accuracy {
        Accuracy::TOTAL => None,
        Accuracy::CLASS => {
            let tag = tables.prefix(&PrefixKey::host(List::classes(apn, family), remote))?;
            Some(FlowCounterKey { slot: slot.0, tag, ends: [[0; 2]; 2] })
        }
        subnets => {
            let len = subnets.subnet_length(family);
            Some(FlowCounterKey {
                slot: slot.0,
                tag: family as u32,
                ends: [masked(local, len), masked(remote, len)],
            })
        }
    }
}

/// Another name of [`Direction`], which stays for those who use it.
pub use self::Direction as Way;

/// Another name of [`FlowCounterKey`], which stays for those who use it.
pub type TallyKey = FlowCounterKey;

/// Another name of [`list_key`], which stays for those who use it.
pub use self::list_key as place;
