//! The control socket's API, and the metrics. One snapshot of the state feeds both.

pub mod client;
mod metrics;
pub mod model;
pub mod server;
