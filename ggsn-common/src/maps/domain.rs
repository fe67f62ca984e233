//! Private routing domains: how a packet is known to come from one, and how one is reached.
//! A tunnel is IP in IPv4 (RFC 2003, RFC 4213) or GRE over IPv4 (RFC 2784, RFC 2890).

use zerocopy::{FromBytes, IntoBytes};

use crate::{
    checksum,
    ids::Family,
    ip::{IpPacket, OuterV4, pair},
    octets::{Octets, Span, Window},
};

pub const IPV4_IN_IP: u8 = 4;
pub const IPV6_IN_IP: u8 = 41;
pub const GRE: u8 = 47;
const OUTER_LEN: usize = 20;
pub const MAX_TUNNEL_HEADERS: usize = OUTER_LEN + 8;

const HAS_CHECKSUM: u16 = 0x8000;
const HAS_KEY: u16 = 0x2000;
const HAS_SEQUENCE: u16 = 0x1000;
/// RFC 2784 2.3: the bits of RFC 1701 that make a receiver discard the packet, and the version.
const MUST_BE_ZERO: u16 = 0x4c07;

/// A tunnel or a TUN device by which an APN's downlink comes. It is the key of the map that leads to the APN.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, FromBytes, IntoBytes)]
pub struct DomainIngress {
    kind: u32,
    words: [u32; 3],
}

impl DomainIngress {
    const IN_IP: u32 = 1;
    const GRE: u32 = 2;
    const KEYED_GRE: u32 = 3;
    const DEVICE: u32 = 4;

    /// The TUN device of an APN with `egress = "kernel"`.
    #[inline(always)]
    pub const fn device(ifindex: u32) -> Self {
        Self { kind: Self::DEVICE, words: [ifindex, 0, 0] }
    }

    /// A tunnel between a local and a remote address, both in network order.
    #[inline(always)]
    pub const fn tunnel([local, remote]: [u32; 2], is_gre: bool, key: Option<u32>) -> Self {
        let (kind, key) = match key {
            _ if !is_gre => (Self::IN_IP, 0),
            None => (Self::GRE, 0),
            Some(key) => (Self::KEYED_GRE, key),
        };
        Self { kind, words: [local, remote, key] }
    }

    /// The local and the remote address, if it is a tunnel.
    #[inline(always)]
    pub const fn ends(&self) -> Option<[u32; 2]> {
        if self.overhead() == 0 { None } else { Some([self.words[0], self.words[1]]) }
    }

    /// The length of a tunnel's headers, or else 0.
    #[inline(always)]
    pub const fn overhead(&self) -> usize {
        match self.kind {
            Self::IN_IP => OUTER_LEN,
            Self::GRE => OUTER_LEN + 4,
            Self::KEYED_GRE => OUTER_LEN + 8,
            _ => 0,
        }
    }

    /// The protocol field of the outer header, around a packet of `family`.
    #[inline(always)]
    pub const fn protocol(&self, family: Family) -> u8 {
        match (self.kind, family) {
            (Self::IN_IP, Family::V4) => IPV4_IN_IP,
            (Self::IN_IP, Family::V6) => IPV6_IN_IP,
            _ => GRE,
        }
    }

    /// Writes a tunnel's headers at `start`, for a packet of `len` octets. DF is clear, since
    /// nothing would relay ICMP errors from the tunnel's path to the mobile. ECN is clear too
    /// (RFC 6040 4.1).
    #[inline(always)]
    pub fn write<P: Octets + ?Sized>(
        &self,
        packet: &mut P,
        start: usize,
        (family, tos, len): (Family, u8, u16),
        identification: u16,
    ) -> Option<()> {
        let outer = OuterV4 {
            tos: tos & !0b11,
            len: len.wrapping_add(self.overhead() as u16),
            identification,
            protocol: self.protocol(family),
            ends: [self.words[0], self.words[1]],
        };
        outer.write(packet.at_mut(start)?);
        if self.kind != Self::IN_IP {
            let flags = if self.kind == Self::KEYED_GRE { HAS_KEY } else { 0 };
            let gre: &mut Window<4> = packet.at_mut(start + OUTER_LEN)?;
            gre.set_u32::<0>(pair(flags, ether_type(family)));
        }
        if self.kind == Self::KEYED_GRE {
            packet.at_mut::<Window<4>>(start + OUTER_LEN + 4)?.set_u32::<0>(self.words[2].to_be());
        }
        Some(())
    }
}

#[inline(always)]
pub const fn ether_type(family: Family) -> u16 {
    if matches!(family, Family::V4) { 0x0800 } else { 0x86dd }
}

/// A packet that has come by a tunnel.
pub struct Tunnelled {
    pub intake: DomainIngress,
    pub inner: Span,
    /// The GRE header has a checksum, which is not verified yet.
    pub has_checksum: bool,
}

impl Tunnelled {
    /// `outer` is the IPv4 packet at `start`, and no fragment.
    #[inline(always)]
    pub fn parse<P: Octets + ?Sized>(packet: &P, start: usize, outer: &IpPacket) -> Option<Self> {
        let ends = [outer.destination, outer.source].map(|address| (address as u32).to_be());
        let mut inner = Span {
            start: start + usize::from(outer.header_len),
            end: start + usize::from(outer.len),
        };
        match outer.protocol {
            IPV4_IN_IP | IPV6_IN_IP => {
                return Some(Self {
                    intake: DomainIngress::tunnel(ends, false, None),
                    inner,
                    has_checksum: false,
                });
            }
            GRE => {}
            _ => return None,
        }
        let gre: &Window<4> = packet.at(inner.start)?;
        let (flags, kind) = (u16::from_be(gre.u16::<0>()), u16::from_be(gre.u16::<2>()));
        if flags & MUST_BE_ZERO != 0
            || (kind != ether_type(Family::V4) && kind != ether_type(Family::V6))
        {
            return None;
        }
        let field = |flag: u16| if flags & flag == 0 { 0 } else { 4 };
        inner.start += 4 + field(HAS_CHECKSUM);
        let key = u32::from_be(packet.at::<Window<4>>(inner.start)?.u32::<0>());
        inner.start += field(HAS_KEY) + field(HAS_SEQUENCE);
        let intake = DomainIngress::tunnel(ends, true, (flags & HAS_KEY != 0).then_some(key));
        Some(Self { intake, inner, has_checksum: flags & HAS_CHECKSUM != 0 })
    }

    /// Verifies any GRE checksum. `packet` starts at the `outer` header.
    pub fn is_intact(&self, packet: &[u8], outer: &IpPacket) -> bool {
        let summed = packet.get(outer.header_len.into()..outer.len.into()).unwrap_or_default();
        let word =
            |pair: &[u8]| u64::from(u16::from_ne_bytes([pair[0], *pair.get(1).unwrap_or(&0)]));
        !self.has_checksum || checksum::of_sum(summed.chunks(2).map(word).sum()) == 0
    }
}

/// How the uplink of a private domain leaves.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes)]
pub struct DomainEgress {
    /// The device that the domain's routes leave by: its interface, or the TUN device that stands
    /// for its tunnel.
    pub device: u32,
    /// The domain's tunnel, or the default value if it has none.
    pub way: DomainIngress,
}

/// Another name of [`DomainIngress`], which stays for those who use it.
pub type Intake = DomainIngress;

/// Another name of [`DomainEgress`], which stays for those who use it.
pub type Outlet = DomainEgress;
