//! From a private domain's tunnel into the downlink.

#![expect(unsafe_code, reason = "only a function with an exported name is verified on its own")]

use core::hint::cold_path;

use aya_ebpf::bindings::xdp_md;
use ggsn_common::{
    domain::Tunnelled,
    ids::{Domain, Family},
    ip::IpPacket,
    layout::Tables,
    octets::Span,
    outcome::Outcome,
};

use crate::{
    kernel::{
        frame::Frame,
        hook::Xdp,
        maps::{self, Maps},
    },
    programs::global_functions::{family, pack, span, unpack},
};

/// If the IPv4 packet at `start`, from Gi, belongs to a domain's tunnel, returns the domain, the
/// inner IP version and where the user's packet starts.
#[inline(always)]
pub fn decapsulate(frame: &Frame, start: usize) -> Option<((Domain, Family), usize)> {
    if Maps.globals()?.has_domains.get() == 0 {
        return None;
    }
    cold_path();
    let found =
        unpack(ggsn_intake(frame.context(), start as u32), [], Outcome::OtherTraffic).ok()?;
    Some(((Domain(found >> 16), family(found >> 8)), usize::from(found as u8)))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_intake(context: *mut xdp_md, start: u32) -> i32 {
    let found = by_tunnel(&Frame::<Xdp>::enter(context), start as usize);
    let packed =
        found.map(|(domain, family, start)| domain.0 << 16 | (family as u32) << 8 | start as u32);
    pack(packed.ok_or(Outcome::OtherTraffic))
}

/// Fragments, options, GRE checksums and congestion marks are left to the slow path.
#[inline(always)]
fn by_tunnel(frame: &Frame, start: usize) -> Option<(Domain, Family, usize)> {
    let outer =
        IpPacket::parse(frame, span(start as u32, u32::MAX)).ok().filter(IpPacket::is_plain_v4)?;
    let Tunnelled { intake, inner: inner @ Span { start, .. }, has_checksum } =
        Tunnelled::parse(frame, start, &outer)?;
    let apn = maps::domain_ingress(&intake).filter(|_| !has_checksum)?;
    Some((Domain::of(apn, true), IpPacket::parse(frame, inner).ok()?.family, start))
}
