//! Builds IP packets and frames. Lengths and checksums are etherparse's work.

use std::net::IpAddr;

use etherparse::{
    IpFragOffset, IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder, PacketBuilderStep,
};

use crate::lab::Mac;

/// The port of the users' traffic.
pub const PORT: u16 = 5001;

/// The header of a packet to be.
#[derive(Clone, Debug)]
pub struct Ip {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub tos: u8,
    pub ttl: u8,
    pub id: u16,
    pub flow_label: u32,
    pub dont_fragment: bool,
    pub more_fragments: bool,
    /// In units of eight octets.
    pub offset: u16,
    pub options: Vec<u8>,
}

pub fn ip(source: impl Into<IpAddr>, destination: impl Into<IpAddr>) -> Ip {
    Ip {
        source: source.into(),
        destination: destination.into(),
        tos: 0,
        ttl: 64,
        id: 0x1234,
        flow_label: 0x5678,
        dont_fragment: false,
        more_fragments: false,
        offset: 0,
        options: Vec::new(),
    }
}

impl Ip {
    pub fn tos(&self, tos: u8) -> Self {
        Self { tos, ..self.clone() }
    }

    pub fn ttl(&self, ttl: u8) -> Self {
        Self { ttl, ..self.clone() }
    }

    /// As it is after one router.
    pub fn routed(&self) -> Self {
        self.ttl(self.ttl - 1)
    }

    fn headers(&self) -> IpHeaders {
        match (self.source, self.destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let header = Ipv4Header {
                    dscp: (self.tos >> 2).try_into().unwrap(),
                    ecn: (self.tos & 3).try_into().unwrap(),
                    identification: self.id,
                    dont_fragment: self.dont_fragment,
                    more_fragments: self.more_fragments,
                    fragment_offset: IpFragOffset::try_new(self.offset).unwrap(),
                    time_to_live: self.ttl,
                    source: source.octets(),
                    destination: destination.octets(),
                    options: self.options[..].try_into().unwrap(),
                    ..Ipv4Header::default()
                };
                IpHeaders::Ipv4(header, Default::default())
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                let header = Ipv6Header {
                    traffic_class: self.tos,
                    flow_label: self.flow_label.try_into().unwrap(),
                    hop_limit: self.ttl,
                    source: source.octets(),
                    destination: destination.octets(),
                    ..Ipv6Header::default()
                };
                IpHeaders::Ipv6(header, Default::default())
            }
            _ => panic!("{self:?} mixes IP versions"),
        }
    }

    fn builder(&self) -> PacketBuilderStep<IpHeaders> {
        PacketBuilder::ip(self.headers())
    }

    /// With `payload` as it is.
    pub fn raw(&self, protocol: u8, payload: &[u8]) -> Vec<u8> {
        let header = match self.headers() {
            IpHeaders::Ipv4(mut header, _) => {
                header.protocol = IpNumber(protocol);
                header.set_payload_len(payload.len()).unwrap();
                header.header_checksum = header.calc_header_checksum();
                header.to_bytes().to_vec()
            }
            IpHeaders::Ipv6(mut header, _) => {
                header.next_header = IpNumber(protocol);
                header.set_payload_length(payload.len()).unwrap();
                header.to_bytes().to_vec()
            }
        };
        [&header, payload].concat()
    }

    pub fn udp_between(&self, source: u16, destination: u16, payload: &[u8]) -> Vec<u8> {
        let mut packet = Vec::new();
        self.builder().udp(source, destination).write(&mut packet, payload).unwrap();
        packet
    }

    /// A UDP packet of `len` octets in all.
    pub fn udp(&self, len: usize) -> Vec<u8> {
        let headers = self.udp_between(PORT, PORT, &[]).len();
        let payload: Vec<_> = (0..len - headers).map(|n| n as u8).collect();
        self.udp_between(PORT, PORT, &payload)
    }

    pub fn tcp(&self, syn: bool, options: &[u8]) -> Vec<u8> {
        let builder = self.builder().tcp(PORT, PORT, 1, 8192).options_raw(options).unwrap();
        let mut packet = Vec::new();
        (if syn { builder.syn() } else { builder.ack(1) }).write(&mut packet, &[]).unwrap();
        packet
    }

    /// An ICMP or ICMPv6 message with code 0. `body` follows the checksum.
    pub fn icmp(&self, kind: u8, body: &[u8]) -> Vec<u8> {
        let (&rest, payload) = body.split_first_chunk().unwrap();
        let mut packet = Vec::new();
        match self.source {
            IpAddr::V4(_) => self.builder().icmpv4_raw(kind, 0, rest).write(&mut packet, payload),
            IpAddr::V6(_) => self.builder().icmpv6_raw(kind, 0, rest).write(&mut packet, payload),
        }
        .unwrap();
        packet
    }

    /// Of version 2.
    pub fn igmp_report(&self, group: std::net::Ipv4Addr) -> Vec<u8> {
        let mut message = [[0x16, 0, 0, 0], group.octets()].concat();
        let sum = etherparse::checksum::Sum16BitWords::new().add_slice(&message).ones_complement();
        message[2..4].copy_from_slice(&sum.to_ne_bytes());
        self.ttl(1).raw(2, &message)
    }

    /// An Echo Request of `len` octets in all.
    pub fn ping(&self, len: usize) -> Vec<u8> {
        let (kind, headers) = if self.source.is_ipv4() { (8, 24) } else { (128, 44) };
        self.icmp(kind, &vec![0x55; len - headers])
    }
}

/// An Ethernet frame around an IP packet.
pub fn frame(source: Mac, destination: Mac, packet: &[u8]) -> Vec<u8> {
    let ether_type = if packet[0] >> 4 == 6 { [0x86, 0xdd] } else { [0x08, 0x00] };
    [&destination[..], &source, &ether_type, packet].concat()
}

/// The ICMP or ICMPv6 type of a packet without options.
pub fn icmp_type(packet: &[u8]) -> Option<u8> {
    match (packet[0] >> 4, packet[9], packet[6]) {
        (4, 1, _) => Some(packet[20]),
        (6, _, 58) => Some(packet[40]),
        _ => None,
    }
}
