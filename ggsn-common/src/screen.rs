//! The lists of prefixes: the peers, and each APN's destinations and classes. All lie in one trie.

use crate::ids::{Address, ApnId, Family};

/// What a list says of a prefix.
#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listed {
    Allowed = 0,
    Denied = 1,
    /// A destination that is one of the peers.
    Backbone = 2,
}

impl Listed {
    #[inline(always)]
    pub const fn from_word(word: u32) -> Self {
        match word {
            0 => Self::Allowed,
            2 => Self::Backbone,
            _ => Self::Denied,
        }
    }
}

/// One list, for one IP version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct List(u32);

impl List {
    #[inline(always)]
    pub const fn peers(family: Family) -> Self {
        Self(1 << 17 | family as u32)
    }

    #[inline(always)]
    pub const fn destinations(apn: ApnId, family: Family) -> Self {
        Self((apn.0 as u32) << 1 | family as u32)
    }

    /// The APN's classes of destinations, for charging.
    #[inline(always)]
    pub const fn classes(apn: ApnId, family: Family) -> Self {
        Self(1 << 18 | Self::destinations(apn, family).0)
    }

    pub const fn family(self) -> Family {
        if self.0 & 1 == Family::V4 as u32 { Family::V4 } else { Family::V6 }
    }
}

/// A key of the trie, as the kernel wants it: the length in bits of what follows comes first.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct PrefixKey {
    bits: u32,
    pub list: List,
    pub address: Address,
}

impl PrefixKey {
    /// For looking `address` up.
    #[inline(always)]
    pub const fn host(list: List, address: Address) -> Self {
        Self { bits: u32::BITS + 128, list, address }
    }

    /// The length and the data of the key for a prefix of `len` bits.
    pub fn prefix(list: List, address: Address, len: u8) -> (u32, [u8; 20]) {
        trie_key(list.0, address, len)
    }
}

/// For a trie whose keys are a word and an address.
pub(crate) fn trie_key(word: u32, address: Address, len: u8) -> (u32, [u8; 20]) {
    let mut data = [0; 20];
    data[..4].copy_from_slice(&word.to_ne_bytes());
    data[4..].copy_from_slice(&address.octets());
    (u32::BITS + u32::from(len), data)
}
