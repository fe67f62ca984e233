//! FIB look-ups in the kernel's routing and neighbour tables, as [global
//! functions](crate::programs::global_functions).

#![expect(unsafe_code, reason = "the look-up helper and its parameter block")]

use aya_ebpf::bindings::{
    BPF_FIB_LKUP_RET_FRAG_NEEDED, BPF_FIB_LKUP_RET_NO_NEIGH, BPF_FIB_LKUP_RET_SUCCESS,
    bpf_fib_lookup as FibParams, xdp_md,
};
use ggsn_common::{
    domain::DomainIngress,
    flow::{Flow, field},
    ids::{Address, Domain, Family, Slot},
    ip::IpPacket,
    layout::Tables,
    link::{Egress, LinkId, Sides},
    octets::Span,
    outcome::Outcome,
    prefix_lists,
    ranges::RouteClass,
};
use network_types::ip::IpProto;

use super::cache::{self, NextHop};
use crate::{
    kernel::{
        frame::Frame,
        helpers::{FIB_LOOKUP, call4},
        hook::{Hook, Xdp, global_function},
        maps::{self, Maps},
        settings::user_address,
    },
    programs::global_functions::{pack, span, unpack},
};

const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;
/// Routing rules see the packets that a host sends itself as coming in on its loopback device.
const LOOPBACK_IFINDEX: u32 = 1;

/// The argument of a global function that finds a next hop.
#[repr(C)]
#[derive(Default)]
pub struct RouteRequest {
    /// The class to cache the result under. With the default, it is not cached.
    pub class: RouteClass,
    pub next: NextHop,
}

impl RouteRequest {
    #[inline(always)]
    fn run(&mut self, call: impl FnOnce(*mut Self) -> i32) -> Result<NextHop, Outcome> {
        use Outcome::{NoNeighbour, NotRouted, OtherInterface, ToBackbone, TooBig};
        unpack(call(self), [NoNeighbour, OtherInterface, ToBackbone, TooBig], NotRouted)
            .map(|_| self.next)
    }

    #[inline(always)]
    fn fill(this: *mut Self, find: impl FnOnce(RouteClass) -> Result<NextHop, Outcome>) -> i32 {
        // SAFETY: the verifier makes sure that it is null or valid. It insists on the check for null.
        let Some(Self { class, next }) = (unsafe { this.as_mut() }) else {
            return pack(Err(Outcome::NotRouted));
        };
        pack(find(*class).map(|found| {
            *next = found;
            if class.0[2] != 0 {
                cache::insert(*class, found);
            }
            0
        }))
    }
}

/// The next hop of the packet at `start` from the context in `slot`, routed as if it had come in on
/// the APN's device.
#[inline(always)]
pub fn of_packet(
    frame: &Frame,
    request: &mut RouteRequest,
    start: usize,
    slot: Slot,
) -> Result<NextHop, Outcome> {
    request.run(|request| ggsn_route_packet(frame.context(), request, start as u32, slot.0))
}

/// The next hop toward the peer that the class of `request` names.
#[inline(always)]
pub fn of_peer(
    frame: &Frame<impl Hook>,
    request: &mut RouteRequest,
    len: u16,
) -> Result<NextHop, Outcome> {
    request.run(|request| route_peer(frame, request, len.into()))
}

/// Adds the link to the kernel's answer for a packet of `len` octets.
#[inline(always)]
fn by_link(egress: Option<Egress>, next: Option<NextHop>, len: u16) -> Result<NextHop, Outcome> {
    // Only the drivers of known links are known to send XDP frames.
    let Egress { link, mtu, .. } = egress.ok_or(Outcome::OtherInterface)?;
    let next = next.ok_or(Outcome::NoNeighbour)?;
    if u32::from(len) > mtu {
        return Err(Outcome::TooBig);
    }
    Ok(NextHop { mtu: mtu.min(next.mtu.into()) as u16, link, ..next })
}

/// The entry of the interface `out`, if that belongs to `side`.
#[inline(always)]
fn egress(out: u32, side: Sides) -> Option<Egress> {
    maps::egress(out).filter(|egress| egress.sides.has(side))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_route_packet(
    context: *mut xdp_md,
    request: *mut RouteRequest,
    start: u32,
    slot: u32,
) -> i32 {
    let (frame, span @ Span { start, .. }) = (Frame::<Xdp>::enter(context), span(start, u32::MAX));
    RouteRequest::fill(request, |_| {
        let sender = &Maps.uplink(Slot(slot)).ok_or(Outcome::NotRouted)?.identity;
        let ifindex = Maps.apn(sender.apn()).ok_or(Outcome::NotRouted)?.rules().ifindex;
        let ip = IpPacket::parse(&frame, span)?;
        let mut flow = Flow::default();
        flow.read(&frame, Span { start, end: start + usize::from(ip.len) }, ip.family);
        // No fragment has ports, as in the kernel's flow dissector.
        let has_ports = flow.fields & field::HAS_PORTS != 0 && flow.fragment == 0;
        let ports = if has_ports { flow.ports } else { [0; 2] };
        let mut params = FibLookup::new(ip.family, [flow.remote, flow.local], ports, flow.fields);
        let (out, next) = params.look_up(&frame, ip.len, ifindex)?;
        let link = maps::egress(out);
        let is_by_gn = link.is_some_and(|link| link.sides == Sides::GN);
        if is_by_gn || prefix_lists::is_backbone(&Maps, sender, ip.family, flow.local) {
            if !prefix_lists::is_for_name_server(&Maps, sender, ip.family, &flow) {
                return Err(Outcome::ToBackbone);
            }
            // An MTU of 0 keeps the result out of the cache, so the server's other ports stay
            // closed.
            let link = link.filter(|link| link.sides.has(Sides::GI));
            return by_link(link, next, ip.len).map(|next| NextHop { mtu: 0, ..next });
        }
        match maps::domain_egress(sender.domain()) {
            None if sender.domain() == Domain::SHARED => {
                by_link(link.filter(|link| link.sides.has(Sides::GI)), next, ip.len)
            }
            Some(domain_egress) if out == domain_egress.device => {
                match domain_egress.way.overhead() {
                    0 => by_link(link, next, ip.len),
                    _ => of_tunnel(
                        &frame,
                        &mut params,
                        &domain_egress.way,
                        (ip.family, ip.tos, ip.len),
                    ),
                }
            }
            _ => Err(Outcome::OtherInterface),
        }
    })
}

/// The next hop on Gi of a visitor's reverse tunnel, around a packet of that TOS and length.
#[inline(always)]
pub fn of_home_agent(
    frame: &Frame,
    tunnel: &DomainIngress,
    (tos, len): (u8, u16),
) -> Result<NextHop, Outcome> {
    let [_, far] = tunnel.ends().ok_or(Outcome::NotRouted)?.map(Address::v4_word);
    // No peer has port 0, so this class cannot collide with a peer's.
    let class = RouteClass::of_peer((Family::V4, far), [0; 2], tos);
    if let Some(next) = cache::get(class, len) {
        return Ok(next);
    }
    let mut params = FibLookup::new(Family::V4, [far; 2], [0; 2], 0);
    of_tunnel(frame, &mut params, tunnel, (Family::V4, tos, len))
        .inspect(|&next| cache::insert(class, next))
}

/// The next hop on Gi of a tunnel around a packet. `params` is overwritten; reusing it saves stack.
#[inline(always)]
fn of_tunnel(
    frame: &Frame,
    params: &mut FibLookup,
    tunnel: &DomainIngress,
    (family, tos, len): (Family, u8, u16),
) -> Result<NextHop, Outcome> {
    let (ends, overhead) = (tunnel.ends().ok_or(Outcome::NotRouted)?, tunnel.overhead() as u16);
    let fields = u64::from(tunnel.protocol(family)) << field::PROTOCOL_SHIFT
        | u64::from(tos) << field::TOS_SHIFT;
    *params = FibLookup::new(Family::V4, ends.map(Address::v4_word), [0; 2], fields);
    let len = len.saturating_add(overhead);
    let (out, next) = params.look_up(frame, len, LOOPBACK_IFINDEX)?;
    let next = by_link(egress(out, Sides::GI), next, len)?;
    Ok(NextHop { mtu: next.mtu.saturating_sub(overhead), ..next })
}

global_function! {
    fn route_peer[ggsn_route_peer, ggsn_tc_route_peer](frame, request: *mut RouteRequest, len: u32) -> i32 {
        RouteRequest::fill(request, |class| {
            let ((family, peer), ports, tos) = class.peer();
            // IPv6 multipath hashes either the ports or the flow label, so the label is derived
            // from the ports.
            let fields = (IpProto::Udp as u64) << field::PROTOCOL_SHIFT
                | u64::from(tos) << field::TOS_SHIFT
                | u64::from(ports[0] ^ ports[1]);
            let mut params = FibLookup::new(family, [user_address(family), peer], ports, fields);
            let (out, next) = params.look_up(frame, len as u16, LOOPBACK_IFINDEX)?;
            by_link(egress(out, Sides::GN), next, len as u16)
        })
    }
}

#[repr(align(8))]
struct FibLookup(FibParams);

impl FibLookup {
    /// `fields` are those of a [`Flow`].
    #[inline(always)]
    fn new(
        family: Family,
        [source, destination]: [Address; 2],
        ports: [u16; 2],
        fields: u64,
    ) -> Self {
        // SAFETY: the block is made of integers.
        let mut params: FibParams = unsafe { core::mem::zeroed() };
        // SAFETY: the sizes are equal, and every bit pattern is valid.
        let words = |address| unsafe { core::mem::transmute::<Address, [u32; 4]>(address) };
        // An IPv4 address is the first word of either union.
        params.__bindgen_anon_3.ipv6_src = words(source);
        params.__bindgen_anon_4.ipv6_dst = words(destination);
        (params.sport, params.dport) = (ports[0].to_be(), ports[1].to_be());
        params.l4_protocol = (fields >> field::PROTOCOL_SHIFT) as u8;
        match family {
            Family::V4 => {
                (params.family, params.__bindgen_anon_2.tos) =
                    (AF_INET, (fields >> field::TOS_SHIFT) as u8)
            }
            Family::V6 => {
                (params.family, params.__bindgen_anon_2.flowinfo) =
                    (AF_INET6, (fields as u32).to_be())
            }
        }
        Self(params)
    }

    /// Runs `bpf_fib_lookup`. Returns the egress interface, and the next hop if its link address is
    /// known.
    #[inline(always)]
    fn look_up(
        &mut self,
        frame: &Frame<impl Hook>,
        len: u16,
        ifindex: u32,
    ) -> Result<(u32, Option<NextHop>), Outcome> {
        self.0.__bindgen_anon_1.tot_len = len;
        self.0.ifindex = ifindex;
        let (context, params) = (frame.context::<()>() as usize, &raw mut self.0 as usize);
        // SAFETY: the context is the kernel's, and the block has the size given.
        match unsafe { call4::<FIB_LOOKUP>(context, params, size_of::<FibParams>(), 0) } as u32 {
            BPF_FIB_LKUP_RET_SUCCESS => {}
            BPF_FIB_LKUP_RET_NO_NEIGH => return Ok((self.0.ifindex, None)),
            BPF_FIB_LKUP_RET_FRAG_NEEDED => return Err(Outcome::TooBig),
            _ => return Err(Outcome::NotRouted),
        }
        let ([d0, d1, d2, d3, d4, d5], [s0, s1, rest @ ..]) = (self.0.dmac, self.0.smac);
        let next = NextHop {
            front: u64::from_ne_bytes([d0, d1, d2, d3, d4, d5, s0, s1]),
            rest: u32::from_ne_bytes(rest),
            // SAFETY: both fields of the union are integers of one size.
            mtu: unsafe { self.0.__bindgen_anon_1.mtu_result },
            link: LinkId::default(),
        };
        Ok((self.0.ifindex, Some(next)))
    }
}
