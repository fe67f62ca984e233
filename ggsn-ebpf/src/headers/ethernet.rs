//! The Ethernet header and the VLAN tags of Gn, Gi and the links of private domains.

use core::hint::cold_path;

use ggsn_common::{
    domain::ether_type,
    ids::Family,
    layout::Tables,
    link::{ETHERNET_LEN, Ingress, IngressKey, Sides, TAG_LEN, Tag, Tags},
    octets::{Octets, Window},
    outcome::Outcome,
};
use network_types::eth::EtherType;

use crate::{
    kernel::{
        frame::{Frame, TRUNCATED},
        helpers::opaque,
        hook::Hook,
        maps::{self, Maps},
    },
    routing::cache::NextHop,
};

const ADDRESSES_LEN: usize = 12;
/// The minimum length of an Ethernet frame without its check sequence.
const MIN_FRAME_LEN: usize = 60;

/// Finds the link that a frame has come in on. The frame must have exactly that link's tags and be
/// addressed to this host: a bridge floods other hosts' frames, and a router forwards no link-layer
/// multicast. Returns the link's sides, and the offset and the IP version of the packet.
#[inline(always)]
pub fn ingress(frame: &Frame) -> Option<(Sides, (usize, Family))> {
    let header: &Window<{ ADDRESSES_LEN + 2 * TAG_LEN }> = frame.at(0)?;
    let address = u64::from_be(header.u64::<0>()) >> 16;
    let find = |tags| find(IngressKey { device: frame.ingress(), tags, address });
    if let Some(family) = family_of(header.u16::<ADDRESSES_LEN>()) {
        return Some((find(Tags::NONE)?.sides(), (ETHERNET_LEN, family)));
    }
    let tag = |word: u32| Tag::new((word >> 16) as u16, word as u16);
    let outer = tag(u32::from_be(header.u32::<ADDRESSES_LEN>()))?;
    let tags = match tag(u32::from_be(header.u32::<{ ADDRESSES_LEN + TAG_LEN }>())) {
        Some(inner) => Tags::NONE.push(inner)?,
        None => Tags::NONE,
    };
    let link = find(tags.push(outer)?)?;
    Some((link.sides(), (link.header_len(), family_before(frame, link.header_len())?)))
}

#[inline(always)]
pub fn link(key: IngressKey) -> Option<Ingress> {
    maps::ingress(key.row())?.find(key)
}

#[inline(always)]
fn find(key: IngressKey) -> Option<Ingress> {
    let link = link(key)?;
    // A switch also floods frames to a bond's backup member, so those are ignored. Without a daemon
    // they are accepted, since the member may have become active.
    if link.is_backup() {
        cold_path();
        Maps.globals().filter(|globals| Maps.now() >= globals.links_followed_until.get())?;
    }
    Some(link)
}

/// Where the IP header starts in a frame for `next`. TC leaves any tags to the kernel.
#[inline(always)]
pub fn header_len<H: Hook>(next: NextHop) -> usize {
    // This is a branch so that the CPU can predict it: an untagged frame is then written while the
    // look-up of `next` is still under way.
    let len = next.link.header_len();
    if !H::IS_XDP || len == ETHERNET_LEN {
        return ETHERNET_LEN;
    }
    cold_path();
    opaque(len)
}

/// The length to give a frame of `len` octets for `next`.
#[inline(always)]
pub fn padded(next: NextHop, len: usize) -> usize {
    if next.link.pads() { len.max(MIN_FRAME_LEN) } else { len }
}

#[inline(always)]
pub fn write_header<H: Hook>(
    frame: &mut Frame<H>,
    next: NextHop,
    family: Family,
) -> Result<(), Outcome> {
    let addresses: &mut Window<ADDRESSES_LEN> = frame.at_mut(0).ok_or(TRUNCATED)?;
    addresses.set_u64::<0>(next.front);
    addresses.set_u32::<8>(next.rest);
    let len = header_len::<H>(next);
    if len != ETHERNET_LEN {
        cold_path();
        let mut tags = maps::link(next.link.row()).ok_or(TRUNCATED)?.tags();
        for n in 0..2 {
            let Some((tag, rest)) = tags.pop() else { break };
            let place: &mut Window<4> =
                frame.at_mut(ADDRESSES_LEN + TAG_LEN * n).ok_or(TRUNCATED)?;
            place.set_u32::<0>(tag.word().to_be());
            tags = rest;
        }
    }
    frame.at_mut::<Window<2>>(len - 2).ok_or(TRUNCATED)?.set_u16::<0>(ether_type(family).to_be());
    Ok(())
}

/// The IP version that the EtherType gives for the packet at `start`.
#[inline(always)]
pub fn family_before(frame: &Frame<impl Hook>, start: usize) -> Option<Family> {
    family_of(frame.at::<Window<2>>(start - 2)?.u16::<0>())
}

/// `ether_type` is in network order.
#[inline(always)]
fn family_of(ether_type: u16) -> Option<Family> {
    const IPV4: u16 = EtherType::Ipv4 as u16;
    const IPV6: u16 = EtherType::Ipv6 as u16;
    match ether_type {
        IPV4 => Some(Family::V4),
        IPV6 => Some(Family::V6),
        _ => None,
    }
}
