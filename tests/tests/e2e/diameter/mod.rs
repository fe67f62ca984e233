//! Diameter: NASREQ, Gx and the connections to peers.

pub mod gx;
pub mod habits;
mod ims;
pub mod nasreq;
mod peers;
