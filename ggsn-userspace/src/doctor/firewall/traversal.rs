//! Follows a packet through the chains, as the kernel would. Where a match cannot be told, it
//! follows both ways.

use std::ops::BitOrAssign;

use super::{
    packet::{Direction, Packet, any_address},
    ruleset::{Action, Base, Chain, Hook, Rule, Table, TableChain, priority},
    ternary::Ternary,
};

const TO_HOST: [Hook; 2] = [Hook::Prerouting, Hook::Input];
const THROUGH_HOST: [Hook; 3] = [Hook::Prerouting, Hook::Forward, Hook::Postrouting];

/// A base chain that drops a packet, or may.
#[derive(Clone, Copy, Debug)]
pub struct DroppingChain<'a> {
    pub chain: TableChain<'a>,
    pub is_certain: bool,
    pub direction: Direction,
    /// The index of the first rule that may lead to the drop. For the policy, it is past the last.
    pub(super) position: usize,
}

pub struct Traversal<'a> {
    /// In the order of traversal. A drop does not end the traversal, so that every dropping chain
    /// is found.
    pub drops: Vec<DroppingChain<'a>>,
    pub may_have_snat: bool,
}

/// For a packet to the host itself.
pub fn deliver<'a>(tables: &'a [Table], mut packet: Packet) -> Traversal<'a> {
    traverse(tables, &TO_HOST, &mut packet, false)
}

/// For a packet through the host, and then its reply.
pub fn forward<'a>(tables: &'a [Table], mut packet: Packet) -> Traversal<'a> {
    let mut original = traverse(tables, &THROUGH_HOST, &mut packet, false);
    let reply = traverse(tables, &THROUGH_HOST, &mut packet.reply(), original.may_have_snat);
    original.drops.extend(reply.drops);
    original
}

fn traverse<'a>(
    tables: &'a [Table],
    hooks: &[Hook],
    packet: &mut Packet,
    may_have_snat: bool,
) -> Traversal<'a> {
    let mut traversal = Traversal { drops: Vec::new(), may_have_snat };
    let (family, direction) = (packet.flow.family(), packet.direction);
    let chains = hooks.iter().flat_map(|&hook| base_chains(tables, hook));
    for (chain, base) in chains.filter(|(chain, _)| chain.table.sees(family)) {
        // Only the first packet of a connection passes the chains for NAT.
        if base.is_nat && direction == Direction::Reply {
            continue;
        }
        let seen = as_seen(*packet, base, traversal.may_have_snat);
        let (outcomes, position) = run_base_chain(chain, base, &seen);
        if outcomes.drop {
            let is_certain = !outcomes.accept && chain.table.is_dormant == Ternary::No;
            traversal.drops.push(DroppingChain { chain, is_certain, direction, position });
        }
        traversal.may_have_snat |= outcomes.snat;
        packet.may_be_untracked |= outcomes.notrack;
        if outcomes.dnat {
            packet.may_have_dnat = true;
            (packet.flow.destination, packet.flow.port) = (any_address(family), None);
        }
    }
    traversal
}

fn base_chains(tables: &[Table], hook: Hook) -> Vec<(TableChain<'_>, Base)> {
    let mut chains: Vec<_> = tables
        .iter()
        .flat_map(|table| table.chains.iter().map(move |chain| TableChain { table, chain }))
        .filter_map(|one| Some((one, one.chain.base.filter(|base| base.hook == hook)?)))
        .collect();
    // The kernel runs all chains for NAT at one place, whatever their priorities.
    let nat = if hook == Hook::Prerouting { priority::DSTNAT } else { priority::SRCNAT };
    chains.sort_by_key(|(_, base)| (if base.is_nat { nat } else { base.priority }, base.priority));
    chains
}

/// The packet as it is when it comes to a chain.
fn as_seen(mut packet: Packet, base: Base, may_have_snat: bool) -> Packet {
    let is_before = |priority| base.hook == Hook::Prerouting && base.priority <= priority;
    let is_on_the_outside = match packet.direction {
        Direction::Original => base.hook == Hook::Postrouting && !base.is_nat,
        Direction::Reply => is_before(priority::DSTNAT),
    };
    if may_have_snat && is_on_the_outside {
        packet.flow.source = any_address(packet.flow.family());
    }
    if !base.hook.has_output() {
        packet.output = "";
    }
    packet.may_be_untracked |= is_before(priority::CONNTRACK);
    packet
}

/// All that a rule or a chain may do with a packet.
#[derive(Clone, Copy, Default)]
struct Outcomes {
    accept: bool,
    drop: bool,
    /// The packet goes back to the calling chain, or to the policy.
    returns: bool,
    snat: bool,
    dnat: bool,
    notrack: bool,
}

impl BitOrAssign for Outcomes {
    fn bitor_assign(&mut self, other: Self) {
        self.accept |= other.accept;
        self.drop |= other.drop;
        self.returns |= other.returns;
        self.snat |= other.snat;
        self.dnat |= other.dnat;
        self.notrack |= other.notrack;
    }
}

/// Also returns [`DroppingChain::position`].
fn run_base_chain(chain: TableChain, base: Base, packet: &Packet) -> (Outcomes, usize) {
    let (mut all, mut position) = (Outcomes::default(), None);
    for (index, mut outcomes) in steps(chain.table, chain.chain, packet).into_iter().enumerate() {
        outcomes.drop |= outcomes.returns && base.drops_by_policy;
        outcomes.accept |= outcomes.returns && !base.drops_by_policy;
        position = position.or(outcomes.drop.then_some(index));
        all |= outcomes;
    }
    (all, position.unwrap_or_default())
}

/// The outcomes of each rule that the packet may come to, and of the chain's end if it may get there.
fn steps(table: &Table, chain: &Chain, packet: &Packet) -> Vec<Outcomes> {
    let mut steps = Vec::new();
    for rule in &chain.rules {
        let (outcomes, may_continue) = run_rule(table, rule, packet);
        steps.push(outcomes);
        if !may_continue {
            return steps;
        }
    }
    steps.push(Outcomes { returns: true, ..Outcomes::default() });
    steps
}

/// Also returns whether the packet may go on to the next rule.
fn run_rule(table: &Table, rule: &Rule, packet: &Packet) -> (Outcomes, bool) {
    let none = Outcomes::default();
    let holds = Ternary::all(rule.matches.iter().map(|one| packet.matches(one)));
    if holds == Ternary::No {
        return (none, true);
    }
    let (outcomes, continues) = match &rule.action {
        Action::Accept => (Outcomes { accept: true, ..none }, false),
        Action::Drop => (Outcomes { drop: true, ..none }, false),
        Action::Return => (Outcomes { returns: true, ..none }, false),
        Action::Snat => (Outcomes { accept: true, snat: true, ..none }, false),
        Action::Dnat => (Outcomes { accept: true, dnat: true, ..none }, false),
        Action::Notrack => (Outcomes { notrack: true, ..none }, true),
        Action::Goto(name) if let Some(chain) = table.chain(name) => {
            (run_chain(table, chain, packet), false)
        }
        Action::Jump(name) if let Some(chain) = table.chain(name) => {
            let called = run_chain(table, chain, packet);
            (Outcomes { returns: false, ..called }, called.returns)
        }
        Action::Unknown | Action::Goto(_) | Action::Jump(_) => {
            (Outcomes { accept: true, drop: true, ..none }, true)
        }
    };
    (outcomes, continues || holds == Ternary::Maybe)
}

/// The kernel refuses jumps that make a loop, so this ends.
fn run_chain(table: &Table, chain: &Chain, packet: &Packet) -> Outcomes {
    let mut all = Outcomes::default();
    steps(table, chain, packet).into_iter().for_each(|outcomes| all |= outcomes);
    all
}
