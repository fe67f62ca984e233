//! The tunnels between the foreign agent and the home agents, in global functions as in `routines`.

#![expect(unsafe_code, reason = "only a function with an exported name is verified on its own")]

use aya_ebpf::bindings::xdp_md;
use ggsn_common::{
    ids::{Family, Slot},
    ip::IpPacket,
    layout::{DownlinkEntry, Tables},
    outcome::Outcome,
    rules,
};
use network_types::ip::Ipv4Hdr;

use crate::{
    domain, fib,
    frame::{CUT_SHORT, Frame},
    hook::{Hook, Xdp},
    link::Link,
    maps::Maps,
    routines::{pack, span, unpack},
};

/// If the frame has come from a home agent by Gi: its visitor, and where the user's packet starts.
#[inline(always)]
pub fn arrive<H: Hook>(frame: &Frame<H>) -> Option<((Slot, &'static DownlinkEntry), usize)> {
    if !H::IS_XDP || Maps.board()?.has_agents.get() == 0 {
        return None;
    }
    let slot = Slot(unpack(ggsn_visitor(frame.context()), [], Outcome::OtherTraffic).ok()?);
    Some(((slot, Maps.downlink(slot)?), Link::gi().header_len() + Ipv4Hdr::LEN))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_visitor(context: *mut xdp_md) -> i32 {
    let (frame, start) = (Frame::<Xdp>::enter(context), Link::gi().header_len());
    let find = || {
        Link::gi().claims(&frame).filter(|&family| family == Family::V4)?;
        let outer = IpPacket::parse(&frame, span(start as u32, u32::MAX))
            .ok()
            .filter(IpPacket::is_plain_v4)?;
        rules::by_home_agent(&Maps, &frame, start, &outer)
    };
    pack(find().map(|(slot, _)| slot.0).ok_or(Outcome::OtherTraffic))
}

/// Puts the user's packet at `start` into its reverse tunnel. Returns where it then starts.
#[inline(always)]
pub fn leave(frame: &mut Frame, start: usize, ip: &IpPacket, slot: Slot) -> Result<usize, Outcome> {
    use Outcome::{NoHeadroom, NoNeighbour, NotRouted, OtherInterface, TooBig};
    let packed = ggsn_reverse(frame.context(), slot.0, start as u32, ip.tos.into(), ip.len.into());
    unpack(packed, [NoHeadroom, NoNeighbour, OtherInterface, TooBig], NotRouted)?;
    Ok(Link::gi().header_len() + Ipv4Hdr::LEN)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_reverse(context: *mut xdp_md, slot: u32, start: u32, tos: u32, len: u32) -> i32 {
    let mut frame = Frame::<Xdp>::enter(context);
    pack(reverse(&mut frame, Slot(slot), start, (tos as u8, len as u16)).map(|()| 0))
}

#[inline(always)]
fn reverse(
    frame: &mut Frame,
    slot: Slot,
    start: u32,
    (tos, len): (u8, u16),
) -> Result<(), Outcome> {
    let (way, entry) =
        (Maps.home(slot).ok_or(CUT_SHORT)?.tunnel(), Maps.uplink(slot).ok_or(CUT_SHORT)?);
    let (next, link) = (fib::of_home_agent(frame, &way, (tos, len))?, Link::gi());
    let inner = link.header_len() + Ipv4Hdr::LEN;
    frame.resize(start as i32 - inner as i32, inner + usize::from(len))?;
    link.write_header(frame, next, Family::V4)?;
    way.write(frame, link.header_len(), (Family::V4, tos, len), domain::identification(slot, entry))
        .ok_or(CUT_SHORT)
}
