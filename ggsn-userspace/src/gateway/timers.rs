//! The core's own timers. Nothing has two of one kind.

use ggsn_common::ids::Slot;
use ggsn_wire::pdp::ChargingId;

use super::{
    network_activation::CalleeId, session::SessionId, supervision::PathKey, transactions::Sequence,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    /// The next unsolicited Router Advertisement.
    Advertise(SessionId),
    /// Whether a session has run into a timeout.
    IdleCheck(SessionId),
    Echo(PathKey),
    /// A path has been down for too long.
    GiveUp(PathKey),
    /// T3-RESPONSE.
    Retransmit(Sequence),
    /// The end of a step of network-requested activation.
    Page(CalleeId),
    /// The accounting server has had its time to answer a context's Start.
    Start(ChargingId),
    /// An earlier run was asking for a direct tunnel to be replaced.
    Recover(Slot),
    /// An SGSN is to be told again what the mobile has leased.
    Announce(SessionId),
    /// The PCRF has asked to be asked again.
    Revalidate(SessionId),
    /// No PCRF has answered an update.
    GxRetry(SessionId),
    /// An earlier run was asking the PCRF.
    SendCcr(SessionId),
    /// Live sessions have yet to follow a new config.
    Revise,
}

pub type Timers = crate::time::Timers<Timer>;
