//! A response that is kept for the retransmissions of its request.

use std::net::SocketAddr;

use minicbor::{Decode, Encode};
use serde::Deserialize;

use super::Octets;
use crate::time::Stamp;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Encode, Decode)]
#[cbor(map)]
pub struct Response {
    #[n(0)]
    pub peer: SocketAddr,
    #[n(1)]
    pub port: Port,
    #[n(2)]
    pub sequence: u32,
    /// Of the request.
    #[n(3)]
    pub digest: u64,
    #[n(4)]
    pub expires: Stamp,
    #[n(5)]
    pub payload: Octets,
    /// See [`crate::time::Clock`].
    #[serde(skip)]
    #[n(6)]
    pub clock_offset_ms: Option<i64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Encode, Decode)]
#[cbor(index_only)]
pub enum Port {
    #[n(0)]
    V0,
    #[n(1)]
    V0User,
    #[n(2)]
    Control,
    #[n(3)]
    User,
}
