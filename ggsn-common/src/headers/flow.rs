//! The fields that a packet filter can match (TS 23.060 15.3.2). They are named as for the
//! downlink: the source is remote.

use network_types::ip::{Ipv4Hdr, Ipv6Hdr};

use crate::{
    ids::{Address, Family},
    ip::{IpPacket, addresses},
    octets::{Octets, Span, Window},
};

/// The bits of [`Flow::fields`].
pub mod field {
    pub const FLOW_LABEL: u64 = 0xf_ffff;
    pub const TOS_SHIFT: u32 = 20;
    pub const PROTOCOL_SHIFT: u32 = 32;
    pub const IS_IPV6: u64 = 1 << 40;
    pub const HAS_PORTS: u64 = 1 << 41;
    pub const HAS_SPI: u64 = 1 << 42;
}

const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const HOP_BY_HOP: u8 = 0;
const DESTINATION_OPTIONS: u8 = 60;
pub const ESP: u8 = 50;
pub const AH: u8 = 51;

/// RFC 8200 4.1 allows five extension headers before the upper layer or IPsec.
const MAX_IPV6_HEADERS: usize = 5;

/// TCP, UDP, DCCP, SCTP and UDP-Lite all start with the two ports.
#[inline(always)]
pub const fn has_ports(protocol: u8) -> bool {
    matches!(protocol, 6 | 17 | 33 | 132 | 136)
}

/// Whether an IPv6 extension header hides the upper layer.
#[inline(always)]
pub const fn is_extension(protocol: u8) -> bool {
    matches!(protocol, HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS)
}

/// How many random keys XDP needs for the digest of a flow.
pub const FLOW_KEYS: usize = 14;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flow {
    pub remote: Address,
    pub local: Address,
    pub fields: u64,
    /// The remote and the local port, or the upper and the lower half of the SPI.
    pub ports: [u16; 2],
    /// In a fragment, the identification of its datagram.
    pub identification: u32,
    /// In a fragment, its offset with bit 0 set. Otherwise 0.
    pub fragment: u32,
}

impl Flow {
    /// Fills a default flow from the packet in `span`, whose header is sound. What cannot be read
    /// stays absent.
    #[inline(always)]
    pub fn read<P: Octets + ?Sized>(
        &mut self,
        packet: &P,
        span: Span,
        family: Family,
    ) -> Option<()> {
        let (protocol, start) = match family {
            Family::V4 => self.read_v4(packet, span.start)?,
            Family::V6 => self.read_v6(packet, span)?,
        };
        self.fields |= u64::from(protocol) << field::PROTOCOL_SHIFT;
        let (kind, start) = match protocol {
            _ if self.is_later_fragment() => return None,
            ESP => (field::HAS_SPI, start),
            AH => (field::HAS_SPI, start + 4),
            _ if has_ports(protocol) => (field::HAS_PORTS, start),
            _ => return None,
        };
        if start + 4 <= span.end {
            self.read_ports(packet.at(start)?, kind);
        }
        Some(())
    }

    /// As [`Self::read`], for the packet `ip` at `start`, which has no extension header. `None` if it
    /// is a fragment, is IPsec or lacks its ports.
    #[inline(always)]
    pub fn of_plain<P: Octets + ?Sized>(packet: &P, start: usize, ip: &IpPacket) -> Option<Self> {
        let header_len = usize::from(ip.header_len);
        if ip.fragment != 0
            || matches!(ip.protocol, ESP | AH)
            || usize::from(ip.len) < header_len + 4
        {
            return None;
        }
        let [remote, local] = addresses(packet, start, ip.family)?;
        let fields = u64::from(ip.protocol) << field::PROTOCOL_SHIFT
            | match ip.family {
                Family::V4 => u64::from(ip.tos) << field::TOS_SHIFT,
                Family::V6 => fields_of_v6(packet.at(start)?),
            };
        let mut flow = Self { remote, local, fields, ..Self::default() };
        if has_ports(ip.protocol) {
            flow.read_ports(packet.at(start + header_len)?, field::HAS_PORTS);
        }
        Some(flow)
    }

    #[inline(always)]
    fn read_ports(&mut self, ports: &Window<4>, kind: u64) {
        self.ports = [u16::from_be(ports.u16::<0>()), u16::from_be(ports.u16::<2>())];
        self.fields |= kind;
    }

    #[inline(always)]
    pub const fn is_later_fragment(&self) -> bool {
        self.fragment > 1
    }

    /// Whether the ports cannot be read: they lie behind too many extension headers, or beyond the
    /// end of a first fragment.
    #[inline(always)]
    pub const fn hides_its_ports(&self) -> bool {
        let protocol = (self.fields >> field::PROTOCOL_SHIFT) as u8;
        let is_extension = self.fields & field::IS_IPV6 != 0 && is_extension(protocol);
        !self.is_later_fragment()
            && self.fields & field::HAS_PORTS == 0
            && (is_extension || has_ports(protocol))
    }

    #[inline(always)]
    fn read_v4<P: Octets + ?Sized>(&mut self, packet: &P, start: usize) -> Option<(u8, usize)> {
        let header: &Window<{ Ipv4Hdr::LEN }> = packet.at(start)?;
        (self.remote, self.local) =
            (Address::v4_word(header.u32::<12>()), Address::v4_word(header.u32::<16>()));
        self.fields = u64::from(header[1]) << field::TOS_SHIFT;
        let more_and_offset = u32::from(u16::from_be(header.u16::<6>()) & 0x3fff);
        if more_and_offset != 0 {
            self.identification = u16::from_be(header.u16::<4>()).into();
            self.fragment = (more_and_offset & 0x1fff) << 3 | 1;
        }
        Some((header[9], start + usize::from(header[0] & 0x0f) * 4))
    }

    #[inline(always)]
    fn read_v6<P: Octets + ?Sized>(&mut self, packet: &P, span: Span) -> Option<(u8, usize)> {
        let header: &Window<{ Ipv6Hdr::LEN }> = packet.at(span.start)?;
        self.remote = Address([header.u64::<8>(), header.u64::<16>()]);
        self.local = Address([header.u64::<24>(), header.u64::<32>()]);
        self.fields = fields_of_v6(header);
        let (mut protocol, mut start) = (header[6], span.start + Ipv6Hdr::LEN);
        for _ in 0..MAX_IPV6_HEADERS {
            if !is_extension(protocol) || start + 8 > span.end || self.is_later_fragment() {
                break;
            }
            let &[next, units, high, low, identification @ ..] = packet.at::<[u8; 8]>(start)?;
            start += 8;
            if protocol == FRAGMENT {
                self.identification = u32::from_be_bytes(identification);
                self.fragment = u32::from(u16::from_be_bytes([high, low]) & 0xfff8) | 1;
            } else {
                start += usize::from(units) * 8;
            }
            protocol = next;
        }
        Some((protocol, start))
    }
}

/// The traffic class and the flow label have the same bits in [`Flow::fields`] as in the header.
#[inline(always)]
fn fields_of_v6(header: &Window<{ Ipv6Hdr::LEN }>) -> u64 {
    field::IS_IPV6 | u64::from(u32::from_be(header.u32::<0>()) & 0x0fff_ffff)
}
