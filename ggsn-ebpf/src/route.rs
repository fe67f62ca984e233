//! The next hop: as it is remembered, or else as the kernel says.

use ggsn_common::{ids::Domain, ip::IpPacket, outcome::Outcome, ranges::Class};

use crate::{
    fib,
    frame::Frame,
    hook::Hook,
    hops::{self, NextHop},
    maps::Maps,
    outer::Headers,
};

/// The packet as it is to leave, if it is one that XDP can route.
#[inline(always)]
pub fn one_hop_on(ip: IpPacket) -> Result<IpPacket, Outcome> {
    if ip.has_options() {
        return Err(Outcome::IpOptions);
    }
    if ip.ttl <= 1 {
        return Err(Outcome::TtlExpired);
    }
    Ok(IpPacket { ttl: ip.ttl - 1, ..ip })
}

/// The next hop of the user's packet at `start`, or of its domain's tunnel, as if it had come in on
/// the device `ifindex`.
#[inline(always)]
pub fn of_packet(
    frame: &Frame,
    start: usize,
    ip: &IpPacket,
    (ifindex, domain): (u32, Domain),
) -> Result<NextHop, Outcome> {
    let destination = || ip.addresses(frame, start).ok().map(|[_, destination]| destination);
    let class =
        Class::of(&Maps, (ifindex, ip.tos), (ip.family, [ip.source, ip.destination]), destination);
    match class.and_then(|class| hops::recall(class, ip.len)) {
        Some(next) => Ok(next),
        None => fib::of_packet(frame, class, start, (ifindex, domain)),
    }
}

/// The next hop on Gn of a G-PDU, as the daemon's socket would route it.
#[inline(always)]
pub fn of_peer(frame: &Frame<impl Hook>, headers: &Headers) -> Result<NextHop, Outcome> {
    let class = Class::of_peer(headers.peer, headers.port, headers.tos);
    match hops::recall(class, headers.len) {
        Some(next) => Ok(next),
        None => fib::of_peer(frame, class, headers),
    }
}
