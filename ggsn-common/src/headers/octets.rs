//! Bounds-checked access to a packet, whether it is an XDP frame or a buffer of the daemon.

#![expect(unsafe_code, reason = "headers are laid over packet memory")]

/// A header that may be laid over any octets.
///
/// # Safety
/// Its alignment is 1, it has no padding, and every bit pattern is valid.
pub unsafe trait Header {}

// SAFETY: octets.
unsafe impl<const N: usize> Header for [u8; N] {}
// SAFETY: octets.
unsafe impl<const N: usize> Header for Window<N> {}

/// `N` octets of a packet, which are read and written as integers in the host's order.
///
/// For BPF, the compiler reads a possibly unaligned integer one octet at a time. This type reads it
/// in one instruction. The verifier allows that in a packet but not on the stack, so a window is
/// only ever laid over a packet.
#[repr(transparent)]
pub struct Window<const N: usize>([u8; N]);

macro_rules! access {
    ($get:ident, $set:ident, $int:ty, $class:ident, $load:literal, $store:literal) => {
        impl<const N: usize> Window<N> {
            #[inline(always)]
            pub fn $get<const AT: usize>(&self) -> $int {
                const { assert!(AT + size_of::<$int>() <= N) };
                let value;
                // SAFETY: it lies within the window.
                unsafe {
                    cfg_select! {
                        target_arch = "bpf" => {
                            core::arch::asm!($load, out($class) value, in(reg) self, const AT, options(nostack, readonly, pure));
                        }
                        _ => {
                            value = self.0.as_ptr().add(AT).cast::<$int>().read_unaligned();
                        }
                    }
                }
                value
            }

            #[inline(always)]
            pub fn $set<const AT: usize>(&mut self, value: $int) {
                const { assert!(AT + size_of::<$int>() <= N) };
                // SAFETY: it lies within the window.
                unsafe {
                    cfg_select! {
                        target_arch = "bpf" => {
                            core::arch::asm!($store, in(reg) self, const AT, in($class) value, options(nostack));
                        }
                        _ => {
                            self.0.as_mut_ptr().add(AT).cast::<$int>().write_unaligned(value);
                        }
                    }
                }
            }
        }
    };
}

access!(u16, set_u16, u16, wreg, "{} = *(u16 *)({} + {})", "*(u16 *)({} + {}) = {}");
access!(u32, set_u32, u32, wreg, "{} = *(u32 *)({} + {})", "*(u32 *)({} + {}) = {}");
access!(u64, set_u64, u64, reg, "{} = *(u64 *)({} + {})", "*(u64 *)({} + {}) = {}");

impl<const N: usize> Window<N> {
    /// The `M` octets from `AT` on.
    #[inline(always)]
    pub fn part<const AT: usize, const M: usize>(&mut self) -> &mut Window<M> {
        const { assert!(AT + M <= N) };
        // SAFETY: they lie within the window, and a window is its octets.
        unsafe { &mut *self.0.as_mut_ptr().add(AT).cast() }
    }

    /// Iterates over the window, four octets at a time.
    #[inline(always)]
    pub fn words(&self) -> impl Iterator<Item = &Window<4>> {
        // SAFETY: a window is its octets.
        self.0.as_chunks::<4>().0.iter().map(|word| unsafe { &*word.as_ptr().cast() })
    }
}

impl<const N: usize> AsRef<[u8]> for Window<N> {
    #[inline(always)]
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl<const N: usize> core::ops::Deref for Window<N> {
    type Target = [u8; N];

    #[inline(always)]
    fn deref(&self) -> &[u8; N] {
        &self.0
    }
}

impl<const N: usize> core::ops::DerefMut for Window<N> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [u8; N] {
        &mut self.0
    }
}

pub trait Octets {
    fn at<T: Header>(&self, offset: usize) -> Option<&T>;
    fn at_mut<T: Header>(&mut self, offset: usize) -> Option<&mut T>;
}

impl Octets for [u8] {
    #[inline(always)]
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
