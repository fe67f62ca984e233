//! The host's devices and routes, and what a subscriber can reach through them.

pub mod devices;
mod domains;
mod host_routes;
mod isolation;
pub mod stacked_devices;
pub mod topologies;
mod zones;
