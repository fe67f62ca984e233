//! Finds a rule that is meant to translate an APN's addresses, and names the wrong output interface.

use ggsn_common::link::Sides;
use ggsn_config::ApnConfig;
use ggsn_dataplane::device_name;

use super::{
    Rules,
    forwarding::Departure,
    listed, names,
    packet::Packet,
    remedy::{self, NewRule},
    ruleset::{Action, Key, Rule, TableChain},
    ternary::Ternary,
    traversal,
};
use crate::doctor::{Environment, Findings, Level};

pub fn check(
    env: &Environment,
    apn: &ApnConfig,
    rules: &Rules,
    departures: &[Departure],
    findings: &mut Findings,
) {
    let device = device_name(env.config, apn);
    let untranslated: Vec<_> = departures
        .iter()
        .map(|Departure { flow, exit }| Packet::new(*flow, &device, exit))
        .filter(|&packet| !traversal::forward(&rules.0, packet).may_have_snat)
        .collect();
    for table in &rules.0 {
        for chain in table.chains.iter().map(|chain| TableChain { table, chain }) {
            for (position, rule) in chain.chain.rules.iter().enumerate() {
                let is_missed = |packet: &&Packet| {
                    table.sees(packet.flow.family()) && misses_by_output(rule, packet)
                };
                let missed: Vec<_> = untranslated.iter().filter(is_missed).collect();
                let Some(&first) = missed.first() else { continue };
                let exits = listed(missed.iter().map(|packet| packet.output));
                let masquerades: Vec<_> =
                    missed.iter().map(|one| masquerade(rule, chain, one)).collect();
                let message = format!(
                    "chain {chain} translates APN \"{}\" on another interface than {exits}, which its packets leave by; \
                     to masquerade on {exits}, {}",
                    apn.name,
                    remedy::adding(&masquerades, chain, position)
                );
                let level = Level::blocks_if(!is_for_another_network(env, rule, first));
                findings.add("firewall", level, message);
            }
        }
    }
}

/// Whether `rule` would translate the packet's source, but for its output interface.
fn misses_by_output(rule: &Rule, packet: &Packet) -> bool {
    let mut failed =
        rule.matches.iter().filter(|one| packet.matches(one) == Ternary::No).peekable();
    rule.action == Action::Snat
        && packet.is_named_by(rule)
        && failed.peek().is_some()
        && failed.all(|one| one.key == Key::Oifname && !one.is_negated)
}

/// Whether `rule` holds on an interface that the host has, other than Gn. Then it may be meant so.
fn is_for_another_network(env: &Environment, rule: &Rule, packet: &Packet) -> bool {
    let gn = names(env, Sides::GN);
    let mut others = env.interfaces.all().iter().filter(|device| !gn.contains(&device.name));
    others.any(|device| !misses_by_output(rule, &Packet { output: &device.name, ..*packet }))
}

/// It goes by the source if `rule` does, so that no more is translated than was meant.
fn masquerade(rule: &Rule, chain: TableChain, packet: &Packet) -> NewRule {
    let is_by_source = chain.table.tool.iptables(chain.table.family).is_some()
        || rule.matches.iter().any(|one| matches!(one.key, Key::Saddr | Key::Nfproto));
    NewRule {
        input: (!is_by_source).then(|| packet.input.into()),
        output: Some(packet.output.into()),
        source: is_by_source.then_some(packet.flow.source),
        masquerades: true,
        ..NewRule::default()
    }
}
