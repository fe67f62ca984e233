//! What an accounting server is told of a context's use.

use std::{sync::Arc, time::Duration};

use ggsn_common::layout;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::SessionAttributes;

/// Packets, and the octets of their inner IP packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
pub struct Volume {
    pub packets: u64,
    pub octets: u64,
}

impl From<layout::Volume> for Volume {
    fn from(layout::Volume { packets, octets }: layout::Volume) -> Self {
        Self { packets, octets }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub struct Volumes {
    pub uplink: Volume,
    pub downlink: Volume,
}

impl From<(layout::Volume, layout::Volume)> for Volumes {
    fn from((uplink, downlink): (layout::Volume, layout::Volume)) -> Self {
        Self { uplink: uplink.into(), downlink: downlink.into() }
    }
}

impl Volumes {
    /// Applies `operation` to each of the four pairs of counts.
    pub fn combine(self, other: Self, operation: fn(u64, u64) -> u64) -> Self {
        let both = |a: Volume, b: Volume| Volume {
            packets: operation(a.packets, b.packets),
            octets: operation(a.octets, b.octets),
        };
        Self {
            uplink: both(self.uplink, other.uplink),
            downlink: both(self.downlink, other.downlink),
        }
    }

    pub fn plus(self, other: Self) -> Self {
        self.combine(other, u64::saturating_add)
    }

    pub fn minus(self, other: Self) -> Self {
        self.combine(other, u64::saturating_sub)
    }

    pub fn octets(self) -> u64 {
        self.uplink.octets + self.downlink.octets
    }
}

/// The values of Acct-Terminate-Cause (RFC 2866 5.10).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Termination {
    UserRequest = 1,
    LostCarrier = 2,
    LostService = 3,
    IdleTimeout = 4,
    SessionTimeout = 5,
    AdminReset = 6,
    AdminReboot = 7,
    NasError = 9,
    NasRequest = 10,
    NasReboot = 11,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Start,
    Interim,
    /// `is_last` says that the address has gone with the context.
    Stop {
        cause: Termination,
        is_last: bool,
    },
}

/// Whom a report is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    All,
    /// Only the accounting servers: accounting was switched on or off while the context was active.
    Accounting,
    /// The context is not accounted for. A presence agent or a PCRF may still want to know.
    Others,
}

#[derive(Debug)]
pub struct Report {
    pub status: Status,
    pub audience: Audience,
    /// How many reports the context has had before this one.
    pub number: u32,
    pub attrs: Arc<SessionAttributes>,
    pub time: Timestamp,
    /// The duration and the volumes are counted from the Start.
    pub duration: Duration,
    pub volumes: Volumes,
}
