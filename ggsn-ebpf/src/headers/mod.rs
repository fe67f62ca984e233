//! Reads and writes the headers around a user's packet.

pub mod ethernet;
pub mod outer;
pub mod plain;
pub mod udp_checksum;
