//! Finds the next hop: in the cache, or else by a FIB look-up.

use core::hint::cold_path;

use ggsn_common::{ids::Slot, ip::IpPacket, layout::Tables, outcome::Outcome, ranges::RouteClass};

use super::{
    cache::{self, NextHop},
    fib,
};
use crate::{
    headers::outer::{FIRST_SOURCE_PORT, Headers},
    kernel::{frame::Frame, hook::Hook, maps::Maps},
};

/// Decrements the TTL. Fails if the packet is one that only the kernel can route.
#[inline(always)]
pub fn decrement_ttl(ip: IpPacket) -> Result<IpPacket, Outcome> {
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
    (ifindex, slot): (u32, Slot),
) -> Result<NextHop, Outcome> {
    let destination = || ip.addresses(frame, start).ok().map(|[_, destination]| destination);
    let class = RouteClass::of(
        &Maps,
        (ifindex, ip.tos),
        (ip.family, [ip.source, ip.destination]),
        destination,
    );
    match class.and_then(|class| cache::get(class, ip.len)) {
        Some(next) => Ok(next),
        None => {
            cold_path();
            fib::of_packet(frame, class, start, slot)
        }
    }
}

/// Under a multipath route, a peer's flows fall into this many groups, each with its own next hop.
const FLOW_GROUPS: u16 = 64;

/// The next hop on Gn of a G-PDU.
#[inline(always)]
pub fn of_peer(frame: &Frame<impl Hook>, headers: &Headers) -> Result<NextHop, Outcome> {
    let &Headers { family, peer, port, source_port, tos, len, .. } = headers;
    let is_by_flow = || Maps.globals().is_some_and(|globals| globals.has_multipath.get() != 0);
    let from = match source_port != port && is_by_flow() {
        true => FIRST_SOURCE_PORT | (source_port % FLOW_GROUPS),
        false => port,
    };
    let class = RouteClass::of_peer((family, peer), [from, port], tos);
    match cache::get(class, len) {
        Some(next) => Ok(next),
        None => {
            cold_path();
            fib::of_peer(frame, class, len)
        }
    }
}
