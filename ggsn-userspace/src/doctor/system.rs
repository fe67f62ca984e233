//! The kernel, the privileges and forwarding.

use std::{fs, path::Path};

use ggsn_config::Config;
use ggsn_dataplane as dataplane;
use ggsn_dataplane::Sockets;

use super::{Findings, Level, live::Live};

const OLDEST: [u32; 2] = [6, 1];

pub fn kernel(findings: &mut Findings) {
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
        findings.add(
            "kernel",
            Level::Warning,
            format!("Linux {release} is too old for the XDP program; run Linux 6.1 or later"),
        );
    }
    if read("net/core/bpf_jit_enable") == "0" {
        findings.add("kernel", Level::Warning, "BPF programs are interpreted, which is slow; run `sysctl -w net.core.bpf_jit_enable=1`");
    }
    if !Path::new("/dev/net/tun").exists() {
        findings.add(
            "kernel",
            Level::Blocks,
            "there is no /dev/net/tun; run `modprobe tun`, or give the container that device",
        );
    }
    findings.ok_unless_found("kernel", format!("Linux {release}"));
}

/// If a daemon is running, it has the privileges that it needs, whoever runs the doctor.
pub fn privileges(config: &Config, live: Option<&Live>, findings: &mut Findings) {
    if live.is_some() {
        return findings.ok("privileges", "the gateway has started with what it needs");
    }
    match dataplane::require_net_admin() {
        Ok(()) => findings.ok("privileges", "network devices can be managed"),
        Err(why) => findings.add("privileges", Level::Blocks, why),
    }
    let is_own = |address| std::net::UdpSocket::bind((address, 0)).is_ok();
    if config.gn.local_addresses().all(|(_, address)| is_own(address)) {
        match Sockets::bind(&config.gn) {
            Ok(_) => findings.ok("ports", "those of GTP are free"),
            Err(why) => findings.add("ports", Level::Blocks, why),
        }
    }
}

pub fn forwarding(config: &Config, findings: &mut Findings) {
    for why in dataplane::check_forwarding(config).filter_map(Result::err) {
        // Each switch is a finding of its own, though their causes read the same.
        let message = why.to_string();
        let version = if message.contains("ipv6") { "IPv6" } else { "IPv4" };
        findings.add(
            "forwarding",
            Level::Blocks,
            message.replacen("IP forwarding", &format!("{version} forwarding"), 1),
        );
    }
    findings.ok_unless_found("forwarding", "it is on");
}
