//! The fast path: a small program for the common packet of a plain or policed context.
//!
//! It only ever forwards a packet or polices it. Each step returns `None` for anything else, with
//! the frame untouched, and the general program then handles the frame from the start. So this code
//! says what is certainly fine, and never why something is not. It finds next hops only in the
//! cache, which the general program fills.
//!
//! Every instruction here is one that each packet pays for. Measure a change with
//! `cargo xtask bench --against`.

use core::hint::cold_path;

use ggsn_common::{
    domain::ether_type,
    ids::{Domain, Family},
    layout::Tables,
    link::{ETHERNET_LEN, IngressKey, Sides, TAG_LEN, Tag, Tags},
    octets::Window,
};

use super::verdict::Handled;
use crate::{
    downlink,
    headers::{
        ethernet,
        plain::{Ipv4, Ipv6},
    },
    kernel::{
        cursor::Cursor,
        frame::Frame,
        maps::Maps,
        settings::{carries_gtp, user_address},
    },
    uplink,
};

const IPV4: u16 = ether_type(Family::V4).to_be();
const IPV6: u16 = ether_type(Family::V6).to_be();

/// The link that a frame has come in on, which is not looked up yet.
#[derive(Clone, Copy)]
pub struct Link<'f> {
    header: &'f Window<{ ETHERNET_LEN + 20 }>,
    tags: Tags,
}

impl Link<'_> {
    #[inline(always)]
    pub fn sides(self, frame: &Frame) -> Option<Sides> {
        let address = u64::from_be(self.header.u64::<0>()) >> 16;
        ethernet::link(IngressKey { device: frame.ingress(), tags: self.tags, address })?
            .active_sides()
    }

    /// `None` for a link of Gn alone.
    #[inline(always)]
    fn domain(self, frame: &Frame) -> Option<Domain> {
        self.sides(frame).filter(|&sides| sides != Sides::GN).map(Sides::domain)
    }
}

/// Without `HAS_IPV6`, Gn has only IPv4. `is_in_driver` is false for a G-PDU that has been redirected to this CPU.
#[inline(always)]
pub fn handle<const HAS_IPV6: bool>(frame: &Frame, is_in_driver: bool) -> Option<Handled> {
    // Later look-ups of the small tables reuse this one.
    Maps.globals()?;
    let start = Cursor::new(frame);
    // Any frame for the fast path is at least this long.
    let header: &Window<{ ETHERNET_LEN + 20 }> = start.window()?;
    let (mut tags, mut kind, mut packet) =
        (Tags::NONE, header.u16::<12>(), start.advanced(ETHERNET_LEN));
    if kind != IPV4 && kind != IPV6 {
        cold_path();
        let tag =
            |word: u32| Tag::new((u32::from_be(word) >> 16) as u16, u32::from_be(word) as u16);
        (kind, packet) = (header.u16::<16>(), packet.advanced(TAG_LEN));
        if let Some(inner) = tag(header.u32::<16>()) {
            (tags, kind, packet) =
                (tags.push(inner)?, header.u16::<20>(), packet.advanced(TAG_LEN));
        }
        tags = tags.push(tag(header.u32::<12>())?)?;
    }
    let link = Link { header, tags };
    let is_for_gateway = if kind == IPV4 {
        (!HAS_IPV6 || carries_gtp(Family::V4))
            && packet.window::<20>()?.u32::<16>() == user_address(Family::V4).word()
    } else {
        let ip = packet.window::<40>().filter(|_| kind == IPV6)?;
        HAS_IPV6
            && carries_gtp(Family::V6)
            && [ip.u64::<24>(), ip.u64::<32>()] == user_address(Family::V6).0
    };
    let family = if kind == IPV4 { Family::V4 } else { Family::V6 };
    if is_for_gateway {
        let outer = (packet, if HAS_IPV6 { family } else { Family::V4 });
        return uplink::fast_path::handle(frame, link, outer, is_in_driver);
    }
    let domain = link.domain(frame).filter(|_| is_in_driver)?;
    match family {
        Family::V4 => downlink::fast_path::handle::<Ipv4, HAS_IPV6>(frame, packet, domain),
        Family::V6 => downlink::fast_path::handle::<Ipv6, HAS_IPV6>(frame, packet, domain),
    }
}
