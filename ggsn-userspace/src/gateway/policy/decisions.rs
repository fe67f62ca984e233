//! Carries out what a PCRF decides.

use std::{sync::Arc, time::Instant};

use ggsn_config::GxFailure;
use ggsn_wire::{
    identity::Nsapi,
    pdp::ChargingId,
    qos::{Qos, TrafficClass},
};
use tracing::warn;

use super::{PendingUpdate, either};
use crate::{
    aaa::{
        Pcrf,
        policy::{Cca, Decision, Failure, Grant, MAX_RULES, Operation, RuleReport, Triggers},
    },
    gateway::{
        Action, Gateway, ReleaseReason,
        counters::Event,
        qos::{DIRECTIONS, Negotiated},
        refusal::Refusal,
        session::SessionId,
        timers::Timer,
    },
};

/// Its name in the list of refusals.
const MESSAGE: &str = "gx";

impl Gateway {
    /// For the session whose first charging ID is `first`.
    pub fn handle_cca(&mut self, now: Instant, first: ChargingId, cca: Cca) {
        let found = self.served(first).map(|session| (session.id, session.has_pcrf(), session.apn));
        let Some((update, (id, has_pcrf, apn))) =
            found.and_then(|(id, ..)| self.policy_of(id)?.outstanding.take()).zip(found)
        else {
            return self
                .actions
                .extend(cca.ok().and_then(|decision| decision.opened).map(Action::Abandon));
        };
        self.touch(id);
        let goes_on =
            self.config.apn(apn).gx().is_none_or(|own| own.gx_failure == GxFailure::Continue);
        let about = update
            .bearer
            .filter(|&(.., operation)| operation != Operation::Termination)
            .map(|(own, ..)| own);
        let is_pending = |context: &ChargingId| {
            self.sessions.get(id).is_some_and(|session| {
                session
                    .contexts
                    .iter()
                    .any(|own| own.charging_id == *context && session.awaits_policy(own))
            })
        };
        let new = about.filter(is_pending);
        match cca {
            Ok(decision) => {
                self.note_pcrf(id, decision.pcrf.clone());
                let reports = self.decide(now, id, *decision, about);
                new.into_iter().for_each(|context| self.let_through(now, context));
                // A PCRF may repeat its rules in every answer.
                let was_report = update.bearer.is_none() && update.triggers == Triggers::default();
                if !reports.is_empty() && !was_report {
                    self.tell_pcrf(id, PendingUpdate { reports, ..PendingUpdate::default() });
                }
            }
            Err(failure @ (Failure::Unreachable(_) | Failure::Forgotten))
                if goes_on && (!has_pcrf || failure == Failure::Forgotten) =>
            {
                self.note_trouble(
                    now,
                    id,
                    Event::WithoutPcrf,
                    &format!("the session goes on without policy: {failure}"),
                );
                self.go_on_without_pcrf(now, id);
            }
            Err(Failure::Forgotten) => self.deactivate(now, id, None, ReleaseReason::PolicyLost),
            Err(failure) if !has_pcrf => self.turn_down(now, id, None, failure),
            Err(failure) => match new {
                Some(context) if !(goes_on && matches!(failure, Failure::Unreachable(_))) => {
                    self.turn_down(now, id, Some(context), failure)
                }
                _ => {
                    self.note_trouble(
                        now,
                        id,
                        Event::PolicyUpdateFailed,
                        &format!("the session keeps its rules after an update: {failure}"),
                    );
                    if matches!(failure, Failure::Unreachable(_)) {
                        self.tell_later(now, id, update);
                    }
                    if let Some(context) = new {
                        self.decide(now, id, Decision::default(), new);
                        self.let_through(now, context);
                    }
                }
            },
        }
        self.send_ccr(id);
    }

    /// `None` is that there is no Gx session any more.
    fn note_pcrf(&mut self, id: SessionId, host: Option<Box<str>>) -> Option<()> {
        let diameter_session =
            Arc::make_mut(self.sessions.get_mut(id)?.attrs.as_mut()?).diameter_session_mut()?;
        let number = diameter_session.pcrf.as_ref().map_or(0, |pcrf| pcrf.number);
        diameter_session.pcrf = host.map(|host| Pcrf { host, number });
        self.state_all(id);
        Some(())
    }

    fn note_trouble(&mut self, now: Instant, id: SessionId, event: Event, words: &str) {
        let Some(imsi) = self.sessions.get(id).map(|session| session.imsi) else { return };
        self.counters.note(event);
        self.tracing.note(imsi, || words.into());
        self.logs.refusals.log(now, |suppressed| warn!(%imsi, suppressed, "{words}"));
    }

    fn go_on_without_pcrf(&mut self, now: Instant, id: SessionId) -> Option<()> {
        let mut policy = self.sessions.get_mut(id)?.policy.replace(Box::default())?;
        self.drop_policy(id, &mut policy);
        let own = self.policy_of(id)?;
        (own.is_without_pcrf, own.pending) = (true, policy.pending.clone());
        self.note_pcrf(id, None);
        self.route(id, false);
        policy.pending.iter().for_each(|&(context, _)| self.let_through(now, context));
        Some(())
    }

    /// Opens the account of a context that has waited for the PCRF, lets its traffic pass, and answers its Create.
    fn let_through(&mut self, now: Instant, context: ChargingId) {
        let Some((id, nsapi)) = self.sessions.with_charging_id(context) else { return };
        let pending = self
            .policy_of(id)
            .and_then(|policy| policy.pending.extract_if(.., |(own, _)| *own == context).last());
        self.apply_template(now, id, nsapi);
        self.open_account(now, id, nsapi);
        self.publish(id, nsapi);
        if pending == Some((context, false))
            && self.sessions.get(id).is_some_and(|session| session.first_charging_id == context)
        {
            self.greet(now, id);
        }
        self.accept_late(now, context);
    }

    /// Ends a new context, or the whole session.
    fn turn_down(
        &mut self,
        now: Instant,
        id: SessionId,
        only: Option<ChargingId>,
        failure: Failure,
    ) {
        let (Some(session), refusal) = (self.sessions.get(id), Refusal::Policy(failure)) else {
            return;
        };
        let contexts = session
            .contexts
            .iter()
            .filter(|context| only.is_none_or(|own| own == context.charging_id));
        let (first, contexts): (_, Vec<_>) =
            (session.first_charging_id, contexts.map(|own| (own.charging_id, own.nsapi)).collect());
        for (context, nsapi) in contexts {
            if self.end_wait(now, context, Some(refusal.clone())) {
                self.end_context(now, id, nsapi, ReleaseReason::PolicyRefused);
            } else {
                self.note_failure(now, first, MESSAGE, refusal.clone());
                self.deactivate(now, id, Some(nsapi), ReleaseReason::PolicyRefused);
            }
        }
    }

    /// `about` is the context that the PCRF was asked about. Returns the rules that have failed.
    pub(in crate::gateway) fn decide(
        &mut self,
        now: Instant,
        id: SessionId,
        decision: Decision,
        about: Option<ChargingId>,
    ) -> Vec<RuleReport> {
        let Decision {
            removals,
            installs,
            mut failures,
            triggers,
            grants,
            default_grant,
            session_rates,
            revalidate_in,
            ends_session,
            ..
        } = decision;
        if ends_session {
            self.deactivate(now, id, None, ReleaseReason::PolicyReleased);
        }
        let Some(session) = self.sessions.get_mut(id) else { return Vec::new() };
        let Some(policy) = &mut session.policy else { return Vec::new() };
        let has_new_rules = !removals.is_empty() || !installs.is_empty();
        policy.remove(&mut self.rule_rows, |rule| removals.contains(&rule.name));
        for install in installs {
            let name = install.name.clone();
            let failure = policy.install(&mut self.rule_rows, &session.contexts, install).err();
            failures.extend(failure.map(|failure| RuleReport {
                name,
                is_base_name: false,
                failure,
                is_active: false,
            }));
        }
        failures.truncate(MAX_RULES);
        failures.iter_mut().for_each(|report| {
            report.is_active = policy.rules.iter().any(|rule| rule.name == report.name)
        });
        policy.triggers = triggers.unwrap_or(policy.triggers);
        if let Some(time) = revalidate_in {
            self.timers.set(Timer::Revalidate(id), &mut policy.revalidation, Some(now + time));
        }

        policy.session_rates = either(session_rates, policy.session_rates);
        let default =
            session.default_bearer().or(session.contexts.first()).map(|context| context.nsapi);
        // If that one has ended meanwhile, its grant is for no other.
        let asked = session
            .contexts
            .iter()
            .find(|context| Some(context.charging_id) == about)
            .map(|context| context.nsapi);
        let unnamed = if about.is_some() { asked } else { default };
        let merged = session.contexts.iter().filter_map(|context| {
            let nsapi = Some(context.nsapi);
            let own = grants.iter().filter(|(named, _)| named.or(unnamed) == nsapi);
            let first = if nsapi == default { default_grant } else { Grant::default() };
            let grant = own.fold(first, |earlier, (_, later)| later.over(earlier));
            let has_news = grant != Grant::default()
                || session_rates != [None; 2]
                || (nsapi == asked && session.awaits_policy(context));
            has_news.then_some((context.nsapi, grant))
        });
        for (nsapi, grant) in merged.collect::<Vec<_>>() {
            self.apply_grant(now, (id, nsapi), grant);
        }
        self.touch(id);
        if has_new_rules {
            self.route(id, false);
        }
        for RuleReport { name, failure, .. } in &failures {
            self.note_trouble(
                now,
                id,
                Event::RuleFailed,
                &format!(
                    "the rule {:?} is not installed: {failure}",
                    String::from_utf8_lossy(name)
                ),
            );
        }
        failures
    }

    /// The response to a Create can only lower what the SGSN has asked for. Later, an Update proposes it as it is.
    fn apply_grant(
        &mut self,
        now: Instant,
        (id, nsapi): (SessionId, Nsapi),
        grant: Grant,
    ) -> Option<()> {
        let session = self.sessions.get_mut(id)?;
        let (apn, policy) = (self.config.apn(session.apn), session.policy.as_mut()?);
        let context = session.contexts.iter_mut().find(|context| context.nsapi == nsapi)?;
        let own = context.charging_id;
        let (_, qci, maximum) = policy
            .grants
            .extract_if(.., |(other, ..)| *other == own)
            .last()
            .unwrap_or((own, None, [None; 2]));
        let maximum = either(grant.maximum, maximum);
        policy.grants.push((own, grant.qci.or(qci), maximum));
        let is_real_time = context.qos.profile.traffic_class().0 < TrafficClass::Interactive;
        let shared = if is_real_time { [None; 2] } else { policy.session_rates };
        let maximum = [0, 1].map(|way| maximum[way].into_iter().chain(shared[way]).min());
        let is_new = policy.pending.contains(&(own, false));
        let shape = |profile: &mut Qos| {
            grant
                .qci
                .into_iter()
                .for_each(|qci| if is_new { profile.limit_qci(qci) } else { profile.set_qci(qci) });
            for (direction, rate) in DIRECTIONS.into_iter().zip(grant.guaranteed) {
                let rate =
                    rate.filter(|&rate| !is_new || Some(rate) < profile.guaranteed(direction));
                rate.into_iter().for_each(|rate| profile.set_guaranteed(direction, rate));
            }
        };
        if !is_new {
            self.change_qos(now, (id, nsapi), maximum, shape);
            return Some(());
        }
        let mut profile = context.qos.profile.clone();
        shape(&mut profile);
        context.limits = [0, 1].map(|way| maximum[way].or(context.limits[way]));
        context.qos = Negotiated::new(apn, context.limits, profile, true);
        Some(())
    }
}
