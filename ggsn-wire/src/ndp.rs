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
            (NEIGHBOUR_SOLICITATION, Some((&target, options))) if on_link(options) => {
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

        if !self.dns.is_empty() {
            // RFC 8106 5.1.
            icmp.put_slice(&[RECURSIVE_DNS_SERVER, 1 + 2 * self.dns.len() as u8, 0, 0]);
            icmp.put_u32(self.valid_lifetime);
            self.dns.iter().for_each(|server| icmp.put_slice(&server.octets()));
        }
    }
}
