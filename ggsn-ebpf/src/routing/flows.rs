//! A per-CPU cache of the next hop that the kernel has chosen for each flow, where a route has
//! several or a rule looks at ports. XDP cannot compute that choice, since the kernel's hash has a
//! secret key. A flow keeps its next hop when one of its packets takes the slow path.
//!
//! An entry only names a next hop in [the cache of those](super::cache), and so lasts longer than a
//! tick: until the generation of the routes changes, four times a second.

use ggsn_common::{
    flow::{self, FLOW_KEYS},
    ids::Family,
    ip::IpPacket,
    octets::{Octets, Window},
    ranges::RouteClass,
};

use crate::kernel::{
    maps,
    settings::{constant, flow_keys},
};

const ROW_BITS: u32 = 12;
pub const ROWS: u32 = 1 << ROW_BITS;

/// The digests of two flows, each with that of its next hop. The later flow comes first.
#[repr(C)]
pub struct FlowRow([[u64; 2]; 2]);

/// A digest of all that the route of the packet at `start` can depend on. The hash is multilinear
/// with secret keys, so a subscriber cannot make one flow pass for another. A packet with IPv6
/// extension headers has none.
#[inline(always)]
pub fn digest<P: Octets + ?Sized>(
    packet: &P,
    start: usize,
    ip: &IpPacket,
    class: RouteClass,
) -> Option<u64> {
    let term = |n: usize, word: u32| u64::from(word).wrapping_mul(constant(&flow_keys()[n]));
    let has_ports =
        flow::has_ports(ip.protocol) && ip.fragment == 0 && ip.len >= u16::from(ip.header_len) + 4;
    let ports = match has_ports {
        true => packet.at::<Window<4>>(start + usize::from(ip.header_len))?.u32::<0>(),
        false => 0,
    };
    let mut sum = term(0, class.0[2] as u32)
        .wrapping_add(term(1, (class.0[2] >> 32) as u32))
        .wrapping_add(term(2, (class.0[0] as u32) << 8 | u32::from(ip.protocol)))
        .wrapping_add(term(3, ports));
    if ip.family == Family::V4 {
        return Some(
            sum.wrapping_add(term(4, ip.source as u32))
                .wrapping_add(term(5, ip.destination as u32)),
        );
    }
    if flow::is_extension(ip.protocol) {
        return None;
    }
    let header: &Window<40> = packet.at(start)?;
    for (n, word) in (4..FLOW_KEYS).zip(header.words()) {
        // The second word has the length and the hop limit.
        if n != 5 {
            sum = sum.wrapping_add(term(n, word.u32::<0>()));
        }
    }
    Some(sum)
}

#[inline(always)]
fn row(flow: u64) -> Option<&'static mut FlowRow> {
    maps::flows((flow >> (64 - ROW_BITS)) as u32)
}

/// The digest of the flow's next hop.
#[inline(always)]
pub fn get(flow: u64) -> Option<u64> {
    let FlowRow([first, second]) = row(flow)?;
    if first[0] == flow { Some(first[1]) } else { (second[0] == flow).then_some(second[1]) }
}

#[inline(always)]
pub fn insert(flow: u64, next_hop: u64) {
    let Some(FlowRow([first, second])) = row(flow) else { return };
    if first[0] != flow {
        *second = *first;
    }
    *first = [flow, next_hop];
}
