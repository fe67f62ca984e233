//! The one place where an outcome becomes a counter and a verdict.

#![expect(unsafe_code, reason = "the redirect helper")]

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX};
use aya_log_ebpf::debug;
use ggsn_common::outcome::{Action, Outcome};

use crate::{
    frame::Frame,
    helpers::{REDIRECT, call2},
    maps,
};

/// A frame that is rewritten and ready to leave.
pub struct Sent {
    pub outcome: Outcome,
    /// The device that sends it.
    pub port: u32,
}

/// `Err` is a frame to pass up or to drop.
pub type Handled = Result<Sent, Outcome>;

#[inline(always)]
pub fn conclude(frame: &Frame, handled: Handled) -> u32 {
    match handled {
        Ok(Sent { outcome, port }) => {
            maps::count(outcome);
            if port == frame.ingress() {
                return XDP_TX;
            }
            // SAFETY: the helper takes plain integers.
            unsafe { call2::<REDIRECT>(port as usize, 0) as u32 }
        }
        Err(outcome) => {
            maps::count(outcome);
            if outcome != Outcome::OtherTraffic {
                log(frame, outcome);
            }
            if outcome.in_xdp() == Some(Action::Pass) { XDP_PASS } else { XDP_DROP }
        }
    }
}

/// The log level is a constant of the loaded program: below debug, the verifier removes this.
/// The daemon puts the outcome's name in place of the leading number.
#[inline(always)]
fn log(frame: &Frame, outcome: Outcome) {
    debug!(
        frame.context(),
        "{} frame of {} octets on interface {}",
        outcome as u32,
        frame.len() as u32,
        frame.ingress()
    );
}
