//! Lowers the Maximum Segment Size option of a TCP SYN, so that segments fit the tunnel.

use core::hint::black_box;

use crate::{
    checksum,
    octets::{Octets, Span, Window},
};

const SYN: u8 = 0x02;
const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
const MAXIMUM_SEGMENT_SIZE: u8 = 2;
/// Forty octets of TCP options hold at most this many options, up to and including the MSS.
const MAX_STEPS: usize = 37;

#[inline(always)]
pub fn is_syn<P: Octets + ?Sized>(packet: &P, segment: Span) -> bool {
    packet.at::<[u8; 1]>(segment.start + 13).is_some_and(|&[flags]| flags & SYN != 0)
}

/// A segment that has no MSS or has broken options is left as it is.
#[inline(always)]
pub fn clamp<P: Octets + ?Sized>(packet: &mut P, segment: Span, limit: u16) -> Option<()> {
    let offset = find(packet, segment)?;
    let field = packet.at_mut::<[u8; 2]>(segment.start + offset)?;
    let old = u16::from_be_bytes(*field);
    if old > limit {
        *field = limit.to_be_bytes();
        let check: &mut Window<2> = packet.at_mut(segment.start + 16)?;
        // A value at an odd offset straddles two words of the checksum.
        let (old, new) =
            if offset % 2 == 0 { (old, limit) } else { (old.swap_bytes(), limit.swap_bytes()) };
        check.set_u16::<0>(checksum::replaced(check.u16::<0>(), old, new));
    }
    Some(())
}

/// The offset of the MSS value in the segment.
#[inline(always)]
fn find<P: Octets + ?Sized>(packet: &P, segment: Span) -> Option<usize> {
    let &[words] = packet.at(segment.start + 12)?;
    let header_len = usize::from(words >> 4) * 4;
    if !segment.holds(header_len) {
        return None;
    }
    let mut offset = 20;
    for _ in 0..MAX_STEPS {
        if offset + 4 > header_len {
            return None;
        }
        let option @ [kind, len] = *packet.at(segment.start + offset)?;
        if u16::from_ne_bytes(option) == u16::from_ne_bytes([MAXIMUM_SEGMENT_SIZE, 4]) {
            return Some(offset + 2);
        }
        // This uses a mask, hidden from the optimiser, instead of a branch. With two paths through
        // the loop, the verifier of Linux 6.1 gives up.
        let is_nop = (black_box(u32::from(kind ^ NO_OPERATION).wrapping_sub(1)) >> 8) as u8;
        if kind == END_OF_OPTIONS || len | is_nop < 2 {
            return None;
        }
        offset += usize::from(len & !is_nop | 1 & is_nop);
    }
    None
}
