//! The RADIUS and Diameter clients, and the queues of their accounting records.
//!
//! Like the core, they are state machines with no socket and no clock. The daemon runs them beside
//! [`ggsn_core::gateway::Gateway`], and carries the values of [`ggsn_core::aaa`] between the two.

mod accept;
mod attributes;
mod deferral;
pub mod diameter;
pub mod radius;
pub mod spool;

#[cfg(any(test, feature = "testing"))]
pub mod fuzz;
#[cfg(test)]
mod manual;
