//! RADIUS, against FreeRADIUS and `radclient`.

pub mod accounting;
pub mod authentication;
mod authorization;
mod dynamic_authorization;
mod habits;
mod servers;
