//! The open account of a bearer.

use std::net::IpAddr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Attributes;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Account {
    pub teid: Option<u32>,
    pub attrs: Attributes,
    pub reading: Reading,
    pub is_announced: bool,
    pub is_reported: bool,
    pub end: Option<End>,
    pub draft: Option<OpenRecord>,
    pub reports: u32,
    pub baseline: Option<Reading>,
    pub records: u32,
}

/// A time by the wall clock, to the millisecond.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Time(
    #[serde(with = "jiff::fmt::serde::timestamp::millisecond::required")] pub Timestamp,
);

/// The end of a container. Formats 1 to 3 have it as text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct ContainerTime(pub Timestamp);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Reading {
    pub time: Time,
    pub age_ms: u64,
    pub volumes: Volumes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Volumes {
    pub uplink: Volume,
    pub downlink: Volume,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Volume {
    pub packets: u64,
    pub octets: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct End {
    pub name: String,
    pub cause: Termination,
    pub is_last: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub enum Termination {
    UserRequest,
    LostCarrier,
    LostService,
    IdleTimeout,
    SessionTimeout,
    AdminReset,
    AdminReboot,
    NasError,
    NasRequest,
    NasReboot,
}

/// A charging record that has not been closed.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct OpenRecord {
    pub number: u32,
    pub opened: Reading,
    pub containers: Vec<Container>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Container {
    pub until: ContainerTime,
    pub sgsn_address: IpAddr,
    pub sgsn_mcc_mnc: Option<String>,
    pub rat_type: Option<u8>,
    pub location: Option<String>,
    pub qos: String,
    pub uplink: Volume,
    pub downlink: Volume,
}
