//! From the uplink into a Mobile IP reverse tunnel, toward the home agent.

#![expect(unsafe_code, reason = "only a function with an exported name is verified on its own")]

use aya_ebpf::bindings::xdp_md;
use ggsn_common::{
    ids::{Family, Slot},
    ip::IpPacket,
    layout::Tables,
    outcome::Outcome,
};
use network_types::ip::Ipv4Hdr;

use super::to_domain;
use crate::{
    headers::ethernet,
    kernel::{
        frame::{Frame, TRUNCATED},
        hook::Xdp,
        maps::Maps,
    },
    programs::{
        global_functions::{pack, unpack},
        verdict::Sent,
    },
    routing::fib,
};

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
    let (tunnel, entry) =
        (Maps.home(slot).ok_or(TRUNCATED)?.tunnel(), Maps.uplink(slot).ok_or(TRUNCATED)?);
    let next = fib::of_home_agent(frame, &tunnel, (tos, len))?;
    let outer = next.link.header_len();
    let inner = outer + Ipv4Hdr::LEN;
    frame.resize(start as i32 - inner as i32, ethernet::padded(next, inner + usize::from(len)))?;
    ethernet::write_header(frame, next, Family::V4)?;
    tunnel
        .write(frame, outer, (Family::V4, tos, len), to_domain::identification(slot, entry))
        .ok_or(TRUNCATED)?;
    Ok(next.link.row() << 16 | inner as u32)
}
