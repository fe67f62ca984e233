//! The debug log of the frames that XDP does not forward.

use aya_ebpf::programs::XdpContext;
use aya_log_ebpf::debug;
use ggsn_common::outcome::Outcome;

use crate::kernel::frame::Frame;

/// The log level is a constant of the loaded program: below debug, the verifier removes this.
/// The daemon puts the outcome's name in place of the leading number.
#[inline(always)]
pub fn log(frame: &Frame, outcome: Outcome) {
    debug!(
        &XdpContext::new(frame.context()),
        "{} frame of {} octets on interface {}",
        outcome as u32,
        frame.len() as u32,
        frame.ingress()
    );
}
