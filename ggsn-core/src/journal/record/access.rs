//! What the access services keep of a session, and the L2TP tunnels that sessions share.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use serde::{Deserialize, Serialize};

use super::{Digits, Octets, Policy, Prefix, SourceFilter};
use crate::time::Stamp;

/// A plain IP session has none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub struct Services {
    pub access: Access,
    pub leases: Option<Leases>,
    /// The gateway's Magic-Number, in LCP.
    pub magic: Option<u32>,
    pub call: Option<Call>,
    /// The SGSN has yet to answer the Update with the address that the mobile has leased.
    pub is_unannounced: bool,
    /// The NSAPIs of the bearers that are dedicated to IMS signalling.
    pub signalling: Vec<u8>,
    pub policy: Option<Policy>,
    pub groups: Vec<Membership>,
    /// Of a mobile node.
    pub registration_end: Option<Stamp>,
    /// The Filter-Id from a server.
    pub filter: Option<Box<str>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub enum Access {
    #[default]
    Ip,
    Ppp(PppLink),
    L2tp,
    Visitor(Visitor),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct PppLink {
    pub is_bare: bool,
    pub is_ipcp_open: bool,
    pub is_ipv6cp_open: bool,
    pub mru: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Visitor {
    pub care_of: Ipv4Addr,
    pub latest: Option<Binding>,
    pub is_registered: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Binding {
    pub home: Ipv4Addr,
    pub home_agent: Ipv4Addr,
    pub is_reversed: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Membership {
    pub group: IpAddr,
    pub filter: SourceFilter,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Leases {
    /// The servers know the client by these two.
    pub tid: u64,
    pub suffix: Option<u32>,
    pub is_relayed: bool,
    pub leases: Vec<Lease>,
    /// The link address that the servers are told, for each IP version.
    pub ipv4_link: Option<IpAddr>,
    pub ipv6_link: Option<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Lease {
    pub prefix: Prefix,
    /// The IAID of DHCPv6.
    pub association: u32,
    pub server: IpAddr,
    pub server_id: Octets,
    pub since: Stamp,
    /// T1, T2 and the end, in seconds from `since`.
    pub renew: u32,
    pub rebind: u32,
    pub valid: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Call {
    pub tunnel: u16,
    pub own: u16,
    pub remote: u16,
    pub is_bare: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Tunnel {
    pub id: u16,
    pub apn: Box<str>,
    pub lns: SocketAddr,
    pub peer: SocketAddr,
    pub own: SocketAddr,
    pub channel: Channel,
}

/// The control channel of a tunnel.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Channel {
    pub remote: u16,
    pub window: u16,
    pub first: u16,
    pub expected: u16,
    pub in_flight: Vec<ControlMessage>,
    pub queue: Vec<ControlMessage>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct ControlMessage {
    pub call: u16,
    pub body: Octets,
    pub subscriber: Option<Digits>,
}
