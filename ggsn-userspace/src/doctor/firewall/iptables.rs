//! Reads what `iptables-save` prints. It knows the commonest options, and any other is a match that
//! cannot be told.

use ggsn_common::ids::Family;

use super::{
    ruleset::{Action, Base, Chain, Hook, Key, Match, Pattern, Rule, Table, Tool, priority},
    ternary::Ternary,
};

pub fn parse(saved: &str, tool: Tool, family: Family) -> Vec<Table> {
    let (mut tables, mut previous_chain, mut number) = (Vec::<Table>::new(), "", 0);
    for line in saved.lines() {
        if let Some(name) = line.strip_prefix('*') {
            let (family, name) = (Some(family), name.into());
            tables.push(Table { tool, family, name, is_dormant: Ternary::No, chains: Vec::new() });
            previous_chain = "";
        }
        let Some(table) = tables.last_mut() else { continue };
        match words(line)[..] {
            [name, policy, ..] if let Some(name) = name.strip_prefix(':') => {
                let base = base(&table.name, name, policy);
                table.chains.push(Chain { name: name.into(), base, rules: Vec::new() });
            }
            ["-A", name, ref options @ ..] => {
                number = if name == previous_chain { number + 1 } else { 1 };
                previous_chain = name;
                let rule = rule(table, number, options);
                if let Some(chain) = table.chains.iter_mut().find(|chain| chain.name == name) {
                    chain.rules.extend(rule);
                }
            }
            _ => {}
        }
    }
    tables
}

/// A text in quotes, such as a comment, is one word.
fn words(line: &str) -> Vec<&str> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let ends_a_word = |c| {
        is_quoted ^= c == '"' && !is_escaped;
        is_escaped = c == '\\' && !is_escaped;
        c == ' ' && !is_quoted
    };
    line.split(ends_a_word).filter(|word| !word.is_empty()).collect()
}

/// A chain of the user's has the policy `-`.
fn base(table: &str, chain: &str, policy: &str) -> Option<Base> {
    let hook = Hook::named(chain).filter(|_| policy != "-")?;
    let priority = match (table, hook) {
        ("raw", _) => -300,
        ("mangle", _) => -150,
        ("nat", Hook::Prerouting) => priority::DSTNAT,
        ("nat", _) => priority::SRCNAT,
        _ => 0,
    };
    Some(Base { hook, priority, is_nat: table == "nat", drops_by_policy: policy == "DROP" })
}

/// `None` if the rule does not affect the verdict.
fn rule(table: &Table, handle: u64, mut options: &[&str]) -> Option<Rule> {
    let mut matches = Vec::new();
    let action = loop {
        let is_negated = options.first() == Some(&"!");
        let (&option, rest) = options[usize::from(is_negated)..].split_first()?;
        let count = rest.iter().take_while(|word| !word.starts_with(['-', '!'])).count();
        let values;
        (values, options) = rest.split_at(count);
        match (option, values) {
            ("-j", &[target]) if table.chain(target).is_some() => {
                break Action::Jump(target.into());
            }
            ("-j", &[target]) => break Action::of_target(target)?,
            ("-g", &[target]) => break Action::Goto(target.into()),
            // The options of these modules say all that they do.
            ("-m", ["tcp" | "udp" | "multiport" | "conntrack" | "state" | "comment"])
            | ("--comment", _) => {}
            (_, &[value]) => matches.push(Match { is_negated, ..comparison(option, value) }),
            _ => matches.push(Match::UNKNOWN),
        }
    };
    Some(Rule { handle, matches, action })
}

fn comparison(option: &str, value: &str) -> Match {
    let interface = || match value.strip_suffix('+') {
        Some(start) => Pattern::Wildcard(start.into()),
        None => Pattern::Name(value.into()),
    };
    let each = |pattern: fn(&str) -> Pattern| Pattern::Set(value.split(',').map(pattern).collect());
    match option {
        "-i" => Match::new(Key::Iifname, interface()),
        "-o" => Match::new(Key::Oifname, interface()),
        "-s" => Match::new(Key::Saddr, Pattern::of_word(value)),
        "-d" => Match::new(Key::Daddr, Pattern::of_word(value)),
        "-p" => Match::new(Key::L4proto, Pattern::of_word(value)),
        "--sport" | "--sports" => Match::new(Key::Sport, each(ports)),
        "--dport" | "--dports" => Match::new(Key::Dport, each(ports)),
        "--ctstate" | "--state" => {
            Match::new(Key::CtState, each(|state| Pattern::Name(state.to_ascii_lowercase())))
        }
        _ => Match::UNKNOWN,
    }
}

fn ports(range: &str) -> Pattern {
    let (first, last) = range.split_once(':').unwrap_or((range, range));
    Pattern::between(Pattern::of_word(first), Pattern::of_word(last))
}
