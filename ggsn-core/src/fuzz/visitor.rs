//! Mobile IP, IGMP and MLD. The headers and the checksums are filled in.

use std::time::Duration;

use etherparse::{IpNumber, PacketBuilder, checksum::Sum16BitWords};
use ggsn_wire::{gtp::Port, mip, udp};

use super::{bench::Bench, create};
use crate::access::{ServerDatagram, Service};

/// Messages, each after an octet for its kind and the time, and one for its length.
pub fn visitor(mut input: &[u8]) {
    let mut bench = Bench::new();
    bench.receive(Port::Control, create(5, "f18d", "vis"));
    let slot = bench.gateway.contexts().next().expect("it is admitted").1.slot;
    let (own, server) =
        (([198, 51, 100, 1], mip::PORT).into(), ([198, 51, 100, 2], mip::PORT).into());
    while let [kind, len, rest @ ..] = input {
        let given;
        (given, input) = rest.split_at(rest.len().min((*len).into()));
        let (mut packet, after_checksum) = (Vec::new(), given.get(4..).unwrap_or_default());
        let (first, link_local) =
            (given.first().copied().unwrap_or(0), (0xfe80u128 << 112 | 9).to_be_bytes());
        match kind & 3 {
            0 => packet = udp::Datagram { from: server, to: own, payload: given }.encode(),
            1 => {
                _ = bench.gateway.handle_server(
                    bench.now,
                    &ServerDatagram {
                        service: Service::MobileIp,
                        own,
                        server,
                        payload: given.into(),
                    },
                )
            }
            2 => {
                let sum = Sum16BitWords::new()
                    .add_2bytes([first, 0])
                    .add_slice(after_checksum)
                    .ones_complement();
                let message = [&[first, 0][..], &sum.to_ne_bytes(), after_checksum].concat();
                _ = PacketBuilder::ipv4([0; 4], [224, 0, 0, 22], 1).write(
                    &mut packet,
                    IpNumber::IGMP,
                    &message,
                );
            }
            _ => {
                _ = PacketBuilder::ipv6(link_local, link_local, 1)
                    .icmpv6_raw(first, 0, [0, 0, 0, 1])
                    .write(&mut packet, after_checksum)
            }
        }
        bench.gateway.handle_link_packet(bench.now, slot, &packet);
        bench.now += Duration::from_secs((kind >> 2).into());
        bench.settle();
    }
    bench.restart();
}
