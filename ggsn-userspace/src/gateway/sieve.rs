//! The filters that the packet paths apply to a session: the static ones of IMS (TS 29.061 13a.2.2.2),
//! then a PCRF's rules, and then the mobile's templates.

use std::time::Instant;

use ggsn_common::{
    classify::{Filter, Target},
    ids::Slot,
};
use ipnet::IpNet;

use super::{
    Action, Gateway,
    policy::Rule,
    session::{Context, Session, SessionId},
    templates,
    timers::Timer,
};
use crate::{
    config::{ApnConfig, Unmatched},
    link::names::NONE_GIVEN,
    wire::tft::Components,
};

const UPLINK: usize = 0;
const DOWNLINK: usize = 1;
/// Of those that a server has named, for each IP version.
const MAX_NAME_SERVERS: usize = 8;
/// So many slots are looked at in one step after a reload.
const SWEEP: u32 = 16;

fn filter(components: &Components, way: usize, target: Target) -> Option<Filter> {
    let filter = Filter { target, ..components.filter().ok()? };
    Some(if way == UPLINK { filter.mirrored() } else { filter })
}

impl Session {
    /// What a signalling context in `slot` may carry. DHCP passes the relay, and needs none.
    fn static_filters(&self, apn: &ApnConfig, way: usize, slot: Slot) -> Vec<Filter> {
        let to = |server: IpNet| Components {
            remote: Some((server.network(), server.netmask())),
            ..Components::default()
        };
        let more = apn.ims().into_iter().flat_map(|ims| &ims.signalling_servers).copied();
        let servers = apn.p_cscf.iter().map(|&own| own.into()).chain(more).map(to);
        let names = self.subscription.as_ref().map_or(&NONE_GIVEN, |own| &own.names);
        let ipv4 =
            names.ipv4_dns(apn).into_iter().take(MAX_NAME_SERVERS).map(|own| IpNet::V4(own.into()));
        let ipv6 =
            names.ipv6_dns(apn).into_iter().take(MAX_NAME_SERVERS).map(|own| IpNet::V6(own.into()));
        let dns =
            ipv4.chain(ipv6).map(|server| Components { remote_ports: Some([53; 2]), ..to(server) });
        servers
            .chain(dns)
            .filter_map(|components| filter(&components, way, Target::context(slot)))
            .collect()
    }

    /// In the order of their precedence, each with the context that it is bound to.
    pub fn bound_rules(&self) -> impl Iterator<Item = (&Rule, &Context)> {
        self.policy
            .iter()
            .flat_map(|policy| &policy.rules)
            .filter_map(|rule| Some((rule, self.bearer_of(rule)?)))
    }

    /// `shuts` says which rules count as closed, or as absent with `None`.
    fn rule_filters(
        &self,
        way: usize,
        shuts: impl Fn(&Rule, &Context) -> Option<bool>,
    ) -> impl Iterator<Item = Filter> {
        let rules = self
            .bound_rules()
            .filter_map(move |(rule, bearer)| Some((rule, bearer, shuts(rule, bearer)?)));
        rules.flat_map(move |(rule, bearer, is_shut)| {
            let open = rule.rows[way].map_or(Target::context(bearer.slot), Target::rule);
            let target = if rule.gates[way] && !is_shut { open } else { Target::CLOSED };
            let flows = rule.flows.iter().filter(move |flow| flow.ways[way]);
            flows.filter_map(move |flow| filter(&flow.components, way, target))
        })
    }

    /// Whether only what a rule allows may pass.
    fn is_strict(&self, apn: &ApnConfig) -> bool {
        self.policy.as_ref().is_some_and(|policy| !policy.is_without_pcrf)
            && apn.gx().is_some_and(|own| own.gx_unmatched == Unmatched::Drop)
    }

    /// `None` if there is nothing to choose.
    pub fn downlink_filters(&self, apn: &ApnConfig) -> Option<Vec<Filter>> {
        let allowed = self.contexts.iter().filter(|context| !self.awaits_policy(context));
        let signalling = allowed.clone().find(|context| context.is_signalling);
        let mut filters =
            signalling.map(|own| self.static_filters(apn, DOWNLINK, own.slot)).unwrap_or_default();
        filters.extend(self.rule_filters(DOWNLINK, |_, _| Some(false)));
        match &self.contexts[..] {
            _ if self.is_strict(apn) => {}
            [only] if only.takes_the_rest() && filters.is_empty() => return None,
            _ => filters.extend(templates::downlink_filters(allowed)),
        }
        Some(filters)
    }

    /// `None` lets all through.
    fn uplink_filters(&self, apn: &ApnConfig, context: &Context) -> Option<Vec<Filter>> {
        if context.is_signalling {
            return Some(self.static_filters(apn, UPLINK, context.slot));
        }
        // To send by another context must not get round a gate or a bit rate.
        let is_strict = self.is_strict(apn);
        let shuts = |rule: &Rule, bearer: &Context| match is_strict && bearer.slot != context.slot {
            true => (!rule.gates[UPLINK] || rule.rows[UPLINK].is_some()).then_some(true),
            false => Some(false),
        };
        let mut filters: Vec<_> = self.rule_filters(UPLINK, shuts).collect();
        if !is_strict {
            filters.iter().any(|filter| filter.target.follows_a_rule()).then_some(())?;
            filters.push(Filter::any(context.slot));
        }
        Some(filters)
    }

    /// All but the downlink's filters, which go with the route.
    pub(super) fn sieves(&self, apn: &ApnConfig) -> Vec<Action> {
        let rates = self.bound_rules().flat_map(|(rule, bearer)| {
            rule.rows
                .into_iter()
                .zip(rule.rates())
                .filter_map(|(row, rate)| Some(Action::Limit(row?, bearer.slot, rate?)))
        });
        let screened =
            self.contexts.iter().filter(|context| context.is_signalling || self.policy.is_some());
        rates
            .chain(
                screened
                    .map(|context| Action::Screen(context.slot, self.uplink_filters(apn, context))),
            )
            .collect()
    }
}

impl Gateway {
    /// Gives the signalling contexts from `first` on the static filters of a new config, a few at a time.
    pub(super) fn refilter(&mut self, now: Instant, Slot(first): Slot) {
        let end = self.geometry.slots.min(first + SWEEP);
        for slot in (first..end).map(Slot) {
            let found: Option<SessionId> = self
                .context(slot)
                .filter(|(_, context)| context.is_signalling)
                .map(|(session, _)| session.id);
            found.into_iter().for_each(|id| self.route(id, false));
        }
        self.timers.set(
            Timer::Refilter(Slot(end)),
            &mut None,
            (end < self.geometry.slots).then_some(now),
        );
    }
}
