//! Packets from Gn that are not forwarded, and need more than a verdict.

pub mod error_to_host;
pub mod from_unknown_peer;
