//! A user's IP packet: what the rules need to know of it, and the few changes a gateway makes.

use network_types::ip::{Ipv4Hdr, Ipv6Hdr};

use crate::{
    checksum,
    ids::{Address, Family, Mtu},
    mss,
    octets::{Octets, Span},
    outcome::Outcome,
    packet::Packet,
};

const HOP_BY_HOP: u8 = 0;
const TCP: u8 = 6;
const TCP_HEADER_LEN: u16 = 20;

/// The summary of a packet whose header is sound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpPacket {
    pub family: Family,
    /// From the IP header: what follows it in the frame is padding.
    pub len: u16,
    pub header_len: u8,
    /// DSCP and ECN.
    pub tos: u8,
    pub ttl: u8,
    pub protocol: u8,
    /// A fragment other than the first, and so without a transport header.
    pub later_fragment: bool,
    /// An IPv4 address, or the upper half of an IPv6 address: what identifies a mobile.
    pub source: u64,
    pub destination: u64,
}

/// How far an address reaches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Routable,
    /// Link-local, multicast or broadcast.
    Link,
    /// Unspecified or loopback; for IPv6 all of `::/64`.
    Martian,
}

impl Scope {
    /// `address` is in the form of [`IpPacket::source`].
    #[inline(always)]
    pub const fn of(family: Family, address: u64) -> Self {
        match (family, address) {
            (Family::V4, 0..=0x00ff_ffff | 0x7f00_0000..=0x7fff_ffff) => Self::Martian,
            (Family::V4, 0xa9fe_0000..=0xa9fe_ffff | 0xe000_0000..=0xefff_ffff | 0xffff_ffff) => {
                Self::Link
            }
            (Family::V6, 0) => Self::Martian,
            (Family::V6, _) if address >> 56 == 0xff || address >> 54 == 0x3fa => Self::Link,
            _ => Self::Routable,
        }
    }
}

/// The upper half of an IPv6 address.
#[inline(always)]
fn prefix_of(address: &[u8; 16]) -> u64 {
    let &[a, b, c, d, e, f, g, h, ..] = address;
    u64::from_be_bytes([a, b, c, d, e, f, g, h])
}

/// The source and the destination of the header of `family` at `start`.
#[inline(always)]
pub fn addresses<P: Octets + ?Sized>(
    packet: &P,
    start: usize,
    family: Family,
) -> Option<[Address; 2]> {
    match family {
        Family::V4 => packet
            .at(start)
            .map(|ip: &Ipv4Hdr| [Address::v4(ip.src_addr), Address::v4(ip.dst_addr)]),
        Family::V6 => packet
            .at(start)
            .map(|ip: &Ipv6Hdr| [Address::v6(&ip.src_addr), Address::v6(&ip.dst_addr)]),
    }
}

/// [`IpPacket::destination`] of a header that is not checked yet.
#[inline(always)]
pub fn destination<P: Octets + ?Sized>(packet: &P, start: usize, family: Family) -> Option<u64> {
    match family {
        Family::V4 => packet.at(start).map(|ip: &Ipv4Hdr| u32::from_be_bytes(ip.dst_addr).into()),
        Family::V6 => packet.at(start).map(|ip: &Ipv6Hdr| prefix_of(&ip.dst_addr)),
    }
}

impl IpPacket {
    /// The checksum of a header with IPv4 options is left to [`Self::options_are_sound`].
    #[inline(always)]
    pub fn parse<P: Octets + ?Sized>(packet: &P, span: Span) -> Result<Self, Outcome> {
        let parsed = match packet.at::<[u8; 1]>(span.start).map(|first| first[0] >> 4) {
            Some(4) => Self::parse_v4(packet, span.start),
            Some(6) => Self::parse_v6(packet, span.start),
            _ => None,
        };
        match parsed {
            Some(ip) if span.holds(ip.len.into()) => Ok(ip),
            _ => Err(Outcome::MalformedIp),
        }
    }

    #[inline(always)]
    fn parse_v4<P: Octets + ?Sized>(packet: &P, start: usize) -> Option<Self> {
        let sum = checksum::of_header(packet.at::<[u8; Ipv4Hdr::LEN]>(start)?);
        let header: &Ipv4Hdr = packet.at(start)?;
        let header_len = (header.vihl & 0x0f) * 4;
        let len = u16::from_be_bytes(header.tot_len);
        if header_len < 20 || len < header_len.into() || (header_len == 20 && sum != 0) {
            return None;
        }
        Some(Self {
            family: Family::V4,
            len,
            header_len,
            tos: header.tos,
            ttl: header.ttl,
            protocol: header.proto,
            later_fragment: u16::from_be_bytes(header.frags) & 0x1fff != 0,
            source: u32::from_be_bytes(header.src_addr).into(),
            destination: u32::from_be_bytes(header.dst_addr).into(),
        })
    }

    #[inline(always)]
    fn parse_v6<P: Octets + ?Sized>(packet: &P, start: usize) -> Option<Self> {
        let header: &Ipv6Hdr = packet.at(start)?;
        Some(Self {
            family: Family::V6,
            len: u16::from_be_bytes(header.payload_len).checked_add(Ipv6Hdr::LEN as u16)?,
            header_len: Ipv6Hdr::LEN as u8,
            tos: header.vcf[0] << 4 | header.vcf[1] >> 4,
            ttl: header.hop_limit,
            protocol: header.next_hdr,
            later_fragment: false,
            source: prefix_of(&header.src_addr),
            destination: prefix_of(&header.dst_addr),
        })
    }

    /// The whole source and destination addresses of the packet at `start`.
    #[inline(always)]
    pub fn addresses<P: Octets + ?Sized>(
        &self,
        packet: &P,
        start: usize,
    ) -> Result<[Address; 2], Outcome> {
        addresses(packet, start, self.family).ok_or(Outcome::MalformedIp)
    }

    /// Whether the packet has options that every router on its way must look at.
    #[inline(always)]
    pub const fn has_options(&self) -> bool {
        match self.family {
            Family::V4 => self.header_len as usize != Ipv4Hdr::LEN,
            Family::V6 => self.protocol == HOP_BY_HOP,
        }
    }

    /// Checks the header checksum over any IPv4 options. `packet` starts at the IP header.
    pub fn options_are_sound(&self, packet: &[u8]) -> bool {
        let header = packet.get(..self.header_len.into());
        self.family == Family::V6 || header.is_some_and(|header| checksum::of_header(header) == 0)
    }

    /// Writes `tos` and `ttl` to the packet at `start`, and clamps a SYN's MSS to `mtu`.
    #[inline(always)]
    pub fn rewrite<P: Packet + ?Sized>(&self, packet: &mut P, start: usize, mtu: Mtu) {
        let fixed_header = match self.family {
            Family::V4 => {
                if let Some(header) = packet.at_mut::<Ipv4Hdr>(start) {
                    // The TOS is the low octet of its word and the TTL the high octet of its own.
                    let old = u16::from_be_bytes([header.ttl, header.tos]);
                    let new = u16::from_be_bytes([self.ttl, self.tos]);
                    if old != new {
                        checksum::replace(&mut header.check, old, new);
                        (header.ttl, header.tos) = (self.ttl, self.tos);
                    }
                }
                Ipv4Hdr::LEN as u16
            }
            Family::V6 => {
                if let Some(header) = packet.at_mut::<Ipv6Hdr>(start) {
                    header.vcf[0] = 0x60 | self.tos >> 4;
                    header.vcf[1] = self.tos << 4 | header.vcf[1] & 0x0f;
                    header.hop_limit = self.ttl;
                }
                Ipv6Hdr::LEN as u16
            }
        };
        if self.protocol == TCP && !self.later_fragment {
            let segment = Span {
                start: start + usize::from(self.header_len),
                end: start + usize::from(self.len),
            };
            if mss::is_syn(packet, segment) {
                // RFC 6691: the MSS leaves out the fixed headers only.
                packet.clamp_mss(segment, mtu.0.saturating_sub(fixed_header + TCP_HEADER_LEN));
            }
        }
    }
}

/// The TOS of a packet that leaves a tunnel whose outer header had `outer` (RFC 6040 4.2).
#[inline(always)]
pub const fn decapsulated_tos(inner: u8, outer: u8) -> Result<u8, Outcome> {
    const NOT_ECT: u8 = 0b00;
    const ECT_1: u8 = 0b01;
    const ECT_0: u8 = 0b10;
    const CE: u8 = 0b11;
    match (inner & CE, outer & CE) {
        (NOT_ECT, CE) => Err(Outcome::Congestion),
        (_, CE) => Ok(inner | CE),
        (ECT_0, ECT_1) => Ok(inner & !CE | ECT_1),
        _ => Ok(inner),
    }
}
