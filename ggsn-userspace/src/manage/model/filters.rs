//! A packet filter in words.

use std::net::IpAddr;

use ggsn_core::aaa::policy::Flow;
use ggsn_wire::tft::{Components, PacketFilter};
use ipnet::IpNet;

pub fn describe(filter: &PacketFilter) -> String {
    let first = [
        Some(format!("precedence {}", filter.precedence)),
        (!filter.is_downlink).then(|| "uplink only".into()),
    ];
    first.into_iter().flatten().chain(parts(filter.components)).collect::<Vec<_>>().join(", ")
}

pub fn describe_flow(&Flow { ways, components }: &Flow) -> String {
    let way = match ways {
        [true, false] => "uplink",
        [false, true] => "downlink",
        _ => "both ways",
    };
    [way.into()].into_iter().chain(parts(components)).collect::<Vec<_>>().join(", ")
}

fn parts(components: Components) -> impl Iterator<Item = String> {
    let Components { remote, local, protocol, local_ports, remote_ports, spi, tos, flow_label } =
        components;
    let masked = |(address, mask): (IpAddr, IpAddr)| {
        IpNet::with_netmask(address, mask)
            .map_or_else(|_| format!("{address}/{mask}"), |prefix| prefix.to_string())
    };
    let ports =
        |[low, high]: [u16; 2]| if low == high { low.to_string() } else { format!("{low}-{high}") };
    let parts = [
        protocol.map(|protocol| format!("protocol {protocol}")),
        remote.map(|remote| format!("remote {}", masked(remote))),
        remote_ports.map(|range| format!("remote port {}", ports(range))),
        local.map(|local| format!("local {}", masked(local))),
        local_ports.map(|range| format!("local port {}", ports(range))),
        spi.map(|[high, low]| format!("SPI 0x{high:04x}{low:04x}")),
        tos.map(|[value, mask]| format!("TOS 0x{value:02x}/0x{mask:02x}")),
        flow_label.map(|label| format!("flow label {label}")),
    ];
    parts.into_iter().flatten()
}
