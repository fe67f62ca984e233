//! Packet filters, as servers are told them.

use std::net::IpAddr;

use ggsn_wire::tft::PacketFilter;

/// A filter as the value of 3GPP-Packet-Filter, which has no form for the mobile's own address.
pub fn packet_filter(filter: &PacketFilter) -> Vec<u8> {
    let (parts, mut contents) = (&filter.components, Vec::new());
    match parts.remote {
        Some((IpAddr::V4(address), IpAddr::V4(mask))) => {
            contents.extend([&[1][..], &address.octets(), &mask.octets()].concat())
        }
        Some((IpAddr::V6(address), IpAddr::V6(mask))) => {
            contents.extend([&[2][..], &address.octets(), &mask.octets()].concat())
        }
        _ => {}
    }
    contents.extend(parts.protocol.iter().flat_map(|&protocol| [3, protocol]));
    let (local, remote) = (parts.local_ports, parts.remote_ports);
    let (destination, source) = if filter.is_downlink { (local, remote) } else { (remote, local) };
    for (single, ports) in [(4, destination), (6, source)] {
        let Some(ports @ [low, high]) = ports else { continue };
        let is_range = low != high;
        contents.push(single + u8::from(is_range));
        contents.extend(ports[..=usize::from(is_range)].iter().flat_map(|port| port.to_be_bytes()));
    }
    if let Some(halves) = parts.spi {
        contents.extend([8].into_iter().chain(halves.into_iter().flat_map(u16::to_be_bytes)));
    }
    contents.extend(parts.tos.iter().flat_map(|&[value, mask]| [9, value, mask]));
    if let Some([_, label @ ..]) = parts.flow_label.map(u32::to_be_bytes) {
        contents.extend([10].into_iter().chain(label));
    }
    [
        &[filter.id.0, filter.precedence, contents.len() as u8, u8::from(!filter.is_downlink)],
        &contents[..],
    ]
    .concat()
}
