//! Integers in memory that several CPUs, the kernel and the daemon use at once.

#![expect(unsafe_code, reason = "shared memory; BPF has no `fetch_add` in `core::sync::atomic`")]

use core::cell::UnsafeCell;

macro_rules! word {
    ($name:ident, $int:ty, $atomic:ident, $align:literal) => {
        /// An aligned integer that is only ever read, written or added to as a whole.
        #[repr(C, align($align))]
        #[derive(Default)]
        pub struct $name(UnsafeCell<$int>);

        // SAFETY: every access is a single atomic instruction.
        unsafe impl Sync for $name {}

        #[cfg(not(target_arch = "bpf"))]
        impl $name {
            #[inline(always)]
            fn atomic(&self) -> &core::sync::atomic::$atomic {
                // SAFETY: the cell is aligned, lives as long as `self` and has no plain accesses.
                unsafe { core::sync::atomic::$atomic::from_ptr(self.0.get()) }
            }

            #[inline(always)]
            pub fn get(&self) -> $int {
                self.atomic().load(core::sync::atomic::Ordering::Acquire)
            }

            /// Whoever sees this value also sees all that was written before it.
            #[inline(always)]
            pub fn set(&self, value: $int) {
                self.atomic().store(value, core::sync::atomic::Ordering::Release);
            }

            /// Returns the value before the addition.
            #[inline(always)]
            pub fn add(&self, value: $int) -> $int {
                self.atomic().fetch_add(value, core::sync::atomic::Ordering::Relaxed)
            }
        }

        #[cfg(target_arch = "bpf")]
        impl $name {
            #[inline(always)]
            pub fn get(&self) -> $int {
                // SAFETY: the cell is valid, and an aligned BPF load is not torn.
                unsafe { self.0.get().read_volatile() }
            }

            #[inline(always)]
            pub fn set(&self, value: $int) {
                // SAFETY: the cell is valid, and an aligned BPF store is not torn.
                unsafe { self.0.get().write_volatile(value) }
            }

            /// Returns the value before the addition.
            #[inline(always)]
            pub fn add(&self, value: $int) -> $int {
                use core::intrinsics::{AtomicOrdering, atomic_xadd};
                // SAFETY: the cell is valid and aligned.
                unsafe { atomic_xadd::<_, _, { AtomicOrdering::SeqCst }>(self.0.get(), value) }
            }
        }
    };
}

word!(Word32, u32, AtomicU32, 4);
word!(Word64, u64, AtomicU64, 8);

/// Adds two numbers with an add instruction. The optimiser would use an OR where it can, and the
/// verifier of Linux 6.1 loses the bounds of an OR.
#[inline(always)]
pub fn plain_sum(mut sum: u64, more: u64) -> u64 {
    cfg_select! {
        target_arch = "bpf" => {
            // SAFETY: it only adds.
            unsafe { core::arch::asm!("{} += {}", inout(reg) sum, in(reg) more, options(nomem, nostack, pure)) };
        }
        _ => {
            sum += more;
        }
    }
    sum
}

/// Hides the number of a loop's turns from the optimiser, which would unroll the loop. The verifier
/// still sees it.
#[inline(always)]
pub fn not_unrolled(turns: u32) -> u64 {
    plain_sum(turns.into(), 0)
}

/// A type that may be laid over a memory-mapped array.
///
/// # Safety
/// It consists of [`Word32`] and [`Word64`] alone, so that any bit pattern is valid and it may
/// change behind a shared reference.
pub unsafe trait Shared: Sync {}

// SAFETY: each of these is `repr(C)` and made of words, directly or through such a struct.
const _: () = {
    use crate::{
        classify::RuleEntry, index::Cells, layout::*, link::*, placement::Place, ranges::Ranges,
        route_trie::Node, unknown_peer::SampleRow,
    };
    // SAFETY: see above.
    unsafe impl Shared for UplinkEntry {}
    // SAFETY: see above.
    unsafe impl Shared for DownlinkEntry {}
    // SAFETY: see above.
    unsafe impl Shared for ApnEntry {}
    // SAFETY: see above.
    unsafe impl Shared for PathEntry {}
    // SAFETY: see above.
    unsafe impl Shared for HomeEntry {}
    // SAFETY: see above.
    unsafe impl Shared for Globals {}
    // SAFETY: see above.
    unsafe impl Shared for Ranges {}
    // SAFETY: see above.
    unsafe impl Shared for Cells {}
    // SAFETY: see above.
    unsafe impl Shared for RuleEntry {}
    // SAFETY: see above.
    unsafe impl Shared for IngressRow {}
    // SAFETY: see above.
    unsafe impl Shared for LinkEntry {}
    // SAFETY: see above.
    unsafe impl Shared for SampleRow {}
    // SAFETY: see above.
    unsafe impl Shared for SmallTables {}
    // SAFETY: see above.
    unsafe impl Shared for Place {}
    // SAFETY: as above.
    unsafe impl Shared for crate::groups::StreamEntry {}
    // SAFETY: see above.
    unsafe impl Shared for Node {}
    // SAFETY: see above.
    unsafe impl Shared for Word64 {}
};
