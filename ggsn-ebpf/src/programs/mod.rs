//! The entry points that the daemon attaches.

pub mod transmit_errors;
pub mod via_netfilter;
pub mod xdp;
