//! Encapsulates a user's packet in GTP and sends it to Gn. The code is inlined only for the plain
//! downlink. Otherwise it runs as a [global function](crate::programs::global_functions), since
//! Linux 6.1 would verify it again for each of the many paths that lead to it.

#![expect(unsafe_code, reason = "only a function with an exported name is verified on its own")]

use core::hint::cold_path;

use ggsn_common::{
    classify::RuleRow,
    flow_counters::Direction,
    ids::{Payload, Slot},
    ip::IpPacket,
    layout::{DownlinkEntry, DownlinkState, Tables},
    link::LinkId,
    outcome::Outcome,
    packet::Packet,
    rules::{FromMobile, ToMobile},
};

use crate::{
    headers::{
        ethernet,
        outer::{self, Headers},
        udp_checksum,
    },
    kernel::{
        frame::{Frame, TRUNCATED},
        hook::{Hook, global_function},
        maps::Maps,
        settings::family_of,
    },
    programs::global_functions::{self, family, pack, unpack},
    routing::{cache::NextHop, next_hop},
};

/// The arguments of the global function, as plain data without padding.
#[repr(C)]
struct EncapArgs {
    state: DownlinkState,
    next: NextHop,
    slot: Slot,
    /// The context that the packet comes from, or [`FROM_GI`].
    sender: Slot,
    /// The sender's rule, and the receiver's.
    rules: [RuleRow; 2],
    source_port: u16,
    fragment: u16,
    family: u8,
    tos: u8,
    ttl: u8,
    protocol: u8,
}

const FROM_GI: Slot = Slot(u32::MAX);

/// Makes the frame a G-PDU around the user's packet at `start`, and counts it. Any `sender` is
/// policed too, once the frame can no longer be passed up. Returns the link that it is to leave
/// by, and where the packet then starts.
#[inline(always)]
pub fn send<H: Hook>(
    frame: &mut Frame<H>,
    (start, ip): (usize, &IpPacket),
    to: &ToMobile,
    sender: Option<&FromMobile>,
) -> Result<(LinkId, usize), Outcome> {
    let &IpPacket { family, len, header_len, tos, ttl, protocol, fragment, .. } = ip;
    // An ordered tunnel keeps one source port, so that the receiver puts it into one queue.
    let source_port = outer::source_port(frame, start, ip).filter(|_| !to.state.is_ordered());
    let source_port = source_port.unwrap_or(to.state.version().user_port());
    let next = next_hop::of_peer(frame, to.state.path(), &headers(to, ip, source_port)?)?;
    if H::IS_XDP
        && sender.is_none()
        && to.rule == RuleRow::NONE
        && to.state.payload() == Payload::Ip
    {
        let inner =
            encapsulate(frame, (start, ip), to, (&next, &source_port), |_| Ok(()))? as usize;
        global_functions::count_flow(frame, inner, (to.slot, Direction::Downlink), ip);
        return Ok((next.link, inner));
    }
    cold_path();
    let (state, slot, family, sender) = (
        to.state,
        to.slot,
        family as u8,
        sender.map_or((FROM_GI, RuleRow::NONE), |from| (from.slot, from.rule)),
    );
    let (sender, rules) = (sender.0, [sender.1, to.rule]);
    let args = EncapArgs {
        state,
        next,
        slot,
        sender,
        rules,
        source_port,
        fragment,
        family,
        tos,
        ttl,
        protocol,
    };
    let packed = encapsulate_global(frame, &args, start as u32, len.into(), header_len.into());
    let inner = unpack(packed, [Outcome::Policed, Outcome::NoHeadroom], TRUNCATED)? as usize;
    global_functions::count_flow(frame, inner, (slot, Direction::Downlink), ip);
    Ok((next.link, inner))
}

#[inline(always)]
fn headers(to: &ToMobile, ip: &IpPacket, source_port: u16) -> Result<Headers, Outcome> {
    let family = family_of(to.peer);
    let len = usize::from(ip.len) + outer::headers_len(family) + to.header_len();
    if len > udp_checksum::MAX_SUMMED {
        return Err(Outcome::TooBig);
    }
    let (peer, port, tos) =
        (to.peer.address(), to.state.version().user_port(), to.state.outer_tos(ip.tos));
    Ok(Headers { family, peer, port, source_port, tos, len: len as u16, identification: 0 })
}

global_function! {
    fn encapsulate_global[ggsn_encapsulate, ggsn_tc_encapsulate](frame, args: *const EncapArgs, start: u32, len: u32, header_len: u32) -> i32 {
        // SAFETY: the verifier makes sure that it is null or valid. It insists on the check for null.
        let Some(args) = (unsafe { args.as_ref() }) else { return pack(Err(TRUNCATED)) };
        let &EncapArgs { fragment, tos, ttl, protocol, .. } = args;
        let (family, len, header_len) = (family(args.family.into()), len as u16, header_len as u8);
        let ip = IpPacket { family, len, header_len, tos, ttl, protocol, fragment, source: 0, destination: 0 };
        pack(encapsulate_with_args(frame, args, start as usize, &ip))
    }
}

#[inline(always)]
fn encapsulate_with_args<H: Hook>(
    frame: &mut Frame<H>,
    args: &EncapArgs,
    start: usize,
    ip: &IpPacket,
) -> Result<u32, Outcome> {
    let &EncapArgs { state, slot, .. } = args;
    let (entry, peer) = Maps.downlink(slot).zip(Maps.path(state.path())).ok_or(TRUNCATED)?;
    let to = ToMobile { slot, entry, peer, state, rule: args.rules[1] };
    encapsulate(frame, (start, ip), &to, (&args.next, &args.source_port), |frame| {
        if args.sender == FROM_GI {
            return Ok(());
        }
        frame.police_rule(&Maps, args.rules[0], ip.len)?;
        Maps.uplink(args.sender).ok_or(TRUNCATED)?.police(&Maps, ip.len)
    })
}

#[inline(always)]
fn encapsulate<H: Hook>(
    frame: &mut Frame<H>,
    (start, ip): (usize, &IpPacket),
    to @ &ToMobile { entry, .. }: &ToMobile,
    (next, source_port): (&NextHop, &u16),
    police_sender: impl FnOnce(&Frame<H>) -> Result<(), Outcome>,
) -> Result<u32, Outcome> {
    let (outer, family) = (ethernet::header_len::<H>(*next), family_of(to.peer));
    let gtp = outer + outer::headers_len(family);
    let inner = gtp + to.header_len();
    frame.make_room(start as i32 - inner as i32, inner + usize::from(ip.len), family)?;
    // The Ethernet header is written first, so that `next` need not be kept on the stack, of which
    // Linux 6.1 leaves little.
    ethernet::write_header(frame, *next, family)?;
    ip.rewrite(frame, inner, entry.identity.mtu());
    police_sender(frame)?;
    to.police(&Maps, frame, ip.len)?;
    to.write_header(&Maps, frame, gtp, (ip.family, ip.len)).ok_or(TRUNCATED)?;

    let identification = count((entry, to.state), ip.len);
    Headers { identification, ..headers(to, ip, *source_port)? }.write(frame, outer)?;
    Ok(inner as u32)
}

/// Counts a packet, and returns the IPv4 identification for it. That counts the tunnel's packets,
/// from a start that depends on the tunnel.
#[inline(always)]
pub fn count((entry, state): (&DownlinkEntry, DownlinkState), len: u16) -> u16 {
    let first = (state.label_value().wrapping_mul(0x9e37_79b9) >> 16) as u16;
    first.wrapping_add(entry.meter.count(len) as u16)
}
