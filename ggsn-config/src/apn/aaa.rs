//! What an APN's AAA servers are told and what waits for them, whichever protocol they speak.

use std::{fmt, net::IpAddr, num::NonZeroU32, str::FromStr, time::Duration};

use serde::Deserialize;

use crate::{
    Config,
    parse::{error::Invalid, values::one_of_each},
    validate::require,
};

/// RFC 2865 5.2.
const MAX_PASSWORD: usize = 128;
/// The longest expansion of a placeholder.
const MAX_DIGITS: usize = 16;

/// The keys that `[apn.radius]` and `[apn.diameter]` share.
#[derive(Clone, Copy)]
pub struct AaaSettings<'a> {
    pub user_name: &'a Template,
    pub password: &'a Template,
    pub mobile_credentials: bool,
    pub send_msisdn: bool,
    pub send_packet_filters: bool,
    pub charging_gateway: &'a [IpAddr],
    /// Framed-IP-Netmask makes the address that of a network behind the mobile.
    pub route_netmask: bool,
    pub unknown_filter: crate::UnknownFilter,
    /// Zero sends none, unless the server asks.
    pub interim_interval: Duration,
    pub interim_on_update: bool,
    pub wait_for_start: WaitForStart,
    pub require_start: bool,
    pub max_spooled: NonZeroU32,
}

/// Declares a table with its own keys and defaults, plus those of [`AaaSettings`]. With
/// `#[serde(flatten)]`, serde could not report unknown keys.
macro_rules! aaa_table {
    (pub struct $name:ident { $($(#[$meta:meta])* $vis:vis $field:ident: $kind:ty = $default:expr,)* }) => {
        #[derive(Clone, Debug, PartialEq, serde::Deserialize)]
        #[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
        pub struct $name {
            $($(#[$meta])* $vis $field: $kind,)*
            #[serde(deserialize_with = "crate::parse::values::parsed")]
            user_name: crate::apn::aaa::Template,
            #[serde(deserialize_with = "crate::parse::values::parsed")]
            password: crate::apn::aaa::Template,
            mobile_credentials: bool,
            send_msisdn: bool,
            send_packet_filters: bool,
            #[serde(deserialize_with = "crate::parse::values::addresses")]
            charging_gateway: Vec<std::net::IpAddr>,
            route_netmask: bool,
            unknown_filter: crate::UnknownFilter,
            #[serde(deserialize_with = "crate::parse::values::seconds")]
            interim_interval: std::time::Duration,
            interim_on_update: bool,
            wait_for_start: crate::WaitForStart,
            require_start: bool,
            max_spooled: std::num::NonZeroU32,
        }

        impl Default for $name {
            fn default() -> Self {
                Self {
                    $($field: $default,)*
                    user_name: crate::apn::aaa::Template("{imsi}".into()),
                    password: crate::apn::aaa::Template("password".into()),
                    mobile_credentials: true,
                    send_msisdn: true,
                    send_packet_filters: true,
                    charging_gateway: Vec::new(),
                    route_netmask: false,
                    unknown_filter: crate::UnknownFilter::Refuse,
                    interim_interval: std::time::Duration::ZERO,
                    interim_on_update: true,
                    wait_for_start: crate::WaitForStart::No,
                    require_start: false,
                    max_spooled: const { std::num::NonZeroU32::new(1_000_000).unwrap() },
                }
            }
        }

        impl $name {
            pub fn aaa(&self) -> crate::AaaSettings<'_> {
                crate::AaaSettings {
                    user_name: &self.user_name,
                    password: &self.password,
                    mobile_credentials: self.mobile_credentials,
                    send_msisdn: self.send_msisdn,
                    send_packet_filters: self.send_packet_filters,
                    charging_gateway: &self.charging_gateway,
                    route_netmask: self.route_netmask,
                    unknown_filter: self.unknown_filter,
                    interim_interval: self.interim_interval,
                    interim_on_update: self.interim_on_update,
                    wait_for_start: self.wait_for_start,
                    require_start: self.require_start,
                    max_spooled: self.max_spooled,
                }
            }
        }
    };
}
pub(crate) use aaa_table;

impl AaaSettings<'_> {
    pub(crate) fn check(&self, key: &str, has_accounting: bool) -> Result<(), Invalid> {
        let key = |name: &str| format!("{key}.{name}");
        require!(
            one_of_each(self.charging_gateway),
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
        require!(!waits || has_accounting, key("wait-for-start"), "there is no accounting server");
        require!(waits || !self.require_start, key("require-start"), "set wait-for-start too");
        Ok(())
    }
}

/// What servers are for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Role {
    Auth,
    Accounting,
    /// The Pk profile of TS 29.061 clause 18.
    Presence,
    /// Accounting and the ends of sessions, by Diameter.
    Nasreq,
    Gx,
}

impl Role {
    /// The roles that have a list of RADIUS servers.
    pub const RADIUS: [Self; 3] = [Self::Auth, Self::Accounting, Self::Presence];
    pub const DIAMETER: [Self; 2] = [Self::Nasreq, Self::Gx];

    pub fn is_of_diameter(name: &str) -> bool {
        Self::DIAMETER.iter().any(|role| role.name() == name)
    }

    /// Its key in the config, and its name in the store.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Auth => "auth",
            Self::Accounting => "accounting",
            Self::Presence => "presence",
            Self::Nasreq => "nasreq",
            Self::Gx => "gx",
        }
    }
}

impl crate::ApnConfig {
    /// The settings of the servers that authenticate the APN's subscribers.
    pub fn authenticator(&self) -> Option<AaaSettings<'_>> {
        let diameter =
            self.diameter.as_ref().filter(|diameter| diameter.auth).map(|diameter| diameter.aaa());
        diameter.or(self.radius_for(Role::Auth).map(|radius| radius.aaa()))
    }

    /// The settings of the APN's accounting servers.
    pub fn accounting_settings(&self) -> Option<AaaSettings<'_>> {
        let diameter = self
            .diameter
            .as_ref()
            .filter(|diameter| diameter.accounting)
            .map(|diameter| diameter.aaa());
        diameter.or(self.radius_for(Role::Accounting).map(|radius| radius.aaa()))
    }

    /// The settings that determine a subscriber's User-Name.
    pub fn user_name_settings(&self) -> Option<AaaSettings<'_>> {
        self.authenticator()
            .or(self.accounting_settings())
            .or(self.radius.as_ref().map(|radius| radius.aaa()))
    }

    /// The settings of the servers that records of `role` are spooled for, if there are any.
    pub fn spool_for(&self, role: Role) -> Option<AaaSettings<'_>> {
        match role {
            Role::Auth => None,
            Role::Accounting | Role::Presence => self.servers_for(role).map(|radius| radius.aaa()),
            Role::Nasreq => self
                .diameter
                .as_ref()
                .filter(|diameter| diameter.auth || diameter.accounting)
                .map(|diameter| diameter.aaa()),
            Role::Gx => self.gx().map(|diameter| diameter.aaa()),
        }
    }
}

impl Config {
    /// How long it takes to try every accounting server of an APN.
    pub fn accounting_timeout(&self, apn: &crate::ApnConfig) -> Duration {
        match (apn.radius_for(Role::Accounting), &self.diameter) {
            (Some(radius), _) => radius.total_timeout(Role::Accounting),
            (None, diameter) => diameter
                .as_ref()
                .map(|diameter| diameter.timeout * diameter.peers.len() as u32)
                .unwrap_or_default(),
        }
    }
}

/// What waits for the answer to the Start (TS 29.061 16.3.1, note 1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum WaitForStart {
    No,
    Data,
    /// The Create response waits, and so does the data.
    Response,
}

/// Text in which `{imsi}` and `{msisdn}` stand for a subscriber's. It may be a password.
#[derive(Clone, PartialEq)]
pub struct Template(pub(crate) String);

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
