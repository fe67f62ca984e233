//! Finds the sessions that a server names by User-Name, MSISDN or address alone.
//!
//! That is rare, so there is no index: each bearer has eight octets of digests, and all are searched,
//! in about a millisecond for a million.

use std::{
    hash::{BuildHasher, Hash},
    net::{Ipv4Addr, Ipv6Addr},
};

use foldhash::fast::FixedState;
use ggsn_common::ids::Slot;
use ggsn_wire::identity::Msisdn;

use crate::aaa::{SessionAttributes, Target};

/// By slot, 16 bits for each of the four. A slot that is free keeps those of its last bearer.
#[derive(Default)]
pub struct Aliases(Vec<u64>);

/// The digests of what is given, and a mask of their bits.
fn digests(
    name: Option<&[u8]>,
    msisdn: Option<Msisdn>,
    ipv4: Option<Ipv4Addr>,
    ipv6: Option<Ipv6Addr>,
) -> (u64, u64) {
    fn digest(value: Option<impl Hash>) -> Option<u64> {
        Some(FixedState::default().hash_one(value?) >> 48)
    }
    let all = [
        digest(name),
        digest(msisdn),
        digest(ipv4),
        digest(ipv6.map(|address| address.to_bits() >> 64)),
    ];
    all.into_iter().fold((0, 0), |(bits, mask), one| {
        (bits << 16 | one.unwrap_or(0), mask << 16 | one.map_or(0, |_| 0xffff))
    })
}

impl Aliases {
    pub fn set(&mut self, Slot(slot): Slot, attrs: &SessionAttributes) {
        self.0.resize(self.0.len().max(slot as usize + 1), 0);
        self.0[slot as usize] =
            digests(Some(&attrs.user_name), attrs.msisdn, attrs.ipv4, attrs.ipv6).0;
    }

    /// Those of all bearers that match, and of a few others.
    pub fn candidates(&self, target: &Target) -> impl Iterator<Item = Slot> {
        let msisdn = target.msisdn.as_ref().and_then(|digits| digits.parse().ok());
        let (bits, mask) = digests(
            target.user_name.as_deref(),
            msisdn,
            target.ipv4,
            target.ipv6.map(|prefix| prefix.addr()),
        );
        (0..)
            .zip(&self.0)
            .filter(move |&(_, one)| mask != 0 && one & mask == bits)
            .map(|(slot, _)| Slot(slot))
    }
}
