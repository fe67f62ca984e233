//! Packets from a mobile. All enter by [`from_gn`].

pub mod from_gn;
pub mod to_domain;
pub mod to_home_agent;
