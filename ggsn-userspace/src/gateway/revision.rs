//! Has the live sessions follow a change of their APN's filters or billing, a few at a time.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use ggsn_common::ids::{ApnId, Slot};

use super::{
    Gateway,
    session::{Context, Session},
    timers::Timer,
};
use crate::charging::UpdateReason;

/// One step looks at so many slots, or revises so many sessions.
const SLOTS: u32 = 16_384;
const SESSIONS: usize = 128;

#[derive(Default)]
pub struct Revision {
    filters: BTreeSet<ApnId>,
    billing: BTreeSet<ApnId>,
    next: u32,
    due: Option<Instant>,
    /// Since when each APN has accounts, if it has had contexts without.
    billed_since: BTreeMap<ApnId, Instant>,
}

impl Revision {
    /// Whether some of the APN's accounts may still be as an earlier config had them.
    pub fn is_rebilling(&self, apn: ApnId) -> bool {
        self.billing.contains(&apn)
    }

    /// Whether the context has carried traffic that is not to be billed.
    pub fn is_late(&self, session: &Session, context: &Context) -> bool {
        self.billed_since.get(&session.apn).is_some_and(|&since| context.started <= since)
    }
}

impl Gateway {
    pub(super) fn note_new_filters(&mut self, now: Instant, apn: ApnId) {
        self.revision.filters.insert(apn);
        self.revise_from(now, 0);
    }

    pub(super) fn note_new_billing(&mut self, now: Instant, apn: ApnId, had_accounts: bool) {
        self.revision.billing.insert(apn);
        self.revision.billed_since.extend((!had_accounts).then_some((apn, now)));
        self.revise_from(now, 0);
    }

    /// Just after `now`, so that other events come in between.
    fn revise_from(&mut self, now: Instant, slot: u32) {
        self.revision.next = slot;
        self.timers.set(Timer::Revise, &mut self.revision.due, Some(now + Duration::from_nanos(1)));
    }

    pub(super) fn revise(&mut self, now: Instant) {
        let (mut slot, mut revised) = (self.revision.next, 0);
        let end = self.geometry.slots.min(slot + SLOTS);
        while slot < end && revised < SESSIONS {
            revised += usize::from(self.revise_session(Slot(slot)).is_some());
            slot += 1;
        }
        if slot < self.geometry.slots {
            return self.revise_from(now, slot);
        }
        (self.revision.filters, self.revision.billing) = Default::default();
    }

    /// `None` if there is none in `slot`.
    fn revise_session(&mut self, slot: Slot) -> Option<()> {
        let session = self.sessions.get_mut(self.sessions.in_slot(slot)?)?;
        let (id, apn) = (session.id, session.apn);
        let has_filters =
            session.filter().is_some() || session.contexts.iter().any(|own| own.is_signalling);
        if self.revision.billing.contains(&apn) {
            let nsapi = session.contexts.iter().find(|context| context.slot == slot)?.nsapi;
            if self.config.keeps_accounts(apn) {
                session.complete_attrs(&self.config);
                session.note_aliases(&mut self.aliases);
            }
            self.touch(id);
            self.state_on(id, nsapi, UpdateReason::Reload);
        }
        if has_filters && self.revision.filters.contains(&apn) {
            self.route(id, false);
        }
        Some(())
    }
}
