//! The global functions, which the verifier checks once each, apart from their callers.
//! They take the context, integers or a pointer to plain data, and return an integer.

#![expect(unsafe_code, reason = "only a function with an exported name is verified on its own")]

use aya_ebpf::{bindings::xdp_md, programs::XdpContext};
use ggsn_common::{
    checksum,
    classify::{self, PageKey},
    flow::Flow,
    gpdu,
    ids::{Family, Slot},
    ip::{self, IpPacket},
    layout::Tables,
    mss,
    octets::{Octets, Span},
    outcome::Outcome,
    packet::Packet,
    tally::{self, Way},
};

use crate::{
    frame::Frame,
    helpers::define_scratch_registers,
    maps::{self, Maps},
    settings::{constant, settings},
};

/// A G-PDU with more takes the slow path.
const MAX_EXTENSIONS: usize = 8;
const CHUNK: usize = 64;
/// The longest run of octets that [`sum`] takes: a jumbo frame.
pub const MAX_SUMMED: usize = 144 * CHUNK;

/// A result as one integer: a value, or the negative of an outcome.
#[inline(always)]
fn pack(result: Result<u32, Outcome>) -> i32 {
    result.map_or_else(|why| -(why as i32), |value| value as i32)
}

/// Undoes [`pack`], for a function that can fail in the two ways given or else in a third.
#[inline(always)]
fn unpack(packed: i32, [first, second, third]: [Outcome; 3]) -> Result<u32, Outcome> {
    define_scratch_registers();
    match packed {
        0.. => Ok(packed as u32),
        _ if packed == -(first as i32) => Err(first),
        _ if packed == -(second as i32) => Err(second),
        _ => Err(third),
    }
}

#[inline(always)]
fn unpack_slot(packed: i32) -> Result<Slot, Outcome> {
    unpack(packed, [Outcome::NoFilter, Outcome::NoFilter, Outcome::FiltersChanging]).map(Slot)
}

impl Packet for Frame {
    #[inline(always)]
    fn skip_extensions(&self, body: Span) -> Result<usize, Outcome> {
        let packed = ggsn_skip_extensions(self.context().ctx, body.start as u32, body.end as u32);
        let failures =
            [Outcome::LongHeader, Outcome::UnknownExtension, Outcome::MalformedExtension];
        unpack(packed, failures).map(|start| start as usize)
    }

    #[inline(always)]
    fn clamp_mss(&mut self, segment: Span, limit: u16) {
        ggsn_clamp_mss(self.context().ctx, segment.start as u32, segment.end as u32, limit.into());
        define_scratch_registers();
    }

    #[inline(always)]
    fn classify(
        &self,
        _: &impl Tables,
        span: Span,
        family: Family,
        key: PageKey,
    ) -> Result<Slot, Outcome> {
        unpack_slot(ggsn_classify(
            self.context().ctx,
            span.start as u32,
            span.end as u32,
            family as u32,
            key.0,
        ))
    }
}

/// The one's complement sum of the 16-bit words in `span`.
#[inline(always)]
pub fn sum(frame: &Frame, span: Span) -> u16 {
    let (context, whole) =
        (frame.context().ctx, span.start + (span.end - span.start) / CHUNK * CHUNK);
    let chunks = ggsn_sum_chunks(context, span.start as u32, whole as u32);
    define_scratch_registers();
    let rest = ggsn_sum_rest(context, whole as u32, span.end as u32);
    define_scratch_registers();
    // A sum of words in the host's order is the right sum in the host's order (RFC 1071 2B).
    u16::from_be(checksum::fold(chunks + rest))
}

/// Counts the user's packet, with which the frame ends, by where it goes.
#[inline(always)]
pub fn tally(frame: &Frame, (slot, way): (Slot, Way), ip: &IpPacket) {
    if constant(&settings().counters_per_context) != 0 {
        ggsn_tally(frame.context().ctx, slot.0, way as u32, ip.family as u32, ip.len.into());
        define_scratch_registers();
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_tally(context: *mut xdp_md, slot: u32, way: u32, family: u32, len: u32) -> i32 {
    let (frame, _) = enter(context, 0, 0);
    let family = if family == Family::V4 as u32 { Family::V4 } else { Family::V6 };
    let way = if way == Way::Uplink as u32 { Way::Uplink } else { Way::Downlink };
    let Some(addresses) = ip::addresses(&frame, frame.len().wrapping_sub(len as usize), family)
    else {
        return 0;
    };
    let Some(key) = tally::key(&Maps, (Slot(slot), way), family, addresses) else { return 0 };
    let Some([uplink, downlink]) = maps::counter(&key) else { return 0 };
    if way == Way::Uplink { uplink } else { downlink }.count(len as u16);
    1
}

#[inline(always)]
fn enter(context: *mut xdp_md, start: u32, end: u32) -> (Frame, Span) {
    define_scratch_registers();
    (Frame::new(XdpContext::new(context)), Span { start: start as usize, end: end as usize })
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_skip_extensions(context: *mut xdp_md, start: u32, end: u32) -> i32 {
    let (frame, body) = enter(context, start, end);
    pack(gpdu::skip_extensions(&frame, body, MAX_EXTENSIONS).map(|start| start as u32))
}

/// The verifier wants a result, though there is none to give.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_clamp_mss(context: *mut xdp_md, start: u32, end: u32, limit: u32) -> i32 {
    let (mut frame, segment) = enter(context, start, end);
    mss::clamp(&mut frame, segment, limit as u16).is_some().into()
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_classify(
    context: *mut xdp_md,
    start: u32,
    end: u32,
    family: u32,
    key: u64,
) -> i32 {
    let (frame, span) = enter(context, start, end);
    let family = if family == Family::V4 as u32 { Family::V4 } else { Family::V6 };
    let search = |flow: &Flow, key: PageKey| unpack_slot(ggsn_search(flow, key.0));
    pack(classify::classify(&Maps, &frame, span, family, PageKey(key), search).map(|slot| slot.0))
}

/// What `ggsn_on_page` returns if the search goes on.
const NEXT_PAGE: Slot = Slot(i32::MAX as u32);

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_search(flow: *const Flow, key: u64) -> i32 {
    define_scratch_registers();
    let on_page = |key: PageKey| {
        unpack_slot(ggsn_on_page(flow, key.0)).map(|slot| (slot != NEXT_PAGE).then_some(slot))
    };
    pack(classify::search(PageKey(key), on_page).map(|slot| slot.0))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_on_page(flow: *const Flow, key: u64) -> i32 {
    define_scratch_registers();
    // SAFETY: the verifier makes sure that it is null or valid. It insists on the check for null.
    let Some(flow) = (unsafe { flow.as_ref() }) else { return pack(Err(Outcome::FiltersChanging)) };
    pack(classify::on_page(&Maps, flow, PageKey(key)).map(|slot| slot.unwrap_or(NEXT_PAGE).0))
}

/// The sum of the 32-bit words in `N` octets.
#[inline(always)]
fn add<const N: usize>(frame: &Frame, offset: usize) -> Option<u64> {
    let (words, _) = frame.at::<[u8; N]>(offset)?.as_chunks();
    Some(words.iter().map(|word| u64::from(u32::from_ne_bytes(*word))).sum())
}

/// The span lies within the frame, so there always is a sum.
#[inline(always)]
fn narrow(sum: Option<u64>) -> u32 {
    sum.map_or(0, |sum| {
        u32::from(checksum::fold(sum as u32)) + u32::from(checksum::fold((sum >> 32) as u32))
    })
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_sum_chunks(context: *mut xdp_md, start: u32, end: u32) -> u32 {
    let (frame, span) = enter(context, start, end);
    let offsets = (0..MAX_SUMMED / CHUNK).map(|n| span.start + n * CHUNK);
    let mut offsets = offsets.take_while(|&offset| offset < span.end);
    narrow(offsets.try_fold(0, |sum, offset| Some(sum + add::<CHUNK>(&frame, offset)?)))
}

/// For less than a chunk.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ggsn_sum_rest(context: *mut xdp_md, start: u32, end: u32) -> u32 {
    let (frame, span) = enter(context, start, end);
    narrow(sum_rest(&frame, span))
}

#[inline(always)]
fn sum_rest(frame: &Frame, span: Span) -> Option<u64> {
    let len = span.end.wrapping_sub(span.start);
    // Each bit of the length stands for a run, which follows those of the higher bits.
    let run = |bit: usize| (len & bit != 0).then_some(span.start + (len & (CHUNK - 2 * bit)));
    let pair = |offset| frame.at(offset).map(|word| u64::from(u16::from_ne_bytes(*word)));
    let last = |offset| {
        frame.at::<[u8; 1]>(offset).map(|&[octet]| u64::from(u16::from_ne_bytes([octet, 0])))
    };
    Some(
        run(32).map_or(Some(0), |offset| add::<32>(frame, offset))?
            + run(16).map_or(Some(0), |offset| add::<16>(frame, offset))?
            + run(8).map_or(Some(0), |offset| add::<8>(frame, offset))?
            + run(4).map_or(Some(0), |offset| add::<4>(frame, offset))?
            + run(2).map_or(Some(0), pair)?
            + run(1).map_or(Some(0), last)?,
    )
}
