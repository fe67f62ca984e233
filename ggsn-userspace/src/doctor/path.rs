//! Has a running gateway send packets along the subscribers' way, to each APN's name servers and router.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use ggsn_common::ids::Family;
use ggsn_config::{ApnConfig, Config, is_routable};

use super::{Findings, Level, hops::Hop, live::RunningGateway, zones};
use crate::manage::model::{Loss, Ping, PingRequest, Place};

/// The APNs that are not reached within this time are skipped.
const TIME_LIMIT: Duration = Duration::from_secs(30);

struct Target {
    address: IpAddr,
    is_name_server: bool,
}

/// `hops` are the next hops of all APNs.
pub async fn check(
    config: &Config,
    gateway: &RunningGateway,
    hops: &[Hop<'_>],
    findings: &mut Findings,
) {
    let start = Instant::now();
    for apn in config.apns.iter().filter(|apn| gateway.has_apn(apn)) {
        if start.elapsed() > TIME_LIMIT {
            let message = format!(
                "there was no time for APN \"{0}\" and those after it; try each with `ggsn ping --apn {0} ADDRESS`",
                apn.name
            );
            return findings.add("path", Level::Note, message);
        }
        if apn.pools().next().is_none() && !gateway.has_downlink(apn) {
            let message = format!(
                "APN \"{}\" has no pool to borrow an address from, and has carried nothing yet; try it with a mobile",
                apn.name
            );
            findings.add("path", Level::Note, message);
        }
        let has_pool = |family| apn.pools().any(|pool| Family::of(pool.addr()) == family);
        for family in Family::BOTH.into_iter().filter(|&family| has_pool(family)) {
            let is_usable =
                |address: &IpAddr| Family::of(*address) == family && zones::allows(apn, *address);
            let apn_hops =
                hops.iter().filter(|hop| hop.apn.is_some_and(|other| other.name == apn.name));
            // The router of a tunnel is not in the tunnel's domain.
            let is_tunnelled = apn.domain.as_ref().is_some_and(|domain| domain.ends().is_some());
            let router = apn_hops
                .filter(|hop| {
                    is_usable(&hop.address) && !apn.dns.contains(&hop.address) && !is_tunnelled
                })
                .filter(|hop| !config.gn.backbone().any(|peers| peers.contains(&hop.address)))
                .filter(|hop| is_routable(hop.address.into()))
                .min_by_key(|hop| !hop.is_required);
            let servers = apn.dns.iter().copied().filter(is_usable);
            let targets = servers
                .map(|address| Target { address, is_name_server: true })
                .chain(router.map(|hop| Target { address: hop.address, is_name_server: false }));
            try_targets(gateway, (apn, family), targets.collect(), findings).await;
        }
    }
}

async fn try_targets(
    gateway: &RunningGateway,
    (apn, family): (&ApnConfig, Family),
    targets: Vec<Target>,
    findings: &mut Findings,
) {
    let (name, mut results) = (&apn.name, Vec::<(Target, Ping)>::new());
    if targets.is_empty() {
        let version = if family == Family::V4 { "IPv4" } else { "IPv6" };
        let message = format!(
            "APN \"{name}\" has no name server or router of {version} to send a packet to; try it with `ggsn ping --apn {name} ADDRESS`"
        );
        return findings.add("path", Level::Note, message);
    }
    for target in targets {
        let request = PingRequest {
            apn: name.to_string(),
            address: target.address,
            dns: target.is_name_server,
        };
        match gateway.ping(&request).await {
            Ok(ping) => results.push((target, ping)),
            Err(why) => {
                return findings.add(
                    "path",
                    Level::Note,
                    format!("no packet can be sent: {why:#}"),
                );
            }
        }
    }
    let is_answered = |(_, ping): &&(Target, Ping)| ping.lost.is_none();
    let carries = results.iter().any(|result| is_answered(&result)) || gateway.has_downlink(apn);
    let resolves = results.iter().filter(is_answered).any(|(target, _)| target.is_name_server);
    for (Target { address, is_name_server }, Ping { lost, .. }) in &results {
        let what = if *is_name_server { "a DNS query for" } else { "a ping of" };
        let level = match lost {
            None => {
                findings.ok("path", format!("{what} {address} from APN \"{name}\" is answered"));
                continue;
            }
            Some(_) if *is_name_server => Level::blocks_if(!resolves),
            // A router need not answer pings.
            Some(Loss { place: Place::Network, .. }) if carries => continue,
            Some(_) => Level::blocks_if(!results.iter().any(|result| is_answered(&result))),
        };
        if let Some(Loss { reason, cure, .. }) = lost {
            findings.add(
                "path",
                level,
                format!("{what} {address} from APN \"{name}\" is lost: {reason}; {cure}"),
            );
        }
    }
}
