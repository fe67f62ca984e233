//! IP headers and checksums for the messages that stay on one link: ICMP, IGMP and ICMPv6.

use std::net::{Ipv4Addr, Ipv6Addr};

use etherparse::{IpNumber, Ipv4Header, Ipv4Slice, checksum::Sum16BitWords};

/// The Internet checksum. It is 0 for a message whose checksum field is already right.
fn checksum(start: Sum16BitWords, message: &[u8]) -> [u8; 2] {
    start.add_slice(message).ones_complement().to_ne_bytes()
}

/// Wraps an ICMP or IGMP message in an IPv4 header, and fills in the checksum of each. The length
/// of `options` is a multiple of 4.
pub fn encode_v4(
    source: Ipv4Addr,
    destination: Ipv4Addr,
    protocol: IpNumber,
    options: &[u8],
    mut message: Vec<u8>,
) -> Vec<u8> {
    let sum = checksum(Sum16BitWords::new(), &message);
    message[2..4].copy_from_slice(&sum);
    let options = options.try_into().unwrap_or_default();
    let mut header = Ipv4Header {
        time_to_live: 1,
        protocol,
        source: source.octets(),
        destination: destination.octets(),
        options,
        ..Ipv4Header::default()
    };
    header.total_len = (header.header_len() + message.len()) as u16;
    header.header_checksum = header.calc_header_checksum();
    [&header.to_bytes()[..], &message].concat()
}

/// An ICMP or IGMP message.
pub struct Payload<'a> {
    pub message: &'a [u8],
    pub is_checksum_valid: bool,
}

/// The payload of `packet`, if that is an unfragmented IPv4 packet of `protocol`.
pub fn payload_v4(packet: &[u8], protocol: IpNumber) -> Option<Payload<'_>> {
    let payload = Ipv4Slice::from_slice(packet).ok()?.payload().clone();
    (payload.ip_number == protocol && !payload.fragmented).then(|| Payload {
        message: payload.payload,
        is_checksum_valid: checksum(Sum16BitWords::new(), payload.payload) == [0; 2],
    })
}

/// The ICMPv6 checksum, which also covers a pseudo-header (RFC 8200 8.1).
pub fn icmpv6_checksum(source: Ipv6Addr, destination: Ipv6Addr, message: &[u8]) -> [u8; 2] {
    let pseudo_header = Sum16BitWords::new()
        .add_16bytes(source.octets())
        .add_16bytes(destination.octets())
        .add_4bytes((message.len() as u32).to_be_bytes())
        .add_2bytes([0, IpNumber::IPV6_ICMP.0]);
    checksum(pseudo_header, message)
}

/// Builds packets for tests, with a checksum routine that shares no code with the codecs.
#[cfg(test)]
pub mod testing {
    use std::net::Ipv6Addr;

    fn checksum(octets: &[u8]) -> [u8; 2] {
        let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
        let mut sum: u32 = octets.chunks(2).map(word).sum();
        while sum > 0xffff {
            sum = (sum & 0xffff) + (sum >> 16);
        }
        (!sum as u16).to_be_bytes()
    }

    /// An IPv4 packet with an ICMP or IGMP `message`, whose checksum field is filled in.
    pub fn ipv4(protocol: u8, message: &[u8]) -> Vec<u8> {
        let [high, low] = (20 + message.len() as u16).to_be_bytes();
        let header = [0x45, 0, high, low, 0, 0, 0, 0, 1, protocol, 0, 0, 10, 0, 0, 2, 224, 0, 0, 2];
        let mut packet = [&header[..], message].concat();
        packet[10..12].copy_from_slice(&checksum(&header));
        packet[22..24].copy_from_slice(&checksum(message));
        packet
    }

    /// An IPv6 packet to ff02::2 with an ICMPv6 `message`, whose checksum field is filled in.
    pub fn ipv6(source: &str, hop_limit: u8, message: &[u8]) -> Vec<u8> {
        let [high, low] = (message.len() as u16).to_be_bytes();
        let addresses = [source, "ff02::2"].map(|text| text.parse::<Ipv6Addr>().unwrap().octets());
        let addresses = addresses.as_flattened();
        let sum = checksum(&[addresses, &[high, low, 0, 58], message].concat());
        let mut packet = [&[0x60, 0, 0, 0, high, low, 58, hop_limit], addresses, message].concat();
        packet[42..44].copy_from_slice(&sum);
        packet
    }

    /// `packet` with the octet at `index` replaced, and no checksum mended.
    pub fn with_octet(packet: &[u8], index: usize, value: u8) -> Vec<u8> {
        let mut packet = packet.to_vec();
        packet[index] = value;
        packet
    }
}
