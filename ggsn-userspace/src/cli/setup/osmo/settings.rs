//! What a config file of osmo-ggsn or of OpenGGSN says.

use std::{collections::BTreeMap, net::IpAddr};

use ipnet::IpNet;

#[derive(Default)]
pub struct Ggsn {
    pub name: String,
    pub bind: Option<IpAddr>,
    /// These two are only announced.
    pub control: Option<IpAddr>,
    pub user: Option<IpAddr>,
    pub echo_interval: Option<u32>,
    pub default_apn: Option<(usize, String)>,
    pub apns: Vec<Apn>,
    pub remarks: Vec<Remark>,
}

#[derive(Default)]
pub struct Apn {
    pub line: usize,
    pub name: String,
    pub description: Option<String>,
    /// `None` if the file does not say.
    pub is_shut_down: Option<bool>,
    /// "v4", "v6" and "v4v6".
    pub types: Vec<String>,
    pub device: Option<(usize, String)>,
    pub mtu: Option<u16>,
    /// For IPv4, and for IPv6.
    pub families: [Addressing; 2],
}

impl Apn {
    /// That of the IP version of `address`.
    pub fn addressing(&mut self, address: IpAddr) -> &mut Addressing {
        &mut self.families[usize::from(address.is_ipv6())]
    }
}

#[derive(Default)]
pub struct Addressing {
    pub dynamic: Option<IpNet>,
    pub fixed: Option<IpNet>,
    pub gateway: Option<IpAddr>,
    pub dns: BTreeMap<u8, IpAddr>,
}

/// Something that is not carried over, or not as it was.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub struct Remark {
    pub line: usize,
    pub command: String,
    pub reason: String,
}

impl Remark {
    pub fn new(line: usize, command: impl Into<String>, reason: impl Into<String>) -> Self {
        Self { line, command: command.into(), reason: reason.into() }
    }
}

/// The reasons that both kinds of file can have.
pub const UNKNOWN: &str = "not known to this converter";
pub const NO_KERNEL_GTP: &str = "XDP takes the place of the kernel's GTP driver";
pub const NO_SCRIPT: &str = "no script is run: the gateway routes the pools itself; put NAT and firewall rules into nftables";
pub const OWN_STATE_DIR: &str =
    "this gateway keeps its own, /var/lib/ggsn, and its restart counter begins at 1";
