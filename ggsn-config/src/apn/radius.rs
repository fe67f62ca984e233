//! An APN's RADIUS servers.

use std::{
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use ggsn_wire::radius::Secret;
use serde::Deserialize;

use super::aaa::aaa_table;
use crate::{
    Role, is_host,
    parse::{
        error::Invalid,
        load::read_secret,
        values::{one_or_more, seconds, secret, server_address},
    },
    validate::{check_timeout, require},
};

const MAX_SERVERS: usize = 8;

aaa_table! {
    pub struct RadiusConfig {
        #[serde(deserialize_with = "one_or_more")]
        auth: Vec<Server> = Vec::new(),
        #[serde(deserialize_with = "one_or_more")]
        accounting: Vec<Server> = Vec::new(),
        #[serde(deserialize_with = "one_or_more")]
        presence: Vec<Server> = Vec::new(),
        pub disconnect_listen: Option<SocketAddr> = None,
        #[serde(deserialize_with = "seconds")]
        pub timeout: Duration = Duration::from_secs(2),
        /// At each server.
        pub attempts: u8 = 2,
        #[serde(deserialize_with = "seconds")]
        pub dead_time: Duration = Duration::from_secs(30),
        pub require_message_authenticator: bool = true,
        pub nas_address: Option<IpAddr> = None,
        pub nas_identifier: Option<String> = None,
        pub on_off: bool = true,
    }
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

impl RadiusConfig {
    /// In the order of preference.
    pub fn servers(&self, role: Role) -> &[Server] {
        match role {
            Role::Auth => &self.auth,
            Role::Accounting => &self.accounting,
            Role::Presence => &self.presence,
            Role::Nasreq | Role::Gx => &[],
        }
    }

    pub fn has(&self, role: Role) -> bool {
        !self.servers(role).is_empty()
    }

    /// How long it takes to try every server.
    pub fn total_timeout(&self, role: Role) -> Duration {
        self.timeout * u32::from(self.attempts) * self.servers(role).len() as u32
    }

    pub(crate) fn check(&self, table: &str) -> Result<(), Invalid> {
        let key = |name: &str| format!("{table}.{name}");
        require!(
            Role::RADIUS.iter().any(|&role| self.has(role)),
            key("auth"),
            "list a server here, or in accounting"
        );
        for role in Role::RADIUS {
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
        check_timeout(self.timeout, key("timeout"))?;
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
        self.aaa().check(table, self.has(Role::Accounting))
    }

    pub(crate) fn read_secrets(&mut self, key: &str) -> Result<(), Invalid> {
        let lists = [&mut self.auth, &mut self.accounting, &mut self.presence];
        for (role, servers) in Role::RADIUS.into_iter().zip(lists) {
            for (index, server) in servers.iter_mut().enumerate() {
                let key = format!("{key}.{}[{index}].secret-file", role.name());
                read_secret(&mut server.secret, server.secret_file.as_deref(), key)?;
            }
        }
        Ok(())
    }
}
