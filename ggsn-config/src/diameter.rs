//! The gateway's Diameter peers, and what an APN asks of them.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    str::FromStr,
    time::Duration,
};

use ggsn_wire::{diameter::is_identity, radius::Secret};
use serde::Deserialize;

use super::{
    ApnConfig, Config, PppMode, Role,
    apn::aaa::aaa_table,
    is_host,
    parse::{
        error::Invalid,
        text,
        values::{after, one_or_more, parsed, parsed_option, seconds, server_address},
    },
    validate::{check_timeout, require},
};

const MAX_PEERS: usize = 16;

/// The name of a host or a realm.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity(Box<str>);

impl Identity {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is(&self, name: impl AsRef<[u8]>) -> bool {
        self.0.as_bytes().eq_ignore_ascii_case(name.as_ref())
    }
}

impl FromStr for Identity {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        is_identity(text)
            .then(|| Self(text.into()))
            .ok_or_else(|| format!("{text:?} is no domain name, such as \"example.net\""))
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct DiameterConfig {
    #[serde(deserialize_with = "parsed")]
    pub origin_host: Identity,
    #[serde(deserialize_with = "parsed")]
    pub origin_realm: Identity,
    /// In the order of preference.
    #[serde(deserialize_with = "one_or_more")]
    pub peers: Vec<Peer>,
    pub local_address: Option<IpAddr>,
    /// How long to wait for an answer from one peer.
    #[serde(default = "after::<3>", deserialize_with = "seconds")]
    pub timeout: Duration,
    /// Tw of RFC 3539.
    #[serde(default = "after::<30>", deserialize_with = "seconds")]
    pub watchdog: Duration,
    /// Tc of RFC 6733. The first tries come sooner.
    #[serde(default = "after::<30>", deserialize_with = "seconds")]
    pub reconnect: Duration,
    pub tls: Option<Tls>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Peer {
    #[serde(deserialize_with = "server_address")]
    pub address: SocketAddr,
    #[serde(deserialize_with = "parsed")]
    pub host: Identity,
    /// `None` follows `[diameter.tls]`.
    tls: Option<bool>,
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at {}", self.host, self.address)
    }
}

/// Each is a file in PEM.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Tls {
    pub ca_file: PathBuf,
    pub certificate_file: PathBuf,
    pub key_file: PathBuf,
    /// The contents of the three files, once they are read.
    #[serde(skip)]
    pub contents: [Secret; 3],
}

impl DiameterConfig {
    /// The timeout for each step of opening a connection. It is long because a peer may first wait
    /// for a reverse DNS lookup to fail.
    pub fn connect_timeout(&self) -> Duration {
        self.timeout.max(Duration::from_secs(12))
    }

    pub fn uses_tls(&self, peer: &Peer) -> bool {
        peer.tls.unwrap_or(self.tls.is_some())
    }

    pub(super) fn check(&self) -> Result<(), Invalid> {
        require!(
            (1..=MAX_PEERS).contains(&self.peers.len()),
            "diameter.peers",
            "there must be 1 to {MAX_PEERS}"
        );
        for (index, peer) in self.peers.iter().enumerate() {
            let (key, earlier) =
                (|name| format!("diameter.peers[{index}].{name}"), &self.peers[..index]);
            require!(
                earlier.iter().all(|other| !other.host.is(peer.host.as_str())),
                key("host"),
                "listed twice; a peer takes one connection"
            );
            require!(
                !self.origin_host.is(peer.host.as_str()),
                key("host"),
                "the gateway's own origin-host"
            );
            require!(
                self.tls.is_some() || !self.uses_tls(peer),
                key("tls"),
                "there is no [diameter.tls]"
            );
            let fits =
                self.local_address.is_none_or(|local| local.is_ipv4() == peer.address.is_ipv4());
            require!(fits, key("address"), "not of the IP version of local-address");
        }
        require!(
            self.local_address.is_none_or(is_host),
            "diameter.local-address",
            "not the address of a host"
        );
        check_timeout(self.timeout, "diameter.timeout")?;
        for (key, time) in
            [("diameter.watchdog", self.watchdog), ("diameter.reconnect", self.reconnect)]
        {
            require!((100..=3_600_000).contains(&time.as_millis()), key, "must be 0.1 to 3600");
        }
        Ok(())
    }

    pub(super) fn read_secrets(&mut self) -> Result<(), Invalid> {
        let Some(Tls { ca_file, certificate_file, key_file, contents }) = &mut self.tls else {
            return Ok(());
        };
        let files =
            [("ca-file", ca_file), ("certificate-file", certificate_file), ("key-file", key_file)];
        for ((name, path), content) in files.into_iter().zip(contents) {
            let read = text::read_foreign(path, "correct the path");
            *content = Secret::new(read.map_err(|why| Invalid {
                key: format!("diameter.tls.{name}"),
                message: why.to_string(),
            })?);
        }
        Ok(())
    }
}

/// What happens to an activation when no PCRF answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum GxFailure {
    Refuse,
    Continue,
}

/// What becomes of a packet that matches no rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Unmatched {
    Pass,
    Drop,
}

aaa_table! {
    pub struct ApnDiameter {
        #[serde(deserialize_with = "parsed_option")]
        realm: Option<Identity> = None,
        pub auth: bool = false,
        pub accounting: bool = false,
        pub gx: bool = false,
        #[serde(deserialize_with = "parsed_option")]
        gx_realm: Option<Identity> = None,
        pub gx_failure: GxFailure = GxFailure::Refuse,
        pub gx_unmatched: Unmatched = Unmatched::Pass,
    }
}

/// What an APN uses Diameter for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DiameterUses {
    pub auth: bool,
    pub accounting: bool,
    pub gx: bool,
}

impl ApnDiameter {
    /// The settings that must not change during a session.
    pub fn uses(&self) -> DiameterUses {
        DiameterUses { auth: self.auth, accounting: self.accounting, gx: self.gx }
    }

    /// Where the requests of `role` go.
    pub fn realm<'a>(&'a self, role: Role, general: &'a DiameterConfig) -> &'a Identity {
        let gx_realm = self.gx_realm.as_ref().filter(|_| role == Role::Gx);
        gx_realm.or(self.realm.as_ref()).unwrap_or(&general.origin_realm)
    }

    pub(super) fn check(
        &self,
        config: &Config,
        apn: &ApnConfig,
        table: &str,
    ) -> Result<(), Invalid> {
        let key = |name: &str| format!("{table}.{name}");
        require!(config.diameter.is_some(), table, "there is no [diameter] with the peers");
        require!(
            self.auth || self.accounting || self.gx,
            table,
            "switch on auth, accounting or gx"
        );
        for (role, is_on) in [(Role::Auth, self.auth), (Role::Accounting, self.accounting)] {
            require!(
                !is_on || apn.radius_for(role).is_none(),
                key(role.name()),
                "[apn.radius] has servers for that too; choose one protocol"
            );
        }
        require!(
            !self.gx || apn.ppp_in(PppMode::L2tp).is_none(),
            key("gx"),
            "no rule applies to the frames that L2TP relays"
        );
        let unused = [
            ("gx-realm", self.gx_realm.is_some()),
            ("gx-failure", self.gx_failure != GxFailure::Refuse),
            ("gx-unmatched", self.gx_unmatched != Unmatched::Pass),
        ];
        for (name, is_set) in unused {
            require!(self.gx || !is_set, key(name), "it has no effect without gx = true");
        }
        let plain = Self::default();
        let names = |settings: &Self| {
            (
                settings.user_name.clone(),
                settings.password.clone(),
                settings.mobile_credentials,
                settings.route_netmask,
                settings.unknown_filter,
            )
        };
        require!(
            self.auth || apn.radius_for(Role::Auth).is_none() || names(self) == names(&plain),
            table,
            "user-name, password, mobile-credentials, route-netmask and unknown-filter belong in [apn.radius], which authenticates"
        );
        require!(
            self.accounting || self.interim_interval.is_zero(),
            key("interim-interval"),
            "it has no effect without accounting = true"
        );
        self.aaa().check(table, self.accounting)
    }
}

impl ApnConfig {
    /// Its Diameter settings, if it has a PCRF.
    pub fn gx(&self) -> Option<&ApnDiameter> {
        self.diameter.as_ref().filter(|diameter| diameter.gx)
    }
}
