//! A user's IP packet: what the rules need to know of it, and the few changes a gateway makes.

use network_types::ip::{Ipv4Hdr, Ipv6Hdr};

use crate::{
    checksum,
    ids::{Address, Family, Mtu},
    mss,
    octets::{Octets, Span, Window},
    outcome::Outcome,
    packet::Packet,
};

const HOP_BY_HOP: u8 = 0;
const TCP: u8 = 6;
const UDP: u8 = 17;
const FRAGMENT_OFFSET: u16 = 0x1fff;
const MORE_FRAGMENTS: u16 = 0x2000;
const TCP_HEADER_LEN: u16 = 20;

type Ipv4 = Window<{ Ipv4Hdr::LEN }>;
type Ipv6 = Window<{ Ipv6Hdr::LEN }>;

/// The summary of a packet whose header is sound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpPacket {
    pub family: Family,
    /// The length in the IP header. Anything beyond it in the frame is padding.
    pub len: u16,
    pub header_len: u8,
    /// DSCP and ECN.
    pub tos: u8,
    pub ttl: u8,
    pub protocol: u8,
    /// The More Fragments flag and the offset of IPv4, in the bits that they have in the header.
    pub fragment: u16,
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
    /// Unspecified or loopback; for IPv6 all of `::/32`.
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
            (Family::V6, 0..=0xffff_ffff) => Self::Martian,
            (Family::V6, _) if address >> 56 == 0xff || address >> 54 == 0x3fa => Self::Link,
            _ => Self::Routable,
        }
    }
}

/// Whether `address` is an alias: a placeholder for the prefix of a mobile that has only single
/// IPv6 addresses, or none yet. No packet has such a prefix, so only the trie of the networks leads
/// to it.
#[inline(always)]
pub const fn is_alias(family: Family, address: u64) -> bool {
    matches!(family, Family::V6) && address >> 32 == 0
}

/// The IPv4 header around a tunnel's packet. Routers may fragment that (GSM 09.60 12.2.2), so DF is clear.
pub struct OuterV4 {
    pub tos: u8,
    pub len: u16,
    pub identification: u16,
    pub protocol: u8,
    /// The source and the destination, in network order.
    pub ends: [u32; 2],
}

/// The TTL of a tunnel's outer header.
pub const OUTER_TTL: u8 = 64;

/// Joins two 16-bit header fields into one word in network order.
#[inline(always)]
pub const fn pair(high: u16, low: u16) -> u32 {
    ((high as u32) << 16 | low as u32).to_be()
}

impl OuterV4 {
    #[inline(always)]
    pub fn write(&self, header: &mut Window<{ Ipv4Hdr::LEN }>) {
        let words = [
            pair(0x4500 | u16::from(self.tos), self.len),
            pair(self.identification, 0),
            pair(u16::from_be_bytes([OUTER_TTL, self.protocol]), 0),
            self.ends[0],
            self.ends[1],
        ];
        header.set_u32::<0>(words[0]);
        header.set_u32::<4>(words[1]);
        header.set_u32::<8>(words[2]);
        header.set_u16::<10>(checksum::of_sum(words.map(u64::from).iter().sum()));
        header.set_u32::<12>(words[3]);
        header.set_u32::<16>(words[4]);
    }
}

/// The source and the destination of the header of `family` at `start`.
#[inline(always)]
pub fn addresses<P: Octets + ?Sized>(
    packet: &P,
    start: usize,
    family: Family,
) -> Option<[Address; 2]> {
    match family {
        Family::V4 => {
            packet.at(start).map(|ip: &Ipv4| [ip.u32::<12>(), ip.u32::<16>()].map(Address::v4_word))
        }
        Family::V6 => packet.at(start).map(|ip: &Ipv6| {
            [Address([ip.u64::<8>(), ip.u64::<16>()]), Address([ip.u64::<24>(), ip.u64::<32>()])]
        }),
    }
}

/// [`IpPacket::destination`] of a header that is not checked yet.
#[inline(always)]
pub fn destination<P: Octets + ?Sized>(packet: &P, start: usize, family: Family) -> Option<u64> {
    match family {
        Family::V4 => packet.at(start).map(|ip: &Ipv4| u32::from_be(ip.u32::<16>()).into()),
        Family::V6 => packet.at(start).map(|ip: &Ipv6| u64::from_be(ip.u64::<24>())),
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

    /// As [`Self::parse`], for a header that has been checked.
    #[inline(always)]
    pub fn read<P: Octets + ?Sized>(packet: &P, start: usize, family: Family) -> Option<Self> {
        match family {
            Family::V4 => packet.at(start).map(Self::of_v4),
            Family::V6 => Self::parse_v6(packet, start),
        }
    }

    #[inline(always)]
    fn parse_v4<P: Octets + ?Sized>(packet: &P, start: usize) -> Option<Self> {
        let header: &Ipv4 = packet.at(start)?;
        let ip @ Self { header_len, len, .. } = Self::of_v4(header);
        let is_damaged = header_len == 20 && !checksum::is_right(header);
        (header_len >= 20 && len >= header_len.into() && !is_damaged).then_some(ip)
    }

    #[inline(always)]
    fn of_v4(header: &Ipv4) -> Self {
        Self {
            family: Family::V4,
            len: u16::from_be(header.u16::<2>()),
            header_len: (header[0] & 0x0f) * 4,
            tos: header[1],
            ttl: header[8],
            protocol: header[9],
            fragment: u16::from_be(header.u16::<6>()) & (MORE_FRAGMENTS | FRAGMENT_OFFSET),
            source: u32::from_be(header.u32::<12>()).into(),
            destination: u32::from_be(header.u32::<16>()).into(),
        }
    }

    #[inline(always)]
    fn parse_v6<P: Octets + ?Sized>(packet: &P, start: usize) -> Option<Self> {
        let header: &Ipv6 = packet.at(start)?;
        Some(Self {
            family: Family::V6,
            len: u16::from_be(header.u16::<4>()).checked_add(Ipv6Hdr::LEN as u16)?,
            header_len: Ipv6Hdr::LEN as u8,
            tos: (u16::from_be(header.u16::<0>()) >> 4) as u8,
            ttl: header[7],
            protocol: header[6],
            fragment: 0,
            source: u64::from_be(header.u64::<8>()),
            destination: u64::from_be(header.u64::<24>()),
        })
    }

    /// Both ports of the packet at `start`, in network order. It is 0 unless the packet is TCP or
    /// UDP and not a fragment.
    #[inline(always)]
    pub fn ports<P: Octets + ?Sized>(&self, packet: &P, start: usize) -> u32 {
        let has_ports = matches!(self.protocol, TCP | UDP)
            && self.fragment == 0
            && self.len >= u16::from(self.header_len) + 4;
        let ports = if has_ports {
            packet.at::<Window<4>>(start + usize::from(self.header_len))
        } else {
            None
        };
        ports.map_or(0, Window::u32::<0>)
    }

    /// Whether the packet at `start`, or the datagram that it begins, may be for the port of a DHCP
    /// server.
    #[inline(always)]
    pub fn may_be_dhcp<P: Octets + ?Sized>(&self, packet: &P, start: usize) -> bool {
        if self.protocol != UDP {
            // An extension header may hide UDP.
            return self.family == Family::V6
                && matches!(self.protocol, HOP_BY_HOP | 43 | 44 | 51 | 60);
        }
        let ports = packet.at::<Window<4>>(start + usize::from(self.header_len));
        self.fragment & FRAGMENT_OFFSET == 0
            && ports.is_some_and(|ports| {
                u16::from_be(ports.u16::<2>()) == dhcp_server_port(self.family)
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

    /// Whether XDP can handle this outer header. It leaves fragments, options and a congestion mark
    /// to the slow path.
    #[inline(always)]
    pub const fn is_plain_v4(&self) -> bool {
        const CE: u8 = 0b11;
        matches!(self.family, Family::V4)
            && self.fragment == 0
            && !self.has_options()
            && self.tos & CE != CE
    }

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
                if let Some(header) = packet.at_mut::<Ipv4>(start) {
                    // The TOS is the low octet of its word and the TTL the high octet of its own.
                    let old = u16::from_be_bytes([header[8], header[1]]);
                    let new = u16::from_be_bytes([self.ttl, self.tos]);
                    if old != new {
                        header.set_u16::<10>(checksum::replaced(header.u16::<10>(), old, new));
                        (header[8], header[1]) = (self.ttl, self.tos);
                    }
                }
                Ipv4Hdr::LEN as u16
            }
            Family::V6 => {
                if let Some(header) = packet.at_mut::<Ipv6>(start) {
                    header[0] = 0x60 | self.tos >> 4;
                    header[1] = self.tos << 4 | header[1] & 0x0f;
                    header[7] = self.ttl;
                }
                Ipv6Hdr::LEN as u16
            }
        };
        if self.protocol == TCP && self.fragment & FRAGMENT_OFFSET == 0 {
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

#[inline(always)]
pub const fn dhcp_server_port(family: Family) -> u16 {
    if matches!(family, Family::V4) { 67 } else { 547 }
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
