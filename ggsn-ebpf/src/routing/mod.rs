//! Finds a packet's next hop.

pub mod cache;
pub mod fib;
pub mod next_hop;
pub mod flows;
