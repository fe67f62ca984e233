//! Reads the `ggsn.conf` of OpenGGSN, which osmo-ggsn grew out of.
//!
//! Each line is one of the program's long options: `name value` or `name = value`. The value may
//! be quoted, and `#` begins a comment.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use anyhow::{Context, Result, bail};
use ipnet::IpNet;

use super::settings::{Apn, Ggsn, NO_KERNEL_GTP, NO_SCRIPT, OWN_STATE_DIR, Remark, UNKNOWN};

const DEFAULT_NET: IpNet = IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(192, 168, 0, 0)), 24);
const DEFAULT_APN: &str = "internet";

/// The options that are carried over.
const CONVERTED: [&str; 7] = ["listen", "net", "dynip", "statip", "pcodns1", "pcodns2", "apn"];

struct Line<'t> {
    number: usize,
    name: &'t str,
    value: &'t str,
}

fn lines(text: &str) -> impl Iterator<Item = Line<'_>> {
    (1..).zip(text.lines()).filter_map(|(number, line)| {
        let line = line.split('#').next()?.trim();
        let (name, value) =
            line.split_once(|c: char| c.is_whitespace() || c == '=').unwrap_or((line, ""));
        let value = value.trim_start().trim_start_matches('=').trim_start();
        (!name.is_empty()).then(|| Line { number, name, value: value.trim_matches(['"', '\'']) })
    })
}

pub fn is_its_config(text: &str) -> bool {
    lines(text).any(|line| matches!(line.name, "listen" | "net" | "dynip"))
}

/// Why an option has no counterpart.
fn reason(name: &str) -> &'static str {
    match name {
        "ipup" | "ipdown" => NO_SCRIPT,
        "statedir" => OWN_STATE_DIR,
        "gtp-linux" => NO_KERNEL_GTP,
        "fg" | "pidfile" | "timelimit" => {
            "the gateway stays in the foreground, and systemd runs it"
        }
        "debug" | "logfile" | "loglevel" => {
            "the log goes to standard error; see --log-level and --log-format of `ggsn run`"
        }
        "qos" => "each context gets the QoS that its SGSN asks for; [apn.qos] sets limits",
        _ => UNKNOWN,
    }
}

/// The lines of the options that are carried over, by name.
struct Options<'t>(BTreeMap<&'t str, Line<'t>>);

impl Options<'_> {
    fn get<T>(&self, name: &str, read: fn(&str) -> Option<T>, form: &str) -> Result<Option<T>> {
        let read = |&Line { number, value, .. }: &Line| {
            read(value).with_context(|| {
                format!(
                    "line {number}: the value of `{name}`, {value:?}, cannot be read; write {form}"
                )
            })
        };
        self.0.get(name).map(read).transpose()
    }

    fn address(&self, name: &str) -> Result<Option<IpAddr>> {
        self.get(name, |value| value.parse().ok(), "one IP address")
    }

    fn prefix(&self, name: &str) -> Result<Option<IpNet>> {
        let read = |value: &str| {
            let (address, mask) = value.split_once('/')?;
            match mask.parse() {
                Ok(netmask) => IpNet::with_netmask(address.parse().ok()?, netmask).ok(),
                Err(_) => value.parse().ok(),
            }
        };
        self.get(name, read, "one prefix, such as 192.168.0.0/24")
    }
}

/// OpenGGSN gives its TUN device the address after the one that `net` names.
fn address_after(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(address) => Ipv4Addr::from_bits(address.to_bits().saturating_add(1)).into(),
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits().saturating_add(1)).into(),
    }
}

pub fn parse(text: &str) -> Result<Ggsn> {
    let (mut options, mut remarks) = (Options(BTreeMap::new()), Vec::new());
    for line @ Line { number, name, .. } in lines(text) {
        if !CONVERTED.contains(&name) {
            remarks.push(Remark::new(number, name, reason(name)));
        } else if let Some(first) = options.0.insert(name, line) {
            bail!("line {number}: `{name}` is on line {} too; remove one of them", first.number);
        }
    }
    let bind = options.address("listen")?.context(
        "there is no `listen`; add the line `listen ADDRESS`, with the address that the SGSNs use",
    )?;

    let (line, name) = options.0.get("apn").map_or((0, DEFAULT_APN), |it| (it.number, it.value));
    let mut apn = Apn { line, name: name.into(), is_shut_down: Some(false), ..Apn::default() };
    let net = options.prefix("net")?.unwrap_or(DEFAULT_NET);
    apn.addressing(net.addr()).gateway = Some(address_after(net.addr()));
    let pool = options.prefix("dynip")?.unwrap_or(net);
    apn.addressing(pool.addr()).dynamic = Some(pool.trunc());
    if let Some(fixed) = options.prefix("statip")? {
        apn.addressing(fixed.addr()).fixed = Some(fixed.trunc());
    }
    for (place, name) in (0..).zip(["pcodns1", "pcodns2"]) {
        if let Some(server) = options.address(name)? {
            apn.addressing(pool.addr()).dns.insert(place, server);
        }
    }
    Ok(Ggsn {
        bind: Some(bind),
        // It serves every request, whichever APN that names.
        default_apn: Some((line, name.into())),
        apns: vec![apn],
        remarks,
        ..Ggsn::default()
    })
}
