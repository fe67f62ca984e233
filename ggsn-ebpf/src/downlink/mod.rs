//! Packets for a mobile. Those that [`fast_path`] leaves go out by [`to_gn`].

pub mod fast_path;
pub mod from_domain;
pub mod from_gi;
pub mod from_home_agent;
pub mod to_gn;
