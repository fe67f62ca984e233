//! Authentication, authorization, accounting and policy: what servers are told, and what they decide,
//! whichever protocol carries it.

mod accept;
mod attributes;
mod attrs;
mod auth_result;
mod deferral;
pub mod diameter;
pub mod policy;
pub mod radius;
mod saved;
mod server_request;
pub mod spool;
mod usage;

pub use attributes::packet_filter;
pub use attrs::{Authority, DiameterSession, Origin, Pcrf, Relayed, SessionAttributes};
pub use auth_result::{
    AuthFailure, AuthRequest, AuthResult, Authorization, Challenge, ChallengeState, SessionLimits,
};
pub use server_request::{
    CoaRequest, Command, RequestError, ServerRequest, ServerRequestResult, Target,
};
pub use usage::{Audience, Report, Status, Termination, Volume, Volumes};

use ggsn_wire::pdp::ChargingId;

/// What the RADIUS and Diameter clients report to the gateway.
#[derive(Debug)]
pub enum AaaEvent {
    AuthResult(ChargingId, AuthResult),
    /// The accounting server has acknowledged the context's Start.
    Started(ChargingId),
    /// For the session with this first charging ID.
    Cca(ChargingId, policy::Cca),
}
