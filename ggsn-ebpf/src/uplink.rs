//! From the tunnel: to Gi, or into another tunnel.

use ggsn_common::{
    checksum,
    ids::Version,
    octets::{Octets, Span},
    outcome::Outcome,
    rules::{self, Onward},
};
use network_types::{
    eth::EthHdr,
    ip::{IpProto, Ipv4Hdr},
    udp::UdpHdr,
};

use crate::{
    downlink,
    frame::Frame,
    maps::Maps,
    route::{self, NextHop},
    verdict::{Handled, Sent},
};

const GTP_C_PORT: u16 = 2123;
const V0_PORT: u16 = Version::V0.user_port();
const V1_PORT: u16 = Version::V1.user_port();

/// Handles an IPv4 frame for the Gn address.
#[inline(always)]
pub fn handle(frame: &mut Frame) -> Handled {
    let (version, datagram, outer_tos) = datagram(frame)?;
    let mut from = rules::open(&Maps, frame, datagram, version)?;
    let Onward { apn, mobile } = from.screen(&Maps, outer_tos)?;
    let ip = route::one_hop_on(from.ip)?;
    let mut hop = NextHop::new();
    let outcome = match mobile {
        None if apn.kernel_egress => return Err(Outcome::KernelEgress),
        None => {
            hop.of_packet(frame, from.start, &ip, apn.ifindex)?;
            frame.resize((from.start - EthHdr::LEN) as i32, EthHdr::LEN + usize::from(ip.len))?;
            hop.address(frame, ip.family)?;
            ip.rewrite(frame, EthHdr::LEN, from.entry.identity.mtu());
            Outcome::Uplink
        }
        Some(to) => {
            downlink::encapsulate(frame, from.start, &ip, &to, &mut hop)?;
            Outcome::MobileToMobile
        }
    };
    from.entry.meter.count(ip.len);
    Ok(Sent { outcome, ifindex: hop.ifindex() })
}

/// The GTP version that the port stands for, the UDP payload, and the outer TOS.
#[inline(always)]
fn datagram(frame: &Frame) -> Result<(Version, Span, u8), Outcome> {
    const UDP: usize = EthHdr::LEN + Ipv4Hdr::LEN;
    const MORE_FRAGMENTS_OR_OFFSET: u16 = 0x3fff;

    let ip: &Ipv4Hdr = frame.at(EthHdr::LEN).ok_or(Outcome::OtherTraffic)?;
    if ip.proto != IpProto::Udp as u8 || ip.vihl >> 4 != 4 {
        return Err(Outcome::OtherTraffic);
    }
    if u16::from_be_bytes(ip.frags) & MORE_FRAGMENTS_OR_OFFSET != 0 {
        return Err(Outcome::Fragment);
    }
    if ip.vihl != 0x45 {
        return Err(Outcome::IpOptions);
    }
    let udp: &UdpHdr = frame.at(UDP).ok_or(Outcome::OtherTraffic)?;
    let version = match u16::from_be_bytes(udp.dst) {
        V0_PORT => Version::V0,
        V1_PORT => Version::V1,
        GTP_C_PORT => return Err(Outcome::Signalling),
        _ => return Err(Outcome::OtherTraffic),
    };
    let ip_end = EthHdr::LEN + usize::from(u16::from_be_bytes(ip.tot_len));
    let udp_end = UDP + usize::from(u16::from_be_bytes(udp.len));
    let header = frame.at::<[u8; Ipv4Hdr::LEN]>(EthHdr::LEN).ok_or(Outcome::OtherTraffic)?;
    if udp_end > ip_end || ip_end > frame.len() || checksum::of_header(header) != 0 {
        return Err(Outcome::MalformedGtp);
    }
    Ok((version, Span { start: UDP + UdpHdr::LEN, end: udp_end }, ip.tos))
}
