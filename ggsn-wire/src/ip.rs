//! The packets that never leave a link: ICMP and IGMP with a TTL of 1.

use std::net::Ipv4Addr;

use etherparse::{IpNumber, Ipv4Header, Ipv4Slice, checksum::Sum16BitWords};

/// It is 0 over what has its checksum in place.
pub fn checksum(start: Sum16BitWords, message: &[u8]) -> [u8; 2] {
    start.add_slice(message).ones_complement().to_ne_bytes()
}

/// Fills in the checksum at the message's third octet. `options` are whole words.
pub fn encode_v4(
    ends: [Ipv4Addr; 2],
    (protocol, options): (IpNumber, &[u8]),
    mut message: Vec<u8>,
) -> Vec<u8> {
    let sum = checksum(Sum16BitWords::new(), &message);
    message[2..4].copy_from_slice(&sum);
    let [source, destination] = ends.map(|address| address.octets());
    let options = options.try_into().unwrap_or_default();
    let mut header = Ipv4Header {
        time_to_live: 1,
        protocol,
        source,
        destination,
        options,
        ..Ipv4Header::default()
    };
    header.total_len = (header.header_len() + message.len()) as u16;
    header.header_checksum = header.calc_header_checksum();
    [&header.to_bytes()[..], &message].concat()
}

/// The message in a whole packet of `protocol`, and whether its checksum is right.
pub fn decode_v4(packet: &[u8], protocol: IpNumber) -> Option<(&[u8], bool)> {
    let payload = Ipv4Slice::from_slice(packet).ok()?.payload().clone();
    let is_intact = || checksum(Sum16BitWords::new(), payload.payload) == [0; 2];
    (payload.ip_number == protocol && !payload.fragmented).then(|| (payload.payload, is_intact()))
}
