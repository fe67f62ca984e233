//! Calls to the kernel's helpers.
//!
//! After a call the verifier forbids reading r1 to r5. LLVM may still copy or spill one of them, as
//! the undefined payload of a `None` or an `Err`, and whether it does changes with each compiler
//! release. Every call here leaves them defined, so the program loads whatever LLVM chooses.

#![expect(unsafe_code, reason = "helper calls, as assembly")]

use core::arch::asm;

pub const MAP_LOOKUP_ELEM: u32 = 1;
pub const MAP_UPDATE_ELEM: u32 = 2;
pub const KTIME_GET_NS: u32 = 5;
pub const GET_PRANDOM_U32: u32 = 7;
pub const TAIL_CALL: u32 = 12;
pub const CLONE_REDIRECT: u32 = 13;
pub const REDIRECT: u32 = 23;
pub const SKB_LOAD_BYTES: u32 = 26;
pub const SKB_CHANGE_PROTO: u32 = 31;
pub const SKB_CHANGE_TYPE: u32 = 32;
pub const SKB_PULL_DATA: u32 = 39;
pub const SKB_CHANGE_HEAD: u32 = 43;
pub const XDP_ADJUST_HEAD: u32 = 44;
pub const SKB_ADJUST_ROOM: u32 = 50;
pub const REDIRECT_MAP: u32 = 51;
pub const XDP_ADJUST_TAIL: u32 = 65;
pub const FIB_LOOKUP: u32 = 69;
pub const JIFFIES64: u32 = 118;
pub const RINGBUF_OUTPUT: u32 = 130;
pub const KTIME_GET_COARSE_NS: u32 = 160;
pub const XDP_GET_BUFF_LEN: u32 = 188;
pub const XDP_LOAD_BYTES: u32 = 189;

macro_rules! call {
    ($helper:expr $(, $register:tt = $value:expr)*; $($unused:tt)*) => {{
        let result;
        // SAFETY: the caller passes what the helper needs, and all that it clobbers is declared.
        unsafe {
            asm!(
                "call {helper}", "r1 = 0", "r2 = 0", "r3 = 0", "r4 = 0", "r5 = 0",
                helper = const $helper,
                out("r0") result,
                $(inout($register) $value => _,)*
                $(out($unused) _,)*
                options(nostack),
            );
        }
        result
    }};
}

/// # Safety
/// The arguments are those of the helper.
#[inline(always)]
pub unsafe fn call2<const HELPER: u32>(first: usize, second: usize) -> usize {
    call!(HELPER, "r1" = first, "r2" = second; "r3" "r4" "r5")
}

/// # Safety
/// The arguments are those of the helper.
#[inline(always)]
pub unsafe fn call4<const HELPER: u32>(
    first: usize,
    second: usize,
    third: usize,
    fourth: usize,
) -> usize {
    call!(HELPER, "r1" = first, "r2" = second, "r3" = third, "r4" = fourth; "r5")
}

/// Looks a key up in a map. The compiler may use the result in place of a later look-up of the same.
///
/// # Safety
/// The arguments are those of the helper, and it gives the same result each time.
#[inline(always)]
pub unsafe fn look_up_fixed(map: usize, key: usize) -> usize {
    let value;
    // SAFETY: the caller's promise, and all that the helper clobbers is declared.
    unsafe {
        asm!(
            "call {helper}", "r1 = 0", "r2 = 0", "r3 = 0", "r4 = 0", "r5 = 0",
            helper = const MAP_LOOKUP_ELEM,
            out("r0") value, inout("r1") map => _, inout("r2") key => _,
            out("r3") _, out("r4") _, out("r5") _,
            options(nostack, nomem, pure),
        );
    }
    value
}

/// Defines the registers that the entry to a function, or a call of one, leaves undefined.
#[inline(always)]
pub fn define_scratch_registers() {
    // SAFETY: all that is written is declared.
    unsafe {
        asm!(
            "r0 = 0", "r1 = 0", "r2 = 0", "r3 = 0", "r4 = 0", "r5 = 0",
            out("r0") _, out("r1") _, out("r2") _, out("r3") _, out("r4") _, out("r5") _,
            options(nostack, nomem),
        );
    }
}

/// Makes the compiler branch on `flag` itself from here on, and not on the values that it was
/// computed from. Linux 6.1 would forget the result of the earlier comparison, and follow a path on
/// which some values are undefined.
#[inline(always)]
pub fn opaque_flag(flag: bool) -> bool {
    let mut word = u64::from(flag);
    // SAFETY: it leaves the word as it is.
    unsafe { asm!("{0} &= 1", inout(reg) word, options(nostack, nomem, pure)) };
    word != 0
}

/// Hides the value of an `offset` into a frame from the compiler and the verifier, at the cost of
/// one instruction. Linux 6.1 would otherwise verify the rest of the program once for each possible
/// value.
#[inline(always)]
pub fn opaque(mut offset: usize) -> usize {
    // SAFETY: a conversion to the host's own byte order changes no number below 2^32.
    unsafe {
        #[cfg(target_endian = "little")]
        asm!("{0} = le32 {0}", inout(reg) offset, options(nostack, nomem));
        #[cfg(target_endian = "big")]
        asm!("{0} = be32 {0}", inout(reg) offset, options(nostack, nomem));
    }
    offset
}

/// `index` modulo `N`, which is a power of two. The compiler would leave the mask out where it knows
/// the bounds, by reasoning that the verifier may not follow.
#[inline(always)]
pub fn masked<const N: usize>(index: u32) -> usize {
    const { assert!(N.is_power_of_two()) };
    let mut index = index as usize;
    // SAFETY: it only masks, which bounds the index.
    unsafe {
        asm!("{} &= {}", inout(reg) index, const N - 1, options(nostack, nomem, pure));
        core::hint::assert_unchecked(index < N);
    }
    index
}
