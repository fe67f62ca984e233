//! What the accountant is told of the bearers, and the wait for an accounting Start.

use std::{sync::Arc, time::Instant};

use ggsn_config::WaitForStart;
use ggsn_wire::{location::AccessNetworkInfo, pdp::ChargingId};

use super::{SessionManager, Timer, teardown::Scope};
use crate::{
    charging::{AccountingUpdate, UpdateReason},
    event::Event,
    output::{Action, EventCounter},
    refusal::Refusal,
    session::{BearerKey, ReleaseReason, Session, SessionId, SessionMut},
};

impl SessionManager {
    /// Opens a bearer's account or brings it up to date. It does nothing on an APN without accounts, nor while
    /// the bearer waits for its address or its PCRF.
    pub(super) fn update_account(&mut self, key: BearerKey, reason: UpdateReason) -> Option<()> {
        let mut session = self.table.get_mut(key.session)?;
        let bearer = session.bearers.get(key.charging_id)?;
        // After a reload it may have an account to close.
        let is_billed = self.config.keeps_accounts(session.apn) || reason == UpdateReason::Reload;
        (is_billed && session.has_account(bearer)).then_some(())?;
        let update = AccountingUpdate {
            slot: bearer.slot,
            teid: bearer.teid,
            apn: session.apn,
            attrs: session.attrs_of(bearer, &self.config)?,
            started: bearer.started,
            interim_interval: session
                .subscription
                .as_ref()
                .map(|given| given.interim_interval)
                .unwrap_or_default(),
            reason,
            is_late: self.reload.is_late(session.apn, bearer),
        };
        let is_shared =
            session.attrs.as_ref().is_some_and(|attrs| Arc::ptr_eq(attrs, &update.attrs));
        if session.bearers.default_bearer().charging_id == key.charging_id && !is_shared {
            session.attrs = Some(update.attrs.clone());
        }
        self.out.push(Action::Account(Box::new(update)));
        Some(())
    }

    /// For a change to what all of a session's accounts have.
    pub fn update_accounts(&mut self, id: SessionId) {
        for key in self.get(id).map(Session::bearer_keys).unwrap_or_default() {
            self.update_account(key, UpdateReason::Other);
        }
    }

    /// Takes where the mobile was last, for the accounts of bearers that are about to be released.
    pub fn note_last_location(&mut self, scope: Scope, last: AccessNetworkInfo) {
        let Some(session) = self.table.get_mut(scope.session()).map(SessionMut::into_mut) else {
            return;
        };
        session.learn(session.peer.address, last);
        for key in session.bearer_keys().into_iter().filter(|&key| scope.includes(key)) {
            self.update_account(key, UpdateReason::Delete);
        }
    }

    /// For a bearer that has had no account so far. It does nothing unless the bearer is due one now.
    pub(super) fn open_account(&mut self, now: Instant, key: BearerKey) {
        if self.table.bearer(key).is_some_and(|(session, bearer)| session.has_account(bearer)) {
            self.await_start(now, key);
            self.update_account(key, UpdateReason::Other);
        }
    }

    /// Holds a bearer's traffic until its Start is answered, if the APN wants that. The maps are yet to be told.
    pub(super) fn await_start(&mut self, now: Instant, key: BearerKey) -> Option<()> {
        let mut session = self.table.get_mut(key.session)?;
        let apn = self.config.apn(session.apn);
        apn.accounting_settings().filter(|settings| settings.wait_for_start != WaitForStart::No)?;
        let until = Some(now + self.config.accounting_timeout(apn));
        self.timers.set(
            Timer::AccountingStart(key.charging_id),
            &mut session.bearers.get_mut(key.charging_id)?.awaits_start,
            until,
        );
        Some(())
    }

    /// The accounting server has answered the bearer's Start.
    pub fn handle_started(&mut self, now: Instant, charging_id: ChargingId) -> Option<()> {
        let key = self.table.with_charging_id(charging_id)?;
        let session = self.table.get_mut(key.session)?;
        session.bearers.get(charging_id)?.awaits_start?;
        let session = session.into_mut();
        self.timers.set(
            Timer::AccountingStart(charging_id),
            &mut session.bearers.get_mut(charging_id)?.awaits_start,
            None,
        );
        // The first advertisement has waited too.
        let first = session.next_advertisement.map(|_| now);
        self.timers.set(Timer::Advertisement(key.session), &mut session.next_advertisement, first);
        self.publish(key);
        self.out.emit(Event::BearerReady(charging_id));
        Some(())
    }

    pub(super) fn start_is_overdue(&mut self, now: Instant, charging_id: ChargingId) {
        let Some(key) = self.table.with_charging_id(charging_id) else { return };
        self.out.count(EventCounter::StartUnanswered);
        let settings = self
            .get(key.session)
            .and_then(|session| self.config.apn(session.apn).accounting_settings());
        if !settings.is_some_and(|settings| settings.require_start) {
            self.handle_started(now, charging_id);
        } else if !self.refuse(now, key, &Refusal::StartUnanswered, ReleaseReason::StartUnanswered)
        {
            self.deactivate(now, key, ReleaseReason::StartUnanswered);
        }
    }
}
