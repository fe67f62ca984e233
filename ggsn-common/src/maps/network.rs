//! The networks behind mobile routers, and the single IPv6 addresses of mobiles. A trie leads from
//! each to its mobile's own address, which stays the same while contexts come and go.

use crate::ids::{Address, Domain, Family};

/// A key of the LPM trie. The kernel wants the prefix length, in bits, before the data.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct NetworkKey {
    bits: u32,
    /// The domain, and in the lowest bit the IP version.
    pub space: u32,
    pub address: Address,
}

/// A key without its prefix length.
pub type NetworkData = [u8; 20];

impl NetworkKey {
    /// The key for looking up `address`.
    #[inline(always)]
    pub const fn host(domain: Domain, family: Family, address: Address) -> Self {
        Self { bits: u32::BITS + 128, space: domain.0 << 1 | family as u32, address }
    }

    /// The length and the data of the key for the network of `len` bits that starts here.
    pub fn prefix(self, len: u8) -> (u32, NetworkData) {
        crate::prefix_lists::trie_key(self.space, self.address, len)
    }
}
