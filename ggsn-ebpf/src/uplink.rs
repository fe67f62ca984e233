//! From the tunnel: to Gi, or into another tunnel.

use ggsn_common::{
    gpdu,
    outcome::Outcome,
    rules::{self, FromMobile, Onward},
    tally::Way,
};

use crate::{
    downlink,
    frame::Frame,
    maps::Maps,
    outer,
    route::{self, Route},
    routines,
    verdict::{Handled, Sent},
};

/// Handles a frame from Gn whose packet, at `start`, is for the gateway.
#[inline(always)]
pub fn handle(frame: &mut Frame, start: usize) -> Handled {
    let datagram = outer::read(frame, start)?;
    let (tunnel, payload) = gpdu::parse(frame, datagram.payload, datagram.version)?;
    let context @ (_, entry) = rules::by_tunnel(&Maps, tunnel)?;
    if entry.is_ordered() {
        return Err(Outcome::Reordering);
    }
    let mut from = FromMobile::new(context, frame, payload)?;
    if from.ip.has_options() {
        // Before any verdict, since only the slow path checks the header's checksum over them.
        return Err(Outcome::IpOptions);
    }
    let Onward { apn, mobile } = match from.screen(&Maps, frame, datagram.tos) {
        // The daemon knows who the subscriber is, and writes the security log.
        Err(Outcome::SpoofedSource) if entry.report_is_due(&Maps) => {
            return Err(Outcome::SpoofReported);
        }
        screened => screened?,
    };
    let ip = route::one_hop_on(from.ip)?;
    let mut route = Route::new();
    let (outcome, link) = match mobile {
        None if apn.kernel_egress => return Err(Outcome::KernelEgress),
        None => {
            let link = route.of_packet(frame, from.start, &ip, apn.ifindex)?;
            let inner = link.header_len();
            frame.resize(from.start as i32 - inner as i32, inner + usize::from(ip.len))?;
            entry.police(&Maps, ip.len)?;
            route.address(frame, link, ip.family)?;
            ip.rewrite(frame, inner, entry.identity.mtu());
            (Outcome::Uplink, link)
        }
        Some(to) => {
            let police = || entry.police(&Maps, ip.len);
            (
                Outcome::MobileToMobile,
                downlink::encapsulate(frame, from.start, &ip, &to, &mut route, police)?,
            )
        }
    };
    entry.meter.count(ip.len);
    routines::tally(frame, (from.slot, Way::Uplink), &ip);
    Ok(Sent { outcome, port: link.port() })
}
