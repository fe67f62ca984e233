//! The ways to the APNs' own networks: routing domains and home agents.

use std::net::IpAddr;

use ggsn_common::{ids::Family, link::Sides};
use ggsn_config::{ApnConfig, DomainConfig};
use ggsn_dataplane::{Interface, Route, RouteFilter};

use super::{Environment, Findings, Level, hops::Hop, routes::route_by};

/// Returns the next hops.
pub async fn check<'a>(env: &Environment<'a>, findings: &mut Findings) -> Vec<Hop<'a>> {
    let (Environment { config, host, interfaces, .. }, mut hops) = (env, Vec::new());
    let addresses = host.addresses().await.unwrap_or_default();

    for apn in &config.apns {
        if let Some(domain) = &apn.domain {
            let routes = host
                .routes_in(RouteFilter { table: Some(domain.table), ..RouteFilter::default() })
                .await
                .unwrap_or_default();
            if let Some(link) = interfaces.of_domain(apn) {
                hops.extend(by_interface((apn, domain), link, (&addresses, &routes), findings));
            }
            if let Some([_, remote]) = domain.ends() {
                hops.extend(by_tunnel(env, apn, remote.into(), findings).await);
            }
        }
        let care_of = apn.foreign_agent.as_ref().map(|agent| agent.care_of_address);
        if let Some(care_of) =
            care_of.filter(|&care_of| addresses.iter().all(|&(_, address)| address != care_of))
        {
            let message = format!(
                "the host lacks {care_of}, the care-of address of APN \"{}\"; run `ip address add {care_of} dev {}`",
                apn.name,
                config.gi.interface.first()
            );
            findings.add("mobile ip", Level::Blocks, message);
        }
    }
    // One that is missing is a finding of `links`.
    let is_there = |apn: &ApnConfig| {
        apn.domain
            .as_ref()
            .map(|domain| domain.interface.is_none() || interfaces.of_domain(apn).is_some())
    };
    if config.apns.iter().filter_map(is_there).min() == Some(true) {
        findings.ok_unless_found(
            "domains",
            "each has its interface, or a route to the far end of its tunnel",
        );
    }
    if config.apns.iter().any(|apn| apn.foreign_agent.is_some()) {
        findings.ok_unless_found("mobile ip", "the host has every care-of address");
    }
    hops
}

fn by_interface<'a>(
    (apn, domain): (&'a ApnConfig, &DomainConfig),
    link: &Interface,
    (addresses, routes): (&[(u32, IpAddr)], &[Route]),
    findings: &mut Findings,
) -> Vec<Hop<'a>> {
    let (name, device) = (&apn.name, &link.name);
    if !link.has_carrier {
        let message = format!(
            "{device}, the interface of APN \"{name}\", has no carrier; bring it and its far end up"
        );
        findings.add("domains", Level::Blocks, message);
        return Vec::new();
    }
    if apn.routes(Family::V4)
        && !addresses.iter().any(|&(index, address)| index == link.index && address.is_ipv4())
    {
        let message = format!(
            "{device}, the interface of APN \"{name}\", has no IPv4 address; run `ip address add ADDRESS/LENGTH dev {device} noprefixroute`"
        );
        findings.add("domains", Level::Warning, message);
    }
    let listed = routes
        .iter()
        .filter(|route| route.interface == link.index)
        .filter_map(|route| route.router);
    let routers: Vec<_> = domain.routers.iter().copied().chain(listed).collect();
    if routers.is_empty() {
        let message = format!(
            "APN \"{name}\" reaches only the subnets of {device}; for more, list its routers in domain.routers, or add routes to table {}",
            domain.table.0
        );
        findings.add("domains", Level::Note, message);
    }
    let hop = |address| Hop {
        interface: link.index,
        address,
        apn: Some(apn),
        is_required: domain.routers.contains(&address),
    };
    routers.into_iter().map(hop).collect()
}

async fn by_tunnel<'a>(
    env @ Environment { host, interfaces, .. }: &Environment<'_>,
    apn: &'a ApnConfig,
    remote: IpAddr,
    findings: &mut Findings,
) -> Option<Hop<'a>> {
    let route = host.route_to(remote, None).await.ok();
    let Some(route) = route.filter(|route| interfaces.is_gi(route.interface)) else {
        let message = format!(
            "{remote}, the far end of the tunnel of APN \"{}\", is not routed by Gi; {}",
            apn.name,
            route_by(env, Sides::GI, remote)
        );
        findings.add("domains", Level::Blocks, message);
        return None;
    };
    Some(Hop {
        interface: route.interface,
        address: route.router.unwrap_or(remote),
        apn: Some(apn),
        is_required: true,
    })
}
