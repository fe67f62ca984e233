//! The packet that is sent, and how its answer is known.

use std::net::{IpAddr, SocketAddr};

use etherparse::{Icmpv4Type, Icmpv6Type, LaxNetSlice, LaxSlicedPacket, TransportSlice};
use ggsn_wire::udp::{self, Datagram};

const DNS_PORT: u16 = 53;
/// After the identifier: recursion is desired, and the one question is for the name servers of the root.
const DNS_QUERY: [u8; 15] = [1, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 2, 0, 1];

pub struct Probe {
    /// Its source and its destination.
    pub ends: [IpAddr; 2],
    is_dns: bool,
    /// Its payload and that of its answer begin with this, which no NAT changes.
    pub token: u16,
}

/// What has come for the borrowed address.
#[derive(Debug, PartialEq, Eq)]
pub enum Reply {
    Answer,
    /// An ICMP error, with its sender.
    Error(IpAddr, &'static str),
}

impl Probe {
    pub fn new(ends: [IpAddr; 2], is_dns: bool) -> Self {
        Self { ends, is_dns, token: rand::random() }
    }

    pub fn packet(&self) -> Vec<u8> {
        let ([from, to], token) = (self.ends, self.token.to_be_bytes());
        if self.is_dns {
            let (from, to) =
                (SocketAddr::new(from, 0xc000 | self.token), SocketAddr::new(to, DNS_PORT));
            return Datagram { from, to, payload: &[&token[..], &DNS_QUERY].concat() }.encode();
        }
        let (headers, payload, mut packet) =
            (udp::headers(from, to), [&token[..], b"ggsn ping"].concat(), Vec::new());
        let written = match to {
            IpAddr::V4(_) => {
                headers.icmpv4_echo_request(self.token, 1).write(&mut packet, &payload)
            }
            IpAddr::V6(_) => {
                headers.icmpv6_echo_request(self.token, 1).write(&mut packet, &payload)
            }
        };
        written.map_or(Vec::new(), |()| packet)
    }

    /// `octets` end with a packet for the borrowed address. The headers of a link or a tunnel may come first.
    pub fn reply(&self, octets: &[u8]) -> Option<Reply> {
        const MAX_HEADERS: usize = 64;
        (0..=MAX_HEADERS).find_map(|start| self.read(octets.get(start..)?))
    }

    fn read(&self, packet: &[u8]) -> Option<Reply> {
        let LaxSlicedPacket { net, transport, .. } = LaxSlicedPacket::from_ip(packet).ok()?;
        let [from, to]: [IpAddr; 2] = match net? {
            LaxNetSlice::Ipv4(ip) => {
                [ip.header().source().into(), ip.header().destination().into()]
            }
            LaxNetSlice::Ipv6(ip) => {
                [ip.header().source().into(), ip.header().destination().into()]
            }
            LaxNetSlice::Arp(_) => return None,
        };
        let answer = |payload: &[u8]| {
            payload.starts_with(&self.token.to_be_bytes()).then_some(Reply::Answer)
        };
        let error = |words| Some(Reply::Error(from, words));
        match transport.filter(|_| to == self.ends[0])? {
            TransportSlice::Udp(udp) => answer(udp.payload()),
            TransportSlice::Icmpv4(icmp) => match icmp.icmp_type() {
                Icmpv4Type::EchoReply(_) => answer(icmp.payload()),
                Icmpv4Type::DestinationUnreachable(_) => error("Destination Unreachable"),
                Icmpv4Type::TimeExceeded(_) => error("Time Exceeded"),
                _ => None,
            },
            TransportSlice::Icmpv6(icmp) => match icmp.icmp_type() {
                Icmpv6Type::EchoReply(_) => answer(icmp.payload()),
                Icmpv6Type::DestinationUnreachable(_) => error("Destination Unreachable"),
                Icmpv6Type::TimeExceeded(_) => error("Time Exceeded"),
                _ => None,
            },
            _ => None,
        }
    }
}
