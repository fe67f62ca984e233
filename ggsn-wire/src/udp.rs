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
    /// Decodes a whole IPv4 or IPv6 packet, and checks the UDP checksum.
    pub fn decode(packet: &'a [u8]) -> Result<Self, Error> {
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

#[cfg(test)]
mod tests {
    use ggsn_tests::gtp::octets;
    use proptest::{collection::vec, prelude::*};

    use super::*;
    use crate::ip::testing::with_octet;

    const IPV4: &str = "4500 001f 0000 4000 40 11 b6ca c0000201 c0000202
                c000 0009 000b f767 616263";
    const IPV6: &str = "60000000 000b 11 40
                20010db8000000000000000000000001 20010db8000000000000000000000002
                c000 0009 000b 1ff7 616263";

    #[test]
    fn a_datagram_is_parsed_and_emitted_in_both_ip_versions() {
        for (wire, from, to) in [
            (IPV4, "192.0.2.1:49152", "192.0.2.2:9"),
            (IPV6, "[2001:db8::1]:49152", "[2001:db8::2]:9"),
        ] {
            let datagram =
                Datagram { from: from.parse().unwrap(), to: to.parse().unwrap(), payload: b"abc" };
            assert_eq!(Datagram::decode(&octets(wire)), Ok(datagram));
            assert_eq!(datagram.encode(), octets(wire));
        }
    }

    #[test]
    fn only_ipv4_may_omit_the_checksum() {
        let (mut ipv4, mut ipv6) = (octets(IPV4), octets(IPV6));
        ipv4[26..28].fill(0);
        ipv6[46..48].fill(0);
        assert_eq!(Datagram::decode(&ipv4).unwrap().payload, b"abc");
        assert_eq!(Datagram::decode(&ipv6), Err(Error::Checksum));
    }

    #[test]
    fn what_is_not_a_whole_datagram_is_refused() {
        let (ipv4, ipv6) = (octets(IPV4), octets(IPV6));
        for (packet, error) in [
            (with_octet(&ipv4, 30, 0), Error::Checksum),
            (with_octet(&ipv6, 50, 0), Error::Checksum),
            (with_octet(&ipv4, 6, 0x20), Error::Fragment),
            (with_octet(&ipv4, 7, 1), Error::Fragment),
            (with_octet(&ipv4, 9, 47), Error::NotUdp),
            (with_octet(&ipv4, 25, 7), Error::Malformed),
            (with_octet(&ipv4, 25, 12), Error::Malformed),
        ] {
            assert_eq!(Datagram::decode(&packet), Err(error), "{packet:02x?}");
        }
        for packet in [ipv4, ipv6] {
            for len in 0..packet.len() {
                assert_eq!(Datagram::decode(&packet[..len]), Err(Error::Malformed), "{len}");
            }
        }
    }

    proptest! {
        #![proptest_config(ggsn_tests::seeded())]

        #[test]
        fn a_datagram_survives_a_round_trip(
            (is_ipv4, ipv4, ipv6, ports) in any::<(bool, [[u8; 4]; 2], [[u8; 16]; 2], [u16; 2])>(),
            payload in vec(any::<u8>(), 0..100),
        ) {
            let end = |n: usize| SocketAddr::new(if is_ipv4 { ipv4[n].into() } else { ipv6[n].into() }, ports[n]);
            let datagram = Datagram { from: end(0), to: end(1), payload: &payload };
            let packet = datagram.encode();
            prop_assert_eq!(Datagram::decode(&packet), Ok(datagram));
        }
    }
}
