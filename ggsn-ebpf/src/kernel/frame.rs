//! All access to the octets of a frame.

#![expect(unsafe_code, reason = "raw packet memory, and the helpers that resize it")]

use core::marker::PhantomData;

use aya_ebpf::bindings::{
    __sk_buff, BPF_F_ADJ_ROOM_ENCAP_L3_IPV4, BPF_F_ADJ_ROOM_ENCAP_L3_IPV6,
    bpf_adj_room_mode::BPF_ADJ_ROOM_MAC, xdp_md,
};
use ggsn_common::{
    ids::Family,
    layout::Tables,
    octets::{Header, Octets},
    outcome::Outcome,
};

use super::{
    helpers::{
        SKB_ADJUST_ROOM, SKB_LOAD_BYTES, XDP_ADJUST_HEAD, XDP_ADJUST_TAIL, XDP_GET_BUFF_LEN,
        XDP_LOAD_BYTES, call2, call4, define_scratch_registers,
    },
    hook::{Hook, Tc, Xdp},
    maps::Maps,
};

/// The outcome of a resized frame that is shorter than its headers said. It cannot happen, since
/// the lengths are checked before any change, but the verifier does not know that.
pub const TRUNCATED: Outcome = Outcome::MalformedIp;

/// The shortest first buffer that holds all headers that the rules read. A driver that fills its
/// first buffer has more.
const MIN_FIRST_BUFFER: usize = 512;

pub struct Frame<H = Xdp>(*mut (), PhantomData<H>);

impl Frame<Xdp> {
    /// Call this first in a program or a global function.
    #[inline(always)]
    pub fn enter(context: *mut xdp_md) -> Self {
        define_scratch_registers();
        Self(context.cast(), PhantomData)
    }

    #[inline(always)]
    pub fn ingress(&self) -> u32 {
        // SAFETY: the context is the kernel's.
        unsafe { (*self.context::<xdp_md>()).ingress_ifindex }
    }
}

impl Frame<Tc> {
    /// Call this first in a program or a global function.
    #[inline(always)]
    pub fn enter(context: *mut __sk_buff) -> Self {
        define_scratch_registers();
        Self(context.cast(), PhantomData)
    }
}

impl<H: Hook> Frame<H> {
    #[inline(always)]
    pub fn context<T>(&self) -> *mut T {
        self.0.cast()
    }

    /// The length of the frame, with all its buffers.
    #[inline(always)]
    pub fn whole_len(&self) -> usize {
        match H::IS_XDP {
            // SAFETY: the context is the kernel's.
            true => unsafe { call2::<XDP_GET_BUFF_LEN>(self.0 as usize, 0) },
            // SAFETY: as above.
            false => unsafe { (*self.context::<__sk_buff>()).len as usize },
        }
    }

    /// Fails with `otherwise` if the frame is shorter than `len` octets. If those octets span
    /// several buffers, also checks that such a frame can be forwarded.
    #[inline(always)]
    pub fn reaches(&self, len: usize, otherwise: Outcome) -> Result<(), Outcome> {
        if len <= self.len() {
            return Ok(());
        }
        if len > self.whole_len() {
            return Err(otherwise);
        }
        let can_send = Maps.globals().is_some_and(|globals| globals.sends_chains.get() != 0);
        if can_send && self.len() >= MIN_FIRST_BUFFER { Ok(()) } else { Err(Outcome::MultiBuffer) }
    }

    /// Whether even the outermost headers may lie beyond the first buffer.
    #[inline(always)]
    pub fn lacks_headers(&self) -> bool {
        self.len() < 64 && self.whole_len() > self.len()
    }

    /// Copies `to.len()` octets from `offset`, across buffers if need be.
    #[inline(always)]
    pub fn read(&self, offset: usize, to: &mut [u8]) -> Option<()> {
        let (context, start) = (self.0 as usize, to.as_mut_ptr() as usize);
        // SAFETY: the context is the kernel's, and the buffer has the length given.
        let result = unsafe {
            match H::IS_XDP {
                true => call4::<XDP_LOAD_BYTES>(context, offset, start, to.len()),
                false => call4::<SKB_LOAD_BYTES>(context, offset, start, to.len()),
            }
        };
        (result as i32 == 0).then_some(())
    }

    /// The length of the first buffer, which is the only one unless this is a jumbo frame.
    #[inline(always)]
    pub fn len(&self) -> usize {
        let len: usize;
        // SAFETY: reads `data` and `data_end` of the context. As assembly, the difference is
        // taken here: the compiler may not fold the two pointers into later arithmetic.
        unsafe {
            core::arch::asm!(
                "{start} = *(u32 *)({context} + {data})",
                "{len} = *(u32 *)({context} + {data_end})",
                "{len} -= {start}",
                context = in(reg) self.0,
                data = const H::DATA,
                data_end = const H::DATA + 4,
                start = out(reg) _,
                len = out(reg) len,
                options(nostack, readonly, pure),
            );
        }
        len
    }

    /// Like [`Self::resize`], but also works in TC, where it makes room for a tunnel over `outer`.
    #[inline(always)]
    pub fn make_room(&mut self, head: i32, len: usize, outer: Family) -> Result<(), Outcome> {
        let context = self.0 as usize;
        if !H::IS_XDP {
            // The kernel has trimmed the packet.
            let outer = match outer {
                Family::V4 => BPF_F_ADJ_ROOM_ENCAP_L3_IPV4,
                Family::V6 => BPF_F_ADJ_ROOM_ENCAP_L3_IPV6,
            };
            // SAFETY: the context is the kernel's, and `&mut self` ends all references to the frame.
            let result = unsafe {
                call4::<SKB_ADJUST_ROOM>(
                    context,
                    -head as usize,
                    BPF_ADJ_ROOM_MAC as usize,
                    outer as usize,
                )
            };
            return if result as i32 == 0 { Ok(()) } else { Err(Outcome::NoHeadroom) };
        }
        self.resize(head, len)
    }

    /// In XDP: moves the start of the frame by `head` octets, and trims or pads it to `len` octets.
    #[inline(always)]
    pub fn resize(&mut self, head: i32, len: usize) -> Result<(), Outcome> {
        if head != 0 {
            self.move_head(head)?;
        }
        self.trim(self.len(), len)
    }

    /// In XDP. The verifier refuses any use of an earlier reference to the frame.
    #[inline(always)]
    pub fn move_head(&self, head: i32) -> Result<(), Outcome> {
        // SAFETY: the context is the kernel's.
        let result = unsafe { call2::<XDP_ADJUST_HEAD>(self.0 as usize, head as usize) };
        if result as i32 == 0 { Ok(()) } else { Err(Outcome::NoHeadroom) }
    }

    /// As [`Self::move_head`]: trims or pads a frame, whose first buffer has `first_len` octets, to `len`.
    #[inline(always)]
    pub fn trim(&self, first_len: usize, len: usize) -> Result<(), Outcome> {
        if len == first_len && len < MIN_FIRST_BUFFER {
            return Ok(());
        }
        core::hint::cold_path();
        let tail = len as i32 - self.whole_len() as i32;
        if tail != 0
            // SAFETY: the context is the kernel's.
            && unsafe { call2::<XDP_ADJUST_TAIL>(self.0 as usize, tail as usize) } as i32 != 0
        {
            return Err(TRUNCATED);
        }
        Ok(())
    }

    /// Another handle, by which code that has only a shared one can write.
    #[inline(always)]
    pub fn again(&self) -> Self {
        Self(self.0, PhantomData)
    }

    /// A pointer to a `T` at `offset`, or null if the frame ends before the `T` does.
    ///
    /// The verifier accepts an access only through the register that was compared with the end of
    /// the frame, or a copy. The optimiser knows other ways to the same address, so this is assembly.
    /// It takes no jump if the `T` is there.
    #[inline(always)]
    fn pointer<T>(&self, offset: usize) -> *mut T {
        /// Beyond any header that the rules read, and within what the verifier allows.
        const MAX_OFFSET: usize = 0x3fff;
        let pointer: *mut T;
        // SAFETY: reads `data` and `data_end` of the context, and nothing of the frame.
        unsafe {
            core::arch::asm!(
                "{pointer} = 0",
                "if {offset} > {max} goto 2f",
                "{end} = *(u32 *)({context} + {data})",
                "{offset} += {end}",
                "{offset} += {size}",
                "{end} = *(u32 *)({context} + {data_end})",
                "if {offset} > {end} goto 2f",
                "{pointer} = {offset}",
                "{pointer} += -{size}",
                "2:",
                context = in(reg) self.0,
                data = const H::DATA,
                data_end = const H::DATA + 4,
                offset = inout(reg) offset => _,
                pointer = out(reg) pointer,
                end = out(reg) _,
                max = const MAX_OFFSET,
                size = const size_of::<T>(),
                options(nostack, readonly),
            );
        }
        pointer
    }
}

impl<H: Hook> Octets for Frame<H> {
    #[inline(always)]
    fn at<T: Header>(&self, offset: usize) -> Option<&T> {
        // SAFETY: the pointer is null or in bounds, and `Header` promises the rest.
        unsafe { self.pointer::<T>(offset).as_ref() }
    }

    #[inline(always)]
    fn at_mut<T: Header>(&mut self, offset: usize) -> Option<&mut T> {
        // SAFETY: as in `at`; `&mut self` makes the reference the only one.
        unsafe { self.pointer::<T>(offset).as_mut() }
    }
}
