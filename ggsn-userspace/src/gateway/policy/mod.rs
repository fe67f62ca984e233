//! A session's dealings with its PCRF (TS 29.212 4.5). It has one request outstanding at a time, and
//! what else there is to tell waits in its queue.

mod decisions;
mod rules;

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use ggsn_wire::{
    identity::Nsapi,
    location::AccessNetworkInfo,
    pdp::ChargingId,
    qos::{Direction, Qci, Qos},
    tft::PacketFilter,
};

use crate::journal::record::{self, Stored, stored_as, stored_fields};
pub use rules::{Rule, RuleRows};

use super::{
    Action, Epoch, Gateway, ReleaseReason,
    qos::Rates,
    session::{Context, Session, SessionId},
    timers::Timer,
};
use crate::aaa::policy::{
    Bearer, Ccr, MAX_RULES, Operation, RuleFailure, RuleReport, Trigger, Triggers,
};

/// After how long what no PCRF has answered is told again.
const GX_RETRY: Duration = Duration::from_secs(30);

/// What one request tells.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct PendingUpdate {
    bearer: Option<(ChargingId, Nsapi, Operation)>,
    triggers: Triggers,
    reports: Vec<RuleReport>,
}

impl PendingUpdate {
    fn about(context: &Context, operation: Operation) -> Self {
        Self { bearer: Some((context.charging_id, context.nsapi, operation)), ..Self::default() }
    }

    fn is_about(&self, context: ChargingId) -> bool {
        self.bearer.is_some_and(|(own, ..)| own == context)
    }

    fn join(self, queue: &mut VecDeque<Self>) {
        let Some(queued) = queue.iter_mut().find(|queued| queued.bearer == self.bearer) else {
            return queue.push_back(self);
        };
        queued.triggers.0 |= self.triggers.0;
        queued.reports.extend(self.reports);
        queued.reports.truncate(MAX_RULES);
    }
}

/// Each rate that is given, or else the old one.
fn either(new: Rates, old: Rates) -> Rates {
    [0, 1].map(|way| new[way].or(old[way]))
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    /// No PCRF could be reached, and the session goes on without.
    pub is_without_pcrf: bool,
    /// In the order of their precedence.
    pub rules: Vec<Rule>,
    triggers: Triggers,
    /// The contexts that the PCRF has yet to allow, each with whether its Create has had its response.
    pending: Vec<(ChargingId, bool)>,
    /// The highest class and bit rates that it has allowed each context.
    grants: Vec<(ChargingId, Option<Qci>, Rates)>,
    /// The most for any context that is not real-time.
    session_rates: Rates,
    outstanding: Option<PendingUpdate>,
    /// Matters of one kind and context are merged, so it has two for each NSAPI at most, and one more.
    queue: VecDeque<PendingUpdate>,
    /// What no PCRF has answered, merged likewise.
    unanswered: VecDeque<PendingUpdate>,
    gx_retry: Option<Instant>,
    revalidation: Option<Instant>,
}

stored_fields!(PendingUpdate => record::PendingUpdate { bearer, triggers, reports });
stored_as! {
    (ChargingId, Nsapi, Operation) => record::BearerOperation:
        |(id, nsapi, operation)| record::BearerOperation { charging_id: id.0, nsapi: nsapi.save(), operation: operation.save() },
        |own| (ChargingId(own.charging_id), Nsapi::load(own.nsapi), Operation::load(own.operation));
    (ChargingId, bool) => record::PendingBearer:
        |&(id, has_response)| record::PendingBearer { charging_id: id.0, has_response },
        |own| (ChargingId(own.charging_id), own.has_response);
    (ChargingId, Option<Qci>, Rates) => record::AuthorizedQos:
        |(id, qci, maximum)| record::AuthorizedQos { charging_id: id.0, qci: qci.save(), maximum: maximum.save() },
        |own| (ChargingId(own.charging_id), Stored::load(own.qci), Stored::load(own.maximum));
}

impl Policy {
    pub fn save(&self, epoch: Epoch) -> record::Policy {
        record::Policy {
            is_without_pcrf: self.is_without_pcrf,
            rules: self.rules.save(),
            triggers: self.triggers.0,
            pending: self.pending.save(),
            grants: self.grants.save(),
            session_rates: self.session_rates.save(),
            outstanding: self.outstanding.save(),
            queue: self.queue.save(),
            unanswered: self.unanswered.save(),
            revalidation: self.revalidation.map(|at| epoch.stamp(at)),
        }
    }

    fn load(saved: record::Policy) -> Self {
        Self {
            is_without_pcrf: saved.is_without_pcrf,
            rules: Stored::load(saved.rules),
            triggers: Triggers(saved.triggers),
            pending: Stored::load(saved.pending),
            grants: Stored::load(saved.grants),
            session_rates: Stored::load(saved.session_rates),
            outstanding: Stored::load(saved.outstanding),
            queue: Stored::load(saved.queue),
            unanswered: Stored::load(saved.unanswered),
            gx_retry: None,
            revalidation: None,
        }
    }

    fn post(&mut self, update: PendingUpdate) {
        if !self.is_without_pcrf {
            update.join(&mut self.queue);
        }
    }

    /// For a new context. It carries nothing and has no account until the PCRF has answered.
    pub(super) fn admit(&mut self, context: &Context) {
        self.pending.extend((!self.is_without_pcrf).then_some((context.charging_id, false)));
        // The PCRF knows a bearer by its NSAPI, and would take the end of the last one for that of this.
        self.unanswered
            .retain(|update| update.bearer.is_none_or(|(_, nsapi, _)| nsapi != context.nsapi));
        self.post(PendingUpdate::about(context, Operation::Establishment));
    }

    pub(super) fn note_response(&mut self, context: ChargingId) {
        self.pending
            .iter_mut()
            .filter(|(own, _)| *own == context)
            .for_each(|(_, has_response)| *has_response = true);
    }

    pub(super) fn class_of(&self, context: ChargingId) -> Option<Qci> {
        self.grants.iter().find(|(own, ..)| *own == context)?.1
    }
}

/// What an Update may change, and a PCRF may want to hear of.
pub struct Snapshot {
    sgsn: std::net::IpAddr,
    access_network: AccessNetworkInfo,
    qos: Qos,
    filters: Vec<PacketFilter>,
}

impl Snapshot {
    fn changes_since(&self, old: &Self) -> Triggers {
        // TS 23.060 9.2.3.5: the SGSN keeps a real-time context that has lost its radio at 0 kbit/s.
        let is_lost = |own: &Self| {
            [Direction::Uplink, Direction::Downlink]
                .iter()
                .all(|&way| own.qos.maximum(way).is_some_and(|rate| rate.kbit == 0))
        };
        let (new, was) = (&self.access_network, &old.access_network);
        let all = [
            (Trigger::Sgsn, self.sgsn != old.sgsn),
            (Trigger::Qos, self.qos != old.qos),
            (Trigger::Template, self.filters != old.filters),
            (Trigger::Radio, new.rat_type.is_some() && new.rat_type != was.rat_type),
            (Trigger::Network, new.network.is_some() && new.network != was.network),
            (Trigger::Location, new.location.is_some() && new.location != was.location),
            (Trigger::TimeZone, new.time_zone != was.time_zone),
            (Trigger::BearerLost, is_lost(self) && !is_lost(old)),
            (Trigger::BearerRecovered, !is_lost(self) && is_lost(old)),
        ];
        all.into_iter().filter_map(|(trigger, has_fired)| has_fired.then_some(trigger)).collect()
    }
}

impl Session {
    pub fn awaits_policy(&self, context: &Context) -> bool {
        self.policy
            .as_ref()
            .is_some_and(|policy| policy.pending.iter().any(|&(own, _)| own == context.charging_id))
    }

    /// `None` without a PCRF.
    pub(super) fn snapshot(&self, nsapi: Nsapi) -> Option<Snapshot> {
        let (context, attrs) =
            self.policy.as_ref().and(self.context(nsapi).zip(self.attrs.as_ref()))?;
        Some(Snapshot {
            sgsn: self.peer,
            access_network: attrs.access_network.clone(),
            qos: context.qos.profile.clone(),
            filters: context.filters.clone(),
        })
    }

    fn has_pcrf(&self) -> bool {
        self.attrs
            .as_ref()
            .and_then(|attrs| attrs.diameter_session())
            .is_some_and(|own| own.pcrf.is_some())
    }
}

impl Gateway {
    fn policy_of(&mut self, id: SessionId) -> Option<&mut Policy> {
        self.sessions.get_mut(id)?.policy.as_deref_mut()
    }

    fn tell_pcrf(&mut self, id: SessionId, update: PendingUpdate) {
        if let Some(policy) = self.policy_of(id) {
            policy.post(update);
            self.touch(id);
            self.send_ccr(id);
        }
    }

    fn tell_later(&mut self, now: Instant, id: SessionId, update: PendingUpdate) -> Option<()> {
        let policy = self.sessions.get_mut(id)?.policy.as_mut()?;
        update.join(&mut policy.unanswered);
        let due = policy.gx_retry.or(Some(now + GX_RETRY));
        self.timers.set(Timer::GxRetry(id), &mut policy.gx_retry, due);
        Some(())
    }

    pub(super) fn retry_gx(&mut self, id: SessionId) -> Option<()> {
        let policy = self.policy_of(id)?;
        policy.gx_retry = None;
        std::mem::take(&mut policy.unanswered)
            .into_iter()
            .for_each(|update| self.tell_pcrf(id, update));
        Some(())
    }

    /// Sends what is next, if nothing is outstanding. The first request needs the address.
    pub(super) fn send_ccr(&mut self, id: SessionId) -> Option<()> {
        let session = self
            .sessions
            .get_mut(id)
            .filter(|session| session.policy.is_some() && session.is_provided())?;
        let has_pcrf = session.has_pcrf();
        let policy = session.policy.as_mut().filter(|policy| policy.outstanding.is_none())?;
        // Until then, only an establishment has anything to tell.
        policy.queue.retain(|update| {
            has_pcrf || matches!(update.bearer, Some((.., Operation::Establishment)))
        });
        policy.outstanding = Some(policy.queue.pop_front()?);
        if let Some(pcrf) =
            Arc::make_mut(session.attrs.as_mut()?).diameter_session_mut()?.pcrf.as_mut()
        {
            pcrf.number = pcrf.number.wrapping_add(1);
        }
        // The last request is made from an account, and needs that number.
        self.state_all(id);
        self.transmit_ccr(id, false)
    }

    fn transmit_ccr(&mut self, id: SessionId, is_repeat: bool) -> Option<()> {
        self.touch(id);
        let session = self.sessions.get(id)?;
        let PendingUpdate { bearer, triggers, reports } =
            session.policy.as_ref()?.outstanding.clone()?;
        let context = bearer.and_then(|(own, ..)| {
            session.contexts.iter().find(|context| context.charging_id == own)
        });
        let ccr = Ccr {
            apn: session.apn,
            attrs: session.attrs_of(context.or(session.contexts.first())?, &self.config)?,
            operation: bearer.map(|(_, nsapi, operation)| (nsapi, operation)),
            bearer: context.map(|own| Bearer {
                qos: own.qos.profile.clone(),
                filters: own.filters.clone(),
                is_signalling: own.is_signalling,
            }),
            triggers,
            reports,
            is_repeat,
        };
        self.actions.push_back(Action::SendCcr(ccr.into()));
        Some(())
    }

    /// Tells the PCRF what it has asked to hear of an Update.
    pub(super) fn report_update(
        &mut self,
        (id, nsapi): (SessionId, Nsapi),
        before: &Snapshot,
    ) -> Option<()> {
        let session = self.sessions.get(id)?;
        let triggers = Triggers(
            session.snapshot(nsapi)?.changes_since(before).0 & session.policy.as_ref()?.triggers.0,
        );
        let update = PendingUpdate {
            triggers,
            ..PendingUpdate::about(session.context(nsapi)?, Operation::Modification)
        };
        (triggers != Triggers::default()).then(|| self.tell_pcrf(id, update))
    }

    /// For what concerns the whole session, and is told whether or not the PCRF has asked.
    pub(super) fn report_event(&mut self, id: SessionId, trigger: Trigger) {
        self.tell_pcrf(
            id,
            PendingUpdate { triggers: [trigger].into_iter().collect(), ..PendingUpdate::default() },
        );
    }

    pub(super) fn revalidate(&mut self, id: SessionId) {
        self.policy_of(id).into_iter().for_each(|policy| policy.revalidation = None);
        self.report_event(id, Trigger::Revalidation);
    }

    /// For a context that has left its session, which goes on.
    pub(super) fn drop_bearer(&mut self, id: SessionId, context: &Context) -> Option<()> {
        let (policy, own) = (self.sessions.get_mut(id)?.policy.as_mut()?, context.charging_id);
        let reports = policy
            .remove_bound_to(&mut self.rule_rows, context.nsapi)
            .iter()
            .map(|rule| rule.report(RuleFailure::BearerGone))
            .collect();
        let is_pending = policy.pending.extract_if(.., |(other, _)| *other == own).count() > 0;
        let is_known =
            !is_pending || policy.outstanding.as_ref().is_some_and(|update| update.is_about(own));
        policy.grants.retain(|&(other, ..)| other != own);
        policy.unanswered.retain(|update| !update.is_about(own));
        policy.queue.retain(|update| !update.is_about(own));
        is_known.then(|| {
            self.tell_pcrf(
                id,
                PendingUpdate { reports, ..PendingUpdate::about(context, Operation::Termination) },
            )
        })
    }

    /// For a session that has ended.
    pub(super) fn drop_policy(&mut self, id: SessionId, policy: &mut Policy) {
        policy.remove(&mut self.rule_rows, |_| true);
        self.timers.set(Timer::Revalidate(id), &mut policy.revalidation, None);
        self.timers.set(Timer::GxRetry(id), &mut policy.gx_retry, None);
    }

    pub(super) fn restore_policy(
        &mut self,
        (now, epoch): (Instant, Epoch),
        id: SessionId,
        saved: &record::Policy,
    ) -> Box<Policy> {
        let mut policy = Box::new(Policy::load(saved.clone()));
        policy.rules.iter_mut().for_each(|rule| self.rule_rows.fit(rule));
        self.timers.set(
            Timer::Revalidate(id),
            &mut policy.revalidation,
            saved.revalidation.map(|at| epoch.instant(at)),
        );
        self.timers.set(
            Timer::GxRetry(id),
            &mut policy.gx_retry,
            policy.unanswered.front().map(|_| now + GX_RETRY),
        );
        // By a timer, since that may end a context, and its meters are not whole yet.
        self.timers.set(Timer::SendCcr(id), &mut None, policy.outstanding.as_ref().map(|_| now));
        policy
    }

    /// Asks again what the last run had no answer to. A Create that waited for that will come again too.
    pub(super) fn resend_ccr(&mut self, now: Instant, id: SessionId) -> Option<()> {
        self.transmit_ccr(id, true);
        let unanswered: Vec<_> = self
            .policy_of(id)?
            .pending
            .iter()
            .filter(|(_, has_response)| !has_response)
            .map(|&(own, _)| own)
            .collect();
        for (id, nsapi) in unanswered
            .into_iter()
            .filter_map(|own| self.sessions.with_charging_id(own))
            .collect::<Vec<_>>()
        {
            self.end_context(now, id, nsapi, ReleaseReason::Restarted);
        }
        Some(())
    }
}
