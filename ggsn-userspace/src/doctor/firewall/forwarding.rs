//! Whether the firewall lets the subscribers' packets out, and the replies back in.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::IpNumber;
use ggsn_common::ids::Family;
use ggsn_config::{ApnConfig, Config};
use ggsn_dataplane::device_name;
use ipnet::IpNet;

use super::{
    Rules, by_chain, exits, listed, nat,
    packet::{Direction, Flow, Packet, any_address},
    passes_netfilter,
    remedy::NewRule,
    report,
    traversal::DroppingChain,
};
use crate::doctor::{Environment, Findings, Level};

/// How many flows of each APN are tried.
const MAX_FLOWS: usize = 64;
const HTTPS: u16 = 443;

/// A flow, and the interface that it leaves by.
#[derive(Clone)]
pub struct Departure {
    pub flow: Flow,
    pub exit: String,
}

/// Stands for the internet, and nothing is sent to it. It is a root name server's, since many
/// firewalls drop the addresses that are reserved for examples.
fn public_address(family: Family) -> IpAddr {
    match family {
        Family::V4 => Ipv4Addr::new(198, 41, 0, 4).into(),
        Family::V6 => Ipv6Addr::new(0x2001, 0x503, 0xba3e, 0, 0, 0, 2, 0x30).into(),
    }
}

/// HTTPS from each of the APN's prefixes to what it is meant to reach.
pub fn typical_flows(apn: &ApnConfig) -> impl Iterator<Item = Flow> {
    let from = |source: IpNet| {
        let family = Family::of(source.addr());
        let destinations = match apn.allow_destinations[..] {
            [] if apn.domain.is_some() => vec![any_address(family)],
            [] => vec![public_address(family).into()],
            ref allowed => allowed.to_vec(),
        };
        let destinations =
            destinations.into_iter().filter(move |to| Family::of(to.addr()) == family);
        destinations.map(move |destination| Flow {
            source,
            destination,
            protocol: IpNumber::TCP,
            port: Some(HTTPS),
        })
    };
    apn.prefixes().flat_map(from).take(MAX_FLOWS)
}

pub async fn check(env: &Environment<'_>, apn: &ApnConfig, rules: &Rules, findings: &mut Findings) {
    let (config, mut departures, mut drops) = (env.config, Vec::new(), Vec::new());
    for flow in typical_flows(apn) {
        let exits = exits(env, apn, flow).await;
        departures.extend(exits.into_iter().map(|exit| Departure { flow, exit }));
    }
    for departure in &departures {
        let chains = rules.dropping_chains(config, apn, departure.flow, &departure.exit);
        drops.extend(chains.into_iter().map(|drop| (drop, departure)));
    }
    for drops in by_chain(drops) {
        report_chain(config, apn, rules, &drops, findings);
    }
    if passes_netfilter(config, apn) {
        nat::check(env, apn, rules, &departures, findings);
    }
}

fn report_chain(
    config: &Config,
    apn: &ApnConfig,
    rules: &Rules,
    drops: &[(DroppingChain, &Departure)],
    findings: &mut Findings,
) {
    let device = device_name(config, apn);
    let is_selective = drops.iter().all(|(drop, departure)| {
        drop.is_certain && admits_other_flows(config, apn, rules, drop, departure)
    });
    let are_replies = drops.iter().all(|(drop, _)| drop.direction == Direction::Reply);
    let passes_netfilter = passes_netfilter(config, apn);
    let what = format!(
        "{}{} that APN \"{}\" sends from {} by {}{}",
        if are_replies { "the replies to " } else { "" },
        if is_selective { "HTTPS, though not all else," } else { "the packets" },
        apn.name,
        listed(drops.iter().map(|(_, departure)| departure.flow.source)),
        listed(drops.iter().map(|(_, departure)| &departure.exit)),
        if passes_netfilter { "" } else { ", but only those that XDP passes up" },
    );
    let accepts: Vec<_> = drops
        .iter()
        .map(|&(drop, Departure { exit, .. })| {
            let is_for_replies = drop.direction == Direction::Reply;
            let [input, output] = if is_for_replies { [exit, &device] } else { [&device, exit] };
            let (input, output) = (Some(input.clone()), Some(output.clone()));
            (drop, NewRule { input, output, is_for_replies, ..NewRule::default() })
        })
        .collect();
    report(
        &accepts,
        &what,
        Level::blocks_if(passes_netfilter && !is_selective),
        Clone::clone,
        findings,
    );
}

/// Whether the chain's table has rules for the APN, and may let it reach other hosts or ports. Then
/// the drop may well be meant.
fn admits_other_flows(
    config: &Config,
    apn: &ApnConfig,
    rules: &Rules,
    drop: &DroppingChain,
    Departure { flow, exit }: &Departure,
) -> bool {
    let device = device_name(config, apn);
    let mut all_rules = drop.chain.table.chains.iter().flat_map(|chain| &chain.rules);
    let may_pass = |protocol| {
        let any = Flow { destination: any_address(flow.family()), protocol, port: None, ..*flow };
        let drops = rules.dropping_chains(config, apn, any, exit);
        !drops.iter().any(|other| other.is_certain && other.chain == drop.chain)
    };
    all_rules.any(|rule| Packet::new(*flow, &device, exit).is_named_by(rule))
        && [IpNumber::TCP, IpNumber::UDP].into_iter().any(may_pass)
}
