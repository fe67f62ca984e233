//! The MBMS messages of GTPv1 (TS 29.060 7.5A), and the values that they share with Gmb.
//!
//! [`Request::mbms`](super::Request::mbms) decodes an SGSN's request, and [`Outgoing`] is the gateway's. A response
//! that accepts a request has a [`Grant`].

mod outgoing;
mod request;
#[cfg(test)]
mod tests;
mod values;

pub use self::{
    outgoing::{Grant, Outgoing},
    request::{ContextRequest, Request},
    values::{
        Coverage, EnhancedNsapi, RouteingArea, Service, ServiceArea, ServiceType,
        SessionAttributes, SessionDuration, Tmgi, TraceInfo,
    },
};
