//! The peer's ends of a session. The protocol of its signalling is apart from the version of its G-PDUs.

use std::{
    fmt,
    hash::Hash,
    net::{IpAddr, SocketAddr},
};

use ggsn_common::ids::{TunnelId, Version};
use ggsn_config::Gsn;
use ggsn_wire::gtp::Port;

/// The protocol by which a session is signalled. Each has a front end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ControlProtocol {
    GtpV0,
    GtpV1,
}

impl ControlProtocol {
    /// The version of GTP, as the operator is shown it.
    pub const fn version_number(self) -> u8 {
        match self {
            Self::GtpV0 => 0,
            Self::GtpV1 => 1,
        }
    }

    /// Whether the gateway can tell the peer of a change to a bearer.
    pub const fn can_modify(self) -> bool {
        !matches!(self, Self::GtpV0)
    }

    /// Whether bearers can share an address, and be told apart by TFTs.
    pub const fn has_dedicated_bearers(self) -> bool {
        !matches!(self, Self::GtpV0)
    }
}

/// The protocol that the version in a header or in the config stands for.
impl From<Version> for ControlProtocol {
    fn from(version: Version) -> Self {
        match version {
            Version::V0 => Self::GtpV0,
            Version::V1 => Self::GtpV1,
        }
    }
}

/// A node that the gateway signals with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Node {
    pub protocol: ControlProtocol,
    pub address: IpAddr,
}

impl From<Gsn> for Node {
    fn from(Gsn { address, gtp_version }: Gsn) -> Self {
        Self { protocol: gtp_version.into(), address }
    }
}

impl Node {
    pub fn path(self) -> PathKey {
        let port = match self.protocol {
            ControlProtocol::GtpV0 => Port::V0,
            ControlProtocol::GtpV1 => Port::Control,
        };
        PathKey { address: self.address, port }
    }
}

/// Where a session's signalling goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ControlEndpoint {
    pub protocol: ControlProtocol,
    pub address: IpAddr,
    /// What the peer wants in the header: a TEID, or a flow label.
    pub tunnel_id: u32,
}

impl ControlEndpoint {
    pub fn node(self) -> Node {
        Node { protocol: self.protocol, address: self.address }
    }

    pub fn path(self) -> PathKey {
        self.node().path()
    }
}

/// Where a bearer's downlink goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UserEndpoint {
    pub address: IpAddr,
    pub tunnel_id: TunnelId,
    /// It is an RNC, at the end of a direct tunnel.
    pub is_direct: bool,
}

impl UserEndpoint {
    /// What tells its tunnel from all others.
    pub fn tunnel(self) -> (IpAddr, TunnelId) {
        (self.address, self.tunnel_id)
    }

    /// In GTPv0 one path serves both planes.
    pub fn path(self) -> PathKey {
        let port = if self.tunnel_id.version() == Version::V0 { Port::V0 } else { Port::User };
        PathKey { address: self.address, port }
    }
}

/// A peer's address, and the port that the gateway talks to there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PathKey {
    pub address: IpAddr,
    pub port: Port,
}

impl PathKey {
    pub fn socket_address(self) -> SocketAddr {
        SocketAddr::new(self.address, self.port.number())
    }
}

impl fmt::Display for PathKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.socket_address().fmt(f)
    }
}

/// A UDP datagram, to or from `peer`, at the gateway's `port`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub port: Port,
    pub peer: SocketAddr,
    pub payload: Vec<u8>,
}

impl Datagram {
    pub fn path(&self) -> PathKey {
        PathKey { address: self.peer.ip(), port: self.port }
    }

    /// A datagram back to its sender.
    pub fn reply(&self, payload: Vec<u8>) -> Self {
        Self { port: self.port, peer: self.peer, payload }
    }
}
