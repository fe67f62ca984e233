//! Gn and Gi: their addresses, XDP, offloads and MTU.

use super::{Findings, Level, Patient, live::Live};
use crate::{
    config::{Datapath, Egress},
    dataplane::{self, Interface, Pins, features},
};

pub async fn examine(patient: &Patient<'_>, found: &mut Findings) {
    let Patient { config, host, interfaces, .. } = *patient;
    let (gn, gi) = (&interfaces.gn, &interfaces.gi);
    for Interface { name, .. } in [gn, gi].into_iter().filter(|one| !one.has_carrier) {
        found.add(
            "interfaces",
            Level::Blocks,
            format!("{name} has no carrier; check its cable, or bring its far end up"),
        );
    }
    let owner = config.state_dir.canonicalize().unwrap_or_else(|_| config.state_dir.clone());
    let addresses =
        host.addresses().await.and_then(|all| interfaces.check_addresses(config, &owner, &all));
    for why in [addresses, interfaces.check_devices(config, &owner, host).await]
        .into_iter()
        .filter_map(Result::err)
    {
        found.add("interfaces", Level::Blocks, why);
    }
    found.else_ok(
        "interfaces",
        format!("Gn is {} on {}, Gi is {}", config.gn.address(), gn.name, gi.name),
    );

    xdp(patient, found);
    if config.datapath != Datapath::Userspace {
        offloads(patient, found);
    }

    interfaces.misfits(config).for_each(|words| found.add("mtu", Level::Warning, words));
    let largest = config
        .apns
        .iter()
        .map(|apn| u32::from(apn.effective_mtu(&config.gn, gn.mtu).0))
        .max()
        .unwrap_or(0);
    if largest > gi.mtu {
        let Interface { name, mtu, .. } = gi;
        let words = format!(
            "subscribers are told an MTU of {largest}, and {name} has only {mtu}; set mtu = {mtu} in the APNs, or raise that of the link"
        );
        found.add("mtu", Level::Warning, words);
    }
    found.else_ok(
        "mtu",
        format!("packets of {largest} octets fit a tunnel on {}, and {}", gn.name, gi.name),
    );
}

fn driver(port: &Interface) -> String {
    format!(
        "{} ({})",
        port.name,
        features::driver(&port.name).or(port.kind.clone()).unwrap_or("no driver".into())
    )
}

/// Why a port cannot have native XDP, as far as the kernel says.
fn not_native((side, port): (&str, &Interface)) -> Option<String> {
    let (name, driver) = (&port.name, driver(port));
    let result = if side == "domain" { "its domain takes the slow path" } else { "XDP is generic" };
    if port.is_veth && features::redirects(port.index) == Some(false) {
        return Some(format!(
            "the far end of {name} would drop XDP frames, so {result}; run `ethtool -K DEVICE gro on` there, while it is up and GRO is off"
        ));
    }
    (features::runs_xdp(port.index) == Some(false)).then(|| format!("{driver} has no native XDP, so {result}; use a card whose driver has, or accept the lower speed"))
}

fn xdp(Patient { config, interfaces, live, .. }: &Patient, found: &mut Findings) {
    let ports = || interfaces.ports().map(|(_, port)| port);
    let drivers = ports().map(driver).collect::<Vec<_>>().join(" and ");
    let running = if let Some(Live::Answers(answers)) = live {
        Some(answers.status.datapath.as_str())
    } else {
        None
    };
    match (config.datapath, running) {
        (Datapath::Userspace, _) => {
            return found.add(
                "xdp",
                Level::Note,
                "datapath is \"userspace\", which is slower; remove the key to have XDP",
            );
        }
        (Datapath::Generic, Some("generic")) | (_, Some("native")) => {
            for (side, port) in interfaces.ports().filter(|(_, port)| !port.has_xdp_program) {
                let words = match side {
                    "domain" => {
                        format!("the domain on {} takes the slow path; the log says why", port.name)
                    }
                    _ => format!("{} has lost its XDP program; restart the gateway", port.name),
                };
                found.add("xdp", Level::Warning, words);
            }
            // The kernel tells of a far end that has changed since the start.
            for Interface { name, .. } in ports().filter(|port| {
                running == Some("native")
                    && port.is_veth
                    && features::redirects(port.index) == Some(false)
            }) {
                let words = format!(
                    "the far end of {name} drops XDP frames; run `ethtool -K DEVICE gro on` there, while it is up"
                );
                found.add("xdp", Level::Blocks, words);
            }
            return found.else_ok("xdp", format!("{} on {drivers}", running.unwrap_or_default()));
        }
        _ => {}
    }
    if live.is_none() && Pins::has_links(&config.pin_dir) == Some(false) {
        for Interface { name, .. } in ports().filter(|port| port.has_xdp_program) {
            let words = format!(
                "{name} has another XDP program; unload the gateway that owns it, or run `ip link set {name} xdp off`"
            );
            found.add("xdp", Level::Blocks, words);
        }
    }
    if let Err(why) = dataplane::rehearse_xdp(config, interfaces) {
        // What this user may not do says nothing of a daemon.
        let level = if live.is_some() && running != Some("userspace") {
            Level::Note
        } else {
            Level::blocks_if(config.datapath != Datapath::Auto)
        };
        let lead = if level == Level::Warning { "the slow path does all the work: " } else { "" };
        return found.add("xdp", level, format!("{lead}{why}"));
    }
    for port @ (side, _) in interfaces.ports().filter(|_| config.datapath != Datapath::Generic) {
        let level = Level::blocks_if(config.datapath == Datapath::Native && side != "domain");
        not_native(port).into_iter().for_each(|words| found.add("xdp", level, words));
    }
    match running.filter(|_| found.0.iter().all(|known| known.check != "xdp")) {
        Some(mode) => found.add("xdp", Level::Warning, format!("the datapath is {mode} on {drivers}, which is slower; the log of the start says why")),
        None => found.else_ok("xdp", format!("the kernel accepts the program, for {drivers}")),
    }
}

fn offloads(Patient { config, interfaces, .. }: &Patient, found: &mut Findings) {
    for (_, port @ Interface { name, .. }) in interfaces.ports() {
        if features::has_lro(name) {
            found.add("offloads", Level::Warning, format!("{name} merges packets (LRO), which rules native XDP out; run `ethtool -K {name} lro off`"));
        }
        match port.parent.and_then(|far| interfaces.get(far)) {
            _ if !port.is_veth => {}
            Some(Interface { name: far, .. }) if features::offloads_checksums(far) => {
                let words = format!(
                    "{far}, the far end of {name}, leaves checksums unfinished, so ping works and TCP does not; run `ethtool -K {far} tx off`"
                );
                // On Gn, the checksum that is left is mostly the tunnel's own.
                let is_direct = config.apns.iter().any(|apn| apn.egress == Egress::Direct);
                if is_direct {
                    found.add(
                        "offloads",
                        Level::blocks_if(port.index == interfaces.gi.index),
                        words,
                    );
                }
            }
            Some(_) => {}
            None => {
                let words = format!(
                    "{name} is a veth whose far end cannot be seen from here; if ping works and TCP does not, run `ethtool -K DEVICE tx off` there"
                );
                found.add("offloads", Level::Note, words);
            }
        }
    }
    found.else_ok("offloads", "none is in the way of XDP");
}
