//! The Ethernet header and the VLAN tags of Gn, Gi and the links of private domains.

use ggsn_common::{
    domain::ether_type,
    ids::Family,
    layout::{Attachment, Tables},
    octets::{Octets, Window},
    outcome::Outcome,
};
use network_types::eth::{EthHdr, EtherType};

use crate::{
    frame::{CUT_SHORT, Frame},
    hook::Hook,
    hops::NextHop,
    maps::Maps,
    settings::{constant, settings},
};

const ADDRESSES_LEN: usize = 12;
const TAG_LEN: usize = 4;
/// The priority and the drop-eligible bit do not say which VLAN it is.
pub const TAG_IDENTITY: u32 = 0xffff_0fff;

#[derive(Clone, Copy)]
pub struct Link(pub &'static Attachment);

impl Link {
    #[inline(always)]
    pub fn gn() -> Self {
        Self(&settings().gn)
    }

    /// As a frame leaves by it from `H`.
    #[inline(always)]
    pub fn gn_from<H: Hook>() -> Self {
        Self(if H::IS_XDP { &settings().gn } else { &settings().gn_device })
    }

    #[inline(always)]
    pub fn gi() -> Self {
        Self(&settings().gi)
    }

    #[inline(always)]
    pub fn ifindex(self) -> u32 {
        constant(&self.0.ifindex)
    }

    #[inline(always)]
    pub fn port(self) -> u32 {
        constant(&self.0.port)
    }

    /// Among the devices and their addresses.
    #[inline(always)]
    pub fn row(self) -> u32 {
        constant(&self.0.row)
    }

    /// Where the IP header starts.
    #[inline(always)]
    pub fn header_len(self) -> usize {
        EthHdr::LEN + TAG_LEN * constant(&self.0.tag_count) as usize
    }

    /// The IP version of a frame that came in on this link, with just its tags, and for this host.
    #[inline(always)]
    pub fn claims(self, frame: &Frame) -> Option<Family> {
        if frame.ingress() != self.port() {
            return None;
        }
        // A bridge floods other hosts' frames, and a router forwards no link-layer multicast.
        if destination(frame)? != Maps.board()?.link_addresses[self.row() as usize & 1].get() {
            return None;
        }
        for n in 0..2 {
            if n < constant(&self.0.tag_count) as usize {
                let tag =
                    u32::from_be(frame.at::<Window<4>>(ADDRESSES_LEN + TAG_LEN * n)?.u32::<0>());
                if tag & TAG_IDENTITY != constant(&self.0.tags[n]) {
                    return None;
                }
            }
        }
        family_before(frame, self.header_len())
    }

    #[inline(always)]
    pub fn write_header(
        self,
        frame: &mut Frame<impl Hook>,
        next: NextHop,
        family: Family,
    ) -> Result<(), Outcome> {
        write_addresses(frame, next)?;
        for n in 0..2 {
            if n < constant(&self.0.tag_count) as usize {
                let tag: &mut Window<4> =
                    frame.at_mut(ADDRESSES_LEN + TAG_LEN * n).ok_or(CUT_SHORT)?;
                tag.set_u32::<0>(constant(&self.0.tags[n]).to_be());
            }
        }
        write_type(frame, self.header_len(), family)
    }
}

/// As the board has addresses.
#[inline(always)]
pub fn destination(frame: &Frame<impl Hook>) -> Option<u64> {
    Some(u64::from_be(frame.at::<Window<8>>(0)?.u64::<0>()) >> 16)
}

/// What the Ethernet type says of the packet at `start`.
#[inline(always)]
pub fn family_before(frame: &Frame<impl Hook>, start: usize) -> Option<Family> {
    const IPV4: u16 = EtherType::Ipv4 as u16;
    const IPV6: u16 = EtherType::Ipv6 as u16;
    match frame.at::<Window<2>>(start - 2)?.u16::<0>() {
        IPV4 => Some(Family::V4),
        IPV6 => Some(Family::V6),
        _ => None,
    }
}

#[inline(always)]
pub fn write_addresses(frame: &mut Frame<impl Hook>, next: NextHop) -> Result<(), Outcome> {
    let addresses: &mut Window<ADDRESSES_LEN> = frame.at_mut(0).ok_or(CUT_SHORT)?;
    addresses.set_u64::<0>(next.front);
    addresses.set_u32::<8>(next.rest);
    Ok(())
}

/// For the packet at `start`.
#[inline(always)]
pub fn write_type(
    frame: &mut Frame<impl Hook>,
    start: usize,
    family: Family,
) -> Result<(), Outcome> {
    frame.at_mut::<Window<2>>(start - 2).ok_or(CUT_SHORT)?.set_u16::<0>(ether_type(family).to_be());
    Ok(())
}
