//! The kernel, the privileges, forwarding and the firewall.

use std::{fs, path::Path, process::Command};

use super::{Findings, Level, live::Live};
use crate::{
    config::{Config, Egress},
    dataplane::{self, Sockets},
};

const OLDEST: [u32; 2] = [6, 1];

pub fn kernel(found: &mut Findings) {
    let read = |name: &str| {
        fs::read_to_string(format!("/proc/sys/{name}")).unwrap_or_default().trim().to_owned()
    };
    let release = read("kernel/osrelease");
    let version: Vec<u32> = release
        .split(|c: char| !c.is_ascii_digit())
        .take(2)
        .filter_map(|part| part.parse().ok())
        .collect();
    if version[..] < OLDEST[..] {
        found.add(
            "kernel",
            Level::Warning,
            format!("Linux {release} is too old for the XDP program; run Linux 6.1 or later"),
        );
    }
    if read("net/core/bpf_jit_enable") == "0" {
        found.add("kernel", Level::Warning, "BPF programs are interpreted, which is slow; run `sysctl -w net.core.bpf_jit_enable=1`");
    }
    if !Path::new("/dev/net/tun").exists() {
        found.add(
            "kernel",
            Level::Blocks,
            "there is no /dev/net/tun; run `modprobe tun`, or give the container that device",
        );
    }
    found.else_ok("kernel", format!("Linux {release}"));
}

/// A daemon that runs has what it needs, whoever asks.
pub fn privileges(config: &Config, live: Option<&Live>, found: &mut Findings) {
    if live.is_some() {
        return found.ok("privileges", "the gateway has started with what it needs");
    }
    match dataplane::require_net_admin() {
        Ok(()) => found.ok("privileges", "network devices can be managed"),
        Err(why) => found.add("privileges", Level::Blocks, why),
    }
    let is_own = |address| std::net::UdpSocket::bind((address, 0)).is_ok();
    if config.gn.addresses().all(|(_, address)| is_own(address)) {
        match Sockets::bind(&config.gn) {
            Ok(_) => found.ok("ports", "those of GTP are free"),
            Err(why) => found.add("ports", Level::Blocks, why),
        }
    }
}

pub fn forwarding(config: &Config, found: &mut Findings) {
    for why in dataplane::check_forwarding(config).filter_map(Result::err) {
        // Each switch is a finding of its own, though their causes read the same.
        let words = why.to_string();
        let version = if words.contains("ipv6") { "IPv6" } else { "IPv4" };
        found.add(
            "forwarding",
            Level::Blocks,
            words.replacen("IP forwarding", &format!("{version} forwarding"), 1),
        );
    }
    found.else_ok("forwarding", "it is on");
}

/// Rules are not evaluated: only a chain that drops by default is worth a word.
pub fn firewall(config: &Config, found: &mut Findings) {
    let list = |program| Command::new(program).args(["--terse", "list", "ruleset"]).output().ok();
    let Some(rules) =
        list("nft").or_else(|| list("/usr/sbin/nft")).filter(|output| output.status.success())
    else {
        return;
    };
    let rules = String::from_utf8_lossy(&rules.stdout);
    let drops = |hook: &str| {
        rules
            .lines()
            .any(|line| line.contains(&format!("hook {hook} ")) && line.contains("policy drop"))
    };
    let (gn, gi) = (&config.gn.interface, &config.gi.interface);
    if drops("input") && !rules.contains("2123") {
        let words = format!(
            "nftables drops input by default, and no rule names port 2123; accept UDP ports 2123, 2152 and 3386 on {gn}"
        );
        found.add("firewall", Level::Warning, words);
    }
    if drops("forward") {
        let has_kernel_egress = config.apns.iter().any(|apn| apn.egress == Egress::Kernel);
        let hit = if has_kernel_egress {
            "egress = \"kernel\""
        } else {
            "the packets that XDP passes up"
        };
        let words = format!(
            "nftables drops forwarded packets by default, which hits {hit}; accept those between {gi} and the APNs' devices"
        );
        found.add("firewall", Level::Warning, words);
    }
    found.else_ok("firewall", "no chain of nftables drops GTP or forwarded packets by default");
}
