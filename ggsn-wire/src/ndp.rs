//! The ICMPv6 of a mobile's link: Neighbour Discovery (RFC 4861) and Echo, in whole IPv6 packets.

use std::net::Ipv6Addr;

use bytes::BufMut;
use etherparse::{Icmpv6Slice, IpNumber, Ipv6Header, Ipv6Slice};
use ggsn_common::ids::Mtu;

use super::ip;

pub const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

const ECHO_REQUEST: u8 = 128;
const ECHO_REPLY: u8 = 129;
const ROUTER_SOLICITATION: u8 = 133;
const ROUTER_ADVERTISEMENT: u8 = 134;
const NEIGHBOUR_SOLICITATION: u8 = 135;
const NEIGHBOUR_ADVERTISEMENT: u8 = 136;
/// The hop limit that proves that a packet has passed no router.
const ON_LINK: u8 = 255;

/// A message from a mobile that its router answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request<'a> {
    RouterSolicitation,
    NeighbourSolicitation {
        target: Ipv6Addr,
    },
    /// An Echo Request: its identifier, sequence number and data.
    Echo(&'a [u8]),
}

/// A request, with the addresses of its IPv6 header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Received<'a> {
    pub source: Ipv6Addr,
    pub destination: Ipv6Addr,
    pub request: Request<'a>,
}

/// Why an IP packet is not a request of this module, or a report of [`membership`](crate::membership).
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The caller may offer the packet to another decoder.
    #[error("the packet is of another protocol or message type")]
    Other,
    /// For example, its checksum, its hop limit or the length of an option is wrong.
    #[error("the message fails the validity checks of its protocol")]
    Invalid,
}

impl<'a> Received<'a> {
    /// Decodes a whole IPv6 packet. Options are checked for their lengths and otherwise ignored,
    /// since the link has no link-layer addresses.
    pub fn decode(packet: &'a [u8]) -> Result<Self, Error> {
        let ip = Ipv6Slice::from_slice(packet).map_err(|_| Error::Other)?;
        let (header, payload) = (ip.header(), ip.payload());
        if payload.ip_number != IpNumber::IPV6_ICMP || payload.fragmented {
            return Err(Error::Other);
        }
        let icmp = Icmpv6Slice::from_slice(payload.payload).map_err(|_| Error::Invalid)?;
        let on_link = |options| header.hop_limit() == ON_LINK && options_are_valid(options);
        let request = match (icmp.type_u8(), icmp.payload().split_first_chunk::<16>()) {
            (ECHO_REQUEST, _) => Request::Echo(&payload.payload[4..]),
            (ROUTER_SOLICITATION, _) if on_link(icmp.payload()) => Request::RouterSolicitation,
            (NEIGHBOUR_SOLICITATION, Some((&target, options)))
                if on_link(options) && !Ipv6Addr::from(target).is_multicast() =>
            {
                Request::NeighbourSolicitation { target: target.into() }
            }
            (ROUTER_SOLICITATION | NEIGHBOUR_SOLICITATION, _) => return Err(Error::Invalid),
            _ => return Err(Error::Other),
        };
        let source = header.source_addr();
        let intact = icmp.is_checksum_valid(header.source(), header.destination());
        if !intact || icmp.code_u8() != 0 || source.is_multicast() {
            return Err(Error::Invalid);
        }
        Ok(Self { source, destination: header.destination_addr(), request })
    }
}

fn options_are_valid(mut options: &[u8]) -> bool {
    while let [_, units @ 1..=255, ..] = options
        && let Some(rest) = options.get(usize::from(*units) * 8..)
    {
        options = rest;
    }
    options.is_empty()
}

/// A Router Advertisement (RFC 4861 4.2). Lifetimes are in seconds, and `u32::MAX` is infinite.
#[derive(Clone, Copy, Debug)]
pub struct RouterAdvertisement<'a> {
    pub router_lifetime: u16,
    /// The first address of the /64. Without one, the mobile is to get its address by DHCPv6.
    pub prefix: Option<Ipv6Addr>,
    /// The O flag: DHCPv6 offers other settings.
    pub other_configuration: bool,
    pub valid_lifetime: u32,
    pub preferred_lifetime: u32,
    pub mtu: Mtu,
    /// The servers of the RDNSS option (RFC 8106). They have the valid lifetime.
    pub dns: &'a [Ipv6Addr],
}

/// A message from the router to a mobile.
#[derive(Clone, Copy, Debug)]
pub enum Reply<'a> {
    RouterAdvertisement(RouterAdvertisement<'a>),
    NeighbourAdvertisement {
        target: Ipv6Addr,
        solicited: bool,
    },
    /// An Echo Reply: the identifier, sequence number and data of the request.
    Echo(&'a [u8]),
}

impl Reply<'_> {
    /// Encodes a whole IPv6 packet.
    pub fn encode(&self, source: Ipv6Addr, destination: Ipv6Addr) -> Vec<u8> {
        let mut icmp = Vec::new();
        match *self {
            Self::RouterAdvertisement(advertisement) => advertisement.encode(&mut icmp),
            Self::NeighbourAdvertisement { target, solicited } => {
                const ROUTER_AND_OVERRIDE: u8 = 0xa0;
                let flags = ROUTER_AND_OVERRIDE | u8::from(solicited) << 6;
                icmp.put_slice(&[NEIGHBOUR_ADVERTISEMENT, 0, 0, 0, flags, 0, 0, 0]);
                icmp.put_slice(&target.octets());
            }
            Self::Echo(body) => {
                icmp.put_slice(&[ECHO_REPLY, 0, 0, 0]);
                icmp.put_slice(body);
            }
        }
        let header = Ipv6Header {
            payload_length: icmp.len() as u16,
            next_header: IpNumber::IPV6_ICMP,
            hop_limit: ON_LINK,
            source: source.octets(),
            destination: destination.octets(),
            ..Ipv6Header::default()
        };
        let checksum = ip::icmpv6_checksum(source, destination, &icmp);
        icmp[2..4].copy_from_slice(&checksum);
        [&header.to_bytes()[..], &icmp].concat()
    }
}

impl RouterAdvertisement<'_> {
    /// With a prefix, the M flag is clear and the prefix has A set and L clear (TS 29.061
    /// 11.2.1.3.2). Without one, M is set (11.2.1.3.3).
    fn encode(&self, icmp: &mut Vec<u8>) {
        const HOP_LIMIT: u8 = 64;
        const PREFIX_INFORMATION: u8 = 3;
        const MTU: u8 = 5;
        const RECURSIVE_DNS_SERVER: u8 = 25;
        /// The most that the option's length octet can count.
        const MAX_DNS_SERVERS: usize = 127;
        const AUTONOMOUS: u8 = 0x40;

        let flags = u8::from(self.prefix.is_none()) << 7 | u8::from(self.other_configuration) << 6;
        icmp.put_slice(&[ROUTER_ADVERTISEMENT, 0, 0, 0, HOP_LIMIT, flags]);
        icmp.put_u16(self.router_lifetime);
        // The reachable time and the retransmission timer are left to the mobile.
        icmp.put_u64(0);

        if let Some(prefix) = self.prefix {
            icmp.put_slice(&[PREFIX_INFORMATION, 4, 64, AUTONOMOUS]);
            icmp.put_u32(self.valid_lifetime);
            icmp.put_u32(self.preferred_lifetime);
            icmp.put_u32(0);
            icmp.put_slice(&prefix.octets());
        }

        icmp.put_slice(&[MTU, 1, 0, 0]);
        icmp.put_u32(self.mtu.0.into());

        let dns = &self.dns[..self.dns.len().min(MAX_DNS_SERVERS)];
        if !dns.is_empty() {
            // RFC 8106 5.1.
            icmp.put_slice(&[RECURSIVE_DNS_SERVER, 1 + 2 * dns.len() as u8, 0, 0]);
            icmp.put_u32(self.valid_lifetime);
            dns.iter().for_each(|server| icmp.put_slice(&server.octets()));
        }
    }
}

#[cfg(test)]
mod tests {
    use ggsn_tests::gtp::octets;
    use proptest::{collection::vec, prelude::*};

    use super::*;
    use crate::ip::testing::{ipv4, ipv6, with_octet};

    const ROUTER: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1);
    const MOBILE: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 2);

    /// With a Source Link-Layer Address option.
    const SOLICITATION: &str = "60000000 0010 3a ff
                fe800000000000000000000000000002 ff020000000000000000000000000002
                85 00 7a2a 00000000 0101 020000000002";

    fn advertisement(dns: &[Ipv6Addr]) -> RouterAdvertisement<'_> {
        RouterAdvertisement {
            router_lifetime: 1800,
            prefix: "2001:db8:0:1::".parse().ok(),
            other_configuration: false,
            valid_lifetime: 7200,
            preferred_lifetime: 3600,
            mtu: Mtu(1400),
            dns,
        }
    }

    #[test]
    fn each_request_is_parsed() {
        let neighbour_solicitation = "60000000 0018 3a ff
                fe800000000000000000000000000002 ff0200000000000000000001ff000001
                87 00 7da2 00000000 fe800000000000000000000000000001";
        let echo = "60000000 000b 3a 40
                fe800000000000000000000000000002 fe800000000000000000000000000001
                80 00 be4a 0007 0001 616263";
        for (wire, destination, request) in [
            (SOLICITATION, "ff02::2", Request::RouterSolicitation),
            (
                neighbour_solicitation,
                "ff02::1:ff00:1",
                Request::NeighbourSolicitation { target: ROUTER },
            ),
            (echo, "fe80::1", Request::Echo(b"\0\x07\0\x01abc")),
        ] {
            let expected =
                Received { source: MOBILE, destination: destination.parse().unwrap(), request };
            assert_eq!(Received::decode(&octets(wire)), Ok(expected));
        }
    }

    #[test]
    fn a_router_advertisement_is_emitted() {
        // The options are Prefix Information, MTU and RDNSS.
        let stateless = "60000000 0050 3a ff
                fe800000000000000000000000000001 ff020000000000000000000000000001
                86 00 2c10 40 00 0708 00000000 00000000
                03 04 40 40 00001c20 00000e10 00000000 20010db8000000010000000000000000
                05 01 0000 00000578
                19 03 0000 00001c20 20010db8000000000000000000000053";
        let dns = ["2001:db8::53".parse().unwrap()];
        assert_eq!(
            Reply::RouterAdvertisement(advertisement(&dns)).encode(ROUTER, ALL_NODES),
            octets(stateless)
        );

        let managed = "60000000 0018 3a ff
                fe800000000000000000000000000001 ff020000000000000000000000000001
                86 00 29e6 40 c0 0708 00000000 00000000
                05 01 0000 00000578";
        let reply = Reply::RouterAdvertisement(RouterAdvertisement {
            prefix: None,
            other_configuration: true,
            ..advertisement(&[])
        });
        assert_eq!(reply.encode(ROUTER, ALL_NODES), octets(managed));
    }

    #[test]
    fn no_more_dns_servers_are_advertised_than_the_option_can_hold() {
        let encode = |count| {
            Reply::RouterAdvertisement(advertisement(&vec![ROUTER; count]))
                .encode(ROUTER, ALL_NODES)
        };
        let full = encode(127);
        assert_eq!((&full[96..98], full.len()), (&[25, 255][..], 96 + 255 * 8));
        assert_eq!(encode(128), full);
    }

    #[test]
    fn a_neighbour_advertisement_and_an_echo_reply_are_emitted() {
        let wire = "60000000 0018 3a ff
                fe800000000000000000000000000001 fe800000000000000000000000000002
                88 00 9c25 e0000000 fe800000000000000000000000000001";
        let encode = |solicited| {
            Reply::NeighbourAdvertisement { target: ROUTER, solicited }.encode(ROUTER, MOBILE)
        };
        assert_eq!(encode(true), octets(wire));
        assert_eq!(encode(false)[44], 0xa0);

        let wire = "60000000 000b 3a ff
                fe800000000000000000000000000001 fe800000000000000000000000000002
                81 00 bd4a 0007 0001 616263";
        assert_eq!(Reply::Echo(b"\0\x07\0\x01abc").encode(ROUTER, MOBILE), octets(wire));
    }

    #[test]
    fn a_malformed_request_is_invalid() {
        let good = octets(SOLICITATION);
        let packet = |message: &str| ipv6("fe80::2", 255, &octets(message));
        assert_eq!(packet("85 00 0000 00000000 0101 020000000002"), good);
        for (what, packet) in [
            ("checksum", with_octet(&good, 55, 3)),
            ("hop limit", with_octet(&good, 7, 254)),
            ("source", ipv6("ff02::1", 255, &octets("85 00 0000 00000000"))),
            ("code", packet("85 01 0000 00000000")),
            ("length", packet("85 00 0000 000000")),
            ("empty option", packet("85 00 0000 00000000 0100 020000000002")),
            ("long option", packet("85 00 0000 00000000 0102 020000000002")),
            ("short target", packet("87 00 0000 00000000 fe80000000000000")),
            ("stray octet", packet("87 00 0000 00000000 fe800000000000000000000000000001 01")),
        ] {
            assert_eq!(Received::decode(&packet), Err(Error::Invalid), "{what}");
        }
    }

    #[test]
    fn a_solicitation_for_a_multicast_target_is_invalid() {
        let message = octets("87 00 0000 00000000 ff020000000000000000000000000001");
        assert_eq!(Received::decode(&ipv6("fe80::2", 255, &message)), Err(Error::Invalid));
    }

    #[test]
    fn other_packets_are_left_to_other_decoders() {
        let good = octets(SOLICITATION);
        for (what, packet) in [
            ("UDP", with_octet(&good, 6, 17)),
            ("IPv4", ipv4(1, &octets("08 00 0000 00000000"))),
            ("Echo Reply", ipv6("fe80::2", 255, &octets("81 00 0000 00000000"))),
            ("cut short", good[..55].to_vec()),
        ] {
            assert_eq!(Received::decode(&packet), Err(Error::Other), "{what}");
        }
    }

    proptest! {
        #![proptest_config(ggsn_tests::seeded())]

        #[test]
        fn an_echo_is_read_and_answered_unless_a_bit_has_changed(body in vec(any::<u8>(), 4..60), bit: prop::sample::Index) {
            let packet = |kind| ipv6("fe80::2", 255, &[&[kind, 0, 0, 0], &body[..]].concat());
            let mut request = packet(128);
            let received = Received::decode(&request).unwrap();
            prop_assert_eq!(received.request, Request::Echo(&body));
            prop_assert_eq!(Reply::Echo(&body).encode(received.source, received.destination), packet(129));

            // Any bit after the type.
            let bit = 41 * 8 + bit.index((request.len() - 41) * 8);
            request[bit / 8] ^= 1 << (bit % 8);
            prop_assert_eq!(Received::decode(&request), Err(Error::Invalid));
        }
    }
}
