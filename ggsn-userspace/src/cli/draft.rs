//! What `init` and `import-osmo` share: a look at this host, and the writing of a config file.

use std::{
    fs::{self, OpenOptions},
    io::{ErrorKind, Write},
    net::IpAddr,
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use anyhow::{Result, anyhow};

use super::print;
use crate::dataplane::{Host, Interface, Route, RouteFilter};

pub struct Surroundings {
    pub interfaces: Vec<Interface>,
    pub addresses: Vec<(u32, IpAddr)>,
    pub routes: Vec<Route>,
}

impl Surroundings {
    pub async fn look() -> Result<Self> {
        let host = Host::connect()?;
        Ok(Self {
            interfaces: host.interfaces().await?,
            addresses: host.addresses().await?,
            routes: host.routes_in(RouteFilter::MAIN).await?,
        })
    }

    pub fn interface(&self, index: u32) -> Option<&Interface> {
        self.interfaces.iter().find(|interface| interface.index == index)
    }

    pub fn having(&self, address: IpAddr) -> Option<&Interface> {
        let is_it = |own: IpAddr| own == address || (own.is_loopback() && address.is_loopback());
        self.interface(self.addresses.iter().find(|&&(_, own)| is_it(own))?.0)
    }

    /// That of the default route, of IPv4 if there is one.
    pub fn toward_internet(&self) -> Option<&Interface> {
        let defaults = self
            .routes
            .iter()
            .filter(|route| route.prefix.prefix_len() == 0 && route.interface != 0);
        self.interface(
            defaults.min_by_key(|route| (route.prefix.addr().is_ipv6(), route.metric))?.interface,
        )
    }
}

/// As a string of TOML.
pub fn quoted(text: impl ToString) -> String {
    toml::Value::from(text.to_string()).to_string()
}

pub fn array(items: impl IntoIterator<Item = impl ToString>) -> String {
    format!("[{}]", print::list(items.into_iter().map(quoted)))
}

/// Only the owner and the group can read it, since it may get secrets.
pub fn save(path: &Path, text: &str, may_replace: bool) -> Result<()> {
    let write = || {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(true).create_new(!may_replace).mode(0o640);
        options.open(path)?.write_all(text.as_bytes())
    };
    write().map_err(|error| match (error.kind(), path.display()) {
        (ErrorKind::AlreadyExists, name) => anyhow!("{name} exists; --force replaces it"),
        (_, name) => {
            anyhow!("cannot write {name}: {error}; run as root, or name another file with --config")
        }
    })
}

/// What a command has to be given to read `path`.
pub fn option_for(path: &Path) -> String {
    if path == Path::new(crate::config::DEFAULT_PATH) {
        String::new()
    } else {
        format!(" --config {}", path.display())
    }
}
