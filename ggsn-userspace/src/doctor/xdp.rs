//! XDP on the ports of Gn, Gi and the domains: its mode, and what the devices do to its frames.

use ggsn_common::link::Sides;
use ggsn_config::{Datapath, Egress};
use rtnetlink::packet_route::link::BondXmitHashPolicy;

use super::{Findings, Level, Patient, live::Live};
use crate::dataplane::{
    self, Interface, Pins, Stacking, drivers::Driver, features, topology::Link,
};

pub fn examine(patient: &Patient, found: &mut Findings) {
    if patient.config.datapath == Datapath::Userspace {
        let words = "datapath is \"userspace\", which is slower; remove the key to have XDP";
        return found.add("xdp", Level::Note, words);
    }
    let drivers =
        members(patient).map(|(_, own)| format!("{} ({})", own.name, Driver::of(own).name()));
    let drivers = drivers.collect::<Vec<_>>().join(" and ");
    let status =
        if let Some(Live::Answers(answers)) = patient.live { Some(&answers.status) } else { None };
    match status.filter(|status| status.datapath != "userspace") {
        Some(status) => {
            status.xdp_problems.iter().for_each(|words| found.add("xdp", Level::Warning, words));
            running(patient, status.datapath == "native", found);
            found.else_ok("xdp", format!("{} on {drivers}", status.datapath));
        }
        None => {
            rehearse(patient, status.is_some(), found);
            found.else_ok("xdp", format!("the kernel accepts the program, for {drivers}"));
        }
    }
    if status
        .map_or(patient.config.datapath != Datapath::Generic, |status| status.datapath == "native")
    {
        queues(patient, found);
        bonds(patient, found);
    }
    offloads(patient, found);
}

/// The lowest devices, each with the first link that stands on it.
fn members<'a>(patient: &Patient<'a>) -> impl Iterator<Item = (&'a Link, &'a Interface)> {
    let ports = patient.interfaces.ports().into_iter();
    ports.flat_map(|(link, port)| port.members.iter().map(move |member| (link, member)))
}

fn running(patient: &Patient, is_native: bool, found: &mut Findings) {
    let has_problems = found.0.iter().any(|known| known.check == "xdp");
    for (_, port) in patient.interfaces.ports() {
        let devices = if is_native { std::slice::from_ref(&port.device) } else { &port.members };
        for Interface { name, .. } in
            devices.iter().filter(|own| !own.has_xdp_program && !has_problems)
        {
            found.add(
                "xdp",
                Level::Warning,
                format!("{name} has lost its XDP program; restart the gateway"),
            );
        }
        // A far end may have changed since the start.
        let is_deaf = |own: &&Interface| patient.interfaces.far_end_drops_xdp(own);
        for Interface { name, .. } in port.members.iter().filter(is_deaf) {
            let words = format!(
                "the far end of {name} drops XDP frames; run `ethtool -K DEVICE gro on` there, while it is up"
            );
            if is_native && port.device.has_xdp_program {
                found.add("xdp", Level::Blocks, words);
            }
        }
    }
}

/// `is_in_user_space` if a daemon runs without XDP.
fn rehearse(patient: &Patient, is_in_user_space: bool, found: &mut Findings) {
    let Patient { config, interfaces, live, .. } = patient;
    if live.is_none() && Pins::has_links(&config.pin_dir) == Some(false) {
        for (_, Interface { name, .. }) in members(patient).filter(|(link, own)| {
            own.has_xdp_program && link.stack.as_ref().is_ok_and(|stack| stack.ports.len() == 1)
        }) {
            let words = format!(
                "{name} has another XDP program; unload the gateway that owns it, or run `ip link set {name} xdp off`"
            );
            found.add("xdp", Level::Blocks, words);
        }
    }
    if let Err(why) = dataplane::rehearse_xdp(config, interfaces) {
        // That this user lacks a permission says nothing about the daemon.
        let level = match live.is_some() && !is_in_user_space {
            true => Level::Note,
            false => Level::blocks_if(!dataplane::xdp_may_give_way(config.datapath, interfaces)),
        };
        let lead = if level == Level::Warning { "the slow path does all the work: " } else { "" };
        return found.add("xdp", level, format!("{lead}{why}"));
    }
    for (words, decides_mode) in dataplane::foreseen_xdp_problems(interfaces, config.datapath) {
        found.add(
            "xdp",
            Level::blocks_if(decides_mode && config.datapath == Datapath::Native),
            words,
        );
    }
    if is_in_user_space {
        let words = "the slow path does all the work, though XDP could now; restart the gateway, whose log says why if it cannot";
        found.add("xdp", Level::Warning, words);
    }
}

fn queues(patient: &Patient, found: &mut Findings) {
    let cpus =
        aya::util::online_cpus().ok().and_then(|all| Some(all.iter().max()? + 1)).unwrap_or(1);
    for (_, device @ Interface { name, .. }) in members(patient) {
        let lack = features::transmit_queues(name)
            .and_then(|queues| Driver::of(device).lacks_queues(name, queues, cpus));
        lack.into_iter().for_each(|words| found.add("xdp", Level::Warning, words));
    }
}

/// In an XDP frame, only the policies `encap` look past a VLAN tag.
fn bonds(Patient { interfaces, .. }: &Patient, found: &mut Findings) {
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
            let words = format!(
                "{name} sends all of XDP's frames for a next hop by one member; \
                 run `ip link set {name} type bond xmit_hash_policy encap3+4`"
            );
            found.add("bonds", Level::Warning, words);
        }
    }
}

fn offloads(patient @ Patient { config, interfaces, .. }: &Patient, found: &mut Findings) {
    for (link, port @ Interface { name, .. }) in members(patient) {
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
                if config.apns.iter().any(|apn| apn.egress == Egress::Direct) {
                    found.add("offloads", Level::blocks_if(link.sides.has(Sides::GI)), words);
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
