//! Authentication, authorization, accounting and policy: what servers are told, and what they decide,
//! whichever protocol carries it.

mod accept;
mod attributes;
mod deferral;
pub mod diameter;
mod facts;
mod order;
pub mod policy;
pub mod radius;
pub mod spool;
mod usage;
mod verdict;

pub use attributes::packet_filter;
pub use facts::{Authority, Dialogue, Facts, Origin, Pcrf, Relayed};
pub use order::{Command, Demand, Obeyed, Objection, Order, Target};
pub use usage::{Audience, Report, Status, Termination, Volume, Volumes};
pub use verdict::{Authorization, Challenge, Denial, Question, Round, Terms, Verdict};

use crate::wire::gtp::ChargingId;

/// What a client has for the gateway.
#[derive(Debug)]
pub enum News {
    Verdict(ChargingId, Verdict),
    /// The accounting server has the context's Start.
    Started(ChargingId),
    /// For the session with this first charging ID.
    Ruling(ChargingId, policy::Ruling),
}
