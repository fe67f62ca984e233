//! What is known of a packet, and whether a rule's match holds for it.

use std::ops::RangeInclusive;

use etherparse::IpNumber;
use ggsn_common::ids::Family;
use ipnet::IpNet;

use super::{
    ruleset::{Key, Match, Pattern, Rule, addresses_of},
    ternary::Ternary,
};

/// A client sends from a port above the well-known ones.
const FIRST_CLIENT_PORT: u16 = 1024;

/// The first packet of a connection. An address is known only as far as its prefix goes.
#[derive(Clone, Copy, Debug)]
pub struct Flow {
    pub source: IpNet,
    pub destination: IpNet,
    /// For ICMP, the packet is an echo request.
    pub protocol: IpNumber,
    /// That of the destination, if it is known.
    pub port: Option<u16>,
}

impl Flow {
    pub fn family(&self) -> Family {
        Family::of(self.source.addr())
    }
}

/// As connection tracking has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// The first packet, whose state is `new`.
    Original,
    /// The answer, whose state is `established`.
    Reply,
}

#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    /// A reply has its addresses and ports the other way round.
    pub flow: Flow,
    pub direction: Direction,
    pub input: &'a str,
    /// It is empty until the packet has been routed, and for a packet to the host.
    pub output: &'a str,
    pub may_be_untracked: bool,
    pub may_have_dnat: bool,
}

/// The prefix that stands for an address of which nothing is known.
pub fn any_address(family: Family) -> IpNet {
    match family {
        Family::V4 => IpNet::V4(Default::default()),
        Family::V6 => IpNet::V6(Default::default()),
    }
}

impl<'a> Packet<'a> {
    pub fn new(flow: Flow, input: &'a str, output: &'a str) -> Self {
        let direction = Direction::Original;
        Self { flow, direction, input, output, may_be_untracked: false, may_have_dnat: false }
    }

    pub fn reply(self) -> Self {
        Self { direction: Direction::Reply, input: self.output, output: self.input, ..self }
    }

    pub fn matches(&self, Match { key, pattern, is_negated }: &Match) -> Ternary {
        let holds = self.has(key, pattern);
        let holds = match key {
            Key::CtState if self.may_be_untracked => holds.either(is_name("untracked", pattern)),
            _ => holds,
        };
        if *is_negated { !holds } else { holds }
    }

    /// Whether `rule` picks the packet out by its input interface or its source.
    pub fn is_named_by(&self, rule: &Rule) -> bool {
        let mut origins =
            rule.matches.iter().filter(|one| matches!(one.key, Key::Iifname | Key::Saddr));
        origins.any(|one| !one.is_negated && self.matches(one) == Ternary::Yes)
    }

    fn has(&self, key: &Key, pattern: &Pattern) -> Ternary {
        let Flow { source, destination, protocol, port } = self.flow;
        let (is_ipv4, is_original) =
            (self.flow.family() == Family::V4, self.direction == Direction::Original);
        let is_either =
            |is_first, first, second| is_name(if is_first { first } else { second }, pattern);
        let has_dnat = if self.may_have_dnat { Ternary::Maybe } else { Ternary::No };
        match (key, pattern) {
            (_, Pattern::Set(all)) => Ternary::any(all.iter().map(|one| self.has(key, one))),
            (Key::Concat(keys), Pattern::Concat(parts)) => {
                Ternary::all(keys.iter().zip(parts).map(|(key, part)| self.has(key, part)))
            }
            (Key::Iifname, _) => is_name(self.input, pattern),
            (Key::Oifname, _) => is_name(self.output, pattern),
            (Key::Nfproto, _) => is_either(is_ipv4, "ipv4", "ipv6"),
            (Key::EtherType, _) => is_either(is_ipv4, "ip", "ip6"),
            (Key::L4proto, Pattern::Name(name)) => is_protocol(protocol, name),
            (Key::L4proto, _) => is_within(protocol.0.into()..=protocol.0.into(), pattern),
            (Key::Saddr | Key::Daddr, _) => {
                let is_source = (*key == Key::Saddr) == is_original;
                is_within(addresses_of(if is_source { source } else { destination }), pattern)
            }
            (Key::Sport | Key::Dport, _) => {
                let is_servers = (*key == Key::Dport) == is_original;
                let (lowest, highest) = match port {
                    Some(port) if is_servers => (port, port),
                    _ if is_servers => (1, u16::MAX),
                    _ => (FIRST_CLIENT_PORT, u16::MAX),
                };
                is_within(lowest.into()..=highest.into(), pattern)
            }
            (Key::IcmpType, _) => is_either(is_original, "echo-request", "echo-reply"),
            // iptables has these two among the states.
            (Key::CtStatus | Key::CtState, Pattern::Name(name)) if name == "dnat" => has_dnat,
            (Key::CtState, Pattern::Name(name)) if name == "snat" => Ternary::Maybe,
            (Key::CtState, _) => is_either(is_original, "new", "established"),
            (Key::CtDirection, _) => is_either(is_original, "original", "reply"),
            (Key::CtStatus | Key::Concat(_) | Key::Unknown, _) => Ternary::Maybe,
        }
    }
}

fn is_name(name: &str, pattern: &Pattern) -> Ternary {
    match pattern {
        Pattern::Name(expected) => (expected == name).into(),
        Pattern::Wildcard(start) => name.starts_with(start).into(),
        Pattern::Set(all) => Ternary::any(all.iter().map(|one| is_name(name, one))),
        _ => Ternary::Maybe,
    }
}

fn is_protocol(protocol: IpNumber, name: &str) -> Ternary {
    match protocol {
        IpNumber::TCP => (name == "tcp").into(),
        IpNumber::UDP => (name == "udp").into(),
        IpNumber::ICMP => (name == "icmp").into(),
        IpNumber::IPV6_ICMP => matches!(name, "ipv6-icmp" | "icmpv6").into(),
        _ => Ternary::Maybe,
    }
}

/// For a number that is one of `possible`.
fn is_within(possible: RangeInclusive<u128>, pattern: &Pattern) -> Ternary {
    let Pattern::Range(range) = pattern else { return Ternary::Maybe };
    if range.contains(possible.start()) && range.contains(possible.end()) {
        Ternary::Yes
    } else if range.end() < possible.start() || possible.end() < range.start() {
        Ternary::No
    } else {
        Ternary::Maybe
    }
}
