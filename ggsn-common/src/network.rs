//! The networks behind mobile routers. A trie leads from each to its mobile's own address, which
//! stays the same while contexts come and go.

use crate::ids::Family;

/// A key of the trie, as the kernel wants it: the length in bits of what follows comes first.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct NetworkKey {
    pub bits: u32,
    pub data: NetworkData,
}

/// The IP version in four octets, then an address in the form of [`crate::ip::IpPacket::source`].
pub type NetworkData = [u32; 3];

impl NetworkKey {
    /// For looking `address` up.
    #[inline(always)]
    pub const fn host(family: Family, address: u64) -> Self {
        let data = [family as u32, ((address >> 32) as u32).to_be(), (address as u32).to_be()];
        Self { bits: 96, data }
    }

    /// For the network of `len` bits that starts at `address`.
    pub const fn prefix(family: Family, address: u64, len: u8) -> Self {
        let before = if matches!(family, Family::V4) { 64 } else { 32 };
        Self { bits: before + len as u32, ..Self::host(family, address) }
    }
}
