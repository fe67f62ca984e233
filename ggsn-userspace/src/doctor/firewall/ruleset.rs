//! Tables, chains and rules, in one form for nftables and iptables.

use std::{fmt, net::IpAddr, ops::RangeInclusive};

use ggsn_common::ids::Family;
use ipnet::IpNet;

use super::ternary::Ternary;

/// The priorities within a hook at which the kernel tracks a packet, and translates its addresses.
pub mod priority {
    pub const CONNTRACK: i64 = -200;
    pub const DSTNAT: i64 = -100;
    pub const SRCNAT: i64 = 100;
}

/// What a table is changed with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tool {
    Nft,
    IptablesNft,
    IptablesLegacy,
    /// The table has the flag `owner`, so only the process that made it may change it.
    Owner,
}

impl Tool {
    /// The program for a table of `family`, if it is a kind of iptables.
    pub fn iptables(self, family: Option<Family>) -> Option<&'static str> {
        match (self, family?) {
            (Self::IptablesNft, Family::V4) => Some("iptables-nft"),
            (Self::IptablesNft, Family::V6) => Some("ip6tables-nft"),
            (Self::IptablesLegacy, Family::V4) => Some("iptables-legacy"),
            (Self::IptablesLegacy, Family::V6) => Some("ip6tables-legacy"),
            (Self::Nft | Self::Owner, _) => None,
        }
    }
}

#[derive(Debug)]
pub struct Table {
    pub tool: Tool,
    /// `None` is `inet`, which sees both IP versions.
    pub family: Option<Family>,
    pub name: String,
    pub is_dormant: Ternary,
    pub chains: Vec<Chain>,
}

impl Table {
    pub fn chain(&self, name: &str) -> Option<&Chain> {
        self.chains.iter().find(|chain| chain.name == name)
    }

    pub fn sees(&self, family: Family) -> bool {
        self.is_dormant != Ternary::Yes && self.family.is_none_or(|seen| seen == family)
    }
}

#[derive(Debug)]
pub struct Chain {
    pub name: String,
    /// `None` for a regular chain, which only a jump or a goto leads to.
    pub base: Option<Base>,
    pub rules: Vec<Rule>,
}

/// What makes a chain a base chain.
#[derive(Clone, Copy, Debug)]
pub struct Base {
    pub hook: Hook,
    pub priority: i64,
    pub is_nat: bool,
    pub drops_by_policy: bool,
}

/// The hooks that a packet from outside passes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Prerouting,
    Input,
    Forward,
    Postrouting,
}

impl Hook {
    pub fn named(name: &str) -> Option<Self> {
        match name.to_ascii_lowercase().as_str() {
            "prerouting" => Some(Self::Prerouting),
            "input" => Some(Self::Input),
            "forward" => Some(Self::Forward),
            "postrouting" => Some(Self::Postrouting),
            _ => None,
        }
    }

    /// Whether the packet's output interface has been chosen.
    pub fn has_output(self) -> bool {
        matches!(self, Self::Forward | Self::Postrouting)
    }
}

/// A chain with its table. It is shown as `nft list chain` takes it.
#[derive(Clone, Copy, Debug)]
pub struct TableChain<'a> {
    pub table: &'a Table,
    pub chain: &'a Chain,
}

impl PartialEq for TableChain<'_> {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.chain, other.chain)
    }
}

impl fmt::Display for TableChain<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let family = match self.table.family {
            Some(Family::V4) => "ip",
            Some(Family::V6) => "ip6",
            None => "inet",
        };
        write!(f, "{family} {} {}", self.table.name, self.chain.name)?;
        if self.table.tool == Tool::IptablesLegacy { write!(f, " (legacy)") } else { Ok(()) }
    }
}

/// A rule with several actions, or with a verdict map, becomes several of these with one handle.
#[derive(Debug)]
pub struct Rule {
    /// For iptables, the rule's number in its chain.
    pub handle: u64,
    pub matches: Vec<Match>,
    pub action: Action,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Accept,
    /// A reject too.
    Drop,
    Return,
    Jump(String),
    Goto(String),
    /// A masquerade too.
    Snat,
    /// A redirect too.
    Dnat,
    Notrack,
    /// It may do anything with the packet, as a queue does.
    Unknown,
}

impl Action {
    /// For a target of iptables. `None` if it does not affect the verdict.
    pub fn of_target(name: &str) -> Option<Self> {
        Some(match name {
            "ACCEPT" => Self::Accept,
            "DROP" | "REJECT" => Self::Drop,
            "RETURN" => Self::Return,
            "MASQUERADE" | "SNAT" => Self::Snat,
            "DNAT" | "REDIRECT" => Self::Dnat,
            "NOTRACK" | "CT" => Self::Notrack,
            "LOG" | "NFLOG" | "TRACE" | "MARK" | "CONNMARK" | "TCPMSS" | "CHECKSUM" | "DSCP"
            | "TOS" | "CLASSIFY" => return None,
            _ => Self::Unknown,
        })
    }
}

#[derive(Clone, Debug)]
pub struct Match {
    pub key: Key,
    pub pattern: Pattern,
    pub is_negated: bool,
}

impl Match {
    pub const UNKNOWN: Self = Self::new(Key::Unknown, Pattern::Unknown);

    pub const fn new(key: Key, pattern: Pattern) -> Self {
        Self { key, pattern, is_negated: false }
    }
}

/// What a match looks at, by its name in nftables.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Key {
    Iifname,
    Oifname,
    Nfproto,
    /// `meta protocol`.
    EtherType,
    L4proto,
    Saddr,
    Daddr,
    Sport,
    Dport,
    IcmpType,
    CtState,
    CtStatus,
    CtDirection,
    Concat(Vec<Key>),
    Unknown,
}

/// What a match compares its key with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pattern {
    /// Of an interface, or of a constant such as `tcp`.
    Name(String),
    /// The start of an interface's name.
    Wildcard(String),
    /// Of numbers or addresses.
    Range(RangeInclusive<u128>),
    Set(Vec<Pattern>),
    Concat(Vec<Pattern>),
    Unknown,
}

impl Pattern {
    /// For a number, an address, a prefix or a constant.
    pub fn of_word(word: &str) -> Self {
        let prefix = word.parse().or_else(|_| word.parse::<IpAddr>().map(IpNet::from));
        match (word.parse(), prefix) {
            (Ok(number), _) => Self::Range(number..=number),
            (_, Ok(prefix)) => Self::Range(addresses_of(prefix)),
            _ => Self::Name(word.into()),
        }
    }

    /// From the start of `first` to the end of `last`.
    pub fn between(first: Self, last: Self) -> Self {
        match (first, last) {
            (Self::Range(first), Self::Range(last)) => Self::Range(*first.start()..=*last.end()),
            _ => Self::Unknown,
        }
    }
}

pub fn addresses_of(prefix: IpNet) -> RangeInclusive<u128> {
    let number = |address| match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    };
    number(prefix.network())..=number(prefix.broadcast())
}
