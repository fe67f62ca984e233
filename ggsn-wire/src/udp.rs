//! A UDP datagram in a whole IP packet.

use std::net::{IpAddr, SocketAddr};

use etherparse::{
    IpHeaders, NetSlice, PacketBuilder, PacketBuilderStep, SlicedPacket, TransportSlice,
};

/// Why an IP packet does not hold a whole UDP datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the IP header or the transport header is malformed")]
    Malformed,
    #[error("the packet is a fragment")]
    Fragment,
    #[error("the packet is of another protocol")]
    NotUdp,
    #[error("the UDP checksum is wrong")]
    Checksum,
}

/// A UDP payload, with the addresses and ports of its headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram<'a> {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub payload: &'a [u8],
}

impl<'a> Datagram<'a> {
    /// [`Self::try_decode`] for a caller that does not need the reason.
    pub fn decode(packet: &'a [u8]) -> Option<Self> {
        Self::try_decode(packet).ok()
    }

    /// Decodes a whole IPv4 or IPv6 packet, and checks the UDP checksum.
    pub fn try_decode(packet: &'a [u8]) -> Result<Self, Error> {
        let sliced = SlicedPacket::from_ip(packet).map_err(|_| Error::Malformed)?;
        if sliced.is_ip_payload_fragmented() {
            return Err(Error::Fragment);
        }
        let Some(TransportSlice::Udp(udp)) = sliced.transport else { return Err(Error::NotUdp) };
        let (header, payload) = (udp.to_header(), udp.payload());
        let (from, to, sum): (IpAddr, IpAddr, _) = match sliced.net {
            Some(NetSlice::Ipv4(ip)) => {
                let (from, to) = (ip.header().source(), ip.header().destination());
                let sum = header.calc_checksum_ipv4_raw(from, to, payload);
                // Over IPv4, zero says that the sender has computed no checksum.
                (from.into(), to.into(), sum.map(|sum| if header.checksum == 0 { 0 } else { sum }))
            }
            Some(NetSlice::Ipv6(ip)) => {
                let (from, to) = (ip.header().source(), ip.header().destination());
                (from.into(), to.into(), header.calc_checksum_ipv6_raw(from, to, payload))
            }
            _ => return Err(Error::NotUdp),
        };
        if sum != Ok(header.checksum) {
            return Err(Error::Checksum);
        }
        let (from, to) = ((from, header.source_port).into(), (to, header.destination_port).into());
        Ok(Self { from, to, payload })
    }

    /// Encodes a whole IP packet. The payload must be short enough for one datagram.
    pub fn encode(&self) -> Vec<u8> {
        let ip = headers(self.from.ip(), self.to.ip());
        let mut packet = Vec::new();
        let _ = ip.udp(self.from.port(), self.to.port()).write(&mut packet, self.payload);
        packet
    }
}

/// Starts a packet with its IP header. It is IPv6 unless both addresses are IPv4.
pub fn headers(from: IpAddr, to: IpAddr) -> PacketBuilderStep<IpHeaders> {
    const TTL: u8 = 64;
    let ipv6 = |address| match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    };
    match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), TTL),
        (from, to) => PacketBuilder::ipv6(ipv6(from), ipv6(to), TTL),
    }
}
