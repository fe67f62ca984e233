//! The tunnel's own IP and UDP headers.

use ggsn_common::{
    checksum,
    ids::{Address, Family, Version},
    layout::Tables,
    octets::{Octets, Span},
    outcome::Outcome,
    screen::{List, PrefixKey},
};
use network_types::{
    ip::{IpProto, Ipv4Hdr, Ipv6Hdr},
    udp::UdpHdr,
};

use crate::{
    frame::{CUT_SHORT, Frame},
    maps::Maps,
    routines,
    settings::{address, constant, gn_family, settings},
};

const GTP_C_PORT: u16 = 2123;
const V0_PORT: u16 = Version::V0.user_port();
const V1_PORT: u16 = Version::V1.user_port();
const UDP: u8 = IpProto::Udp as u8;
const TTL: u8 = 64;

/// The length of both headers.
#[inline(always)]
pub fn headers_len() -> usize {
    UdpHdr::LEN + if gn_family() == Family::V4 { Ipv4Hdr::LEN } else { Ipv6Hdr::LEN }
}

/// The source and the destination of the IP header at `start`.
#[inline(always)]
fn addresses(frame: &Frame, start: usize) -> Option<[Address; 2]> {
    ggsn_common::ip::addresses(frame, start, gn_family())
}

/// Whether the packet at `start`, which is of Gn's IP version, is for one of the gateway's addresses.
#[inline(always)]
pub fn is_for_gateway(frame: &Frame, start: usize) -> bool {
    addresses(frame, start).is_some_and(|[_, to]| {
        to == address(&settings().user_address) || to == address(&settings().control_address)
    })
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
pub fn read(frame: &Frame, start: usize) -> Result<Datagram, Outcome> {
    let (ip_len, tos, is_intact) = match gn_family() {
        Family::V4 => read_v4(frame, start)?,
        Family::V6 => read_v6(frame, start)?,
    };
    let udp_start = start + headers_len() - UdpHdr::LEN;
    let udp: &UdpHdr = frame.at(udp_start).ok_or(Outcome::OtherTraffic)?;
    let (port, end) =
        (u16::from_be_bytes(udp.dst), udp_start + usize::from(u16::from_be_bytes(udp.len)));
    if !matches!(port, V0_PORT | V1_PORT | GTP_C_PORT) {
        return Err(Outcome::OtherTraffic);
    }
    let [source, destination] = addresses(frame, start).ok_or(Outcome::OtherTraffic)?;
    if constant(&settings().screens_peers) != 0 {
        Maps.listed(&PrefixKey::host(List::peers(gn_family()), source))
            .ok_or(Outcome::UnknownPeer)?;
    }
    if port == GTP_C_PORT || destination != address(&settings().user_address) {
        return Err(Outcome::Signalling);
    }
    if end > start + ip_len || start + ip_len > frame.len() || !is_intact {
        return Err(Outcome::MalformedGtp);
    }
    let version = if port == V0_PORT { Version::V0 } else { Version::V1 };
    Ok(Datagram { version, payload: Span { start: udp_start + UdpHdr::LEN, end }, tos })
}

/// The packet's length, its TOS, and whether its header checksum is right.
#[inline(always)]
fn read_v4(frame: &Frame, start: usize) -> Result<(usize, u8, bool), Outcome> {
    const MORE_FRAGMENTS_OR_OFFSET: u16 = 0x3fff;
    let sum =
        checksum::of_header(frame.at::<[u8; Ipv4Hdr::LEN]>(start).ok_or(Outcome::OtherTraffic)?);
    let ip: &Ipv4Hdr = frame.at(start).ok_or(Outcome::OtherTraffic)?;
    if ip.proto != UDP || ip.vihl >> 4 != 4 {
        return Err(Outcome::OtherTraffic);
    }
    if u16::from_be_bytes(ip.frags) & MORE_FRAGMENTS_OR_OFFSET != 0 {
        return Err(Outcome::Fragment);
    }
    if ip.vihl != 0x45 {
        return Err(Outcome::IpOptions);
    }
    Ok((u16::from_be_bytes(ip.tot_len).into(), ip.tos, sum == 0))
}

#[inline(always)]
fn read_v6(frame: &Frame, start: usize) -> Result<(usize, u8, bool), Outcome> {
    const FRAGMENT: u8 = IpProto::Ipv6Frag as u8;
    let ip: &Ipv6Hdr = frame.at(start).ok_or(Outcome::OtherTraffic)?;
    let len = Ipv6Hdr::LEN + usize::from(u16::from_be_bytes(ip.payload_len));
    match ip.next_hdr {
        UDP => Ok((len, ip.vcf[0] << 4 | ip.vcf[1] >> 4, ip.vcf[0] >> 4 == 6)),
        FRAGMENT => Err(Outcome::Fragment),
        _ => Err(Outcome::OtherTraffic),
    }
}

/// The headers of a G-PDU to be sent.
pub struct Headers {
    pub peer: Address,
    pub port: u16,
    pub tos: u8,
    /// Of the whole outer packet.
    pub len: u16,
    pub identification: u16,
}

impl Headers {
    /// Writes them at `start`. All that follows them must be final.
    #[inline(always)]
    pub fn write(&self, frame: &mut Frame, start: usize) -> Result<(), Outcome> {
        let (own, ip_len) = (address(&settings().user_address), headers_len() - UdpHdr::LEN);
        let (port, udp_len) = (self.port.to_be_bytes(), self.len - ip_len as u16);
        *frame.at_mut(start + ip_len).ok_or(CUT_SHORT)? =
            UdpHdr { src: port, dst: port, len: udp_len.to_be_bytes(), check: [0; 2] };
        if gn_family() == Family::V4 {
            // Backbone routers may fragment (GSM 09.60 12.2.2), so DF is clear.
            *frame.at_mut(start).ok_or(CUT_SHORT)? = Ipv4Hdr {
                vihl: 0x45,
                tos: self.tos,
                tot_len: self.len.to_be_bytes(),
                id: self.identification.to_be_bytes(),
                frags: [0; 2],
                ttl: TTL,
                proto: UDP,
                check: [0; 2],
                src_addr: own.v4_octets(),
                dst_addr: self.peer.v4_octets(),
            };
            let header = frame.at_mut::<[u8; Ipv4Hdr::LEN]>(start).ok_or(CUT_SHORT)?;
            [header[10], header[11]] = checksum::of_header(header).to_be_bytes();
            return Ok(());
        }

        *frame.at_mut(start).ok_or(CUT_SHORT)? = Ipv6Hdr {
            vcf: (6 << 28 | u32::from(self.tos) << 20).to_be_bytes(),
            payload_len: udp_len.to_be_bytes(),
            next_hdr: UDP,
            hop_limit: TTL,
            src_addr: own.octets(),
            dst_addr: self.peer.octets(),
        };
        // RFC 8200 8.1: the checksum is mandatory. The addresses lie just before the UDP header.
        let sum =
            routines::sum(frame, Span { start: start + 8, end: start + usize::from(self.len) });
        let check = !checksum::fold(u32::from(sum) + u32::from(udp_len) + u32::from(UDP));
        let udp: &mut UdpHdr = frame.at_mut(start + ip_len).ok_or(CUT_SHORT)?;
        udp.check = if check == 0 { [0xff; 2] } else { check.to_be_bytes() };
        Ok(())
    }
}
