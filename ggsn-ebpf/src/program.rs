//! The entry point: which direction a frame belongs to.

#![expect(unsafe_code, reason = "the loader finds the licence by its section")]

use aya_ebpf::{macros::xdp, programs::XdpContext};
use ggsn_common::outcome::Outcome;

use crate::{
    downlink,
    frame::Frame,
    helpers::define_scratch_registers,
    link::Link,
    outer,
    settings::gn_family,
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
    let (gn, gi) = (Link::gn(), Link::gi());
    if gn.claims(frame) == Some(gn_family()) && outer::is_for_gateway(frame, gn.header_len()) {
        return uplink::handle(frame, gn.header_len());
    }
    let family = gi.claims(frame).ok_or(Outcome::OtherTraffic)?;
    downlink::handle(frame, gi.header_len(), family)
}
