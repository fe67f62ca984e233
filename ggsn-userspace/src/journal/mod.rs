//! What outlasts the daemon.

pub mod record;
