//! What the subscribers can reach that they should not, and what they have to reach and cannot.

use std::{collections::BTreeMap, net::IpAddr};

use ggsn_common::ids::{Domain, Family};
use ggsn_config::{ApnConfig, is_routable, overlap};
use ggsn_dataplane::RouteFilter;
use ipnet::IpNet;

use super::{Environment, Findings, Level};

/// How many routes of each IP version are checked, and how many networks of each interface are
/// named.
const MAX_ROUTES: usize = 10_000;
const MAX_NAMED: usize = 4;

/// Whether the APN's lists let a packet for `address` pass. The longest prefix decides.
pub fn allows(apn: &ApnConfig, address: IpAddr) -> bool {
    let longest = |list: &[IpNet]| {
        list.iter().filter(|prefix| prefix.contains(&address)).map(IpNet::prefix_len).max()
    };
    let (allowed, denied) = (longest(&apn.allow_destinations), longest(&apn.deny_destinations));
    match apn.allow_destinations.is_empty() {
        true => denied.is_none(),
        false => allowed > denied || apn.gateway_address.contains(&address),
    }
}

pub async fn check(env: &Environment<'_>, findings: &mut Findings) {
    env.config.apns.iter().for_each(|apn| name_servers(apn, findings));
    if !env.config.gi.exclusive {
        other_networks(env, findings).await;
    }
    findings.ok_unless_found(
        "zones",
        "subscribers reach their name servers, and no network but by Gi or their domain",
    );
}

fn name_servers(apn: &ApnConfig, findings: &mut Findings) {
    for &server in apn.dns.iter().filter(|&&server| !allows(apn, server)) {
        let mut alike = apn.dns.iter().filter(|&&other| Family::of(other) == Family::of(server));
        let is_listed = apn.deny_destinations.contains(&server.into());
        let message = format!(
            "the lists of APN \"{}\" keep its subscribers from its name server {server}; {}",
            apn.name,
            match (is_listed, apn.allow_destinations.is_empty()) {
                (false, false) => format!("add \"{}\" to allow-destinations", IpNet::from(server)),
                _ => "take it out of deny-destinations".into(),
            }
        );
        findings.add("zones", Level::blocks_if(alike.all(|&other| !allows(apn, other))), message);
    }
}

async fn other_networks(
    &Environment { config, host, interfaces, .. }: &Environment<'_>,
    findings: &mut Findings,
) {
    let is_open = |network: IpNet| {
        let is_barred = config.gn.backbone().any(|peers| peers.contains(&network));
        !is_barred
            && config.apns_in(Domain::SHARED).any(|(_, apn)| {
                let is_allowed =
                    apn.allow_destinations.iter().any(|&prefix| overlap(prefix, network));
                let is_denied =
                    apn.deny_destinations.iter().any(|prefix| prefix.contains(&network));
                apn.routes(Family::of(network.addr()))
                    && (is_allowed || (apn.allow_destinations.is_empty() && !is_denied))
            })
    };
    let routes = host.routes_in(RouteFilter { limit: Some(MAX_ROUTES), ..RouteFilter::MAIN }).await;
    let mut networks = BTreeMap::<&str, Vec<String>>::new();
    for route in
        routes.iter().flatten().filter(|route| !route.is_added_by_gateway && is_open(route.prefix))
    {
        let devices = route.next_hops.iter().filter_map(|hop| interfaces.get(hop.interface));
        for device in devices
            .filter(|device| interfaces.link(device.index).is_none() && !device.is_virtual_only())
        {
            if route.prefix.prefix_len() == 0 || is_routable(route.prefix) {
                networks.entry(&device.name).or_default().push(route.prefix.to_string());
            }
        }
    }
    for (name, all) in networks {
        let more = if all.len() > MAX_NAMED { " and more" } else { "" };
        let message = format!(
            "subscribers reach {}{more} by {name}, which is not Gi; set exclusive = true under [gi], or add {name} to gi.interface",
            all[..all.len().min(MAX_NAMED)].join(", ")
        );
        findings.add("zones", Level::Warning, message);
    }
}
