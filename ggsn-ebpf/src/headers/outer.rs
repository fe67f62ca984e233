//! The outer IP and UDP headers of a GTP tunnel.

use ggsn_common::{
    checksum,
    ids::{Address, Family, Version},
    index::GOLDEN,
    ip::{IpPacket, OUTER_TTL, OuterV4, addresses, pair},
    layout::Tables,
    octets::{Octets, Span, Window},
    outcome::Outcome,
    prefix_lists::{List, PrefixKey},
};
use network_types::{
    ip::{IpProto, Ipv4Hdr, Ipv6Hdr},
    udp::UdpHdr,
};

use super::udp_checksum;
use crate::kernel::{
    frame::{Frame, TRUNCATED},
    helpers::opaque_flag,
    hook::Hook,
    maps::Maps,
    settings::{carries_gtp, constant, control_address, settings, user_address},
};

const GTP_C_PORT: u16 = 2123;
pub const V0_PORT: u16 = Version::V0.user_port();
pub const V1_PORT: u16 = Version::V1.user_port();
pub const UDP: u8 = IpProto::Udp as u8;
/// G-PDUs are sent from this port and above: the dynamic ports of RFC 6335.
pub const FIRST_SOURCE_PORT: u16 = 0xc000;

/// The length of both headers.
#[inline(always)]
pub fn headers_len(family: Family) -> usize {
    UdpHdr::LEN + if family == Family::V4 { Ipv4Hdr::LEN } else { Ipv6Hdr::LEN }
}

/// Whether the packet at `start` is for one of the gateway's addresses.
#[inline(always)]
pub fn is_for_gateway(frame: &Frame, start: usize, family: Family) -> bool {
    carries_gtp(family)
        && addresses(frame, start, family)
            .is_some_and(|[_, to]| to == user_address(family) || to == control_address(family))
}

/// A UDP datagram from a peer, for a user-plane port.
pub struct Datagram {
    /// The GTP version that the port stands for.
    pub version: Version,
    pub payload: Span,
    pub tos: u8,
}

/// Reads the headers of the packet at `start`, which is for the gateway.
#[inline(always)]
pub fn read(
    frame: &Frame,
    (start, family): (usize, Family),
    checks_peer: bool,
) -> Result<Datagram, Outcome> {
    let (ip_len, tos, is_intact) = match family {
        Family::V4 => read_v4(frame, start)?,
        Family::V6 => read_v6(frame, start)?,
    };
    let udp_start = start + headers_len(family) - UdpHdr::LEN;
    let udp: &Window<{ UdpHdr::LEN }> = frame.at(udp_start).ok_or(Outcome::OtherTraffic)?;
    let (port, end) =
        (u16::from_be(udp.u16::<2>()), udp_start + usize::from(u16::from_be(udp.u16::<4>())));
    if !matches!(port, V0_PORT | V1_PORT | GTP_C_PORT) {
        return Err(Outcome::OtherTraffic);
    }
    let [source, destination] = addresses(frame, start, family).ok_or(Outcome::OtherTraffic)?;
    if checks_peer && Maps.globals().is_some_and(|globals| globals.screens_peers.get() != 0) {
        Maps.listed(&PrefixKey::host(List::peers(family), source)).ok_or(Outcome::UnknownPeer)?;
    }
    if port == GTP_C_PORT || destination != user_address(family) {
        return Err(Outcome::Signalling);
    }
    if end > start + ip_len || !is_intact {
        return Err(Outcome::MalformedGtp);
    }
    frame.reaches(start + ip_len, Outcome::MalformedGtp)?;
    let version = if opaque_flag(port == V0_PORT) { Version::V0 } else { Version::V1 };
    Ok(Datagram { version, payload: Span { start: udp_start + UdpHdr::LEN, end }, tos })
}

/// The packet's length, its TOS, and whether its header checksum is right.
#[inline(always)]
fn read_v4(frame: &Frame, start: usize) -> Result<(usize, u8, bool), Outcome> {
    const MORE_FRAGMENTS_OR_OFFSET: u16 = 0x3fff;
    let ip: &Window<{ Ipv4Hdr::LEN }> = frame.at(start).ok_or(Outcome::OtherTraffic)?;
    if ip[9] != UDP || ip[0] >> 4 != 4 {
        return Err(Outcome::OtherTraffic);
    }
    if ip.u16::<6>() & MORE_FRAGMENTS_OR_OFFSET.to_be() != 0 {
        return Err(Outcome::Fragment);
    }
    if ip[0] != 0x45 {
        return Err(Outcome::IpOptions);
    }
    Ok((u16::from_be(ip.u16::<2>()).into(), ip[1], checksum::is_right(ip)))
}

#[inline(always)]
fn read_v6(frame: &Frame, start: usize) -> Result<(usize, u8, bool), Outcome> {
    const FRAGMENT: u8 = IpProto::Ipv6Frag as u8;
    let ip: &Window<{ Ipv6Hdr::LEN }> = frame.at(start).ok_or(Outcome::OtherTraffic)?;
    let (first, len) =
        (u16::from_be(ip.u16::<0>()), Ipv6Hdr::LEN + usize::from(u16::from_be(ip.u16::<4>())));
    match ip[6] {
        UDP => Ok((len, (first >> 4) as u8, first >> 12 == 6)),
        FRAGMENT => Err(Outcome::Fragment),
        _ => Err(Outcome::OtherTraffic),
    }
}

/// In UDP a checksum of 0 means that there is none, so it is sent as all ones (RFC 768).
#[inline(always)]
pub const fn not_zero(check: u16) -> u16 {
    if check == 0 { u16::MAX } else { check }
}

/// The source port of a G-PDU that carries the packet at `start`, or `None` for GTP's own port. It
/// is the same for a whole flow, and lets the receiver spread flows over its queues (TS 29.060
/// 10.1.1.3).
#[inline(always)]
pub fn source_port<P: Octets + ?Sized>(packet: &P, start: usize, ip: &IpPacket) -> Option<u16> {
    (constant(&settings().varies_source_port) != 0).then(|| {
        let flow =
            ip.source.rotate_left(32) ^ ip.destination ^ u64::from(ip.ports(packet, start)) << 16;
        FIRST_SOURCE_PORT | ((flow ^ flow >> 29).wrapping_mul(GOLDEN) >> 50) as u16
    })
}

/// The headers of a G-PDU to be sent.
pub struct Headers {
    pub family: Family,
    pub peer: Address,
    pub port: u16,
    pub source_port: u16,
    pub tos: u8,
    /// The length of the whole outer packet.
    pub len: u16,
    pub identification: u16,
}

impl Headers {
    #[inline(always)]
    fn write_udp(&self, udp: &mut Window<{ UdpHdr::LEN }>, len: u16) {
        udp.set_u32::<0>(pair(self.source_port, self.port));
        udp.set_u32::<4>(pair(len, 0));
    }

    #[inline(always)]
    pub fn write_v4(&self, headers: &mut Window<{ Ipv4Hdr::LEN + UdpHdr::LEN }>) {
        let &Self { tos, len, identification, peer, .. } = self;
        let ends = [user_address(Family::V4).word(), peer.word()];
        self.write_udp(headers.part::<{ Ipv4Hdr::LEN }, _>(), len - Ipv4Hdr::LEN as u16);
        OuterV4 { tos, len, identification, protocol: UDP, ends }.write(headers.part::<0, _>());
    }

    /// Writes the headers at `start`. Everything after them must be final, for the checksum.
    #[inline(always)]
    pub fn write(&self, frame: &mut Frame<impl Hook>, start: usize) -> Result<(), Outcome> {
        if self.family == Family::V4 {
            return frame.at_mut(start).map(|headers| self.write_v4(headers)).ok_or(TRUNCATED);
        }
        let (local, ip_len) = (user_address(Family::V6), Ipv6Hdr::LEN);
        let udp_len = self.len - ip_len as u16;
        self.write_udp(frame.at_mut(start + ip_len).ok_or(TRUNCATED)?, udp_len);
        let ip: &mut Window<{ Ipv6Hdr::LEN }> = frame.at_mut(start).ok_or(TRUNCATED)?;
        ip.set_u32::<0>(pair(6 << 12 | u16::from(self.tos) << 4, 0));
        ip.set_u32::<4>(pair(udp_len, u16::from_be_bytes([UDP, OUTER_TTL])));
        ip.set_u64::<8>(local.0[0]);
        ip.set_u64::<16>(local.0[1]);
        ip.set_u64::<24>(self.peer.0[0]);
        ip.set_u64::<32>(self.peer.0[1]);
        // RFC 8200 8.1: the checksum is mandatory. The addresses lie just before the UDP header.
        let sum =
            udp_checksum::of(frame, Span { start: start + 8, end: start + usize::from(self.len) });
        let check = !checksum::fold(u32::from(sum) + u32::from(udp_len) + u32::from(UDP));
        let udp: &mut Window<{ UdpHdr::LEN }> = frame.at_mut(start + ip_len).ok_or(TRUNCATED)?;
        udp.set_u16::<6>(not_zero(check).to_be());
        Ok(())
    }
}
