//! Finds a packet's next hop.

pub mod cache;
pub mod fib;
pub mod flows;
pub mod next_hop;
