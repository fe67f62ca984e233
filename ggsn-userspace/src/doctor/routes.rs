//! Asks the kernel where it would take GTP and the subscribers' packets, and whether it takes them in.

use std::{
    collections::BTreeSet,
    fmt::Display,
    fs, io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use ggsn_common::{ids::Family, link::Sides};
use ggsn_config::{ApnConfig, Egress};
use ggsn_dataplane::{Host, Interface, NextHop, Route, RouteFilter};
use ipnet::IpNet;

use super::{Environment, Findings, Level, hops::Hop, live::Live};

/// How many peers, and how many destinations of each APN, are checked.
const MAX_TARGETS: usize = 64;

/// Stands for the internet. These are for benchmarks (RFC 2544, RFC 5180), and nothing is sent to them.
fn anywhere(family: Family) -> IpAddr {
    match family {
        Family::V4 => Ipv4Addr::new(198, 19, 255, 254).into(),
        Family::V6 => Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, 1).into(),
    }
}

/// An address in `prefix` that is unlikely to be a router's or this host's.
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

/// The effective rp_filter: the greater of the device's setting and that of `all`.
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
pub async fn check<'a>(env: &Environment<'a>, findings: &mut Findings) -> Vec<Hop<'a>> {
    let mut hops = toward_peers(env, findings).await;
    for apn in &env.config.apns {
        for family in [Family::V4, Family::V6].into_iter().filter(|_| apn.domain.is_none()) {
            hops.extend(toward_gi(env, apn, family, findings).await);
        }
        let device = env.interfaces.device_of(env.config, apn);
        if apn.egress == Egress::Kernel {
            ignored_routes(apn, device, findings);
        }
        let has_any_source = !apn.check_source || apn.foreign_agent.is_some();
        if let Some(device) = device.filter(|device| has_any_source && rp_filter(device) == 1) {
            let message = format!(
                "APN \"{}\" allows sources outside its prefixes, but rp_filter drops them on the slow path; {}",
                apn.name,
                loosen(device)
            );
            findings.add("rp_filter", Level::Warning, message);
        }
    }
    findings.ok_unless_found(
        "routes",
        "the peers are reached by Gn, and the subscribers' destinations by Gi",
    );
    let mode = |side| {
        let modes = env.interfaces.of(side).map(rp_filter);
        modes
            .max_by_key(|&mode| (mode == 1, mode))
            .map_or("off", |mode| ["off", "strict", "loose"][usize::from(mode.min(2))])
    };
    findings.ok_unless_found(
        "rp_filter",
        format!(
            "{} on Gn and {} on Gi, and drops none of the gateway's traffic",
            mode(Sides::GN),
            mode(Sides::GI)
        ),
    );
    hops
}

/// The remedy for a `target` that is not routed by `side`.
pub fn route_by(env: &Environment, side: Sides, target: impl Display) -> String {
    match env.interfaces.first(side) {
        Some(Interface { name, .. }) => {
            format!("run `ip route replace {target} via ROUTER dev {name}`")
        }
        None => {
            let key = if side == Sides::GN { "gn.interface" } else { "gi.interface" };
            format!("name the interface toward it in {key}, and route it by that")
        }
    }
}

/// What keeps a route with several next hops from using all of them, and only those that work.
fn multipath(env: &Environment, route: &Route, is_to_peer: bool, findings: &mut Findings) {
    if route.next_hops.len() < 2 {
        return;
    }
    let version = if route.prefix.addr().is_ipv4() { "ipv4" } else { "ipv6" };
    let is_off = |setting: &str| {
        fs::read_to_string(format!("/proc/sys/net/{version}/{setting}"))
            .is_ok_and(|value| value.trim() == "0")
    };
    let prefix = route.prefix;
    if is_to_peer && !env.config.gn.vary_source_port {
        let message = format!(
            "each peer in {prefix} gets its G-PDUs by one of the next hops only; remove gn.vary-source-port"
        );
        findings.add("ecmp", Level::Note, message);
    } else if is_to_peer && is_off("fib_multipath_hash_policy") {
        let message = format!(
            "the kernel chooses the next hop for {prefix} by the addresses alone, so each peer gets its G-PDUs by one; \
             run `sysctl -w net.{version}.fib_multipath_hash_policy=1`"
        );
        findings.add("ecmp", Level::Warning, message);
    }
    let (setting, mut links) = ("ignore_routes_with_linkdown", BTreeSet::new());
    links.extend(
        route.next_hops.iter().filter_map(|hop| Some(&env.interfaces.get(hop.interface)?.name)),
    );
    let lacking = links.iter().filter(|name| is_off(&format!("conf/{name}/{setting}")));
    let remedy: Vec<_> = lacking
        .map(|name| format!("net.{version}.conf.{}.{setting}=1", name.replace('.', "/")))
        .collect();
    if links.len() > 1 && !remedy.is_empty() && is_off(&format!("conf/all/{setting}")) {
        let message = format!(
            "the kernel would go on sending for {prefix} by a link that has lost its carrier; run `sysctl -w {}`",
            remedy.join(" ")
        );
        findings.add("ecmp", Level::Warning, message);
    }
}

/// A TUN device has no carrier without the daemon, and the kernel has to route to it all the same.
fn ignored_routes(apn: &ApnConfig, device: Option<&Interface>, findings: &mut Findings) {
    let scopes = ["all", device.map_or("default", |device| &device.name)];
    for (version, scope) in
        ["ipv4", "ipv6"].into_iter().flat_map(|version| scopes.map(|scope| (version, scope)))
    {
        let setting = format!("net/{version}/conf/{scope}/ignore_routes_with_linkdown");
        if fs::read_to_string(format!("/proc/sys/{setting}")).is_ok_and(|value| value.trim() != "0")
        {
            let message = format!(
                "by {setting}, APN \"{}\" gets no downlink while the daemon is stopped; \
                 run `sysctl -w {setting}=0`, and set it for the uplinks alone",
                apn.name
            );
            findings.add("routes", Level::Warning, message);
        }
    }
}

/// With all its next hops, if the kernel tells them.
async fn look_up(host: &Host, to: IpAddr, from: Option<(IpAddr, u32)>) -> io::Result<Route> {
    match host.matching_route(to, from).await {
        Ok(route) if !route.next_hops.is_empty() => Ok(route),
        _ => host.route_to(to, from).await,
    }
}

fn name_of<'a>(env: &Environment<'a>, hop: &NextHop) -> &'a str {
    env.interfaces.get(hop.interface).map_or("no interface", |device| &device.name)
}

async fn toward_peers<'a>(env: &Environment<'a>, findings: &mut Findings) -> Vec<Hop<'a>> {
    let Environment { config, host, interfaces, live } = env;
    let busy = if let Some(Live::Running(gateway)) = live {
        gateway.busy_peers().map(IpNet::from).collect()
    } else {
        Vec::new()
    };
    let listed = config
        .gn
        .all_peers()
        .filter(|prefix| prefix.prefix_len() > 0 && !busy.iter().any(|peer| prefix.contains(peer)));
    let peers: BTreeSet<_> = busy.iter().copied().chain(listed).take(MAX_TARGETS).collect();
    let mut by_gn = Vec::new();
    for gn in interfaces.of(Sides::GN) {
        by_gn.extend(host.routes_by(gn.index).await.unwrap_or_default());
    }
    let (mut hops, mut cut_off, mut known) = (Vec::new(), Vec::new(), 0);
    for &prefix in &peers {
        // A prefix may be routed only where it has nodes.
        let part = by_gn
            .iter()
            .map(|route| &route.prefix)
            .find(|&part| prefix.contains(part))
            .unwrap_or(&prefix);
        let (address, is_host) = (a_host_in(*part), prefix.prefix_len() == prefix.max_prefix_len());
        let peer = if is_host { address.to_string() } else { prefix.to_string() };
        let remedy = route_by(env, Sides::GN, prefix);
        let Ok(route) = look_up(host, address, None).await else {
            cut_off.push((
                busy.contains(&prefix),
                "routes",
                format!("there is no route to the peer {peer}; {remedy}"),
            ));
            continue;
        };
        if route.is_local {
            continue;
        }
        multipath(env, &route, true, findings);
        if let Some(hop) = route.next_hops.iter().find(|hop| !interfaces.is_gn(hop.interface)) {
            let (other, local) = (name_of(env, hop), config.gn.local(Family::of(address)).control);
            if let Some(gn) =
                interfaces.first(Sides::GN).filter(|gn| rp_filter(gn) == 1 && local.is_ipv4())
                && host.route_to(local, Some((address, gn.index))).await.is_err()
            {
                let message = format!(
                    "it is strict on {}, and drops the signalling of {peer}, which is routed by {other}; {remedy}, or {}",
                    gn.name,
                    loosen(gn)
                );
                cut_off.push((busy.contains(&prefix), "rp_filter", message));
                continue;
            }
            let remedy = format!("add {other} to gn.interface, or {remedy}");
            if !busy.contains(&prefix) {
                let message = format!(
                    "the peer {peer} is routed by {other}, where its GTP is not taken; {remedy}"
                );
                // A route of its own says where it is. The default route says only that it has none.
                cut_off.push((route.prefix.prefix_len() > 0, "routes", message));
                continue;
            }
            let message = format!(
                "the peer {peer} is routed by {other}, so its downlink takes the slow path; {remedy}"
            );
            findings.add("routes", Level::Warning, message);
        }
        let next = |hop: &NextHop| {
            let address = hop.router.or(Some(address).filter(|_| is_host))?;
            Some(Hop { interface: hop.interface, address, apn: None, is_required: false })
        };
        known += usize::from(route.next_hops.iter().all(|hop| next(hop).is_some()));
        hops.extend(route.next_hops.iter().filter_map(next));
    }
    let (are_all_known, are_all_cut_off) =
        (known + cut_off.len() == peers.len(), cut_off.len() == peers.len());
    for (is_sure, check, message) in cut_off {
        findings.add(check, Level::blocks_if(are_all_cut_off || is_sure), message);
    }
    hops.into_iter().map(|hop| Hop { is_required: are_all_known, ..hop }).collect()
}

async fn toward_gi<'a>(
    env: &Environment<'_>,
    apn: &'a ApnConfig,
    family: Family,
    findings: &mut Findings,
) -> Vec<Hop<'a>> {
    let (Environment { config, host, interfaces, .. }, mut hops) = (env, Vec::new());
    let is_own = |address: IpAddr| Family::of(address) == family;
    let Some(mobile) = apn.prefixes().map(a_host_in).find(|&address| is_own(address)) else {
        return hops;
    };
    let (device, routers) = (interfaces.device_of(config, apn), routers_on_gi(env, family).await);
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
        let remedy = route_by(env, Sides::GI, target);
        // As XDP asks, if the device is there: so that rules for the pools count.
        let route = match look_up(host, address, device.map(|device| (mobile, device.index))).await
        {
            Ok(route) => route,
            Err(_) => {
                if !lacks_default {
                    lacks_default = is_internet;
                    let message = format!(
                        "APN \"{name}\" has no route to {what}; {remedy}, unless it is to reach only what Gi has routes for"
                    );
                    findings.add("routes", Level::Warning, message);
                }
                continue;
            }
        };
        // A name server answers on its port wherever it is.
        let is_server = apn.dns.contains(&address);
        if route.is_local {
            if !is_server && !apn.gateway_address.contains(&address) {
                let message = format!(
                    "{what} of APN \"{name}\" is this host, which subscribers may not reach; take it out of allow-destinations"
                );
                findings.add("routes", Level::Warning, message);
            }
            continue;
        }
        if !is_server && config.gn.backbone().any(|peers| peers.contains(&address)) {
            let message = format!(
                "{what} lies among the peers, where APN \"{name}\" may not send; list only the SGSNs and RNCs in gn.peers"
            );
            findings.add("routes", Level::blocks_if(is_internet), message);
            continue;
        }
        multipath(env, &route, false, findings);
        for hop in &route.next_hops {
            let Some(link) = interfaces.get(hop.interface) else { continue };
            if interfaces.is_gi(link.index) {
                if device.is_some()
                    && rp_filter(link) != 0
                    && family == Family::V4
                    && host.route_to(mobile, Some((address, link.index))).await.is_err()
                {
                    let message = format!(
                        "it drops what comes from {what} on {}, unless XDP forwards that; {}",
                        link.name,
                        loosen(link)
                    );
                    findings.add(
                        "rp_filter",
                        Level::blocks_if(apn.egress == Egress::Kernel),
                        message,
                    );
                }
                let next = hop.router.or(Some(address).filter(|_| is_server));
                hops.extend(next.map(|address| Hop {
                    interface: link.index,
                    address,
                    apn: Some(apn),
                    is_required: is_internet,
                }));
            } else if !is_server && (interfaces.is_gn(link.index) || config.gi.exclusive) {
                let by = if interfaces.is_gn(link.index) { "Gn" } else { &link.name };
                let message = format!(
                    "{what} is routed by {by}, where APN \"{name}\" may not send; {remedy}, or list in allow-destinations all that it is to reach"
                );
                // An APN may be meant for the networks on Gi alone, and then has routers there.
                findings.add(
                    "routes",
                    Level::blocks_if(is_internet && routers.is_empty()),
                    message,
                );
            } else if !is_server && apn.egress == Egress::Direct {
                let message = format!(
                    "{what} is routed by {0}, so APN \"{name}\" reaches it on the slow path; {remedy}, or add {0} to gi.interface",
                    link.name
                );
                findings.add("routes", Level::Warning, message);
            }
        }
    }
    // Without a way to the internet, the APN is for whatever lies behind the routers on Gi.
    if apn.allow_destinations.is_empty() && hops.iter().all(|hop| !hop.is_required) {
        hops.extend(routers.into_iter().map(|(interface, address)| Hop {
            interface,
            address,
            apn: Some(apn),
            is_required: false,
        }));
    }
    hops
}

/// Each with its interface.
async fn routers_on_gi(env: &Environment<'_>, family: Family) -> BTreeSet<(u32, IpAddr)> {
    const MAX_ROUTES: usize = 10_000;
    let mut routers = BTreeSet::new();
    for gi in env.interfaces.of(Sides::GI) {
        let filter =
            RouteFilter { interface: Some(gi.index), limit: Some(MAX_ROUTES), ..RouteFilter::MAIN };
        let hops = env
            .host
            .routes_in(filter)
            .await
            .into_iter()
            .flatten()
            .flat_map(|route| route.next_hops);
        let routers_here = hops
            .filter(|hop| hop.interface == gi.index)
            .filter_map(|hop| Some((gi.index, hop.router?)));
        routers.extend(routers_here.filter(|&(_, router)| Family::of(router) == family));
    }
    routers.into_iter().take(MAX_TARGETS).collect()
}
