//! The procedures on Gn, against simulated and real SGSNs.

mod habits;
mod network_activation;
mod osmo_sgsn;
pub mod paths;
mod qos;
mod screening;
mod secondary;
mod sgsnemu;
mod signalling;
