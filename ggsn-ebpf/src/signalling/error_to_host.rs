//! Errors that are addressed to the varied source port of a G-PDU, where no socket listens. They
//! are rewritten to GTP's port and passed up to the host.

use ggsn_common::{
    checksum,
    gpdu::G_PDU,
    ids::Family,
    octets::{Octets, Window},
};
use network_types::{
    ip::{IpProto, Ipv4Hdr, Ipv6Hdr},
    udp::UdpHdr,
};

use crate::{
    headers::outer::{FIRST_SOURCE_PORT, UDP, V0_PORT, V1_PORT, not_zero},
    kernel::{
        frame::Frame,
        settings::{constant, settings},
    },
};

const ICMPV6: u8 = IpProto::Ipv6Icmp as u8;

/// Rewrites the packet at `start`, which is for the gateway, if it is such an error. Returns
/// whether it was.
#[inline(always)]
pub fn rewrite(frame: &mut Frame, (start, family): (usize, Family)) -> bool {
    if constant(&settings().varies_source_port) == 0 {
        return false;
    }
    let Some(ip) = frame.at::<Window<10>>(start) else { return false };
    match (family, ip[0], ip[6], ip[9]) {
        // The packet is no fragment, since those have got another outcome.
        (Family::V4, 0x45, _, UDP) => error_indication(frame, start + Ipv4Hdr::LEN),
        (Family::V6, _, UDP, _) => error_indication(frame, start + Ipv6Hdr::LEN),
        (Family::V6, _, ICMPV6, _) => packet_too_big(frame, start + Ipv6Hdr::LEN),
        _ => None,
    }
    .is_some()
}

/// Some peers send an Error Indication to the port that the G-PDU came from, against TS 29.060
/// 10.1.1.4.
#[inline(always)]
fn error_indication(frame: &mut Frame, start: usize) -> Option<()> {
    const ERROR_INDICATION: u8 = 26;
    let udp: &mut Window<{ UdpHdr::LEN + 2 }> = frame.at_mut(start)?;
    let (source, destination, check) =
        (u16::from_be(udp.u16::<0>()), u16::from_be(udp.u16::<2>()), udp.u16::<6>());
    let is_gtp = matches!((source, udp[8] >> 4), (V0_PORT, 0b0001) | (V1_PORT, 0b0011));
    if !is_gtp || udp[9] != ERROR_INDICATION || destination < FIRST_SOURCE_PORT {
        return None;
    }
    udp.set_u16::<2>(source.to_be());
    if check != 0 {
        udp.set_u16::<6>(not_zero(checksum::replaced(check, destination, source)));
    }
    Some(())
}

/// The kernel learns the MTU of a path only if the quoted packet is of one of its sockets.
#[inline(always)]
fn packet_too_big(frame: &mut Frame, start: usize) -> Option<()> {
    const PACKET_TOO_BIG: u8 = 2;
    const QUOTED: usize = 8;
    const PORTS: usize = QUOTED + Ipv6Hdr::LEN;
    let icmp: &mut Window<{ PORTS + UdpHdr::LEN + 2 }> = frame.at_mut(start)?;
    let (source, destination) =
        (u16::from_be(icmp.u16::<PORTS>()), u16::from_be(icmp.u16::<{ PORTS + 2 }>()));
    let is_g_pdu = icmp[QUOTED + 6] == UDP
        && matches!(destination, V0_PORT | V1_PORT)
        && icmp[PORTS + UdpHdr::LEN + 1] == G_PDU;
    if icmp[0] != PACKET_TOO_BIG || !is_g_pdu || source < FIRST_SOURCE_PORT {
        return None;
    }
    icmp.set_u16::<PORTS>(destination.to_be());
    icmp.set_u16::<2>(checksum::replaced(icmp.u16::<2>(), source, destination));
    Some(())
}
