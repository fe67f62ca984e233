//! A response that is kept for the retransmissions of its request.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::Octets;
use crate::time::Stamp;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Response {
    pub peer: SocketAddr,
    pub port: Port,
    pub sequence: u32,
    /// Of the request.
    pub digest: u64,
    pub expires: Stamp,
    pub payload: Octets,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub enum Port {
    V0,
    V0User,
    Control,
    User,
}
