//! Access to a frame for the fast path. Unlike [`Frame`](super::frame::Frame), a cursor does not find
//! the frame anew for each header. In return, it may only advance by steps that the verifier knows,
//! so the verifier follows the code once for each combination of headers.

#![expect(unsafe_code, reason = "raw packet memory")]

use core::marker::PhantomData;

use aya_ebpf::bindings::xdp_md;
use ggsn_common::octets::Window;

use super::frame::Frame;

/// A place in the first buffer of a frame. It ends when the frame is resized.
#[derive(Clone, Copy)]
pub struct Cursor<'f> {
    at: *mut u8,
    end: *mut u8,
    frame: PhantomData<&'f Frame>,
}

impl<'f> Cursor<'f> {
    #[inline(always)]
    pub fn new(frame: &'f Frame) -> Self {
        let (at, end);
        // SAFETY: reads `data` and `data_end` of the context. As assembly, each is read whole.
        unsafe {
            core::arch::asm!(
                "{at} = *(u32 *)({context} + 0)",
                "{end} = *(u32 *)({context} + 4)",
                context = in(reg) frame.context::<xdp_md>(),
                at = out(reg) at,
                end = out(reg) end,
                options(nostack, readonly),
            );
        }
        Self { at, end, frame: PhantomData }
    }

    #[inline(always)]
    pub fn advanced(self, len: usize) -> Self {
        Self { at: self.at.wrapping_add(len), ..self }
    }

    /// Steps back over `len` octets that have been passed.
    #[inline(always)]
    pub fn back(self, len: usize) -> Self {
        Self { at: self.at.wrapping_sub(len), ..self }
    }

    /// How many octets lie between `earlier` and here.
    #[inline(always)]
    pub fn since(self, earlier: Self) -> usize {
        distance(earlier.at, self.at)
    }

    /// How many octets are left.
    #[inline(always)]
    pub fn rest(self) -> usize {
        distance(self.at, self.end)
    }

    #[inline(always)]
    #[expect(clippy::pointers_in_nomem_asm_block, reason = "the pointers are only compared")]
    fn pointer<const N: usize>(self) -> Option<*mut Window<N>> {
        // SAFETY: it only compares. As assembly, the comparison keeps the form that the verifier
        // takes for a bounds check.
        unsafe {
            core::arch::asm!(
                "if {} > {} goto {}",
                in(reg) self.at.wrapping_add(N),
                in(reg) self.end,
                label { return None },
                options(nostack, nomem),
            );
            core::hint::assert_unchecked(!self.at.is_null());
        }
        Some(self.at.cast())
    }

    /// The next `N` octets.
    #[inline(always)]
    pub fn window<const N: usize>(self) -> Option<&'f Window<N>> {
        // SAFETY: they lie within the frame.
        self.pointer().map(|window| unsafe { &*window })
    }

    /// Changes the next `N` octets. The caller reads no other window of them afterwards.
    #[inline(always)]
    pub fn change<const N: usize>(self, change: impl FnOnce(&mut Window<N>)) -> Option<()> {
        // SAFETY: they lie within the frame.
        self.pointer().map(|window| change(unsafe { &mut *window }))
    }
}

/// As assembly, so that the compiler does not fold the two pointers into later arithmetic.
#[inline(always)]
fn distance(from: *mut u8, to: *mut u8) -> usize {
    let len;
    // SAFETY: it only subtracts.
    unsafe {
        core::arch::asm!("{} -= {}", inout(reg) to as usize => len, in(reg) from as usize, options(nostack, nomem, pure))
    };
    len
}
