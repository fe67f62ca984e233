//! An APN's RADIUS servers, and what they are told.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    num::NonZeroU32,
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use serde::{Deserialize, Deserializer, de};

use super::{
    error::Invalid,
    is_host, text,
    validate::require,
    values::{addresses, one_of_each, one_or_more, parsed, seconds},
};
use crate::wire::radius::Secret;

const MAX_SERVERS: usize = 8;
/// RFC 2865 5.2.
const MAX_PASSWORD: usize = 128;
/// The most that a placeholder comes to.
const MAX_DIGITS: usize = 16;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
pub struct RadiusConfig {
    #[serde(deserialize_with = "one_or_more")]
    auth: Vec<Server>,
    #[serde(deserialize_with = "one_or_more")]
    accounting: Vec<Server>,
    #[serde(deserialize_with = "one_or_more")]
    presence: Vec<Server>,
    pub disconnect_listen: Option<SocketAddr>,
    #[serde(deserialize_with = "seconds")]
    pub timeout: Duration,
    /// At each server.
    pub attempts: u8,
    #[serde(deserialize_with = "seconds")]
    pub dead_time: Duration,
    pub require_message_authenticator: bool,
    pub nas_address: Option<IpAddr>,
    pub nas_identifier: Option<String>,
    #[serde(deserialize_with = "parsed")]
    pub user_name: Template,
    #[serde(deserialize_with = "parsed")]
    pub password: Template,
    pub mobile_credentials: bool,
    pub send_msisdn: bool,
    pub send_packet_filters: bool,
    #[serde(deserialize_with = "addresses")]
    pub charging_gateway: Vec<IpAddr>,
    /// Framed-IP-Netmask makes the address that of a network behind the mobile.
    pub route_netmask: bool,
    /// Zero sends none, unless the server asks.
    #[serde(deserialize_with = "seconds")]
    pub interim_interval: Duration,
    pub interim_on_update: bool,
    pub on_off: bool,
    pub wait_for_start: WaitForStart,
    pub require_start: bool,
    pub max_spooled: NonZeroU32,
}

impl Default for RadiusConfig {
    fn default() -> Self {
        Self {
            auth: Vec::new(),
            accounting: Vec::new(),
            presence: Vec::new(),
            disconnect_listen: None,
            timeout: Duration::from_secs(2),
            attempts: 2,
            dead_time: Duration::from_secs(30),
            require_message_authenticator: true,
            nas_address: None,
            nas_identifier: None,
            user_name: Template("{imsi}".into()),
            password: Template("password".into()),
            mobile_credentials: true,
            send_msisdn: true,
            send_packet_filters: true,
            charging_gateway: Vec::new(),
            route_netmask: false,
            interim_interval: Duration::ZERO,
            interim_on_update: true,
            on_off: true,
            wait_for_start: WaitForStart::No,
            require_start: false,
            max_spooled: const { NonZeroU32::new(1_000_000).unwrap() },
        }
    }
}

/// What a list of servers is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Role {
    Auth,
    Accounting,
    /// The Pk profile of TS 29.061 clause 18.
    Presence,
}

impl Role {
    pub const ALL: [Self; 3] = [Self::Auth, Self::Accounting, Self::Presence];

    /// Its key in the config, and its name in the store.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Auth => "auth",
            Self::Accounting => "accounting",
            Self::Presence => "presence",
        }
    }
}

/// What waits for the answer to the Start (TS 29.061 16.3.1, note 1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum WaitForStart {
    No,
    Data,
    /// And the data.
    Response,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Server {
    #[serde(deserialize_with = "server_address")]
    pub address: SocketAddr,
    #[serde(default, deserialize_with = "secret")]
    pub secret: Secret,
    secret_file: Option<PathBuf>,
    pub require_message_authenticator: Option<bool>,
}

pub(super) fn server_address<'de, D: Deserializer<'de>>(d: D) -> Result<SocketAddr, D::Error> {
    let is_usable = |ip: IpAddr| is_host(ip) && ip.to_canonical() == ip;
    let address = String::deserialize(d)?.parse::<SocketAddr>().ok();
    address.filter(|address| address.port() != 0 && is_usable(address.ip())).ok_or_else(|| {
        de::Error::custom(r#"write a host's address and a port, like "198.51.100.2:1812" or "[2001:db8::2]:1812""#)
    })
}

pub(super) fn secret<'de, D: Deserializer<'de>>(d: D) -> Result<Secret, D::Error> {
    String::deserialize(d).map(Secret::new)
}

/// Text in which `{imsi}` and `{msisdn}` stand for a subscriber's. It may be a password.
#[derive(Clone, PartialEq)]
pub struct Template(String);

impl Template {
    pub fn fill(&self, imsi: &str, msisdn: &str) -> String {
        self.0.replace("{imsi}", imsi).replace("{msisdn}", msisdn)
    }
}

impl FromStr for Template {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (template, digits) = (Self(text.into()), "0".repeat(MAX_DIGITS));
        let filled = template.fill(&digits, &digits);
        let is_placeholder = |rest: &str| {
            rest.split_once('}')
                .is_some_and(|(name, _)| name.bytes().all(|c| c.is_ascii_alphabetic()))
        };
        if filled.split('{').skip(1).any(is_placeholder) {
            return Err("the only placeholders are {imsi} and {msisdn}".into());
        }
        if !(1..=MAX_PASSWORD).contains(&filled.len()) {
            return Err(format!("must come to 1 to {MAX_PASSWORD} octets"));
        }
        Ok(template)
    }
}

impl fmt::Debug for Template {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Template")
    }
}

impl RadiusConfig {
    /// In the order of preference.
    pub fn servers(&self, role: Role) -> &[Server] {
        match role {
            Role::Auth => &self.auth,
            Role::Accounting => &self.accounting,
            Role::Presence => &self.presence,
        }
    }

    pub fn has(&self, role: Role) -> bool {
        !self.servers(role).is_empty()
    }

    /// How long it takes to try every server.
    pub fn patience(&self, role: Role) -> Duration {
        self.timeout * u32::from(self.attempts) * self.servers(role).len() as u32
    }

    pub(super) fn check(&self, key: &str) -> Result<(), Invalid> {
        let key = |name: &str| format!("{key}.{name}");
        require!(
            Role::ALL.iter().any(|&role| self.has(role)),
            key("auth"),
            "list a server here, or in accounting"
        );
        for role in Role::ALL {
            let servers = self.servers(role);
            require!(
                servers.len() <= MAX_SERVERS,
                key(role.name()),
                "at most {MAX_SERVERS} servers"
            );
            for (index, server) in servers.iter().enumerate() {
                let key = |name| key(&format!("{}[{index}].{name}", role.name()));
                let has_one = server.secret.is_empty() == server.secret_file.is_some();
                require!(
                    has_one,
                    key("secret"),
                    "give either a secret that is not empty, or a secret-file"
                );
                let is_new = servers[..index].iter().all(|other| other.address != server.address);
                require!(is_new, key("address"), "listed twice");
            }
        }
        require!(
            (10..=60_000).contains(&self.timeout.as_millis()),
            key("timeout"),
            "must be 0.01 to 60"
        );
        require!((1..=16).contains(&self.attempts), key("attempts"), "must be 1 to 16");
        let fits = self.nas_identifier.as_ref().is_none_or(|name| (1..=253).contains(&name.len()));
        require!(fits, key("nas-identifier"), "must have 1 to 253 octets");
        require!(
            self.nas_address.is_none_or(is_host),
            key("nas-address"),
            "not the address of a host"
        );
        require!(
            self.disconnect_listen.is_none_or(|at| at.port() != 0),
            key("disconnect-listen"),
            "needs a port, such as 3799"
        );
        require!(
            one_of_each(&self.charging_gateway),
            key("charging-gateway"),
            "at most one of each IP version"
        );
        let interim = self.interim_interval;
        require!(
            interim.is_zero() || interim.as_secs() >= 1,
            key("interim-interval"),
            "must be 0, or 1 or more"
        );
        let waits = self.wait_for_start != WaitForStart::No;
        require!(
            !waits || self.has(Role::Accounting),
            key("wait-for-start"),
            "there is no accounting server"
        );
        require!(waits || !self.require_start, key("require-start"), "set wait-for-start too");
        Ok(())
    }

    pub(super) fn read_secrets(&mut self, key: &str) -> Result<(), Invalid> {
        let lists = [&mut self.auth, &mut self.accounting, &mut self.presence];
        for (role, servers) in Role::ALL.into_iter().zip(lists) {
            for (index, server) in servers.iter_mut().enumerate() {
                let key = format!("{key}.{}[{index}].secret-file", role.name());
                read_secret(&mut server.secret, server.secret_file.as_deref(), key)?;
            }
        }
        Ok(())
    }
}

/// A `secret-file` has one line.
pub(super) fn read_secret(
    secret: &mut Secret,
    file: Option<&Path>,
    key: String,
) -> Result<(), Invalid> {
    let Some(path) = file else { return Ok(()) };
    let line = text::read_line(path);
    *secret = Secret::new(
        line.map_err(|why| Invalid { key, message: format!("{}: {why}", path.display()) })?,
    );
    Ok(())
}
