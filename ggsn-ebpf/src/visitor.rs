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
    domain, fib,
    frame::{CUT_SHORT, Frame},
    hook::{Hook, Xdp},
    link,
    maps::Maps,
    routines::{pack, span, unpack},
    verdict::Sent,
};

/// If the packet at `start` has come from a home agent, returns the visitor's context and where the
/// user's packet starts.
#[inline(always)]
pub fn arrive<H: Hook>(
    frame: &Frame<H>,
    start: usize,
    space: (Domain, Family),
) -> Option<((Slot, &'static DownlinkEntry), usize)> {
    if !H::IS_XDP || Maps.board()?.has_agents.get() == 0 || space != (Domain::SHARED, Family::V4) {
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

/// Puts the user's packet at `start` into its reverse tunnel. Also returns where it then starts.
#[inline(always)]
pub fn leave(
    frame: &mut Frame,
    start: usize,
    ip: &IpPacket,
    slot: Slot,
) -> Result<(Sent, usize), Outcome> {
    use Outcome::{NoHeadroom, NoNeighbour, NotRouted, OtherInterface, TooBig};
    let packed = ggsn_reverse(frame.context(), slot.0, start as u32, ip.tos.into(), ip.len.into());
    let left = unpack(packed, [NoHeadroom, NoNeighbour, OtherInterface, TooBig], NotRouted)?;
    Ok((Sent::by(left >> 16, Outcome::Uplink), usize::from(left as u8)))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_reverse(context: *mut xdp_md, slot: u32, start: u32, tos: u32, len: u32) -> i32 {
    let mut frame = Frame::<Xdp>::enter(context);
    pack(reverse(&mut frame, Slot(slot), start, (tos as u8, len as u16)))
}

#[inline(always)]
fn reverse(
    frame: &mut Frame,
    slot: Slot,
    start: u32,
    (tos, len): (u8, u16),
) -> Result<u32, Outcome> {
    let (way, entry) =
        (Maps.home(slot).ok_or(CUT_SHORT)?.tunnel(), Maps.uplink(slot).ok_or(CUT_SHORT)?);
    let next = fib::of_home_agent(frame, &way, (tos, len))?;
    let outer = next.link.header_len();
    let inner = outer + Ipv4Hdr::LEN;
    frame.resize(start as i32 - inner as i32, link::padded(next, inner + usize::from(len)))?;
    link::write_header(frame, next, Family::V4)?;
    way.write(frame, outer, (Family::V4, tos, len), domain::identification(slot, entry))
        .ok_or(CUT_SHORT)?;
    Ok(next.link.row() << 16 | inner as u32)
}
