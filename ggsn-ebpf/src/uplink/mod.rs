//! Packets from a mobile. Those that [`fast_path`] leaves enter by [`from_gn`].

pub mod fast_path;
pub mod from_gn;
pub mod to_domain;
pub mod to_home_agent;
