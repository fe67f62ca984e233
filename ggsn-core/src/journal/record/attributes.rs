//! What servers and charging records are told of a bearer. Sessions and accounts both have it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use serde::{Deserialize, Serialize};

use super::{Digits, Ipv6Prefix, Octets};

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Attributes {
    pub apn: Box<str>,
    pub imsi: Digits,
    pub is_anonymous: bool,
    pub msisdn: Option<Digits>,
    pub imei: Option<Digits>,
    pub nsapi: u8,
    pub charging_id: u32,
    pub ggsn: IpAddr,
    pub sgsn: IpAddr,
    pub pdp_type: PdpType,
    pub ipv4: Option<Ipv4Addr>,
    pub ipv6: Option<Ipv6Addr>,
    pub origin: Origin,
    pub qos: Octets,
    pub dscp: Option<u8>,
    pub selection_mode: Option<SelectionMode>,
    pub access_network: AccessNetwork,
    pub packet_filters: Vec<Octets>,
    pub user_name: Octets,
    pub class: Vec<Octets>,
    pub authority: Authority,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub enum PdpType {
    Ipv4,
    Ipv6,
    Ipv4v6,
    Other { organisation: u8, number: u8 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub enum SelectionMode {
    Verified,
    MsProvided,
    NetworkProvided,
}

/// Where the addresses have come from.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub enum Origin {
    Dynamic,
    Static,
    Relayed(Relayed),
}

/// What the mobile's own DHCPv6 client has leased.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Relayed {
    pub is_static: bool,
    pub has_address: bool,
    pub delegated: Option<Ipv6Prefix>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct AccessNetwork {
    pub charging_characteristics: Option<[u8; 2]>,
    pub network: Option<[u8; 3]>,
    pub rat_type: Option<u8>,
    pub location: Option<Octets>,
    pub time_zone: Option<[u8; 2]>,
    pub camel: Option<Octets>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub enum Authority {
    Gateway,
    Radius,
    Diameter(DiameterSession),
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct DiameterSession {
    pub id: Box<str>,
    pub uses: DiameterUses,
    pub is_authenticated: bool,
    pub server: Option<Box<str>>,
    pub pcrf: Option<Pcrf>,
}

/// What the APN used Diameter for when the session began.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct DiameterUses {
    pub auth: bool,
    pub accounting: bool,
    pub gx: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Pcrf {
    pub host: Box<str>,
    pub number: u32,
}
