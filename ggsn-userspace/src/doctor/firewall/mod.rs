//! Evaluates the host's netfilter rules for GTP and for the subscribers' packets.

mod forwarding;
mod gtp;
mod iptables;
mod nat;
mod nft;
mod packet;
mod remedy;
mod ruleset;
mod ternary;
#[cfg(test)]
mod tests;
mod traversal;

use std::{collections::BTreeSet, fmt::Display, net::IpAddr, process::Command};

use ggsn_common::{ids::Family, link::Sides};

pub use self::{packet::Flow, traversal::DroppingChain};
use ggsn_config::{ApnConfig, Config, Datapath, Egress};
use ggsn_dataplane::{device_name, tunnel_device_name};

use self::{
    packet::Packet,
    remedy::NewRule,
    ruleset::{Table, Tool},
};
use super::{Environment, Findings, Level};

/// The tables of nftables and of iptables.
pub struct Rules(Vec<Table>);

impl Rules {
    /// `None` if no program is there that lists them, or none may.
    pub fn read() -> Option<Self> {
        let listed =
            output("nft", &["--json", "list", "ruleset"]).and_then(|json| nft::parse(&json));
        let (mut is_read, mut rules) = (listed.is_some(), Self(listed.unwrap_or_default()));
        for tool in [Tool::IptablesNft, Tool::IptablesLegacy] {
            for family in [Family::V4, Family::V6] {
                let program = format!("{}-save", tool.iptables(Some(family))?);
                let Some(saved) = output(&program, &[]) else { continue };
                is_read |= tool == Tool::IptablesNft || !saved.is_empty();
                iptables::parse(&saved, tool, family)
                    .into_iter()
                    .for_each(|table| rules.add(table));
            }
        }
        is_read.then_some(rules)
    }

    /// nft lists the tables of iptables-nft too, but without the options of their matches. So
    /// iptables' own reading takes the place of that, unless it lacks a chain.
    fn add(&mut self, table: Table) {
        let is_same = |known: &&mut Table| {
            table.tool == Tool::IptablesNft
                && (known.family, &known.name) == (table.family, &table.name)
        };
        match self.0.iter_mut().find(is_same) {
            Some(known) if known.chains.iter().all(|chain| table.chain(&chain.name).is_some()) => {
                *known = Table { is_dormant: known.is_dormant, ..table };
            }
            Some(_) => {}
            None => self.0.push(table),
        }
    }

    /// The chains that certainly drop a subscriber's `flow` on its way out by the interface `exit`, or
    /// its reply. If there is none, the chains that may. They are in the order of the packets' way.
    pub fn dropping_chains(
        &self,
        config: &Config,
        apn: &ApnConfig,
        flow: Flow,
        exit: &str,
    ) -> Vec<DroppingChain<'_>> {
        let device = device_name(config, apn);
        let mut drops = traversal::forward(&self.0, Packet::new(flow, &device, exit)).drops;
        if drops.iter().any(|drop| drop.is_certain) {
            drops.retain(|drop| drop.is_certain);
        }
        drops
    }

    /// Whether the APN's packets of `family` may leave by the interface `exit` with another source.
    pub fn has_nat(&self, config: &Config, apn: &ApnConfig, family: Family, exit: &str) -> bool {
        let device = device_name(config, apn);
        let mut flows = forwarding::typical_flows(apn).filter(|flow| flow.family() == family);
        flows
            .any(|flow| traversal::forward(&self.0, Packet::new(flow, &device, exit)).may_have_snat)
    }
}

/// What `program` prints, if it succeeds. A user's path may lack `/usr/sbin`.
fn output(program: &str, arguments: &[&str]) -> Option<String> {
    let run = |path: &str| Command::new(path).args(arguments).output();
    let output = run(program).or_else(|_| run(&format!("/usr/sbin/{program}"))).ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned())
}

pub(super) async fn check(env: &Environment<'_>, rules: Option<&Rules>, findings: &mut Findings) {
    let Some(rules) = rules else {
        let message =
            "its rules cannot be read; run `ggsn doctor` as root, with nftables installed";
        return findings.add("firewall", Level::Note, message);
    };
    gtp::check(env, rules, findings).await;
    for apn in &env.config.apns {
        forwarding::check(env, apn, rules, findings).await;
    }
    findings.ok_unless_found(
        "firewall",
        "no chain drops GTP, the subscribers' packets or their replies",
    );
}

fn names(env: &Environment, side: Sides) -> Vec<String> {
    env.interfaces.of(side).map(|device| device.name.clone()).collect()
}

/// Whether all of the APN's packets pass netfilter, and not just those that XDP passes up.
fn passes_netfilter(config: &Config, apn: &ApnConfig) -> bool {
    apn.egress == Egress::Kernel || config.datapath == Datapath::Userspace
}

/// The interfaces that a subscriber's `flow` may leave by: the domain's, the one that it is routed
/// by, or else any of Gi.
pub(super) async fn exits(env: &Environment<'_>, apn: &ApnConfig, flow: Flow) -> Vec<String> {
    let Environment { config, interfaces, .. } = env;
    if let Some(domain) = &apn.domain {
        let interface = domain.interface.as_ref().map(ToString::to_string);
        return vec![interface.unwrap_or_else(|| tunnel_device_name(config, apn))];
    }
    let from = interfaces.device_of(config, apn).map(|device| (flow.source.addr(), device.index));
    let routed = routed_by(env, flow.destination.addr(), from).await;
    // A route by Gn is a finding of its own.
    let routed = routed.filter(|name| interfaces.backbone().all(|device| device.name != *name));
    routed.map_or_else(|| names(env, Sides::GI), |name| vec![name])
}

/// The name of the interface that the kernel would send a packet out by.
async fn routed_by(
    env: &Environment<'_>,
    to: IpAddr,
    from: Option<(IpAddr, u32)>,
) -> Option<String> {
    let route = env.host.route_to(to, from).await.ok().filter(|route| !route.is_local)?;
    Some(env.interfaces.get(route.interface)?.name.clone())
}

/// Groups the drops that make one finding: those of one chain that are equally certain.
fn by_chain<T>(drops: Vec<(DroppingChain<'_>, T)>) -> Vec<Vec<(DroppingChain<'_>, T)>> {
    let mut groups = Vec::<Vec<(DroppingChain, T)>>::new();
    for (drop, dropped) in drops {
        let is_alike = |other: &DroppingChain| {
            (other.chain, other.is_certain) == (drop.chain, drop.is_certain)
        };
        match groups.iter_mut().find(|group| is_alike(&group[0].0)) {
            Some(group) => group.push((drop, dropped)),
            None => groups.push(vec![(drop, dropped)]),
        }
    }
    groups
}

/// Adds the finding for a group of [`by_chain`], which drops `what`. An uncertain drop is only a
/// note. The remedy puts its rules as late in the chain as it can, so that the operator's other
/// rules still apply.
fn report<T>(
    drops: &[(DroppingChain, T)],
    what: &str,
    level: Level,
    accept: impl Fn(&T) -> NewRule,
    findings: &mut Findings,
) {
    let earliest = drops.iter().map(|(drop, _)| drop).min_by_key(|drop| drop.position);
    let Some(&DroppingChain { chain, is_certain, position, .. }) = earliest else { return };
    let rules: Vec<_> = drops.iter().map(|(_, dropped)| accept(dropped)).collect();
    let remedy = remedy::adding(&rules, chain, position);
    if is_certain {
        findings.add("firewall", level, format!("chain {chain} drops {what}; {remedy}"));
    } else {
        findings.add(
            "firewall",
            Level::Note,
            format!("chain {chain} may drop {what}; if it does, {remedy}"),
        );
    }
}

/// Each once, with commas between them.
fn listed<T: Display + Ord>(items: impl IntoIterator<Item = T>) -> String {
    let items: BTreeSet<_> = items.into_iter().collect();
    items.iter().map(T::to_string).collect::<Vec<_>>().join(", ")
}
