//! The Internet checksum (RFC 1071), and its update in place (RFC 1624).

/// Adds the carries back in.
#[inline(always)]
pub const fn fold(sum: u32) -> u16 {
    let sum = (sum & 0xffff) + (sum >> 16);
    (sum + (sum >> 16)) as u16
}

/// The checksum of an IPv4 header: 0 if the header has the right one in it.
#[inline(always)]
pub fn of_header(header: &[u8]) -> u16 {
    let (words, _) = header.as_chunks();
    !fold(words.iter().map(|word| u32::from(u16::from_be_bytes(*word))).sum())
}

/// Corrects `check` for a 16-bit word that went from `old` to `new`.
#[inline(always)]
pub fn replace(check: &mut [u8; 2], old: u16, new: u16) {
    let sum = u32::from(!u16::from_be_bytes(*check)) + u32::from(!old) + u32::from(new);
    *check = (!fold(sum)).to_be_bytes();
}
