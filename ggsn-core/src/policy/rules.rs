//! A session's PCC rules, and the bearers that they are bound to (TS 23.203 6.1.1.4, 6.3).

use std::collections::VecDeque;

use ggsn_common::{classify::RuleRow, police::BitRate};
use ggsn_wire::{identity::Nsapi, qos::Qci};

use super::state::Policy;
use crate::{
    aaa::policy::{Flow, Install, MAX_FLOWS, MAX_RULES, RuleFailure, RuleReport},
    journal::record::{self, stored_fields},
    qos::Rates,
    session::{Bearer, Bearers, Session},
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub name: Box<[u8]>,
    /// The lowest is tried first.
    pub precedence: u32,
    pub flows: Vec<Flow>,
    /// Whether each is open, uplink and downlink.
    pub gates: [bool; 2],
    rates: Rates,
    qci: Option<Qci>,
    /// The bearer that the PCRF has named.
    bearer: Option<Nsapi>,
    /// For each rate.
    pub rows: [Option<RuleRow>; 2],
}

stored_fields!(Rule => record::Rule { name, precedence, flows, gates, rates, qci, bearer, ..rows });

impl Rule {
    pub fn rates(&self) -> [Option<BitRate>; 2] {
        self.rates
    }

    pub fn report(&self, failure: RuleFailure) -> RuleReport {
        RuleReport { name: self.name.clone(), is_base_name: false, failure, is_active: false }
    }
}

/// The policers in the maps that no rule has.
pub(super) struct RuleRows {
    unused: std::ops::Range<u32>,
    /// The oldest first, so that a packet under way finds its own.
    freed: VecDeque<RuleRow>,
}

impl RuleRows {
    pub fn new(count: u32) -> Self {
        Self { unused: 0..count, freed: VecDeque::new() }
    }

    pub fn left(&self) -> usize {
        self.unused.len() + self.freed.len()
    }

    /// Gives `rule` one for each of its rates, as far as there are any.
    pub fn fit(&mut self, rule: &mut Rule) {
        for (row, rate) in rule.rows.iter_mut().zip(rule.rates) {
            match rate {
                Some(_) => {
                    *row = row.or_else(|| {
                        self.unused.next().map(RuleRow).or_else(|| self.freed.pop_front())
                    })
                }
                None => self.freed.extend(row.take()),
            }
        }
    }

    pub fn release(&mut self, rule: &Rule) {
        self.freed.extend(rule.rows.into_iter().flatten());
    }
}

impl Policy {
    /// Takes out those that `goes`, and returns them.
    pub(super) fn remove(
        &mut self,
        rows: &mut RuleRows,
        goes: impl Fn(&Rule) -> bool,
    ) -> Vec<Rule> {
        self.rules.extract_if(.., |rule| goes(rule)).inspect(|rule| rows.release(rule)).collect()
    }

    /// Those that a bearer takes with it.
    pub(super) fn remove_bound_to(&mut self, rows: &mut RuleRows, nsapi: Nsapi) -> Vec<Rule> {
        self.remove(rows, |rule| rule.bearer == Some(nsapi))
    }

    /// If it fails, any rule with its name stays as it is.
    pub(super) fn install(
        &mut self,
        rows: &mut RuleRows,
        bearers: &Bearers,
        change: Install,
    ) -> Result<(), RuleFailure> {
        let Install { name, bearer, precedence, flows, gates, qos } = change;
        let place = self.rules.iter().position(|rule| rule.name == name);
        let mut rule = place.map_or_else(
            || Rule {
                name,
                precedence: u32::MAX,
                flows: Vec::new(),
                gates: [true; 2],
                rates: [None; 2],
                qci: None,
                bearer: None,
                rows: [None; 2],
            },
            |place| self.rules[place].clone(),
        );
        let others =
            self.rules.iter().map(|other| other.flows.len()).sum::<usize>() - rule.flows.len();
        (rule.precedence, rule.gates, rule.bearer) = (
            precedence.unwrap_or(rule.precedence),
            gates.unwrap_or(rule.gates),
            bearer.or(rule.bearer),
        );
        if !flows.is_empty() {
            rule.flows = flows;
        }
        if let Some(qos) = qos {
            (rule.qci, rule.rates) =
                (qos.qci.or(rule.qci), crate::qos::either(qos.maximum, rule.rates));
        }
        let wanted =
            (0..2).filter(|&way| rule.rates[way].is_some() && rule.rows[way].is_none()).count();
        if rule.flows.is_empty() {
            return Err(RuleFailure::NoFlow);
        }
        if bearer.is_some_and(|nsapi| bearers.iter().all(|bearer| bearer.nsapi != nsapi)) {
            return Err(RuleFailure::UnknownBearer);
        }
        if (place.is_none() && self.rules.len() >= MAX_RULES)
            || others + rule.flows.len() > MAX_FLOWS
            || wanted > rows.left()
        {
            return Err(RuleFailure::NoRoom);
        }
        rows.fit(&mut rule);
        match place {
            Some(place) => self.rules[place] = rule,
            None => self.rules.push(rule),
        }
        self.rules.sort_by_key(|rule| rule.precedence);
        Ok(())
    }
}

impl Session {
    /// Those that rules can be bound to: a signalling bearer carries only what its static filters allow.
    fn bindable(&self) -> impl Iterator<Item = &Bearer> + Clone {
        self.bearers.iter().filter(|bearer| !bearer.is_signalling && !self.awaits_policy(bearer))
    }

    /// The one without a TFT, or else the oldest.
    pub(super) fn general_bearer(&self) -> Option<&Bearer> {
        self.bindable().min_by_key(|bearer| !bearer.takes_the_rest())
    }

    /// The one that the PCRF has named; or else one of the rule's traffic class, or else the default.
    pub fn bearer_of(&self, rule: &Rule) -> Option<&Bearer> {
        let is_general = |nsapi: &Nsapi| {
            self.bearers.with_nsapi(*nsapi).is_none_or(|named| !named.is_signalling)
        };
        if let Some(nsapi) = rule.bearer.filter(is_general) {
            return self.bindable().find(|bearer| bearer.nsapi == nsapi);
        }
        let is_of_class = |bearer: &&Bearer| {
            rule.qci.is_some_and(|qci| qci.class() == bearer.qos.granted.traffic_class())
        };
        self.bindable().find(is_of_class).or_else(|| self.general_bearer())
    }
}
