//! From Gi into the tunnel.

use ggsn_common::{
    capture::Part,
    ids::{Domain, Family},
    ip::{IpPacket, Scope},
    layout::Tables,
    octets::Span,
    outcome::Outcome,
    rules::{self, ToMobile},
    tally::Way,
};

use crate::{
    frame::{CUT_SHORT, Frame},
    hook::Hook,
    link::Link,
    maps::Maps,
    outer::{self, Headers},
    route, routines,
    settings::gn_family,
    sum, trace,
};

/// Handles a frame from Gi whose Ethernet type says `family`, and whose packet is at `start`. TC
/// gets what the kernel has routed already.
#[inline(always)]
pub fn handle<H: Hook>(
    frame: &mut Frame<H>,
    start: usize,
    space @ (_, family): (Domain, Family),
) -> Result<(), Outcome> {
    let head @ (_, entry) =
        rules::by_destination(&Maps, space, frame, start).ok_or(Outcome::OtherTraffic)?;
    if entry.state().is_traced() {
        trace::notice(frame, Part::Receiver, entry.identity.tid());
    }
    if H::IS_XDP && Maps.apn(entry.identity.apn()).is_none_or(|apn| apn.rules().kernel_egress) {
        return Err(Outcome::KernelEgress);
    }
    let ip = IpPacket::parse(frame, Span { start, end: u32::MAX as usize })?;
    frame.reaches(start + usize::from(ip.len), Outcome::MalformedIp)?;
    if ip.family != family {
        return Err(Outcome::MalformedIp);
    }
    if H::IS_XDP && Scope::of(family, ip.source) != Scope::Routable {
        return Err(Outcome::MartianAddress);
    }
    let ip = if H::IS_XDP { route::one_hop_on(ip)? } else { ip };
    let to = ToMobile::choose(&Maps, head, frame, start, &ip)?;
    encapsulate(frame, start, &ip, &to, || Ok(()))
}

/// Makes the frame a G-PDU around the user's packet at `start`, and counts it. `police_sender` is
/// called once the frame can no longer be passed up.
#[inline(always)]
pub fn encapsulate<H: Hook>(
    frame: &mut Frame<H>,
    start: usize,
    ip: &IpPacket,
    to: &ToMobile,
    police_sender: impl FnOnce() -> Result<(), Outcome>,
) -> Result<(), Outcome> {
    let len = usize::from(ip.len) + outer::headers_len() + to.header_len();
    if len > sum::MAX_SUMMED {
        return Err(Outcome::TooBig);
    }
    let port = to.state.version().user_port();
    let mut headers = Headers {
        peer: to.peer.address(),
        port,
        // A tunnel that is to stay in order takes one queue.
        source_port: outer::source_port(frame, start, ip)
            .filter(|_| !to.state.is_ordered())
            .unwrap_or(port),
        tos: to.state.outer_tos(ip.tos),
        len: len as u16,
        identification: 0,
    };
    let (link, next) = (Link::gn_from::<H>(), route::of_peer(frame, &headers)?);

    let gtp = link.header_len() + outer::headers_len();
    let inner = gtp + to.header_len();
    frame.resize(start as i32 - inner as i32, inner + usize::from(ip.len))?;
    police_sender()?;
    to.entry.police(&Maps, ip.len)?;
    link.write_header(frame, next, gn_family())?;
    to.write_header(frame, gtp, (ip.family, ip.len)).ok_or(CUT_SHORT)?;
    ip.rewrite(frame, inner, to.entry.identity.mtu());

    // The identification counts the tunnel's packets, from a start that depends on the tunnel.
    let first = (to.state.label_value().wrapping_mul(0x9e37_79b9) >> 16) as u16;
    headers.identification = first.wrapping_add(to.entry.meter.count(ip.len) as u16);
    headers.write(frame, link.header_len())?;
    routines::tally(frame, inner, (to.slot, Way::Downlink), ip);
    Ok(())
}
