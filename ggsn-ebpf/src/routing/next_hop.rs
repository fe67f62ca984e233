//! Finds the next hop: in the cache, or else by a FIB look-up.

#![expect(unsafe_code, reason = "only a function with an exported name is verified on its own")]

use core::hint::cold_path;

use aya_ebpf::bindings::xdp_md;
use ggsn_common::{
    ids::{PathId, Slot},
    ip::IpPacket,
    layout::Tables,
    octets::Octets,
    outcome::Outcome,
    ranges::{Depends, RouteClass},
};

use super::{
    cache::{self, NextHop},
    fib::{self, RouteRequest},
    flows,
};
use crate::{
    headers::outer::{FIRST_SOURCE_PORT, Headers},
    kernel::{
        frame::Frame,
        helpers::define_scratch_registers,
        hook::{Hook, Xdp},
        maps::Maps,
        settings::family_of,
    },
    programs::global_functions::family,
};

/// Decrements the TTL. Fails if the packet is one that only the kernel can route.
#[inline(always)]
pub fn decrement_ttl(ip: IpPacket) -> Result<IpPacket, Outcome> {
    if ip.has_options() {
        return Err(Outcome::IpOptions);
    }
    if ip.ttl <= 1 {
        return Err(Outcome::TtlExpired);
    }
    Ok(IpPacket { ttl: ip.ttl - 1, ..ip })
}

/// The next hop of the user's packet at `start`, or of its domain's tunnel, as if it had come in on
/// the device `ifindex`.
#[inline(always)]
pub fn of_packet(
    frame: &Frame,
    start: usize,
    ip: &IpPacket,
    (ifindex, slot): (u32, Slot),
) -> Result<NextHop, Outcome> {
    let mut request = RouteRequest::default();
    let packet = u32::from(ip.len) << 16 | u32::from(ip.tos) << 8 | ip.family as u32;
    let is_cached =
        ggsn_cached_hop(frame.context(), &mut request, start as u32, packet, ifindex) != 0;
    define_scratch_registers();
    if is_cached {
        return Ok(request.next);
    }
    cold_path();
    fib::of_packet(frame, &mut request, start, slot)
}

/// Sets the class of `request`, and its next hop if that is cached. `packet` has the length, the TOS
/// and the IP version.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_cached_hop(
    context: *mut xdp_md,
    request: *mut RouteRequest,
    start: u32,
    packet: u32,
    ifindex: u32,
) -> i32 {
    let (frame, start) = (Frame::<Xdp>::enter(context), start as usize);
    let find = || {
        // SAFETY: the verifier makes sure that it is null or valid. It insists on the check for null.
        let request = unsafe { request.as_mut() }?;
        let ip = IpPacket::read(&frame, start, family(packet))?;
        let (len, tos) = ((packet >> 16) as u16, (packet >> 8) as u8);
        request.class = class_of(&frame, start, &IpPacket { tos, ..ip }, ifindex)?;
        cache::get(request.class, len).map(|next| request.next = next)
    };
    find().is_some().into()
}

/// The class of the user's packet at `start`, as if it had come in on the device `ifindex`.
#[inline(always)]
pub fn class_of<P: Octets + ?Sized>(
    packet: &P,
    start: usize,
    ip: &IpPacket,
    ifindex: u32,
) -> Option<RouteClass> {
    let ends = (ip.family, [ip.source, ip.destination]);
    let (class, depends) = RouteClass::of_range(&Maps, (ifindex, ip.tos), ends)?;
    if depends == Depends::OnNothing {
        return Some(class);
    }
    cold_path();
    Some(match depends {
        Depends::OnAddress => class.with_destination(ip.addresses(packet, start).ok()?[1]),
        _ => class.with_digest(flows::digest(packet, start, ip, class)?),
    })
}

/// Under a multipath route, a peer's flows fall into this many groups, each with its own next hop.
const FLOW_GROUPS: u16 = 64;

#[inline(always)]
pub fn class_of_peer(headers: &Headers) -> RouteClass {
    let &Headers { family, peer, port, source_port, tos, .. } = headers;
    let is_by_flow = Maps.globals().is_some_and(|globals| globals.has_multipath.get() != 0);
    let from = match is_by_flow && source_port != port {
        true => FIRST_SOURCE_PORT | (source_port % FLOW_GROUPS),
        false => port,
    };
    RouteClass::of_peer((family, peer), [from, port], tos)
}

/// The next hop on Gn of a G-PDU to the peer at the end of `path`.
#[inline(always)]
pub fn of_peer(
    frame: &Frame<impl Hook>,
    path: PathId,
    headers: &Headers,
) -> Result<NextHop, Outcome> {
    let (mut request, &Headers { port, source_port, tos, len, .. }) =
        (RouteRequest::default(), headers);
    let ports = u32::from(source_port) << 16 | u32::from(port);
    let is_cached =
        ggsn_cached_peer_hop(&mut request, path.0.into(), ports, tos.into(), len.into()) != 0;
    define_scratch_registers();
    if is_cached {
        return Ok(request.next);
    }
    cold_path();
    fib::of_peer(frame, &mut request, len)
}

/// As [`ggsn_cached_hop`]. Inline, Linux 6.1 would follow it for each of thousands of kinds of header.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_cached_peer_hop(
    request: *mut RouteRequest,
    path: u32,
    ports: u32,
    tos: u32,
    len: u32,
) -> i32 {
    let find = || {
        // SAFETY: the verifier makes sure that it is null or valid. It insists on the check for null.
        let request = unsafe { request.as_mut() }?;
        let (path, port, source_port) =
            (Maps.path(PathId(path as u16))?, ports as u16, (ports >> 16) as u16);
        let (family, peer, tos, len) = (family_of(path), path.address(), tos as u8, len as u16);
        request.class = class_of_peer(&Headers {
            family,
            peer,
            port,
            source_port,
            tos,
            len,
            identification: 0,
        });
        cache::get(request.class, len).map(|next| request.next = next)
    };
    find().is_some().into()
}
