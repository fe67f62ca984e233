//! A UDP datagram in a whole IP packet.

use std::net::{IpAddr, SocketAddr};

use etherparse::{
    IpHeaders, NetSlice, PacketBuilder, PacketBuilderStep, SlicedPacket, TransportSlice,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram<'a> {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub payload: &'a [u8],
}

impl<'a> Datagram<'a> {
    /// `None` for a fragment too, and for a wrong checksum.
    pub fn decode(packet: &'a [u8]) -> Option<Self> {
        let SlicedPacket { net, transport, .. } = SlicedPacket::from_ip(packet).ok()?;
        let TransportSlice::Udp(udp) = transport? else { return None };
        let (header, payload) = (udp.to_header(), udp.payload());
        let (from, to, sum): (IpAddr, IpAddr, _) = match net? {
            NetSlice::Ipv4(ip) => {
                let (from, to) = (ip.header().source(), ip.header().destination());
                let sum = header.calc_checksum_ipv4_raw(from, to, payload).ok()?;
                (from.into(), to.into(), if header.checksum == 0 { 0 } else { sum })
            }
            NetSlice::Ipv6(ip) => {
                let (from, to) = (ip.header().source(), ip.header().destination());
                (from.into(), to.into(), header.calc_checksum_ipv6_raw(from, to, payload).ok()?)
            }
            NetSlice::Arp(_) => return None,
        };
        let (from, to) = ((from, header.source_port).into(), (to, header.destination_port).into());
        (sum == header.checksum).then_some(Self { from, to, payload })
    }

    /// The payload has to fit a datagram.
    pub fn encode(&self) -> Vec<u8> {
        let ip = headers(self.from.ip(), self.to.ip());
        let mut packet = Vec::new();
        let _ = ip.udp(self.from.port(), self.to.port()).write(&mut packet, self.payload);
        packet
    }
}

/// Those of IP, for a builder to go on from.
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
