//! Asks the kernel where it would take GTP and the subscribers' packets, and whether it takes them in.

use std::{
    collections::BTreeSet,
    fs,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use ggsn_common::ids::Family;
use ipnet::IpNet;

use super::{Findings, Level, Patient, hops::Hop, live::Live};
use crate::{
    config::{ApnConfig, Egress},
    dataplane::{Interface, Route},
};

/// So many peers, and destinations of each APN, are looked at.
const MAX_TARGETS: usize = 64;

/// Stands for the internet. These are for benchmarks (RFC 2544, RFC 5180), and nothing is sent to them.
fn anywhere(family: Family) -> IpAddr {
    match family {
        Family::V4 => Ipv4Addr::new(198, 19, 255, 254).into(),
        Family::V6 => Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, 1).into(),
    }
}

/// One that is seldom a router's or this host's.
fn a_host_in(prefix: IpNet) -> IpAddr {
    match prefix {
        IpNet::V4(prefix) => {
            Ipv4Addr::from_bits(prefix.network().to_bits() | prefix.hostmask().to_bits() & 0x55)
                .into()
        }
        IpNet::V6(prefix) => {
            Ipv6Addr::from_bits(prefix.network().to_bits() | prefix.hostmask().to_bits() & 0x55)
                .into()
        }
    }
}

/// The greater of the device's and that of all.
fn rp_filter(device: &Interface) -> u8 {
    let read = |name: &str| {
        fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{name}/rp_filter"))
            .ok()?
            .trim()
            .parse()
            .ok()
    };
    read(&device.name).max(read("all")).unwrap_or(0)
}

fn loosen(Interface { name, .. }: &Interface) -> String {
    format!("run `sysctl -w net.ipv4.conf.{}.rp_filter=2`", name.replace('.', "/"))
}

/// Returns the next hops.
pub async fn examine<'a>(patient: &Patient<'a>, found: &mut Findings) -> Vec<Hop<'a>> {
    let mut hops = toward_peers(patient, found).await;
    for apn in &patient.config.apns {
        for family in [Family::V4, Family::V6].into_iter().filter(|_| apn.domain.is_none()) {
            hops.extend(toward_gi(patient, apn, family, found).await);
        }
        let device = patient.interfaces.device_of(patient.config, apn);
        let has_any_source = !apn.check_source || apn.foreign_agent.is_some();
        if let Some(device) = device.filter(|device| has_any_source && rp_filter(device) == 1) {
            let words = format!(
                "APN \"{}\" allows sources outside its prefixes, but rp_filter drops them on the slow path; {}",
                apn.name,
                loosen(device)
            );
            found.add("rp_filter", Level::Warning, words);
        }
    }
    let Patient { interfaces, .. } = patient;
    found.else_ok("routes", "the peers are reached by Gn, and the subscribers' destinations by Gi");
    let mode = |device| {
        ["off", "strict", "loose"].get(usize::from(rp_filter(device))).copied().unwrap_or("loose")
    };
    found.else_ok(
        "rp_filter",
        format!(
            "{} on Gn and {} on Gi, and in no packet's way",
            mode(&interfaces.gn),
            mode(&interfaces.gi)
        ),
    );
    hops
}

fn name_of(patient: &Patient, route: &Route) -> String {
    patient
        .interfaces
        .get(route.interface)
        .map_or("no interface".into(), |device| device.name.clone())
}

async fn toward_peers<'a>(patient: &Patient<'a>, found: &mut Findings) -> Vec<Hop<'a>> {
    let Patient { config, host, interfaces, live } = patient;
    let busy = if let Some(Live::Answers(answers)) = live {
        answers.busy_peers().map(IpNet::from).collect()
    } else {
        Vec::new()
    };
    let listed = config
        .gn
        .all_peers()
        .filter(|prefix| prefix.prefix_len() > 0 && !busy.iter().any(|peer| prefix.contains(peer)));
    let peers: BTreeSet<_> = busy.iter().copied().chain(listed).take(MAX_TARGETS).collect();
    let (gn, by_gn) =
        (&interfaces.gn, host.routes_by(interfaces.gn.index).await.unwrap_or_default());
    let (mut hops, mut cut_off) = (Vec::new(), Vec::new());
    for &prefix in &peers {
        // A prefix may be routed only where it has nodes.
        let part = by_gn
            .iter()
            .map(|route| &route.prefix)
            .find(|&part| prefix.contains(part))
            .unwrap_or(&prefix);
        let (address, is_host) = (a_host_in(*part), prefix.prefix_len() == prefix.max_prefix_len());
        let peer = if is_host { address.to_string() } else { prefix.to_string() };
        let cure = format!("run `ip route add {prefix} via ROUTER dev {}`", gn.name);
        let Ok(route) = host.route_to(address, None).await else {
            cut_off.push((
                prefix,
                "routes",
                format!("there is no route to the peer {peer}; {cure}"),
            ));
            continue;
        };
        if route.interface != gn.index && !route.is_local {
            let other = name_of(patient, &route);
            if rp_filter(gn) == 1
                && host.route_to(config.gn.address(), Some((address, gn.index))).await.is_err()
            {
                let words = format!(
                    "it is strict on {}, and drops the signalling of {peer}, which is routed by {other}; {cure}, or {}",
                    gn.name,
                    loosen(gn)
                );
                cut_off.push((prefix, "rp_filter", words));
                continue;
            }
            found.add("routes", Level::Warning, format!("the peer {peer} is routed by {other}, so its downlink takes the slow path; {cure}"));
        }
        let next = route.router.or(Some(address).filter(|_| is_host && !route.is_local));
        hops.extend(next.map(|address| Hop {
            interface: route.interface,
            address,
            apn: None,
            is_vital: false,
        }));
    }
    let (are_all_known, are_all_cut_off) =
        (hops.len() + cut_off.len() == peers.len(), cut_off.len() == peers.len());
    for (prefix, check, words) in cut_off {
        found.add(check, Level::blocks_if(are_all_cut_off || busy.contains(&prefix)), words);
    }
    hops.into_iter().map(|hop| Hop { is_vital: are_all_known, ..hop }).collect()
}

async fn toward_gi<'a>(
    patient: &Patient<'_>,
    apn: &'a ApnConfig,
    family: Family,
    found: &mut Findings,
) -> Vec<Hop<'a>> {
    let (Patient { config, host, interfaces, .. }, mut hops) = (patient, Vec::new());
    let is_own = |address: IpAddr| Family::of(address) == family;
    let Some(mobile) = apn.prefixes().map(a_host_in).find(|&address| is_own(address)) else {
        return hops;
    };
    let (gn, gi, device) = (&interfaces.gn, &interfaces.gi, interfaces.device_of(config, apn));
    let version = if family == Family::V4 { "IPv4" } else { "IPv6" };
    let allowed =
        apn.allow_destinations.iter().map(|&prefix| (a_host_in(prefix), prefix.to_string()));
    let everything = apn
        .allow_destinations
        .is_empty()
        .then(|| (anywhere(family), format!("the {version} internet")));
    let servers = apn
        .dns
        .iter()
        .filter(|server| !apn.gateway_address.contains(server))
        .map(|&server| (server, format!("the name server {server}")));
    let mut lacks_default = false;
    for (address, what) in everything
        .into_iter()
        .chain(allowed)
        .chain(servers)
        .filter(|&(to, _)| is_own(to))
        .take(MAX_TARGETS)
    {
        let (name, is_internet) = (&apn.name, address == anywhere(family));
        let target = if is_internet { "default".into() } else { address.to_string() };
        let cure = format!("run `ip route add {target} via ROUTER dev {}`", gi.name);
        // As XDP asks, if the device is there: so that rules for the pools count.
        let route = match host.route_to(address, device.map(|device| (mobile, device.index))).await
        {
            Ok(route) => route,
            Err(_) => {
                if !lacks_default {
                    lacks_default = is_internet;
                    let words = format!(
                        "APN \"{name}\" has no route to {what}; {cure}, unless it is to reach only what Gi has routes for"
                    );
                    found.add("routes", Level::Warning, words);
                }
                continue;
            }
        };
        if route.is_local {
            let words = format!(
                "{what} of APN \"{name}\" is this host, which subscribers may not reach; list it in gateway-address"
            );
            found.add("routes", Level::Warning, words);
        } else if route.interface == gn.index && gn.index != gi.index {
            // An APN may be meant for the networks on Gi alone, and then has routers there.
            let has_routers = host
                .routes_by(gi.index)
                .await
                .is_ok_and(|all| all.iter().any(|route| route.router.is_some_and(is_own)));
            let words = format!(
                "{what} is routed by Gn, where APN \"{name}\" may not send; {cure}, or list in allow-destinations all that it is to reach"
            );
            found.add("routes", Level::blocks_if(is_internet && !has_routers), words);
        } else if route.interface != gi.index && apn.egress == Egress::Direct {
            let words = format!(
                "{what} is routed by {}, so APN \"{name}\" reaches it on the slow path; {cure}, or make that interface Gi",
                name_of(patient, &route)
            );
            found.add("routes", Level::Warning, words);
        } else if route.interface == gi.index {
            if device.is_some()
                && rp_filter(gi) != 0
                && family == Family::V4
                && host.route_to(mobile, Some((address, gi.index))).await.is_err()
            {
                let words = format!(
                    "it drops what comes from {what} on {}, unless XDP forwards that; {}",
                    gi.name,
                    loosen(gi)
                );
                found.add("rp_filter", Level::blocks_if(apn.egress == Egress::Kernel), words);
            }
            let next = route.router.or(Some(address).filter(|address| apn.dns.contains(address)));
            hops.extend(next.map(|address| Hop {
                interface: gi.index,
                address,
                apn: Some(apn),
                is_vital: is_internet,
            }));
        }
    }
    // Without a way to the internet, the APN is for whatever lies behind the routers on Gi.
    if apn.allow_destinations.is_empty() && hops.iter().all(|hop| !hop.is_vital) {
        let routers = host.routes_by(gi.index).await.unwrap_or_default();
        let routers = routers
            .into_iter()
            .filter_map(|route| route.router)
            .filter(|&router| is_own(router))
            .take(MAX_TARGETS);
        hops.extend(routers.map(|address| Hop {
            interface: gi.index,
            address,
            apn: Some(apn),
            is_vital: false,
        }));
    }
    hops
}
