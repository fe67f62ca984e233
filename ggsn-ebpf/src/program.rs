//! The entry point: which direction a frame belongs to.

#![expect(unsafe_code, reason = "the loader finds the licence by its section")]

use aya_ebpf::{macros::xdp, programs::XdpContext};
use ggsn_common::{ids::Family, ip::prefix_of, octets::Octets, outcome::Outcome};
use network_types::{
    eth::{EthHdr, EtherType},
    ip::{Ipv4Hdr, Ipv6Hdr},
};

use crate::{
    downlink,
    frame::Frame,
    helpers::define_scratch_registers,
    maps::settings,
    uplink,
    verdict::{self, Handled},
};

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses a program that can get here.
    loop {}
}

#[xdp]
pub fn ggsn(context: XdpContext) -> u32 {
    define_scratch_registers();
    let mut frame = Frame::new(context);
    let handled = handle(&mut frame);
    verdict::conclude(&frame, handled)
}

#[inline(always)]
fn handle(frame: &mut Frame) -> Handled {
    const IPV4: u16 = EtherType::Ipv4 as u16;
    const IPV6: u16 = EtherType::Ipv6 as u16;

    let settings = settings();
    let ethernet: &EthHdr = frame.at(0).ok_or(Outcome::OtherTraffic)?;
    // A router forwards nothing that came as a link-layer multicast (RFC 1812 5.3.4).
    if ethernet.dst_addr[0] & 1 != 0 {
        return Err(Outcome::OtherTraffic);
    }
    let (family, destination) = match ethernet.ether_type {
        IPV4 => {
            let header: &Ipv4Hdr = frame.at(EthHdr::LEN).ok_or(Outcome::OtherTraffic)?;
            let destination = u32::from_be_bytes(header.dst_addr);
            if destination == u32::from_be_bytes(settings.gn_address)
                && frame.ingress() == settings.gn_ifindex
            {
                return uplink::handle(frame);
            }
            (Family::V4, destination.into())
        }
        IPV6 => {
            let header: &Ipv6Hdr = frame.at(EthHdr::LEN).ok_or(Outcome::OtherTraffic)?;
            (Family::V6, prefix_of(&header.dst_addr))
        }
        _ => return Err(Outcome::OtherTraffic),
    };
    if frame.ingress() != settings.gi_ifindex {
        return Err(Outcome::OtherTraffic);
    }
    downlink::handle(frame, family, destination)
}
