//! From the uplink into a private domain, or into the netfilter veth.

#![expect(unsafe_code, reason = "only a function with an exported name is verified on its own")]

use aya_ebpf::bindings::xdp_md;
use ggsn_common::{
    ids::{Family, Slot},
    ip::IpPacket,
    layout::{Tables, UplinkEntry},
    link::NETFILTER_VETH_ROW,
    outcome::Outcome,
};
use network_types::eth::EthHdr;

use crate::{
    headers::ethernet,
    kernel::{
        frame::{Frame, TRUNCATED},
        hook::Xdp,
        maps::{self, Maps},
    },
    programs::{
        global_functions::{family, pack, unpack},
        verdict::Sent,
        via_netfilter,
    },
    routing::cache::NextHop,
};

/// Gives the user's packet at `start` the headers for its domain, or for netfilter. Also returns
/// where it then starts.
#[inline(always)]
pub fn leave(
    frame: &mut Frame,
    start: usize,
    ip: &IpPacket,
    (slot, next): (Slot, NextHop),
) -> Result<(Sent, usize), Outcome> {
    let packet = u32::from(ip.len) << 16 | u32::from(ip.tos) << 8 | ip.family as u32;
    let packed = ggsn_leave(frame.context(), &next, slot.0, start as u32, packet);
    let left = unpack(packed, [Outcome::KernelEgress, Outcome::NoHeadroom], TRUNCATED)?;
    Ok((Sent::by(left >> 16, Outcome::Uplink), usize::from(left as u8)))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_leave(
    context: *mut xdp_md,
    next: *const NextHop,
    slot: u32,
    start: u32,
    packet: u32,
) -> i32 {
    let mut frame = Frame::<Xdp>::enter(context);
    // SAFETY: the verifier makes sure that it is null or valid. It insists on the check for null.
    let Some(&next) = (unsafe { next.as_ref() }) else { return pack(Err(TRUNCATED)) };
    let packet = (family(packet), (packet >> 8) as u8, (packet >> 16) as u16);
    pack(rewrite(&mut frame, (Slot(slot), next), start, packet))
}

#[inline(always)]
fn rewrite(
    frame: &mut Frame,
    (slot, next): (Slot, NextHop),
    start: u32,
    packet @ (family, _, len): (Family, u8, u16),
) -> Result<u32, Outcome> {
    let entry = Maps.uplink(slot).ok_or(TRUNCATED)?;
    let rules = Maps.apn(entry.identity.apn()).ok_or(TRUNCATED)?.rules();
    if rules.kernel_egress {
        Maps.globals()
            .filter(|globals| globals.has_conduit.get() != 0)
            .ok_or(Outcome::KernelEgress)?;
        frame.resize(start as i32 - EthHdr::LEN as i32, EthHdr::LEN + usize::from(len))?;
        via_netfilter::write_header(frame, rules.ifindex, family)?;
        return Ok(NETFILTER_VETH_ROW << 16 | EthHdr::LEN as u32);
    }
    // A reload may have changed the egress just now.
    let domain_egress =
        maps::domain_egress(entry.identity.domain()).ok_or(Outcome::KernelEgress)?;
    let (outer, overhead) = (next.link.header_len(), domain_egress.way.overhead());
    let inner = outer + overhead;
    frame.resize(start as i32 - inner as i32, ethernet::padded(next, inner + usize::from(len)))?;
    ethernet::write_header(frame, next, if overhead == 0 { family } else { Family::V4 })?;
    if overhead != 0 {
        domain_egress
            .way
            .write(frame, outer, packet, identification(slot, entry))
            .ok_or(TRUNCATED)?;
    }
    Ok(next.link.row() << 16 | inner as u32)
}

/// The IPv4 identification of an outer header. It counts the context's packets, from a start that
/// depends on the context.
#[inline(always)]
pub fn identification(slot: Slot, entry: &UplinkEntry) -> u16 {
    ((slot.0.wrapping_mul(0x9e37_79b9) >> 16) as u16)
        .wrapping_add(entry.meter.read().packets as u16)
}
