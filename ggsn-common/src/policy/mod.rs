//! Decides what happens to a packet.

pub mod classify;
pub mod outcome;
pub mod overload;
pub mod police;
pub mod rules;
