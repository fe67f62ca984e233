//! A packet that the gateway sends as a subscriber would.

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PingRequest {
    pub apn: String,
    pub address: IpAddr,
    /// Send a DNS query, and not an ICMP echo request.
    #[serde(default)]
    pub dns: bool,
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Ping {
    /// The address that was borrowed from the pool.
    pub source: IpAddr,
    pub address: IpAddr,
    /// What was seen of the packet and its answer, in plain words.
    pub steps: Vec<String>,
    /// Null if it was answered.
    pub lost: Option<Loss>,
    /// Until the answer.
    pub milliseconds: Option<f64>,
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Loss {
    pub place: Place,
    pub reason: String,
    pub cure: String,
}

/// Where a packet or its answer was lost, in the order of its way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Place {
    /// The gateway has dropped the packet.
    Uplink,
    /// The kernel has had it, and has not sent it.
    HostOutbound,
    /// Its next hop is not there.
    NextHop,
    /// It has left the host, and no answer has come.
    Network,
    /// The kernel has had the answer, and has not handed it to the gateway.
    HostInbound,
    /// The gateway has dropped the answer.
    Downlink,
}
