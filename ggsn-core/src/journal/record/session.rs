//! A session with its bearers.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use serde::{Deserialize, Serialize};

use super::{Attributes, Components, Digits, Octets, Prefix, Rates, Services};
use crate::time::Stamp;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Session {
    pub written_at: Stamp,
    /// The gateway's TEID for signalling.
    pub id: u32,
    pub first_charging_id: u32,
    pub imsi: Digits,
    pub is_anonymous: bool,
    pub msisdn: Option<Digits>,
    pub imei: Option<Digits>,
    pub apn: Box<str>,
    pub ipv4: Option<Ipv4Addr>,
    pub ipv6: Option<Ipv6Addr>,
    pub mtu: u16,
    pub protocol: ControlProtocol,
    pub peer: IpAddr,
    pub peer_tunnel_id: u32,
    /// As it was known when the record was written.
    pub peer_restart_counter: Option<u8>,
    pub started: Stamp,
    /// Zero is none.
    pub idle_timeout: Duration,
    /// When the absolute timeout ends it.
    pub end: Option<Stamp>,
    pub billing: Billing,
    pub subscription: Option<Subscription>,
    /// The oldest first.
    pub bearers: Vec<Bearer>,
    pub services: Option<Box<Services>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub enum ControlProtocol {
    GtpV0,
    GtpV1,
}

/// The version of the G-PDUs. While a session moves between the versions of GTP, those of its bearers may differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub enum UserPlaneVersion {
    GtpV0,
    GtpV1,
}

/// What its APN did for billing when the record was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Billing {
    pub has_accounts: bool,
    pub has_accounting_server: bool,
    pub has_charging_records: bool,
}

/// What servers know of the session, and what they have set for it.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Subscription {
    pub attributes: Attributes,
    pub dns: Vec<IpAddr>,
    pub nbns: Vec<Ipv4Addr>,
    pub networks: Vec<Prefix>,
    pub rates: Rates,
    pub interim_interval: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Bearer {
    pub nsapi: u8,
    /// The gateway's TEID for user traffic.
    pub teid: u32,
    pub charging_id: u32,
    /// The allocation and retention priority, and then TS 24.008 10.5.6.5 from its third octet on.
    pub qos_profile: Octets,
    /// Those that are policed.
    pub rates: Rates,
    /// Those that the operator or a server has set.
    pub limits: Rates,
    pub filters: Vec<PacketFilter>,
    pub peer: IpAddr,
    pub version: UserPlaneVersion,
    pub peer_tunnel_id: u32,
    pub is_direct: bool,
    pub is_suspended: bool,
    pub awaits_start: bool,
    pub started: Stamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct PacketFilter {
    pub id: u8,
    pub precedence: u8,
    pub is_downlink: bool,
    pub components: Components,
}
