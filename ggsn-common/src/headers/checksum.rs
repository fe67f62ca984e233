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
    of_sum(sum_of_short_header(header))
}

#[inline(always)]
fn sum_of_short_header<const N: usize>(header: &Window<N>) -> u64 {
    let words = [
        header.u32::<0>(),
        header.u32::<4>(),
        header.u32::<8>(),
        header.u32::<12>(),
        header.u32::<16>(),
    ];
    words.map(u64::from).iter().sum()
}

/// Whether an IPv4 header without options, which is not all zeros, has the right checksum. Its sum
/// is then a multiple of 65535, and one multiplication tells that: by the inverse of 65535 modulo
/// 2^64, which turns just the multiples into their small quotients.
#[inline(always)]
pub fn is_right<const N: usize>(header: &Window<N>) -> bool {
    const INVERSE: u64 = 0x0001_0001_0001_0001_u64.wrapping_neg();
    sum_of_short_header(header).wrapping_mul(INVERSE) < 1 << 20
}

/// As [`replaced`], for a TTL that goes down by one.
#[inline(always)]
pub const fn after_hop(check: u16) -> u16 {
    let sum = !check as u32 + (!0x100_u16).to_be() as u32;
    !(sum + (sum >> 16)) as u16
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::octets::Octets;

    #[test]
    fn the_short_cuts_agree_with_the_long_way_for_every_checksum() {
        for (check, filler) in
            (0..=u16::MAX).flat_map(|check| [(check, 0), (check, 0x5a), (check, 0xff)])
        {
            assert_eq!(after_hop(check), replaced(check, 0x4000, 0x3f00));
            let mut header = [filler; 20];
            [header[0], header[10], header[11]] = [0x45, check as u8, (check >> 8) as u8];
            assert_eq!(is_right::<20>(header.at(0).unwrap()), of_header(&header) == 0);
        }
    }
}
