//! Packets for a mobile. All leave by [`to_gn`].

pub mod from_domain;
pub mod from_gi;
pub mod from_home_agent;
pub mod to_gn;
