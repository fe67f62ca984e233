//! The global functions behind [`Packet`]. They take the context and integers, and return one.

#![expect(unsafe_code, reason = "only a function with an exported name is verified on its own")]

use aya_ebpf::{bindings::xdp_md, programs::XdpContext};
use ggsn_common::{gpdu, mss, octets::Span, outcome::Outcome, packet::Packet};

use crate::{frame::Frame, helpers::define_scratch_registers};

/// A G-PDU with more takes the slow path.
const MAX_EXTENSIONS: usize = 8;

impl Packet for Frame {
    #[inline(always)]
    fn skip_extensions(&self, body: Span) -> Result<usize, Outcome> {
        const LONG: i32 = -(Outcome::LongHeader as i32);
        const UNKNOWN: i32 = -(Outcome::UnknownExtension as i32);
        let result = ggsn_skip_extensions(self.context().ctx, body.start as u32, body.end as u32);
        define_scratch_registers();
        match result {
            LONG => Err(Outcome::LongHeader),
            UNKNOWN => Err(Outcome::UnknownExtension),
            ..0 => Err(Outcome::MalformedExtension),
            start => Ok(start as usize),
        }
    }

    #[inline(always)]
    fn clamp_mss(&mut self, segment: Span, limit: u16) {
        let (start, end) = (segment.start as u32, segment.end as u32);
        ggsn_clamp_mss(self.context().ctx, start, end, limit.into());
        define_scratch_registers();
    }
}

#[inline(always)]
fn enter(context: *mut xdp_md, start: u32, end: u32) -> (Frame, Span) {
    define_scratch_registers();
    (Frame::new(XdpContext::new(context)), Span { start: start as usize, end: end as usize })
}

/// The offset after the extension headers, or the negative of an outcome.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_skip_extensions(context: *mut xdp_md, start: u32, end: u32) -> i32 {
    let (frame, body) = enter(context, start, end);
    gpdu::skip_extensions(&frame, body, MAX_EXTENSIONS)
        .map_or_else(|why| -(why as i32), |at| at as i32)
}

/// The verifier wants a result, though there is none to give.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_clamp_mss(context: *mut xdp_md, start: u32, end: u32, limit: u32) -> i32 {
    let (mut frame, segment) = enter(context, start, end);
    mss::clamp(&mut frame, segment, limit as u16).is_some().into()
}
