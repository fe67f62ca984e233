//! Counts the frames that XDP has forwarded and a driver has not sent, at the kernel's `xdp`
//! tracepoints. Each program has the name of its tracepoint after `ggsn_`.

use aya_ebpf::{
    bindings::xdp_action::XDP_TX, macros::raw_tracepoint, programs::RawTracePointContext,
};
use ggsn_common::layout::Tables;

use crate::kernel::maps::Maps;

#[inline(always)]
fn count(frames: i32) -> i32 {
    if frames > 0
        && let Some(globals) = Maps.globals()
    {
        globals.transmit_errors.add(frames as u64);
    }
    0
}

/// The kernel has refused a redirect, such as one to a device that is down.
#[raw_tracepoint]
pub fn ggsn_xdp_redirect_err(_: RawTracePointContext) -> i32 {
    count(1)
}

/// A driver has been given a batch of redirected frames.
#[raw_tracepoint]
pub fn ggsn_xdp_devmap_xmit(context: RawTracePointContext) -> i32 {
    count(context.arg(3))
}

/// A veth has sent a batch of frames back.
#[raw_tracepoint]
pub fn ggsn_xdp_bulk_tx(context: RawTracePointContext) -> i32 {
    count(context.arg(2))
}

/// A driver could not carry a verdict out. Failed redirects are counted above.
#[raw_tracepoint]
pub fn ggsn_xdp_exception(context: RawTracePointContext) -> i32 {
    count((context.arg::<u32>(2) == XDP_TX).into())
}
