//! The Internet checksum (RFC 1071), and its update in place (RFC 1624).

use crate::octets::Window;

/// Adds the carries back in.
#[inline(always)]
pub const fn fold(sum: u32) -> u16 {
    let sum = (sum & 0xffff) + (sum >> 16);
    (sum + (sum >> 16)) as u16
}

/// The checksum of 32-bit words that add up to `sum`. It has the byte order that the words were
/// read in (RFC 1071 2B).
#[inline(always)]
pub const fn of_sum(sum: u64) -> u16 {
    let sum = (sum & 0xffff_ffff) + (sum >> 32);
    !fold((sum & 0xffff) as u32 + (sum >> 16) as u32)
}

/// [`of_header`], for a header without options.
#[inline(always)]
pub fn of_short_header<const N: usize>(header: &Window<N>) -> u16 {
    let words = [
        header.u32::<0>(),
        header.u32::<4>(),
        header.u32::<8>(),
        header.u32::<12>(),
        header.u32::<16>(),
    ];
    of_sum(words.map(u64::from).iter().sum())
}

/// The checksum of an IPv4 header: 0 if the header has the right one in it.
#[inline(always)]
pub fn of_header(header: &[u8]) -> u16 {
    let (words, _) = header.as_chunks();
    !fold(words.iter().map(|word| u32::from(u16::from_be_bytes(*word))).sum())
}

/// Updates the checksum `check`, in network order, for a 16-bit word that has changed from `old` to
/// `new`.
#[inline(always)]
pub const fn replaced(check: u16, old: u16, new: u16) -> u16 {
    (!fold(!u16::from_be(check) as u32 + !old as u32 + new as u32)).to_be()
}
