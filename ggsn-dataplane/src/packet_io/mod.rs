//! The sockets and the TUN devices that the daemon reads and writes packets by.

pub mod buffers;
pub mod socket;
pub mod tun;
