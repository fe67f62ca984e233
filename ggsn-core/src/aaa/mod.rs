//! Authentication, authorization, accounting and policy: what servers are told, and what they decide,
//! whichever protocol carries it. The clients are in the crate `ggsn-aaa`.

mod attrs;
mod auth_result;
mod filter;
pub mod policy;
mod saved;
mod server_request;
mod usage;

pub use attrs::{Authority, DiameterSession, Origin, Pcrf, Relayed, SessionAttributes};
pub use auth_result::{
    AuthFailure, AuthRequest, AuthResult, Authorization, Challenge, ChallengeState, SessionLimits,
};
pub use filter::packet_filter;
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
    Gmb(crate::mbms::gmb::RequestId, crate::mbms::gmb::Answer),
}
