//! A glance at netfilter. Rules are not evaluated: it looks for a chain that lets nothing through
//! unless a rule says so, and for a rule that may.

use std::process::Command;

use super::{Findings, Level};
use crate::{
    config::{Config, Egress},
    dataplane,
};

/// What `nft` and `iptables-legacy-save` print.
pub struct Rules(String);

impl Rules {
    /// `None` if neither program is there, or may look.
    pub fn read() -> Option<Self> {
        let printed = |(program, arguments): (&str, &[&str])| {
            let run = |path: &str| {
                Command::new(path)
                    .args(arguments)
                    .output()
                    .ok()
                    .filter(|output| output.status.success())
            };
            Some(
                String::from_utf8_lossy(
                    &run(program).or_else(|| run(&format!("/usr/sbin/{program}")))?.stdout,
                )
                .into_owned(),
            )
        };
        let programs =
            [("nft", &["--stateless", "list", "ruleset"][..]), ("iptables-legacy-save", &[])];
        programs.into_iter().filter_map(printed).reduce(|one, other| one + &other).map(Self)
    }

    fn words(&self) -> impl Iterator<Item = &str> {
        self.0.split(|c: char| c.is_whitespace() || ",\"".contains(c))
    }

    pub fn has_nat(&self) -> bool {
        self.words()
            .any(|word| ["masquerade", "snat"].iter().any(|nat| word.eq_ignore_ascii_case(nat)))
    }

    /// By the policy of a chain at `hook`, or by a rule there with no condition.
    fn is_closed(&self, hook: &str) -> bool {
        let (hooked, legacy) = (format!("hook {hook} "), hook.to_uppercase());
        let closes = |line: &str| {
            let line = line.trim().trim_start_matches("counter ");
            line.contains("policy drop") || line == "drop" || line.starts_with("reject")
        };
        let starts = [
            format!(":{legacy} DROP"),
            format!("-A {legacy} -j DROP"),
            format!("-A {legacy} -j REJECT"),
        ];
        self.0.split("chain ").any(|chain| chain.contains(&hooked) && chain.lines().any(closes))
            || self.0.lines().any(|line| starts.iter().any(|start| line.starts_with(start)))
    }

    /// Also by a wildcard.
    fn names(&self, device: &str) -> bool {
        let matches = |word: &str| {
            word.strip_suffix(['*', '+'])
                .map_or(word == device, |start| !start.is_empty() && device.starts_with(start))
        };
        self.words().any(matches)
    }
}

pub fn examine(config: &Config, rules: Option<&Rules>, found: &mut Findings) {
    let Some(rules) = rules else { return };
    let (gn, gi) = (config.gn.interface.first().as_str(), config.gi.interface.first());
    if rules.is_closed("input") && !rules.words().any(|word| word == "2123") && !rules.names(gn) {
        let words = format!(
            "it drops input unless a rule accepts it, and none names port 2123 or {gn}; accept UDP ports 2123, 2152 and 3386 on {gn}"
        );
        found.add("firewall", Level::Warning, words);
    }
    for apn in config.apns.iter().filter(|_| rules.is_closed("forward")) {
        let device = dataplane::device_name(config, apn);
        let is_pool = |word: &str| {
            word.parse()
                .is_ok_and(|named: ipnet::IpNet| apn.prefixes().any(|own| named.contains(&own)))
        };
        if !rules.names(&device) && !rules.words().any(is_pool) {
            let hit = if apn.egress == Egress::Kernel {
                "all its packets"
            } else {
                "the packets that XDP passes up"
            };
            let gi = apn.domain.as_ref().and_then(|domain| domain.interface.as_ref()).unwrap_or(gi);
            let words = format!(
                "it forwards only what a rule accepts, and none names APN \"{}\", which hits {hit}; accept what goes between {device} and {gi}",
                apn.name
            );
            found.add("firewall", Level::Warning, words);
        }
    }
    found.else_ok("firewall", "no chain shuts out GTP or the APNs");
}
