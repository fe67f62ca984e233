//! From Gi into the tunnel.

use ggsn_common::{
    checksum,
    ids::Family,
    ip::{IpPacket, Scope},
    layout::Tables,
    octets::{Octets, Span},
    outcome::Outcome,
    rules::{self, ToMobile},
};
use network_types::{
    eth::EthHdr,
    ip::{IpProto, Ipv4Hdr},
    udp::UdpHdr,
};

use crate::{
    frame::{CUT_SHORT, Frame},
    maps::{Maps, settings},
    route::{self, NextHop},
    verdict::{Handled, Sent},
};

const UDP: usize = EthHdr::LEN + Ipv4Hdr::LEN;
const GTP: usize = UDP + UdpHdr::LEN;
const OUTER_TTL: u8 = 64;

/// Handles a frame from Gi, whose Ethernet type says `family`.
#[inline(always)]
pub fn handle(frame: &mut Frame, family: Family, destination: u64) -> Handled {
    let to = rules::by_address(&Maps, family, destination).ok_or(Outcome::OtherTraffic)?;
    if Maps.apn(to.entry.identity.apn()).is_none_or(|apn| apn.rules().kernel_egress) {
        return Err(Outcome::KernelEgress);
    }
    let ip = IpPacket::parse(frame, Span { start: EthHdr::LEN, end: frame.len() })?;
    if ip.family != family {
        return Err(Outcome::MalformedIp);
    }
    if Scope::of(family, ip.source) != Scope::Routable {
        return Err(Outcome::MartianAddress);
    }
    let mut hop = NextHop::new();
    encapsulate(frame, EthHdr::LEN, &route::one_hop_on(ip)?, &to, &mut hop)?;
    Ok(Sent { outcome: Outcome::Downlink, ifindex: hop.ifindex() })
}

/// Makes the frame a G-PDU around the user's packet at `start`, and counts it. The frame is
/// untouched if there is no way to the peer.
#[inline(always)]
pub fn encapsulate(
    frame: &mut Frame,
    start: usize,
    ip: &IpPacket,
    to: &ToMobile,
    hop: &mut NextHop,
) -> Result<(), Outcome> {
    let port = to.label.version().user_port();
    let inner = GTP + to.header_len();
    let outer_len = ip.len.checked_add((inner - EthHdr::LEN) as u16).ok_or(Outcome::TooBig)?;
    hop.of_peer(frame, to.peer, port, ip.tos, outer_len)?;

    frame.resize(start as i32 - inner as i32, inner + usize::from(ip.len))?;
    hop.address(frame, Family::V4)?;
    *frame.at_mut(UDP).ok_or(CUT_SHORT)? = UdpHdr {
        src: port.to_be_bytes(),
        dst: port.to_be_bytes(),
        len: (outer_len - Ipv4Hdr::LEN as u16).to_be_bytes(),
        check: [0; 2],
    };
    to.write_header(frame, GTP, ip.len).ok_or(CUT_SHORT)?;

    // Backbone routers may fragment (GSM 09.60 12.2.2), so DF is clear and the identification
    // must vary: it counts the tunnel's packets, from a start that depends on the tunnel.
    let before = to.entry.meter.count(ip.len);
    let id =
        (before as u16).wrapping_add((to.label.value().wrapping_mul(0x9e37_79b9) >> 16) as u16);
    *frame.at_mut(EthHdr::LEN).ok_or(CUT_SHORT)? = Ipv4Hdr {
        vihl: 0x45,
        // The DSCP is copied, and so is the ECN field (RFC 6040 4.1).
        tos: ip.tos,
        tot_len: outer_len.to_be_bytes(),
        id: id.to_be_bytes(),
        frags: [0; 2],
        ttl: OUTER_TTL,
        proto: IpProto::Udp as u8,
        check: [0; 2],
        src_addr: settings().gn_address,
        dst_addr: to.peer.octets(),
    };
    let header = frame.at_mut::<[u8; Ipv4Hdr::LEN]>(EthHdr::LEN).ok_or(CUT_SHORT)?;
    [header[10], header[11]] = checksum::of_header(header).to_be_bytes();

    ip.rewrite(frame, inner, to.entry.identity.mtu());
    Ok(())
}
