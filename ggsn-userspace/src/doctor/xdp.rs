//! XDP on the ports of Gn, Gi and the domains: its mode, and what the devices do to its frames.

use ggsn_common::link::Sides;
use ggsn_config::{Datapath, Egress};
use ggsn_dataplane as dataplane;
use ggsn_dataplane::{Interface, Pins, Stacking, drivers::Driver, features, topology::Link};
use rtnetlink::packet_route::link::BondXmitHashPolicy;

use super::{Environment, Findings, Level, live::Live};

pub fn check(env: &Environment, findings: &mut Findings) {
    if env.config.datapath == Datapath::Userspace {
        let message = "datapath is \"userspace\", which is slower; remove the key to have XDP";
        return findings.add("xdp", Level::Note, message);
    }
    let drivers =
        members(env).map(|(_, device)| format!("{} ({})", device.name, Driver::of(device).name()));
    let drivers = drivers.collect::<Vec<_>>().join(" and ");
    let status =
        if let Some(Live::Running(gateway)) = env.live { Some(&gateway.status) } else { None };
    match status.filter(|status| status.datapath != "userspace") {
        Some(status) => {
            status
                .xdp_problems
                .iter()
                .for_each(|message| findings.add("xdp", Level::Warning, message));
            running(env, status.datapath == "native", findings);
            findings.ok_unless_found("xdp", format!("{} on {drivers}", status.datapath));
        }
        None => {
            dry_run(env, status.is_some(), findings);
            findings
                .ok_unless_found("xdp", format!("the kernel accepts the program, for {drivers}"));
        }
    }
    if status.map_or(env.config.datapath != Datapath::Generic, |status| status.datapath == "native")
    {
        queues(env, findings);
        bonds(env, findings);
    }
    offloads(env, findings);
}

/// The lowest devices, each with the first link that stands on it.
fn members<'a>(env: &Environment<'a>) -> impl Iterator<Item = (&'a Link, &'a Interface)> {
    let ports = env.interfaces.ports().into_iter();
    ports.flat_map(|(link, port)| port.members.iter().map(move |member| (link, member)))
}

fn running(env: &Environment, is_native: bool, findings: &mut Findings) {
    let has_problems = findings.0.iter().any(|known| known.check == "xdp");
    for (_, port) in env.interfaces.ports() {
        let devices = if is_native { std::slice::from_ref(&port.device) } else { &port.members };
        for Interface { name, .. } in
            devices.iter().filter(|device| !device.has_xdp_program && !has_problems)
        {
            findings.add(
                "xdp",
                Level::Warning,
                format!("{name} has lost its XDP program; restart the gateway"),
            );
        }
        // A far end may have changed since the start.
        let drops_xdp = |device: &&Interface| env.interfaces.far_end_drops_xdp(device);
        for Interface { name, .. } in port.members.iter().filter(drops_xdp) {
            let message = format!(
                "the far end of {name} drops XDP frames; run `ethtool -K DEVICE gro on` there, while it is up"
            );
            if is_native && port.device.has_xdp_program {
                findings.add("xdp", Level::Blocks, message);
            }
        }
    }
}

/// `is_in_user_space` if a daemon runs without XDP.
fn dry_run(env: &Environment, is_in_user_space: bool, findings: &mut Findings) {
    let Environment { config, interfaces, live, .. } = env;
    if live.is_none() && Pins::has_links(&config.pin_dir) == Some(false) {
        for (_, Interface { name, .. }) in members(env).filter(|(link, device)| {
            device.has_xdp_program && link.stack.as_ref().is_ok_and(|stack| stack.ports.len() == 1)
        }) {
            let message = format!(
                "{name} has another XDP program; unload the gateway that owns it, or run `ip link set {name} xdp off`"
            );
            findings.add("xdp", Level::Blocks, message);
        }
    }
    if let Err(why) = dataplane::dry_run_xdp(config, interfaces) {
        // That this user lacks a permission says nothing about the daemon.
        let level = match live.is_some() && !is_in_user_space {
            true => Level::Note,
            false => Level::blocks_if(!dataplane::xdp_may_fall_back(config.datapath, interfaces)),
        };
        let lead = if level == Level::Warning { "the slow path does all the work: " } else { "" };
        return findings.add("xdp", level, format!("{lead}{why}"));
    }
    for (message, decides_mode) in dataplane::predict_xdp_problems(interfaces, config.datapath) {
        findings.add(
            "xdp",
            Level::blocks_if(decides_mode && config.datapath == Datapath::Native),
            message,
        );
    }
    if is_in_user_space {
        let message = "the slow path does all the work, though XDP could now; restart the gateway, whose log says why if it cannot";
        findings.add("xdp", Level::Warning, message);
    }
}

fn queues(env: &Environment, findings: &mut Findings) {
    let cpus =
        aya::util::online_cpus().ok().and_then(|all| Some(all.iter().max()? + 1)).unwrap_or(1);
    for (_, device @ Interface { name, .. }) in members(env) {
        let lack = features::transmit_queues(name)
            .and_then(|queues| Driver::of(device).lacks_queues(name, queues, cpus));
        lack.into_iter().for_each(|message| findings.add("xdp", Level::Warning, message));
    }
}

/// In an XDP frame, only the policies `encap` look past a VLAN tag.
fn bonds(Environment { interfaces, .. }: &Environment, findings: &mut Findings) {
    for link in interfaces.links() {
        let Ok(stack) = &link.stack else { continue };
        let (Interface { name, stacking, .. }, tags) = &stack.egress;
        let spreads = match stacking {
            Stacking::Bond { hash_policy: Some(BondXmitHashPolicy::Encap34) } => true,
            Stacking::Bond { hash_policy: Some(BondXmitHashPolicy::Layer34) } => tags.count() == 0,
            Stacking::Bond { hash_policy } => hash_policy.is_none(),
            _ => true,
        };
        if !spreads {
            let message = format!(
                "{name} sends all of XDP's frames for a next hop by one member; \
                 run `ip link set {name} type bond xmit_hash_policy encap3+4`"
            );
            findings.add("bonds", Level::Warning, message);
        }
    }
}

fn offloads(env @ Environment { config, interfaces, .. }: &Environment, findings: &mut Findings) {
    for (link, port @ Interface { name, .. }) in members(env) {
        if features::has_lro(name) {
            findings.add("offloads", Level::Warning, format!("{name} merges packets (LRO), which rules native XDP out; run `ethtool -K {name} lro off`"));
        }
        match port.parent.and_then(|far| interfaces.get(far)) {
            _ if !port.is_veth => {}
            Some(Interface { name: far, .. }) if features::offloads_checksums(far) => {
                let message = format!(
                    "{far}, the far end of {name}, leaves checksums unfinished, so ping works and TCP does not; run `ethtool -K {far} tx off`"
                );
                // On Gn, the checksum that is left is mostly the tunnel's own.
                if config.apns.iter().any(|apn| apn.egress == Egress::Direct) {
                    findings.add("offloads", Level::blocks_if(link.sides.has(Sides::GI)), message);
                }
            }
            Some(_) => {}
            None => {
                let message = format!(
                    "{name} is a veth whose far end cannot be seen from here; if ping works and TCP does not, run `ethtool -K DEVICE tx off` there"
                );
                findings.add("offloads", Level::Note, message);
            }
        }
    }
    findings.ok_unless_found("offloads", "none interferes with XDP");
}
