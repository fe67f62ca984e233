//! An APN's own routing domain (TS 29.061 11.3).

use std::net::{IpAddr, Ipv4Addr};

use ggsn_common::domain::DomainIngress;
use serde::Deserialize;

use crate::{
    ApnConfig, Config, is_host,
    parse::{
        error::Invalid,
        values::{InterfaceName, addresses, one_of_each, parsed_option},
    },
    validate::require,
};

/// The number of a routing table. It is also the mark of the domain's packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize)]
pub struct Table(pub u32);

impl Table {
    pub const MAIN: Self = Self(254);
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct DomainConfig {
    pub table: Table,
    #[serde(default, deserialize_with = "parsed_option")]
    pub interface: Option<InterfaceName>,
    /// On the interface, for the default routes.
    #[serde(default, deserialize_with = "addresses")]
    pub routers: Vec<IpAddr>,
    tunnel: Option<TunnelKind>,
    local: Option<Ipv4Addr>,
    remote: Option<Ipv4Addr>,
    key: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum TunnelKind {
    Ipip,
    Gre,
}

impl DomainConfig {
    /// The local and the remote address of its tunnel.
    pub fn ends(&self) -> Option<[Ipv4Addr; 2]> {
        Some([self.local?, self.remote?])
    }

    pub fn tunnel(&self) -> Option<DomainIngress> {
        let ends = self.ends()?.map(|end| u32::from_ne_bytes(end.octets()));
        Some(DomainIngress::tunnel(ends, self.tunnel? == TunnelKind::Gre, self.key))
    }

    /// The settings that only a restart can change.
    pub(crate) fn identity(&self) -> (Table, Option<&InterfaceName>, Option<DomainIngress>) {
        (self.table, self.interface.as_ref(), self.tunnel())
    }

    /// The key whose value the two cannot share.
    pub(crate) fn clash(&self, other: &Self) -> Option<&'static str> {
        let ((table, interface, tunnel), other) = (self.identity(), other.identity());
        let clashes = [
            ("table", table == other.0),
            ("interface", interface.is_some() && interface == other.1),
            ("tunnel", tunnel.is_some() && tunnel == other.2),
        ];
        clashes.into_iter().find(|&(_, is_same)| is_same).map(|(key, _)| key)
    }

    pub(crate) fn check(
        &self,
        config: &Config,
        earlier: &[ApnConfig],
        key: &str,
    ) -> Result<(), Invalid> {
        let key = |name: &str| format!("{key}.{name}");
        require!(
            !matches!(self.table.0, 0 | 253..=255),
            key("table"),
            "0 and 253 to 255 are the kernel's own"
        );
        require!(
            self.interface.is_some() != self.tunnel.is_some(),
            key("interface"),
            "give the domain either an interface or a tunnel"
        );
        let is_shared = |name: &InterfaceName| {
            config.gn.interface.has(name.as_str()) || config.gi.interface.has(name.as_str())
        };
        require!(
            !self.interface.as_ref().is_some_and(is_shared),
            key("interface"),
            "must be neither Gn nor Gi; make a VLAN for it"
        );
        require!(one_of_each(&self.routers), key("routers"), "at most one of each IP version");
        require!(
            self.routers.is_empty() || self.tunnel.is_none(),
            key("routers"),
            "a tunnel has none"
        );
        require!(
            self.key.is_none() || self.tunnel == Some(TunnelKind::Gre),
            key("key"),
            "only a GRE tunnel has one"
        );
        for (name, end) in [("local", self.local), ("remote", self.remote)] {
            require!(
                end.is_some() == self.tunnel.is_some(),
                key(name),
                "a tunnel needs it, and an interface has none"
            );
            let Some(end) = end.map(IpAddr::V4) else { continue };
            require!(is_host(end), key(name), "not the address of a host");
            require!(config.apn_of(end).is_none(), key(name), "{end} lies in an APN");
        }
        require!(
            self.ends().is_none_or(|[local, remote]| local != remote),
            key("remote"),
            "the same as local"
        );
        let is_gn = |local: Ipv4Addr| config.gn.addresses().any(|(_, address)| address == local);
        require!(
            !self.local.is_some_and(is_gn),
            key("local"),
            "all that comes to an address of Gn is taken for GTP; use another"
        );
        for other in earlier {
            if let Some(name) = other.domain.as_ref().and_then(|other| self.clash(other)) {
                return Err(Invalid {
                    key: key(name),
                    message: format!("APN \"{}\" has it too", other.name),
                });
            }
        }
        Ok(())
    }
}
