//! What a context is given, as a number: an IPv4 address, or the upper half of an IPv6 address.

use std::{
    net::{IpAddr, Ipv6Addr},
    ops::RangeInclusive,
};

use ggsn_common::{ids::Family, ip::Scope};
use ipnet::{IpNet, Ipv6Net};

pub fn unit(address: IpAddr) -> (Family, u64) {
    match address {
        IpAddr::V4(address) => (Family::V4, address.to_bits().into()),
        IpAddr::V6(address) => (Family::V6, (address.to_bits() >> 64) as u64),
    }
}

/// The units of `prefix` that a mobile may have. IPv4's network and broadcast addresses are left
/// out, but for a /31 or /32, which have none.
pub fn units(prefix: IpNet) -> RangeInclusive<u64> {
    let ((family, first), (_, last)) = (unit(prefix.network()), unit(prefix.broadcast()));
    let margin = u64::from(family == Family::V4 && prefix.prefix_len() <= 30);
    first + margin..=last - margin
}

pub fn is_routable(prefix: IpNet) -> bool {
    let ends = [prefix.network(), prefix.broadcast()].map(unit);
    ends.into_iter().all(|(family, end)| Scope::of(family, end) == Scope::Routable)
}

/// Of two prefixes that overlap, one contains the other.
pub fn overlap(one: IpNet, other: IpNet) -> bool {
    one.contains(&other) || other.contains(&one)
}

/// The /64 that `address` lies in.
pub fn link_prefix(address: Ipv6Addr) -> Ipv6Net {
    Ipv6Net::new_assert(address, 64).trunc()
}

pub fn is_host(address: IpAddr) -> bool {
    !address.is_unspecified() && !address.is_multicast()
}
