//! The ways to the APNs' own networks: routing domains and home agents.

use std::net::IpAddr;

use ggsn_common::{ids::Family, link::Sides};
use ggsn_config::{ApnConfig, DomainConfig};

use super::{Findings, Level, Patient, hops::Hop, routes::route_by};
use crate::dataplane::{Interface, Route, RouteFilter};

/// Returns the next hops.
pub async fn examine<'a>(patient: &Patient<'a>, found: &mut Findings) -> Vec<Hop<'a>> {
    let (Patient { config, host, interfaces, .. }, mut hops) = (patient, Vec::new());
    let addresses = host.addresses().await.unwrap_or_default();

    for apn in &config.apns {
        if let Some(domain) = &apn.domain {
            let routes = host
                .routes_in(RouteFilter { table: Some(domain.table), ..RouteFilter::default() })
                .await
                .unwrap_or_default();
            if let Some(link) = interfaces.of_domain(apn) {
                hops.extend(by_interface((apn, domain), link, (&addresses, &routes), found));
            }
            if let Some([_, remote]) = domain.ends() {
                hops.extend(by_tunnel(patient, apn, remote.into(), found).await);
            }
        }
        let care_of = apn.foreign_agent.as_ref().map(|own| own.care_of_address);
        if let Some(own) =
            care_of.filter(|&own| addresses.iter().all(|&(_, address)| address != own))
        {
            let words = format!(
                "the host lacks {own}, the care-of address of APN \"{}\"; run `ip address add {own} dev {}`",
                apn.name,
                config.gi.interface.first()
            );
            found.add("mobile ip", Level::Blocks, words);
        }
    }
    // One that is missing is a finding of `links`.
    let is_there = |apn: &ApnConfig| {
        apn.domain
            .as_ref()
            .map(|own| own.interface.is_none() || interfaces.of_domain(apn).is_some())
    };
    if config.apns.iter().filter_map(is_there).min() == Some(true) {
        found.else_ok("domains", "each has its interface, or a route to the far end of its tunnel");
    }
    if config.apns.iter().any(|apn| apn.foreign_agent.is_some()) {
        found.else_ok("mobile ip", "the host has every care-of address");
    }
    hops
}

fn by_interface<'a>(
    (apn, domain): (&'a ApnConfig, &DomainConfig),
    link: &Interface,
    (addresses, routes): (&[(u32, IpAddr)], &[Route]),
    found: &mut Findings,
) -> Vec<Hop<'a>> {
    let (name, device) = (&apn.name, &link.name);
    if !link.has_carrier {
        let words = format!(
            "{device}, the interface of APN \"{name}\", has no carrier; bring it and its far end up"
        );
        found.add("domains", Level::Blocks, words);
        return Vec::new();
    }
    if apn.routes(Family::V4)
        && !addresses.iter().any(|&(index, own)| index == link.index && own.is_ipv4())
    {
        let words = format!(
            "{device}, the interface of APN \"{name}\", has no IPv4 address; run `ip address add ADDRESS/LENGTH dev {device} noprefixroute`"
        );
        found.add("domains", Level::Warning, words);
    }
    let listed = routes
        .iter()
        .filter(|route| route.interface == link.index)
        .filter_map(|route| route.router);
    let routers: Vec<_> = domain.routers.iter().copied().chain(listed).collect();
    if routers.is_empty() {
        let words = format!(
            "APN \"{name}\" reaches only the subnets of {device}; for more, list its routers in domain.routers, or add routes to table {}",
            domain.table.0
        );
        found.add("domains", Level::Note, words);
    }
    let hop = |address| Hop {
        interface: link.index,
        address,
        apn: Some(apn),
        is_vital: domain.routers.contains(&address),
    };
    routers.into_iter().map(hop).collect()
}

async fn by_tunnel<'a>(
    patient @ Patient { host, interfaces, .. }: &Patient<'_>,
    apn: &'a ApnConfig,
    remote: IpAddr,
    found: &mut Findings,
) -> Option<Hop<'a>> {
    let route = host.route_to(remote, None).await.ok();
    let Some(route) = route.filter(|route| interfaces.is_gi(route.interface)) else {
        let words = format!(
            "{remote}, the far end of the tunnel of APN \"{}\", is not routed by Gi; {}",
            apn.name,
            route_by(patient, Sides::GI, remote)
        );
        found.add("domains", Level::Blocks, words);
        return None;
    };
    Some(Hop {
        interface: route.interface,
        address: route.router.unwrap_or(remote),
        apn: Some(apn),
        is_vital: true,
    })
}
