//! The two hooks that handle frames, XDP and TC, and a macro for the global functions that both
//! need.

use core::mem::offset_of;

use aya_ebpf::bindings::{__sk_buff, xdp_md};

pub trait Hook {
    const IS_XDP: bool;
    /// The offset of `data` in the context. `data_end` follows it.
    const DATA: usize;
}

pub struct Xdp;

impl Hook for Xdp {
    const IS_XDP: bool = true;
    const DATA: usize = offset_of!(xdp_md, data);
}

/// At the far end of the netfilter veth, where a frame is one buffer with finished checksums.
pub struct Tc;

impl Hook for Tc {
    const IS_XDP: bool = false;
    const DATA: usize = offset_of!(__sk_buff, data);
}

/// Defines a function on a frame that calls one of two global functions, with the names given. The
/// verifier knows a context by its type, so each hook needs its own global function.
macro_rules! global_function {
    (
        $(#[doc = $doc:literal])*
        fn $name:ident[$xdp:ident, $tc:ident]($frame:ident $(, $argument:ident: $kind:ty)* $(,)?) -> $result:ty $body:block
    ) => {
        $(#[doc = $doc])*
        #[inline(always)]
        fn $name<H: $crate::kernel::hook::Hook>(frame: &$crate::kernel::frame::Frame<H>, $($argument: $kind),*) -> $result {
            use aya_ebpf::bindings::{__sk_buff, xdp_md};
            use $crate::kernel::{frame::Frame, hook::{Hook, Tc, Xdp}};

            #[inline(always)]
            fn body($frame: &mut Frame<impl Hook>, $($argument: $kind),*) -> $result $body

            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $xdp(context: *mut xdp_md, $($argument: $kind),*) -> $result {
                body(&mut Frame::<Xdp>::enter(context), $($argument),*)
            }

            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $tc(context: *mut __sk_buff, $($argument: $kind),*) -> $result {
                body(&mut Frame::<Tc>::enter(context), $($argument),*)
            }

            let result = match H::IS_XDP {
                true => $xdp(frame.context(), $($argument),*),
                false => $tc(frame.context(), $($argument),*),
            };
            $crate::kernel::helpers::define_scratch_registers();
            result
        }
    };
}
pub(crate) use global_function;
