//! XDP's entry points, and which direction a frame belongs to.

#![expect(unsafe_code, reason = "the loader finds the licence by its section")]

use aya_ebpf::{macros::xdp, programs::XdpContext};
use ggsn_common::{ids::Domain, layout::Tables, octets::Octets, outcome::Outcome, overload};

use crate::{
    domain, downlink,
    frame::Frame,
    hook::Xdp,
    link::Link,
    maps::{self, Maps},
    outer,
    settings::gn_family,
    stray, trace, uplink,
    verdict::{self, Handled, Sent},
};

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses a program that can get here.
    loop {}
}

// The macro wraps each in a function. Unless that takes it in, its frame costs 32 octets of the stack.
#[xdp(frags)]
#[inline(always)]
pub fn ggsn(context: XdpContext) -> u32 {
    let mut frame = Frame::<Xdp>::enter(context.ctx);
    let handled = handle(&mut frame);
    verdict::conclude(&frame, handled, true)
}

/// For the G-PDUs that [`ggsn`] has handed to this CPU.
#[xdp(frags, map = "cpumap")]
#[inline(always)]
pub fn ggsn_on_cpu(context: XdpContext) -> u32 {
    let mut frame = Frame::<Xdp>::enter(context.ctx);
    maps::count::<Xdp>(Outcome::CpuQueueFull);
    let handled = uplink::handle(&mut frame, Link::gn().header_len(), false);
    verdict::conclude(&frame, handled, false)
}

#[inline(always)]
fn handle(frame: &mut Frame) -> Handled {
    let (gn, gi) = (Link::gn(), Link::gi());
    if gn.claims(frame) == Some(gn_family()) && outer::is_for_gateway(frame, gn.header_len()) {
        return match uplink::handle(frame, gn.header_len(), true) {
            Err(Outcome::OtherTraffic) if stray::take(frame, gn.header_len()) => {
                Err(Outcome::StrayError)
            }
            Err(Outcome::Signalling) if is_shed(frame, gn.header_len()) => {
                trace::notice_unread(frame, gn.header_len());
                Err(Outcome::Overload)
            }
            Err(Outcome::UnknownPeer) => {
                trace::notice_unread(frame, gn.header_len());
                Err(Outcome::UnknownPeer)
            }
            handled => handled,
        };
    }
    let Some((space, start)) = domain::intake(frame)
        .or_else(|| Some(((Domain::SHARED, gi.claims(frame)?), gi.header_len())))
    else {
        return Err(if frame.is_headless() { Outcome::MultiBuffer } else { Outcome::OtherTraffic });
    };
    downlink::handle(frame, start, space).map(|()| Sent::by(gn, Outcome::Downlink))
}

/// Whether the daemon has no time for the signalling message in the packet at `start`.
#[inline(always)]
fn is_shed(frame: &Frame, start: usize) -> bool {
    frame
        .at::<[u8; 2]>(start + outer::headers_len())
        .is_some_and(|&[_, kind]| !overload::is_urgent(kind))
        && Maps.board().is_some_and(|board| Maps.now() < board.overloaded_until.get())
}
