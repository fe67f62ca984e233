//! Makes one receiver's copy of a packet. Each step is a [global function](crate::programs::global_functions).

#![expect(unsafe_code, reason = "only a function with an exported name is verified on its own")]

use aya_ebpf::bindings::__sk_buff;
use ggsn_common::{
    classify::RuleRow,
    flow_counters::Direction,
    gpdu,
    groups::{self, Target},
    ids::{ApnId, Slot, Version},
    layout::Tables,
    link::ETHERNET_LEN,
    octets::{Octets, Window},
    outcome::{Action, Outcome},
    rules::ToMobile,
};

use super::{Original, room::send_clone};
use crate::{
    headers::{
        ethernet,
        outer::{self, Headers},
        udp_checksum,
    },
    kernel::{
        frame::{Frame, TRUNCATED},
        helpers::{define_scratch_registers, opaque},
        hook::Tc,
        maps::{self, Maps},
        settings::{carries_gtp, family_of},
    },
    programs::global_functions::count_flow,
    routing::{
        cache::{self, NextHop},
        fib::{self, RouteRequest},
        next_hop::class_of_peer,
    },
};

/// The copy that is being made.
#[repr(C)]
pub struct Outbound {
    headers: Headers,
    route: RouteRequest,
    /// For a member: the context that its filters have chosen, and the rule.
    slot: Slot,
    rule: RuleRow,
}

/// What a step leads to.
const DONE: i32 = 0;
const NEXT: i32 = 1;
const HAND_OVER: i32 = 2;

/// Sends a copy to the receiver at `position` of the packet's group, if there is one that wants it.
#[inline(always)]
pub fn send(frame: &Frame<Tc>, position: u32) {
    ggsn_tc_copy(frame.context(), position);
    define_scratch_registers();
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_tc_copy(context: *mut __sk_buff, position: u32) -> i32 {
    define_scratch_registers();
    let mut step = ggsn_tc_address_copy(context, position);
    define_scratch_registers();
    if step == NEXT {
        step = ggsn_tc_route_copy(context);
        define_scratch_registers();
    }
    if step == NEXT {
        step = ggsn_tc_send_copy(context);
        define_scratch_registers();
    }
    if step == HAND_OVER {
        step = ggsn_tc_hand_over(context);
        define_scratch_registers();
    }
    step
}

/// Runs a step, and counts any failure.
#[inline(always)]
fn run(
    context: *mut __sk_buff,
    step: impl FnOnce(&mut Frame<Tc>, &mut Original) -> Result<i32, Outcome>,
) -> i32 {
    let mut frame = Frame::<Tc>::enter(context);
    let Some(original) = maps::original() else { return DONE };
    step(&mut frame, original).unwrap_or_else(|outcome| {
        maps::count::<Tc>(outcome);
        if outcome.in_xdp() == Some(Action::Pass) { HAND_OVER } else { DONE }
    })
}

/// Finds the receiver, and the headers for it.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_tc_address_copy(context: *mut __sk_buff, position: u32) -> i32 {
    run(context, |frame, original| {
        let key = groups::position(original.group.list, position);
        let Some(receiver) = maps::receiver(&key) else { return Ok(DONE) };
        original.target = receiver.target;
        let is_wanted = match original.target.slot() {
            Some(_) => original.is_for_members && receiver.sources.wants(original.source),
            None => original.is_for_tunnels,
        };
        // SAFETY: a reference is valid to read. The element may have changed since the look-up.
        if !is_wanted || unsafe { core::ptr::read_volatile(&receiver.key) } != key {
            return Ok(DONE);
        }
        original.is_wanted = true;
        let (start, ip, target) = (original.start(), &original.ip, &original.target);
        let (headers, mut is_ordered) = (&mut original.copy.headers, false);
        let (version, gtp_len) = match target.slot() {
            None => {
                (headers.family, headers.peer) = (target.family(), target.peer);
                headers.tos = target.outer_tos(ip.tos);
                (Version::V1, gpdu::V1_HEADER_LEN)
            }
            Some(slot) => {
                let entry = Maps.downlink(slot).ok_or(TRUNCATED)?;
                let state = entry.state();
                // The slow path traces a copy, and counts one for a link that is closed.
                if state.is_traced() || !state.is_live() || entry.identity.address(ip.family) == 0 {
                    return Ok(HAND_OVER);
                }
                let to = ToMobile::choose(&Maps, (slot, entry), frame, start, ip)?;
                (original.copy.slot, original.copy.rule, is_ordered) =
                    (to.slot, to.rule, to.state.is_ordered());
                (headers.family, headers.peer) = (family_of(to.peer), to.peer.address());
                headers.tos = to.state.outer_tos(ip.tos);
                (to.state.version(), to.header_len())
            }
        };
        let len = usize::from(ip.len) + outer::headers_len(headers.family) + gtp_len;
        if len > udp_checksum::MAX_SUMMED || !carries_gtp(headers.family) {
            return Err(Outcome::TooBig);
        }
        (headers.len, headers.port) = (len as u16, version.user_port());
        headers.source_port =
            outer::source_port(frame, start, ip).filter(|_| !is_ordered).unwrap_or(headers.port);
        headers.identification = original.identification.wrapping_add(position as u16);
        Ok(NEXT)
    })
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_tc_route_copy(context: *mut __sk_buff) -> i32 {
    run(context, |frame, Original { copy: Outbound { headers, route, .. }, .. }| {
        route.class = class_of_peer(headers);
        match cache::get(route.class, headers.len) {
            Some(next) => route.next = next,
            None => _ = fib::of_peer(frame, route, headers.len)?,
        }
        Ok(NEXT)
    })
}

/// Polices the copy, sends it, and counts it if it has left.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_tc_send_copy(context: *mut __sk_buff) -> i32 {
    run(context, |frame, original| {
        let (family, len) = (original.copy.headers.family, original.ip.len);
        let gtp = opaque(ETHERNET_LEN + outer::headers_len(family));
        original.set_room(frame, original.copy.headers.len.wrapping_sub(len).into(), family)?;
        if original.target.slot().is_none() {
            let header = frame.at_mut(gtp).ok_or(TRUNCATED)?;
            gpdu::write_v1(header, len, original.target.teid());
            transmit(frame, &original.copy.headers, original.copy.route.next)?;
            original.has_left = true;
            maps::count::<Tc>(Outcome::Mbms);
            return Ok(DONE);
        }
        let Outbound { ref headers, ref route, slot, rule } = original.copy;
        let to = Maps.downlink(slot).and_then(|entry| ToMobile::new(&Maps, (slot, entry)));
        // The context may have moved to another SGSN since its headers were chosen.
        let to = to.filter(|to| {
            gtp + to.header_len() == original.start() && to.peer.address() == headers.peer
        });
        let to = ToMobile { rule, ..to.ok_or(Outcome::FiltersChanging)? };
        to.police(&Maps, frame, len)?;
        to.write_header(&Maps, frame, gtp, (original.ip.family, len)).ok_or(TRUNCATED)?;
        let meter = &to.entry.meter;
        transmit(frame, headers, route.next)?;
        meter.count(len);
        count_flow(frame, original.start(), (slot, Direction::Downlink), &original.ip);
        maps::count::<Tc>(Outcome::Multicast);
        Ok(DONE)
    })
}

#[inline(always)]
fn transmit(frame: &mut Frame<Tc>, headers: &Headers, next: NextHop) -> Result<(), Outcome> {
    ethernet::write_header(frame, next, headers.family)?;
    let device = maps::link(next.link.row()).ok_or(TRUNCATED)?.interface();
    headers.write(frame, ETHERNET_LEN)?;
    if send_clone(frame, device) { Ok(()) } else { Err(Outcome::SendFailed) }
}

/// Gives the slow path a copy that the kernel cannot send, with its [`Target`] in front.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_tc_hand_over(context: *mut __sk_buff) -> i32 {
    run(context, |frame, original| {
        let apn = match original.target.slot() {
            Some(slot) => Maps.downlink(slot).ok_or(TRUNCATED)?.identity.apn(),
            None => ApnId(original.group.apn as u16),
        };
        let device = Maps.apn(apn).ok_or(Outcome::SendFailed)?.rules().ifindex;
        original
            .set_room(frame, Target::LEN as u32, original.outer)
            .map_err(|_| Outcome::SendFailed)?;
        // SAFETY: the sizes are equal, and a target is made of integers.
        let words: [u64; 4] = unsafe { core::mem::transmute(original.target) };
        let front: &mut Window<{ Target::LEN }> = frame.at_mut(ETHERNET_LEN).ok_or(TRUNCATED)?;
        front.set_u64::<0>(words[0]);
        front.set_u64::<8>(words[1]);
        front.set_u64::<16>(words[2]);
        front.set_u64::<24>(words[3]);
        if !send_clone(frame, device) {
            return Err(Outcome::SendFailed);
        }
        original.has_left |= original.target.slot().is_none();
        Ok(DONE)
    })
}
