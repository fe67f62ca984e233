//! The filters that the packet paths apply to a session: the static ones of IMS (TS 29.061 13a.2.2.2),
//! then a PCRF's rules, and then the mobile's TFTs. The filter that an AAA server has named narrows all of them.

use ggsn_common::{
    classify::{Filter, MAX_PAGES, PAGE_FILTERS, Target},
    ids::{Address, Slot},
};
use ggsn_config::{ApnConfig, Unmatched};
use ggsn_wire::tft::Components;
use ipnet::IpNet;

use super::{Session, bearer::Bearer};
use crate::{output::Action, policy::Rule};

const UPLINK: usize = 0;
const DOWNLINK: usize = 1;
/// Of those that a server has named, for each IP version.
const MAX_NAME_SERVERS: usize = 8;

fn filter(components: &Components, way: usize, target: Target) -> Option<Filter> {
    let filter = Filter { target, ..components.filter().ok()? };
    Some(if way == UPLINK { filter.mirrored() } else { filter })
}

fn to(far: IpNet) -> Components {
    Components { remote: Some((far.network(), far.netmask())), ..Components::default() }
}

/// What matches both `filter` and `far`, which has no ports. `None` if nothing can.
fn narrowed(filter: &Filter, far: &Filter) -> Option<Filter> {
    let both = |(a, a_mask): (u64, u64), (b, b_mask): (u64, u64)| {
        ((a ^ b) & a_mask & b_mask == 0).then_some((a & a_mask | b & b_mask, a_mask | b_mask))
    };
    let address = |[a, a_mask, b, b_mask]: [Address; 4]| {
        let [high, low] = [0, 1].map(|n| both((a.0[n], a_mask.0[n]), (b.0[n], b_mask.0[n])));
        high.zip(low).map(|(high, low)| (Address([high.0, low.0]), Address([high.1, low.1])))
    };
    let (fields, fields_mask) =
        both((filter.fields, filter.fields_mask), (far.fields, far.fields_mask))?;
    let (remote, remote_mask) =
        address([filter.remote, filter.remote_mask, far.remote, far.remote_mask])?;
    let (local, local_mask) =
        address([filter.local, filter.local_mask, far.local, far.local_mask])?;
    Some(Filter { fields, fields_mask, remote, remote_mask, local, local_mask, ..*filter })
}

impl Session {
    /// Puts `filters` behind the one that an AAA server has named. `None` leads all to `slot`.
    fn behind_filter(
        &self,
        apn: &ApnConfig,
        (way, slot): (usize, Slot),
        filters: Option<Vec<Filter>>,
    ) -> Option<Vec<Filter>> {
        let Some(name) = self.filter() else { return filters };
        let closed = Filter { target: Target::CLOSED, ..Filter::any(slot) };
        // One that a reload has removed lets nothing through.
        let Some(named) = apn.filters.get(name) else { return Some(vec![closed]) };
        if named.entries().is_empty() {
            return filters;
        }
        let (open, mut all) = (filters.unwrap_or_else(|| vec![Filter::any(slot)]), Vec::new());
        for (prefix, is_allowed) in named.entries() {
            let Some(far) = filter(&to(prefix), way, Target::CLOSED) else { continue };
            match is_allowed {
                true => all.extend(open.iter().filter_map(|filter| narrowed(filter, &far))),
                false => all.push(far),
            }
        }
        all.extend(if named.allow_destinations.is_empty() { open } else { vec![closed] });
        // What the rest would have matched is dropped.
        all.truncate(MAX_PAGES as usize * PAGE_FILTERS);
        Some(all)
    }

    /// What a signalling bearer in `slot` may carry. DHCP passes the relay, and needs none.
    fn static_filters(&self, apn: &ApnConfig, way: usize, slot: Slot) -> Vec<Filter> {
        let more = apn.ims().into_iter().flat_map(|ims| &ims.signalling_servers).copied();
        let servers = apn.p_cscf.iter().map(|&address| address.into()).chain(more).map(to);
        let names = self.name_servers();
        let ipv4 = names
            .ipv4_dns(apn)
            .into_iter()
            .take(MAX_NAME_SERVERS)
            .map(|server| IpNet::V4(server.into()));
        let ipv6 = names
            .ipv6_dns(apn)
            .into_iter()
            .take(MAX_NAME_SERVERS)
            .map(|server| IpNet::V6(server.into()));
        let dns =
            ipv4.chain(ipv6).map(|server| Components { remote_ports: Some([53; 2]), ..to(server) });
        servers
            .chain(dns)
            .filter_map(|components| filter(&components, way, Target::context(slot)))
            .collect()
    }

    /// In the order of their precedence, each with the bearer that it is bound to.
    pub fn bound_rules(&self) -> impl Iterator<Item = (&Rule, &Bearer)> {
        self.policy
            .iter()
            .flat_map(|policy| policy.rules())
            .filter_map(|rule| Some((rule, self.bearer_of(rule)?)))
    }

    /// `shuts` says which rules count as closed, or as absent with `None`.
    fn rule_filters(
        &self,
        way: usize,
        shuts: impl Fn(&Rule, &Bearer) -> Option<bool>,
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
        self.policy.as_ref().is_some_and(|policy| policy.has_pcrf_to_follow())
            && apn.gx().is_some_and(|settings| settings.gx_unmatched == Unmatched::Drop)
    }

    /// `None` if there is nothing to choose.
    pub fn downlink_filters(&self, apn: &ApnConfig) -> Option<Vec<Filter>> {
        self.behind_filter(apn, (DOWNLINK, self.bearers.default_bearer().slot), self.choices(apn))
    }

    fn choices(&self, apn: &ApnConfig) -> Option<Vec<Filter>> {
        let allowed = self.bearers.iter().filter(|bearer| !self.awaits_policy(bearer));
        let signalling = allowed.clone().find(|bearer| bearer.is_signalling);
        let mut filters = signalling
            .map(|bearer| self.static_filters(apn, DOWNLINK, bearer.slot))
            .unwrap_or_default();
        filters.extend(self.rule_filters(DOWNLINK, |_, _| Some(false)));
        if !self.is_strict(apn) {
            if !self.bearers.has_dedicated()
                && self.bearers.default_bearer().takes_the_rest()
                && filters.is_empty()
            {
                return None;
            }
            filters.extend(super::tft::downlink_filters(allowed));
        }
        Some(filters)
    }

    /// `None` lets all through.
    fn uplink_filters(&self, apn: &ApnConfig, bearer: &Bearer) -> Option<Vec<Filter>> {
        if bearer.is_signalling {
            return Some(self.static_filters(apn, UPLINK, bearer.slot));
        }
        // To send by another bearer must not get round a gate or a bit rate.
        let is_strict = self.is_strict(apn);
        let shuts = |rule: &Rule, bound_to: &Bearer| match is_strict && bound_to.slot != bearer.slot
        {
            true => (!rule.gates[UPLINK] || rule.rows[UPLINK].is_some()).then_some(true),
            false => Some(false),
        };
        let mut filters: Vec<_> = self.rule_filters(UPLINK, shuts).collect();
        if !is_strict {
            filters.iter().any(|filter| filter.target.follows_a_rule()).then_some(())?;
            filters.push(Filter::any(bearer.slot));
        }
        Some(filters)
    }

    /// All but the downlink's filters, which go with the route.
    pub fn sdf_actions(&self, apn: &ApnConfig) -> Vec<Action> {
        let rates = self.bound_rules().flat_map(|(rule, bearer)| {
            rule.rows
                .into_iter()
                .zip(rule.rates())
                .filter_map(|(row, rate)| Some(Action::Limit(row?, bearer.slot, rate?)))
        });
        let screened = self.bearers.iter().filter(|bearer| {
            bearer.is_signalling || self.policy.is_some() || self.filter().is_some()
        });
        rates
            .chain(screened.map(|bearer| {
                Action::Screen(
                    bearer.slot,
                    self.behind_filter(
                        apn,
                        (UPLINK, bearer.slot),
                        self.uplink_filters(apn, bearer),
                    ),
                )
            }))
            .collect()
    }
}
