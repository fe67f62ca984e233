//! The gateway as the PCEF: each session's dealings with its PCRF (TS 29.212 4.5). A session has one CCR
//! outstanding at a time, and what else there is to tell waits in its queue.

mod decisions;
mod rules;
mod snapshot;
mod state;
#[cfg(test)]
mod tests;

use std::{
    mem,
    sync::Arc,
    time::{Duration, Instant},
};

use ggsn_config::Config;

use self::{rules::RuleRows, state::PendingUpdate};
use crate::{
    BATCH,
    aaa::policy::{Ccr, Operation, RuleFailure, Trigger, Triggers},
    event::Event,
    lifecycle::SessionManager,
    output::Action,
    session::{Bearer, BearerKey, ReleaseReason, Session, SessionId},
    time::Timers,
};

pub use self::{rules::Rule, snapshot::Snapshot, state::Policy};

/// After how long an update that no PCRF has answered is sent again.
const GX_RETRY: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// The PCRF has asked to be asked again.
    Revalidation(SessionId),
    /// No PCRF has answered an update.
    GxRetry(SessionId),
    /// An earlier run had a CCR outstanding.
    Resend(SessionId),
}

pub struct Pcef {
    rule_rows: RuleRows,
    timers: Timers<Timer>,
}

fn policy_of(sessions: &mut SessionManager, id: SessionId) -> Option<&mut Policy> {
    sessions
        .get_mut(id)
        .filter(|session| session.policy.is_some())?
        .into_mut()
        .policy
        .as_deref_mut()
}

impl Pcef {
    pub fn new(config: &Config) -> Self {
        Self { rule_rows: RuleRows::new(config.max_rule_rates()), timers: Timers::default() }
    }

    /// How many more bit rates of rules can be policed.
    #[cfg(test)]
    pub fn policers_left(&self) -> usize {
        self.rule_rows.left()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn handle_timeout(&mut self, now: Instant, sessions: &mut SessionManager) {
        for _ in 0..BATCH {
            match self.timers.pop_due(now) {
                Some(Timer::Revalidation(id)) => {
                    policy_of(sessions, id)
                        .into_iter()
                        .for_each(|policy| policy.revalidation = None);
                    report_event(sessions, id, Trigger::Revalidation);
                }
                Some(Timer::GxRetry(id)) => _ = retry(sessions, id),
                Some(Timer::Resend(id)) => _ = resend(now, sessions, id),
                None => break,
            }
        }
    }

    pub fn handle_event(&mut self, sessions: &mut SessionManager, event: &Event) {
        match event {
            &Event::BearerAdded(id) | &Event::CcaHandled(id) => _ = send_next(sessions, id),
            &Event::Readdressed { session, has_new_address } => {
                if has_new_address {
                    report_event(sessions, session, Trigger::NewAddress);
                }
                send_next(sessions, session);
            }
            Event::BearerModified(key, before) => _ = report_changes(sessions, *key, before),
            Event::BearerReleased(id, bearer) => _ = self.drop_bearer(sessions, *id, bearer),
            Event::SessionReleased { session, .. } => {
                session.policy.iter().for_each(|policy| self.drop_policy(session.id, policy))
            }
            _ => {}
        }
    }

    /// For a bearer that has left its session, which goes on.
    fn drop_bearer(
        &mut self,
        sessions: &mut SessionManager,
        id: SessionId,
        bearer: &Bearer,
    ) -> Option<()> {
        let policy = policy_of(sessions, id)?;
        let rules = policy.remove_bound_to(&mut self.rule_rows, bearer.nsapi);
        let reports = rules.iter().map(|rule| rule.report(RuleFailure::BearerGone)).collect();
        let is_known = policy.forget(bearer.charging_id);
        is_known.then(|| {
            post(
                sessions,
                id,
                PendingUpdate { reports, ..PendingUpdate::about(bearer, Operation::Termination) },
            )
        })
    }

    /// Gives back the policers and the timers of a policy that its session has no more.
    fn drop_policy(&mut self, id: SessionId, policy: &Policy) {
        policy.rules.iter().for_each(|rule| self.rule_rows.release(rule));
        self.timers.set(Timer::Revalidation(id), &mut { policy.revalidation }, None);
        self.timers.set(Timer::GxRetry(id), &mut { policy.gx_retry }, None);
    }

    /// For a stored session that is about to be resumed: gives its rules policers, and starts its timers.
    pub fn resume(&mut self, now: Instant, session: &mut Session) {
        let (id, Some(policy)) = (session.id, &mut session.policy) else { return };
        policy.rules.iter_mut().for_each(|rule| self.rule_rows.fit(rule));
        self.timers.set(Timer::Revalidation(id), &mut None, policy.revalidation);
        self.timers.set(
            Timer::GxRetry(id),
            &mut policy.gx_retry,
            policy.unanswered.front().map(|_| now + GX_RETRY),
        );
        // By a timer, since that may end a bearer, and its meters are not whole yet.
        self.timers.set(Timer::Resend(id), &mut None, policy.outstanding.as_ref().map(|_| now));
    }

    fn retry_later(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        id: SessionId,
        update: PendingUpdate,
    ) -> Option<()> {
        let policy = policy_of(sessions, id)?;
        update.join(&mut policy.unanswered);
        let due = policy.gx_retry.or(Some(now + GX_RETRY));
        self.timers.set(Timer::GxRetry(id), &mut policy.gx_retry, due);
        Some(())
    }
}

/// Queues an update, and sends it if it is the next.
fn post(sessions: &mut SessionManager, id: SessionId, update: PendingUpdate) {
    if let Some(policy) = policy_of(sessions, id) {
        policy.post(update);
        send_next(sessions, id);
    }
}

/// For what concerns the whole session, and is told whether or not the PCRF has asked.
fn report_event(sessions: &mut SessionManager, id: SessionId, trigger: Trigger) {
    post(
        sessions,
        id,
        PendingUpdate { triggers: [trigger].into_iter().collect(), ..PendingUpdate::default() },
    );
}

/// Tells the PCRF of those changes to a bearer that it has asked to hear of.
fn report_changes(sessions: &mut SessionManager, key: BearerKey, before: &Snapshot) -> Option<()> {
    let (session, bearer) = sessions.table().bearer(key)?;
    let triggers = Triggers(
        session.snapshot(bearer)?.changes_since(before).0 & session.policy.as_ref()?.triggers.0,
    );
    let update =
        PendingUpdate { triggers, ..PendingUpdate::about(bearer, Operation::Modification) };
    (triggers != Triggers::default()).then(|| post(sessions, key.session, update))
}

fn retry(sessions: &mut SessionManager, id: SessionId) -> Option<()> {
    let policy = policy_of(sessions, id)?;
    policy.gx_retry = None;
    mem::take(&mut policy.unanswered).into_iter().for_each(|update| post(sessions, id, update));
    Some(())
}

/// Sends what is next in the queue, if nothing is outstanding. The first CCR needs the address.
fn send_next(sessions: &mut SessionManager, id: SessionId) -> Option<()> {
    let session = sessions.get_mut(id).filter(|session| session.is_provided())?;
    session
        .policy
        .as_ref()
        .filter(|policy| policy.outstanding.is_none() && !policy.queue.is_empty())?;
    let (has_pcrf, session) = (session.has_pcrf(), session.into_mut());
    let policy = session.policy.as_mut()?;
    // Until there is a Gx session, only an establishment has anything to tell.
    policy.queue.retain(|update| {
        has_pcrf || update.bearer.is_some_and(|bearer| bearer.operation == Operation::Establishment)
    });
    policy.outstanding = Some(policy.queue.pop_front()?);
    if let Some(pcrf) = Arc::make_mut(session.attrs.as_mut()?).diameter_session_mut()?.pcrf.as_mut()
    {
        pcrf.number = pcrf.number.wrapping_add(1);
    }
    // The last CCR is made from an account, and needs that number.
    sessions.update_accounts(id);
    send_outstanding(sessions, id, false)
}

fn send_outstanding(sessions: &mut SessionManager, id: SessionId, is_repeat: bool) -> Option<()> {
    let session = sessions.get(id)?;
    let PendingUpdate { bearer: about, triggers, reports } =
        session.policy.as_ref()?.outstanding.clone()?;
    let bearer = about.and_then(|about| session.bearers.get(about.charging_id));
    let ccr = Ccr {
        apn: session.apn,
        attrs: session
            .attrs_of(bearer.unwrap_or(session.bearers.default_bearer()), sessions.config())?,
        operation: about.map(|about| (about.nsapi, about.operation)),
        bearer: bearer.map(|bearer| crate::aaa::policy::Bearer {
            qos: bearer.qos.granted.clone(),
            filters: bearer.filters.to_vec(),
            is_signalling: bearer.is_signalling,
        }),
        triggers,
        reports,
        is_repeat,
    };
    sessions.out().push(Action::SendCcr(ccr.into()));
    Some(())
}

/// Sends the CCR again that the last run had no answer to. An activation that waited for that will come
/// again too, so its bearer goes.
fn resend(now: Instant, sessions: &mut SessionManager, id: SessionId) -> Option<()> {
    send_outstanding(sessions, id, true);
    let pending = sessions.get(id)?.policy.as_ref()?.pending.clone();
    for bearer in pending.into_iter().filter(|bearer| !bearer.has_response) {
        sessions.release(
            now,
            BearerKey { session: id, charging_id: bearer.charging_id },
            ReleaseReason::Restarted,
        );
    }
    Some(())
}
