//! What the gateway tells the accountant of its contexts, and the wait for a Start.

use std::time::Instant;

use ggsn_common::ids::ApnId;
use ggsn_config::WaitForStart;
use ggsn_wire::{identity::Nsapi, location::AccessNetworkInfo, pdp::ChargingId};

use super::{
    Action, Gateway, ReleaseReason,
    counters::Event,
    refusal::Refusal,
    session::{Context, Session, SessionId},
    timers::Timer,
};
use crate::charging::{AccountingUpdate, UpdateReason};

impl Gateway {
    /// While its contexts or their accounts cannot be kept, an APN takes no new context.
    pub fn set_billable(&mut self, apn: ApnId, is_billable: bool) {
        self.is_billable[usize::from(apn.0)] = is_billable;
    }

    pub fn last_charging_id(&self) -> ChargingId {
        self.last_charging_id
    }

    /// Never 0, and never that of a context that has lasted while the count went round.
    pub(super) fn new_charging_id(&mut self) -> ChargingId {
        loop {
            self.last_charging_id = ChargingId(self.last_charging_id.0.checked_add(1).unwrap_or(1));
            if self.sessions.with_charging_id(self.last_charging_id).is_none()
                && !self.services.has(self.last_charging_id)
            {
                return self.last_charging_id;
            }
        }
    }

    /// Tells the accountant how a context stands.
    pub(super) fn state(&mut self, id: SessionId, nsapi: Nsapi, is_update: bool) {
        self.state_on(
            id,
            nsapi,
            if is_update { UpdateReason::Update } else { UpdateReason::Other },
        );
    }

    /// Takes where the mobile was last, for the context `only` or for all, which are about to end.
    pub(super) fn state_last(
        &mut self,
        id: SessionId,
        only: Option<Nsapi>,
        last: AccessNetworkInfo,
    ) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        session.learn(session.peer, last);
        let all = session.contexts.iter().map(|context| context.nsapi);
        for nsapi in all.filter(|&nsapi| only.is_none_or(|only| only == nsapi)).collect::<Vec<_>>()
        {
            self.state_on(id, nsapi, UpdateReason::Delete);
        }
    }

    pub(super) fn state_on(&mut self, id: SessionId, nsapi: Nsapi, reason: UpdateReason) {
        let accounting_update = self
            .sessions
            .get(id)
            .and_then(|session| self.accounting_update(session, session.context(nsapi)?, reason));
        let (Some(accounting_update), Some(session)) =
            (accounting_update, self.sessions.get_mut(id))
        else {
            return;
        };
        if session.contexts[0].nsapi == nsapi {
            session.attrs = Some(accounting_update.attrs.clone());
        }
        self.actions.push_back(Action::State(Box::new(accounting_update)));
    }

    /// For a change to what all of a session's accounts have.
    pub(super) fn state_all(&mut self, id: SessionId) {
        let all = self.sessions.get(id).into_iter().flat_map(|session| &session.contexts);
        all.map(|context| context.nsapi)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|nsapi| self.state(id, nsapi, false));
    }

    /// For a context that has had no account so far. Does nothing unless it is due one now.
    pub(super) fn open_account(&mut self, now: Instant, id: SessionId, nsapi: Nsapi) {
        let Some(session) = self.sessions.get(id) else { return };
        let Some(context) = session.context(nsapi).filter(|context| session.has_account(context))
        else {
            return;
        };
        let (apn, charging_id, mut until) =
            (session.apn, context.charging_id, context.awaits_start);
        self.await_start(now, apn, charging_id, &mut until);
        self.sessions
            .get_mut(id)
            .and_then(|session| session.context_mut(nsapi))
            .into_iter()
            .for_each(|context| context.awaits_start = until);
        self.state(id, nsapi, false);
    }

    /// `None` on an APN without accounts, and while the context waits for its address or its PCRF.
    fn accounting_update(
        &self,
        session: &Session,
        context: &Context,
        reason: UpdateReason,
    ) -> Option<AccountingUpdate> {
        // After a reload it may have an account to close.
        let is_billed = self.config.keeps_accounts(session.apn) || reason == UpdateReason::Reload;
        (is_billed && session.has_account(context)).then_some(())?;
        let interval = session.subscription.as_ref().map(|own| own.interim_interval);
        Some(AccountingUpdate {
            slot: context.slot,
            teid: context.teid,
            apn: session.apn,
            attrs: session.attrs_of(context, &self.config)?,
            started: context.started,
            interim_interval: interval.unwrap_or_default(),
            reason,
            is_late: self.revision.is_late(session, context),
        })
    }

    /// Holds a new context's traffic until its Start is answered, if the APN wants that.
    pub(super) fn await_start(
        &mut self,
        now: Instant,
        apn: ApnId,
        context: ChargingId,
        current: &mut Option<Instant>,
    ) {
        let apn = self.config.apn(apn);
        let waits = apn.accounter().is_some_and(|own| own.wait_for_start != WaitForStart::No);
        let until = waits.then(|| now + self.config.accounting_timeout(apn));
        self.timers.set(Timer::Start(context), current, until);
    }

    /// The accounting server has answered the context's Start.
    pub fn handle_started(&mut self, now: Instant, charging_id: ChargingId) {
        if let Some((id, nsapi)) = self.sessions.with_charging_id(charging_id)
            && let Some(session) = self.sessions.get_mut(id)
            && let Some(context) =
                session.context_mut(nsapi).filter(|context| context.awaits_start.is_some())
        {
            self.timers.set(Timer::Start(charging_id), &mut context.awaits_start, None);
            // The first advertisement has waited too.
            let first = session.next_advertisement.map(|_| now);
            self.timers.set(Timer::Advertise(id), &mut session.next_advertisement, first);
            self.publish(id, nsapi);
            self.end_wait(now, charging_id, None);
        }
    }

    pub(super) fn start_is_overdue(&mut self, now: Instant, charging_id: ChargingId) {
        let Some((id, nsapi)) = self.sessions.with_charging_id(charging_id) else { return };
        self.counters.note(Event::StartUnanswered);
        let settings =
            self.sessions.get(id).and_then(|session| self.config.apn(session.apn).accounter());
        if !settings.is_some_and(|own| own.require_start) {
            self.handle_started(now, charging_id);
        } else if self.end_wait(now, charging_id, Some(Refusal::StartUnanswered)) {
            self.end_context(now, id, nsapi, ReleaseReason::StartUnanswered);
        } else {
            self.deactivate(now, id, Some(nsapi), ReleaseReason::StartUnanswered);
        }
    }
}
