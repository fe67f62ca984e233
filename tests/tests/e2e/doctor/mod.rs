//! `ggsn doctor`.

pub mod firewall;
pub mod host;
mod servers;
