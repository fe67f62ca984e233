//! Bounds-checked access to a packet, whether it is an XDP frame or a buffer of the daemon.

#![expect(unsafe_code, reason = "headers are laid over packet memory")]

use network_types::{
    eth::EthHdr,
    ip::{Ipv4Hdr, Ipv6Hdr},
    udp::UdpHdr,
};

/// A header that may be laid over any octets.
///
/// # Safety
/// Its alignment is 1, it has no padding, and every bit pattern is valid.
pub unsafe trait Header {}

// SAFETY: octets.
unsafe impl<const N: usize> Header for [u8; N] {}
// SAFETY: packed, and made of integers.
unsafe impl Header for EthHdr {}
// SAFETY: made of octets and arrays of them.
unsafe impl Header for Ipv4Hdr {}
// SAFETY: made of octets and arrays of them.
unsafe impl Header for Ipv6Hdr {}
// SAFETY: made of arrays of octets.
unsafe impl Header for UdpHdr {}

pub trait Octets {
    fn at<T: Header>(&self, offset: usize) -> Option<&T>;
    fn at_mut<T: Header>(&mut self, offset: usize) -> Option<&mut T>;
}

impl Octets for [u8] {
    fn at<T: Header>(&self, offset: usize) -> Option<&T> {
        const { assert!(align_of::<T>() == 1) };
        let octets = self.get(offset..)?.get(..size_of::<T>())?;
        // SAFETY: the size is right, and `Header` promises the rest.
        Some(unsafe { &*octets.as_ptr().cast() })
    }

    fn at_mut<T: Header>(&mut self, offset: usize) -> Option<&mut T> {
        const { assert!(align_of::<T>() == 1) };
        let octets = self.get_mut(offset..)?.get_mut(..size_of::<T>())?;
        // SAFETY: the size is right, and `Header` promises the rest.
        Some(unsafe { &mut *octets.as_mut_ptr().cast() })
    }
}

/// A part of a packet. Whoever makes one has checked that the packet reaches to `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: usize,
    pub end: usize,
}

impl Span {
    pub const fn of(packet: &[u8]) -> Self {
        Self { start: 0, end: packet.len() }
    }

    /// Whether `len` octets fit.
    #[inline(always)]
    pub const fn holds(self, len: usize) -> bool {
        self.start + len <= self.end
    }
}
