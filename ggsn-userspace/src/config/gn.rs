//! The settings of the interface toward the SGSNs.

use std::{
    net::{IpAddr, SocketAddr},
    num::NonZeroU32,
    time::Duration,
};

use ggsn_common::ids::{Family, Version};
use ipnet::IpNet;
use serde::Deserialize;

use super::values::{InterfaceName, gtp_version, hosts_or_prefixes, parsed, seconds, yes};
use crate::wire::gtp::Port;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Gn {
    #[serde(deserialize_with = "parsed")]
    pub interface: InterfaceName,
    /// For signalling, and for user traffic unless that has its own.
    pub address: IpAddr,
    user_address: Option<IpAddr>,
    /// Trusted.
    #[serde(default, deserialize_with = "hosts_or_prefixes")]
    pub peers: Vec<IpNet>,
    #[serde(default, deserialize_with = "hosts_or_prefixes")]
    pub roaming_peers: Vec<IpNet>,
    /// Messages a second from each address.
    pub peer_rate: Option<NonZeroU32>,
    #[serde(default = "default_roaming_peer_rate")]
    pub roaming_peer_rate: NonZeroU32,
    #[serde(default)]
    pub paths: Paths,
    pub map_converter: Option<Gsn>,
    #[serde(default = "yes")]
    pub vary_source_port: bool,
    /// Those that the uplink is spread over, by tunnel.
    #[serde(default, deserialize_with = "super::cpus::cpus")]
    pub uplink_cpus: Vec<u32>,
}

fn default_roaming_peer_rate() -> NonZeroU32 {
    const { NonZeroU32::new(1000).unwrap() }
}

/// Another node of the backbone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Gsn {
    pub address: IpAddr,
    #[serde(default = "latest", deserialize_with = "gtp_version")]
    pub gtp_version: Version,
}

fn latest() -> Version {
    Version::V1
}

/// GSM 09.60 7.8, 10.2 and 13.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
pub struct Paths {
    #[serde(deserialize_with = "seconds")]
    pub t3_response: Duration,
    pub n3_requests: u8,
    /// Zero sends none.
    #[serde(deserialize_with = "seconds")]
    pub echo_interval: Duration,
    /// How long a path may be down before its contexts end.
    #[serde(deserialize_with = "seconds")]
    pub failure_hold: Duration,
}

impl Default for Paths {
    fn default() -> Self {
        Self {
            t3_response: Duration::from_secs(3),
            n3_requests: 5,
            echo_interval: Duration::from_secs(60),
            failure_hold: Duration::from_secs(600),
        }
    }
}

impl Gn {
    pub fn user_address(&self) -> IpAddr {
        self.user_address.unwrap_or(self.address)
    }

    /// Where the gateway listens for `port`.
    pub fn socket_address(&self, port: Port) -> SocketAddr {
        let is_for_signalling = matches!(port, Port::V0 | Port::Control);
        SocketAddr::new(
            if is_for_signalling { self.address } else { self.user_address() },
            port.number(),
        )
    }

    /// The gateway's own addresses, each with its key.
    pub fn addresses(&self) -> impl Iterator<Item = (&'static str, IpAddr)> + use<> {
        let user = self.user_address.filter(|&user| user != self.address);
        [("gn.address", self.address)].into_iter().chain(user.map(|user| ("gn.user-address", user)))
    }

    pub fn family(&self) -> Family {
        Family::of(self.address)
    }

    /// The most that a tunnel adds to a packet: IP, UDP, and the header of GTPv0.
    pub fn overhead(&self) -> u32 {
        8 + 20 + if self.address.is_ipv4() { 20 } else { 40 }
    }

    /// The allow-list. If it is empty, any address is a peer.
    pub fn all_peers(&self) -> impl Iterator<Item = IpNet> {
        self.peers.iter().chain(&self.roaming_peers).copied()
    }

    pub fn screens_peers(&self) -> bool {
        self.all_peers().next().is_some()
    }

    pub fn allows(&self, address: IpAddr) -> bool {
        !self.screens_peers() || self.all_peers().any(|prefix| prefix.contains(&address))
    }

    /// Of a peer that is allowed.
    pub fn is_trusted(&self, address: IpAddr) -> bool {
        self.roaming_peers.is_empty() || self.peers.iter().any(|prefix| prefix.contains(&address))
    }

    /// Whether a message from the peer at `source` may be taken to come from the GSN at `named`.
    pub fn may_speak_for(&self, source: IpAddr, named: IpAddr) -> bool {
        let has_both = |prefix: &IpNet| prefix.contains(&source) && prefix.contains(&named);
        self.is_trusted(source)
            || (!self.is_trusted(named) && self.roaming_peers.iter().any(has_both))
    }

    /// The limit on the signalling of a peer that is allowed, and the address that it is kept under.
    /// A roaming partner has one for its whole prefix, in which it may make addresses up.
    pub fn rate_of(&self, address: IpAddr) -> Option<(IpAddr, NonZeroU32)> {
        if self.is_trusted(address) {
            return Some((address, self.peer_rate?));
        }
        let partners = self.roaming_peers.iter().filter(|prefix| prefix.contains(&address));
        let partner = partners.max_by_key(|prefix| prefix.prefix_len());
        Some((partner.map_or(address, IpNet::network), self.roaming_peer_rate))
    }
}
