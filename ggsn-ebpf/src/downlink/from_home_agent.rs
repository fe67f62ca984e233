//! From a home agent's Mobile IP tunnel into the downlink.

#![expect(unsafe_code, reason = "only a function with an exported name is verified on its own")]

use aya_ebpf::bindings::xdp_md;
use ggsn_common::{
    ids::{Domain, Family, Slot},
    ip::IpPacket,
    layout::{DownlinkEntry, Tables},
    outcome::Outcome,
    rules,
};
use network_types::ip::Ipv4Hdr;

use crate::{
    kernel::{
        frame::Frame,
        hook::{Hook, Xdp},
        maps::Maps,
    },
    programs::global_functions::{pack, span, unpack},
};

/// If the packet at `start` has come from a home agent, returns the visitor's context and where the
/// user's packet starts.
#[inline(always)]
pub fn decapsulate<H: Hook>(
    frame: &Frame<H>,
    start: usize,
    space: (Domain, Family),
) -> Option<((Slot, &'static DownlinkEntry), usize)> {
    if !H::IS_XDP || Maps.globals()?.has_agents.get() == 0 || space != (Domain::SHARED, Family::V4)
    {
        return None;
    }
    let found = unpack(ggsn_visitor(frame.context(), start as u32), [], Outcome::OtherTraffic);
    let slot = Slot(found.ok()?);
    Some(((slot, Maps.downlink(slot)?), start + Ipv4Hdr::LEN))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_visitor(context: *mut xdp_md, start: u32) -> i32 {
    let frame = Frame::<Xdp>::enter(context);
    let outer = IpPacket::parse(&frame, span(start, u32::MAX)).ok().filter(IpPacket::is_plain_v4);
    let found = outer.and_then(|outer| rules::by_home_agent(&Maps, &frame, start as usize, &outer));
    pack(found.map(|(slot, _)| slot.0).ok_or(Outcome::OtherTraffic))
}
