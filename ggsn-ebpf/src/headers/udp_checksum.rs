//! The sum over a whole G-PDU, for the UDP checksum. The loops are [global
//! functions](crate::programs::global_functions).

#![expect(unsafe_code, reason = "only a function with an exported name is verified on its own")]

use ggsn_common::{
    checksum,
    octets::{Octets, Span, Window},
};

use crate::{
    kernel::{
        frame::Frame,
        hook::{Hook, global_function},
        maps,
    },
    programs::global_functions::span,
};

const CHUNK: usize = 64;
/// The longest run of octets that [`of`] takes: a jumbo frame.
pub const MAX_SUMMED: usize = 144 * CHUNK;
const SCRATCH_LEN: usize = MAX_SUMMED.next_power_of_two();

/// Where a frame of several buffers is copied to.
#[repr(C, align(8))]
pub struct Scratch([[u32; CHUNK / 4]; SCRATCH_LEN / CHUNK]);

/// The one's complement sum of the 16-bit words in `span`.
#[inline(always)]
pub fn of(frame: &Frame<impl Hook>, span: Span) -> u16 {
    let whole = span.start + (span.end - span.start) / CHUNK * CHUNK;
    let sum = if span.end > frame.len() {
        of_multi_buffer(frame, span.start as u32, span.end as u32)
    } else {
        of_chunks(frame, span.start as u32, whole as u32)
            + of_rest(frame, whole as u32, span.end as u32)
    };
    // A sum of words in the host's order is the right sum in the host's order (RFC 1071 2B).
    u16::from_be(checksum::fold(sum))
}

/// The sum of the 32-bit words in `N` octets.
#[inline(always)]
fn add<const N: usize>(frame: &Frame<impl Hook>, offset: usize) -> Option<u64> {
    Some(frame.at::<Window<N>>(offset)?.words().map(|word| u64::from(word.u32::<0>())).sum())
}

/// Folds a sum toward 16 bits. `None` cannot occur, since the span lies within the frame.
#[inline(always)]
fn narrow(sum: Option<u64>) -> u32 {
    sum.map_or(0, |sum| {
        u32::from(checksum::fold(sum as u32)) + u32::from(checksum::fold((sum >> 32) as u32))
    })
}

global_function! {
    fn of_chunks[ggsn_sum_chunks, ggsn_tc_sum_chunks](frame, start: u32, end: u32) -> u32 {
        let span = span(start, end);
        let offsets = (0..MAX_SUMMED / CHUNK).map(|n| span.start + n * CHUNK);
        let mut offsets = offsets.take_while(|&offset| offset < span.end);
        narrow(offsets.try_fold(0, |sum, offset| Some(sum + add::<CHUNK>(frame, offset)?)))
    }
}

global_function! {
    /// Sums a span that is shorter than a chunk.
    fn of_rest[ggsn_sum_rest, ggsn_tc_sum_rest](frame, start: u32, end: u32) -> u32 {
        narrow(sum_rest(frame, span(start, end)))
    }
}

global_function! {
    /// Sums a span that extends beyond the first buffer.
    fn of_multi_buffer[ggsn_sum_chain, ggsn_tc_sum_chain](frame, start: u32, end: u32) -> u32 {
        let span = span(start, end);
        let Some(Scratch(scratch)) = maps::scratch() else { return 0 };
        // The length is masked so that the verifier sees its bounds.
        let len = (span.end.wrapping_sub(span.start + 1) & (SCRATCH_LEN - 1)) + 1;
        let last = (len - 1) / CHUNK;
        scratch[last] = [0; _];
        // SAFETY: the sizes are equal, and any octets are integers.
        let octets = unsafe { &mut *scratch.as_mut_ptr().cast::<[u8; SCRATCH_LEN]>() };
        let sum = |scratch: &[[u32; CHUNK / 4]]| {
            let chunks =
                scratch.iter().take(MAX_SUMMED / CHUNK).enumerate().take_while(|&(n, _)| n <= last);
            chunks.map(|(_, chunk)| chunk.iter().copied().map(u64::from).sum::<u64>()).sum()
        };
        narrow(frame.read(span.start, &mut octets[..len]).map(|()| sum(scratch)))
    }
}

#[inline(always)]
fn sum_rest(frame: &Frame<impl Hook>, span: Span) -> Option<u64> {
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
