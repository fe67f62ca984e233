//! The packet paths: XDP, TC and the slow path.

mod conntrack;
mod differential;
mod fast_path;
pub mod fixtures;
pub mod forwarding;
pub mod headroom;
pub mod nat;
mod oldest_kernel;
mod routing;
mod scaling;
