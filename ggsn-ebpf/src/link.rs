//! The Ethernet header and the VLAN tags of Gn and Gi.

use ggsn_common::{ids::Family, layout::Attachment, octets::Octets, outcome::Outcome};
use network_types::eth::{EthHdr, EtherType};

use crate::{
    frame::{CUT_SHORT, Frame},
    maps,
    settings::{constant, settings},
};

const ADDRESSES_LEN: usize = 12;
const TAG_LEN: usize = 4;
/// The priority and the drop-eligible bit do not say which VLAN it is.
const TAG_IDENTITY: u32 = 0xffff_0fff;

/// Gn or Gi.
#[derive(Clone, Copy)]
pub struct Link(&'static Attachment);

impl Link {
    #[inline(always)]
    pub fn gn() -> Self {
        Self(&settings().gn)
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

    /// Where the IP header starts.
    #[inline(always)]
    pub fn header_len(self) -> usize {
        EthHdr::LEN + TAG_LEN * constant(&self.0.tag_count) as usize
    }

    /// The IP version of a frame that came in on this link, with just its tags, and for this host.
    #[inline(always)]
    pub fn claims(self, frame: &Frame) -> Option<Family> {
        const IPV4: u16 = EtherType::Ipv4 as u16;
        const IPV6: u16 = EtherType::Ipv6 as u16;
        if frame.ingress() != self.port() {
            return None;
        }
        // A bridge floods other hosts' frames, and a router forwards no link-layer multicast.
        let destination = u64::from_be_bytes(*frame.at(0)?) >> 16;
        if destination != maps::board()?.link_addresses[constant(&self.0.row) as usize & 1].get() {
            return None;
        }
        for n in 0..2 {
            if n < constant(&self.0.tag_count) as usize {
                let tag = u32::from_be_bytes(*frame.at(ADDRESSES_LEN + TAG_LEN * n)?);
                if tag & TAG_IDENTITY != constant(&self.0.tags[n]) {
                    return None;
                }
            }
        }
        match u16::from_ne_bytes(*frame.at(self.header_len() - 2)?) {
            IPV4 => Some(Family::V4),
            IPV6 => Some(Family::V6),
            _ => None,
        }
    }

    #[inline(always)]
    pub fn write_header(
        self,
        frame: &mut Frame,
        source: &[u8; 6],
        destination: &[u8; 6],
        family: Family,
    ) -> Result<(), Outcome> {
        let ethernet: &mut EthHdr = frame.at_mut(0).ok_or(CUT_SHORT)?;
        (ethernet.dst_addr, ethernet.src_addr) = (*destination, *source);
        for n in 0..2 {
            if n < constant(&self.0.tag_count) as usize {
                let tag = frame.at_mut(ADDRESSES_LEN + TAG_LEN * n).ok_or(CUT_SHORT)?;
                *tag = constant(&self.0.tags[n]).to_be_bytes();
            }
        }
        let ether_type = match family {
            Family::V4 => EtherType::Ipv4,
            Family::V6 => EtherType::Ipv6,
        };
        *frame.at_mut(self.header_len() - 2).ok_or(CUT_SHORT)? = (ether_type as u16).to_ne_bytes();
        Ok(())
    }
}
