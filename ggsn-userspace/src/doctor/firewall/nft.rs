//! Reads what `nft --json list ruleset` prints, as libnftables-json(5) describes it.

use std::collections::HashMap;

use ggsn_common::ids::Family;
use serde_json::Value;

use super::{
    ruleset::{Action, Base, Chain, Hook, Key, Match, Pattern, Rule, Table, Tool},
    ternary::Ternary,
};

/// The tables of the families `ip`, `ip6` and `inet`. `None` if `json` is no ruleset.
pub fn parse(json: &str) -> Option<Vec<Table>> {
    let ruleset: Value = serde_json::from_str(json).ok()?;
    let objects: Vec<_> = ruleset["nftables"].as_array()?.iter().filter_map(tagged).collect();
    let table = |header: &Value| {
        let is_inside = |(_, object): &(&str, &Value)| {
            object["family"] == header["family"] && object["table"] == header["name"]
        };
        Contents(objects.iter().copied().filter(is_inside).collect()).table(header)
    };
    Some(
        objects
            .iter()
            .filter(|(tag, _)| *tag == "table")
            .filter_map(|(_, one)| table(one))
            .collect(),
    )
}

/// Objects, statements and expressions all have the form `{ tag: body }`.
fn tagged(value: &Value) -> Option<(&str, &Value)> {
    value.as_object()?.iter().next().map(|(tag, body)| (tag.as_str(), body))
}

/// A list of one is often printed without its brackets.
fn list(value: &Value) -> &[Value] {
    match value {
        Value::Array(values) => values,
        Value::Null => &[],
        one => std::slice::from_ref(one),
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// The chains, rules, sets and maps of one table, each with its tag.
struct Contents<'a>(Vec<(&'a str, &'a Value)>);

impl Contents<'_> {
    fn all(&self, tag: &str) -> impl Iterator<Item = &Value> {
        self.0.iter().filter(move |(kind, _)| *kind == tag).map(|&(_, object)| object)
    }

    fn table(&self, header: &Value) -> Option<Table> {
        let family = match text(&header["family"]) {
            "ip" => Some(Family::V4),
            "ip6" => Some(Family::V6),
            "inet" => None,
            _ => return None,
        };
        let flags = || list(&header["flags"]).iter().map(text);
        let is_dormant = Ternary::any(flags().map(|flag| match flag {
            "dormant" => Ternary::Yes,
            "owner" | "persist" => Ternary::No,
            // nft 1.0.6 garbles a table's only flag.
            _ => Ternary::Maybe,
        }));
        let tool = if flags().any(|flag| flag == "owner") { Tool::Owner } else { Tool::Nft };
        let mut rules = HashMap::<_, Vec<_>>::new();
        for rule in self.all("rule") {
            rules.entry(text(&rule["chain"])).or_default().extend(self.rules(rule));
        }
        let chain = |header: &Value| {
            let name = text(&header["name"]);
            Chain {
                name: name.into(),
                base: base(header),
                rules: rules.remove(name).unwrap_or_default(),
            }
        };
        let chains = self.all("chain").map(chain).collect();
        Some(Table { tool, family, name: text(&header["name"]).into(), is_dormant, chains })
    }

    /// One for each action of `rule`, with the matches that come before it.
    fn rules(&self, rule: &Value) -> Vec<Rule> {
        let handle = rule["handle"].as_u64().unwrap_or(0);
        let (mut matches, mut rules) = (Vec::new(), Vec::new());
        for statement in list(&rule["expr"]) {
            match tagged(statement) {
                Some(("match", body)) => {
                    let key = key(&body["left"], &mut matches);
                    matches.push(self.comparison(key, text(&body["op"]), &body["right"]));
                }
                Some(("xt", body)) if body["type"] == "match" => {
                    matches.extend((body["name"] != "comment").then_some(Match::UNKNOWN));
                }
                Some(("limit" | "quota" | "meter" | "ct count" | "set" | "map", _)) => {
                    matches.push(Match::UNKNOWN);
                }
                Some(("vmap", body)) => {
                    let key = key(&body["key"], &mut matches);
                    let Some(elements) = self.elements(&body["data"]) else {
                        rules.push(Rule { handle, matches, action: Action::Unknown });
                        break;
                    };
                    rules.extend(elements.iter().filter_map(|element| {
                        let last = Match::new(key.clone(), self.pattern(&key, &element[0]));
                        let matches = matches.iter().cloned().chain([last]).collect();
                        Some(Rule { handle, matches, action: action(&element[1])? })
                    }));
                }
                _ => rules.extend(action(statement).map(|action| Rule {
                    handle,
                    matches: matches.clone(),
                    action,
                })),
            }
        }
        rules
    }

    fn comparison(&self, key: Key, operator: &str, right: &Value) -> Match {
        let pattern = match (operator, self.pattern(&key, right)) {
            // These ask for any of a list of flags.
            ("in" | "!", _) => self.set(&key, list(right)),
            ("==" | "!=", pattern) => pattern,
            ("<=" | ">", Pattern::Range(limit)) => Pattern::Range(0..=*limit.end()),
            (">=" | "<", Pattern::Range(limit)) => Pattern::Range(*limit.start()..=u128::MAX),
            _ => Pattern::Unknown,
        };
        Match { key, pattern, is_negated: matches!(operator, "!" | "!=" | ">" | "<") }
    }

    /// Of a set or a map, be it anonymous or named.
    fn elements<'a>(&'a self, set: &'a Value) -> Option<&'a [Value]> {
        let Some(name) = text(set).strip_prefix('@') else { return set.get("set").map(list) };
        let named = self.all("set").chain(self.all("map")).find(|set| set["name"] == name)?;
        Some(list(&named["elem"]))
    }

    fn set(&self, key: &Key, elements: &[Value]) -> Pattern {
        Pattern::Set(elements.iter().map(|element| self.pattern(key, element)).collect())
    }

    fn pattern(&self, key: &Key, value: &Value) -> Pattern {
        if let Some(elements) = self.elements(value) {
            return self.set(key, elements);
        }
        match (value, tagged(value), key) {
            // The element that stands for all others in its set.
            (Value::String(word), ..) if word == "*" => Pattern::Unknown,
            (Value::String(name), _, Key::Iifname | Key::Oifname) => interface(name),
            (Value::String(word), ..) => Pattern::of_word(word),
            (Value::Number(number), ..) => Pattern::of_word(&number.to_string()),
            (_, Some(("elem", body)), _) => self.pattern(key, &body["val"]),
            (_, Some(("prefix", body)), _) => {
                Pattern::of_word(&format!("{}/{}", text(&body["addr"]), body["len"]))
            }
            (_, Some(("range", ends)), _) => {
                Pattern::between(self.pattern(key, &ends[0]), self.pattern(key, &ends[1]))
            }
            (_, Some(("concat", parts)), Key::Concat(keys)) => Pattern::Concat(
                keys.iter().zip(list(parts)).map(|(key, part)| self.pattern(key, part)).collect(),
            ),
            _ => Pattern::Unknown,
        }
    }
}

fn base(chain: &Value) -> Option<Base> {
    Some(Base {
        hook: Hook::named(text(&chain["hook"]))?,
        priority: chain["prio"].as_i64().unwrap_or(0),
        is_nat: chain["type"] == "nat",
        drops_by_policy: chain["policy"] == "drop",
    })
}

fn interface(name: &str) -> Pattern {
    match (name.strip_suffix("\\*"), name.strip_suffix('*')) {
        (Some(start), _) => Pattern::Name(format!("{start}*")),
        (None, Some(start)) => Pattern::Wildcard(start.into()),
        (None, None) => Pattern::Name(name.into()),
    }
}

/// A header's field implies that header, which nft does not print. That is added to `matches`.
fn key(expression: &Value, matches: &mut Vec<Match>) -> Key {
    let Some((tag, body)) = tagged(expression) else { return Key::Unknown };
    match (tag, text(&body["key"])) {
        ("meta", "iif" | "iifname") => Key::Iifname,
        ("meta", "oif" | "oifname") => Key::Oifname,
        ("meta", "nfproto") => Key::Nfproto,
        ("meta", "protocol") => Key::EtherType,
        ("meta", "l4proto") => Key::L4proto,
        ("ct", "state") => Key::CtState,
        ("ct", "status") => Key::CtStatus,
        ("ct", "direction") => Key::CtDirection,
        ("concat", _) => Key::Concat(list(body).iter().map(|part| key(part, matches)).collect()),
        ("payload", _) => {
            let header = text(&body["protocol"]);
            matches.extend(implied_by(header));
            match (header, text(&body["field"])) {
                ("ip" | "ip6", "saddr") => Key::Saddr,
                ("ip" | "ip6", "daddr") => Key::Daddr,
                ("ip", "protocol") | ("ip6", "nexthdr") => Key::L4proto,
                ("icmp" | "icmpv6", "type") => Key::IcmpType,
                (_, "sport") => Key::Sport,
                (_, "dport") => Key::Dport,
                _ => Key::Unknown,
            }
        }
        // The masked value is not followed, but its header still has to be there.
        ("&", _) => {
            key(&body[0], matches);
            Key::Unknown
        }
        _ => Key::Unknown,
    }
}

fn implied_by(header: &str) -> Option<Match> {
    let (key, name) = match header {
        "ip" => (Key::Nfproto, "ipv4"),
        "ip6" => (Key::Nfproto, "ipv6"),
        "icmpv6" => (Key::L4proto, "ipv6-icmp"),
        "tcp" | "udp" | "udplite" | "sctp" | "dccp" | "icmp" | "igmp" | "gre" | "esp" | "ah" => {
            (Key::L4proto, header)
        }
        _ => return None,
    };
    Some(Match::new(key, Pattern::Name(name.into())))
}

/// `None` if the statement does not affect the verdict.
fn action(statement: &Value) -> Option<Action> {
    let Some((tag, body)) = tagged(statement) else { return Some(Action::Unknown) };
    Some(match tag {
        "accept" => Action::Accept,
        "drop" | "reject" => Action::Drop,
        "return" => Action::Return,
        "jump" => Action::Jump(text(&body["target"]).into()),
        "goto" => Action::Goto(text(&body["target"]).into()),
        "masquerade" | "snat" => Action::Snat,
        "dnat" | "redirect" => Action::Dnat,
        "notrack" => Action::Notrack,
        "xt" => return Action::of_target(text(&body["name"])),
        // Later rules would see another address or port than is known here.
        "mangle" if key(&body["key"], &mut Vec::new()) != Key::Unknown => Action::Unknown,
        "mangle" | "continue" | "counter" | "log" | "flow" | "dup" | "ct helper" | "ct timeout"
        | "ct expectation" | "secmark" | "last" => return None,
        _ => Action::Unknown,
    })
}
