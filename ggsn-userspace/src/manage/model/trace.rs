//! The events of a trace.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TraceRequest {
    #[schemars(pattern("^([0-9]{6,15}|e[0-9]{14})$"))]
    pub imsi: String,
    /// Leave out the subscriber's own packets.
    #[serde(default)]
    pub signalling_only: bool,
}

/// One line of the stream. The first is a note that says that the trace is armed.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct TraceEvent {
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub time: Timestamp,
    pub kind: EventKind,
    /// In words.
    pub summary: String,
    pub packet: Option<TracedPacket>,
    /// How many events, of this trace or of another, have found no room since the last such event.
    pub lost: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum EventKind {
    Note,
    Lost,
    Signalling,
    Aaa,
    User,
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct TracedPacket {
    /// "gn", "gi" or "aaa".
    pub interface: String,
    /// "in" or "out".
    pub direction: String,
    /// "xdp", "slow" or "daemon".
    pub path: String,
    /// Of a user's packet: as in the packet counters.
    pub action: Option<String>,
    pub reason: Option<String>,
    /// Whether `octets` begin with an Ethernet header. Else they begin with IP; and where the daemon
    /// has only a socket, the headers of IP and UDP or TCP are made up.
    pub ethernet: bool,
    /// Of the whole packet, which `octets` may fall short of.
    pub length: u32,
    /// In hexadecimal. The passwords in signalling are overwritten.
    pub octets: String,
}
