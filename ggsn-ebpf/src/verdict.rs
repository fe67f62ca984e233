//! The one place where an outcome becomes a counter and a verdict.

use aya_ebpf::{
    bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX},
    programs::XdpContext,
};
use aya_log_ebpf::debug;
use ggsn_common::outcome::{Action, Outcome};

use crate::{
    frame::Frame,
    hook::{Hook, Xdp},
    maps, trace,
};

/// A frame that is ready to leave.
pub struct Sent {
    outcome: Outcome,
    /// The row of a link, or a CPU.
    to: u32,
}

impl Sent {
    #[inline(always)]
    pub fn by(row: u32, outcome: Outcome) -> Self {
        Self { outcome, to: row }
    }

    #[inline(always)]
    pub fn to_cpu(cpu: u32) -> Self {
        Self { outcome: Outcome::ToCpu, to: cpu }
    }
}

/// `Err` is a frame to pass up or to drop.
pub type Handled = Result<Sent, Outcome>;

/// Counts the frame and reports it to any trace. Returns what is to become of it.
#[inline(always)]
pub fn note<H: Hook>(frame: &Frame<H>, outcome: Outcome, leaves: bool) -> Option<Action> {
    maps::count::<H>(outcome);
    if outcome != Outcome::OtherTraffic {
        trace::conclude(frame, outcome, leaves);
    }
    outcome.in_xdp()
}

/// `is_in_driver` unless the frame has been handed to this CPU. Only a driver can send it straight back.
#[inline(always)]
pub fn conclude(frame: &Frame<Xdp>, handled: Handled, is_in_driver: bool) -> u32 {
    match handled {
        Ok(Sent { outcome, to }) => {
            note(frame, outcome, true);
            match outcome {
                Outcome::ToCpu => maps::redirect_to_cpu(to),
                _ if is_in_driver
                    && maps::link(to).is_some_and(|link| link.device() == frame.ingress()) =>
                {
                    XDP_TX
                }
                _ => maps::redirect_to_port(to),
            }
        }
        Err(outcome) => {
            let action = note(frame, outcome, false);
            if outcome != Outcome::OtherTraffic {
                log(frame, outcome);
            }
            if action == Some(Action::Pass) { XDP_PASS } else { XDP_DROP }
        }
    }
}

/// The log level is a constant of the loaded program: below debug, the verifier removes this.
/// The daemon puts the outcome's name in place of the leading number.
#[inline(always)]
fn log(frame: &Frame, outcome: Outcome) {
    debug!(
        &XdpContext::new(frame.context()),
        "{} frame of {} octets on interface {}",
        outcome as u32,
        frame.len() as u32,
        frame.ingress()
    );
}
