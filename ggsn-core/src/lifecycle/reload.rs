//! Has the live sessions follow a change of their APN's filters or billing, a few at a time.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    sync::Arc,
    time::{Duration, Instant},
};

use ggsn_common::ids::{ApnId, Slot};
use ggsn_config::Config;

use super::{SessionManager, Timer};
use crate::{charging::UpdateReason, session::Bearer};

/// One step looks at so many slots, or revises so many bearers.
const SLOTS: u32 = 16_384;
const BEARERS: usize = 128;

/// What the sessions have yet to follow.
#[derive(Default)]
pub(super) struct PendingReload {
    /// The APNs whose filters have changed, and those whose billing has.
    filters: BTreeSet<ApnId>,
    billing: BTreeSet<ApnId>,
    next_slot: u32,
    due: Option<Instant>,
    /// Since when each APN has accounts, if it has had bearers without.
    billed_since: BTreeMap<ApnId, Instant>,
}

impl PendingReload {
    /// Whether the bearer has carried traffic that is not to be billed.
    pub(super) fn is_late(&self, apn: ApnId, bearer: &Bearer) -> bool {
        self.billed_since.get(&apn).is_some_and(|&since| bearer.started <= since)
    }
}

impl SessionManager {
    pub fn reconfigure(&mut self, now: Instant, config: Arc<Config>) {
        let old = mem::replace(&mut self.config, config.clone());
        self.resources.reconfigure(config.clone());
        for (id, had) in old.numbered_apns() {
            let apn = config.apn(id);
            let has_new_static_filters = had.ims().is_some()
                && (&had.p_cscf, &had.dns, had.ims()) != (&apn.p_cscf, &apn.dns, apn.ims());
            if had.filters != apn.filters || has_new_static_filters {
                self.reload.filters.insert(id);
                self.follow_reload_from(now, 0);
            }
            if old.billing_of(id) != config.billing_of(id) && self.table.bearers_in(id) > 0 {
                self.note_new_billing(now, id, old.keeps_accounts(id));
            }
        }
    }

    /// Whether some of the APN's accounts may still be as an earlier config had them.
    pub fn is_rebilling(&self, apn: ApnId) -> bool {
        self.reload.billing.contains(&apn)
    }

    pub(super) fn note_new_billing(&mut self, now: Instant, apn: ApnId, had_accounts: bool) {
        self.reload.billing.insert(apn);
        self.reload.billed_since.extend((!had_accounts).then_some((apn, now)));
        self.follow_reload_from(now, 0);
    }

    /// Just after `now`, so that other inputs come in between.
    fn follow_reload_from(&mut self, now: Instant, slot: u32) {
        self.reload.next_slot = slot;
        self.timers.set(Timer::Reload, &mut self.reload.due, Some(now + Duration::from_nanos(1)));
    }

    pub(super) fn follow_reload(&mut self, now: Instant) {
        let (mut slot, mut revised, slots) =
            (self.reload.next_slot, 0, self.resources.geometry().slots);
        let end = slots.min(slot + SLOTS);
        while slot < end && revised < BEARERS {
            revised += usize::from(self.revise(Slot(slot)).is_some());
            slot += 1;
        }
        if slot < slots {
            return self.follow_reload_from(now, slot);
        }
        (self.reload.filters, self.reload.billing) = Default::default();
    }

    /// `None` if there is no bearer in `slot`.
    fn revise(&mut self, slot: Slot) -> Option<()> {
        let (session, bearer) = self.table.in_slot(slot)?;
        let (key, apn) = (session.key_of(bearer), session.apn);
        let has_filters =
            session.filter().is_some() || session.bearers.iter().any(|bearer| bearer.is_signalling);
        if self.reload.billing.contains(&apn) {
            // Its record says what the APN does for billing.
            let session = self.table.get_mut(key.session)?.into_mut();
            if self.config.keeps_accounts(apn) {
                session.complete_attrs(&self.config);
                self.table.index_aliases(key.session);
            }
            self.update_account(key, UpdateReason::Reload);
        }
        if has_filters && self.reload.filters.contains(&apn) {
            self.reroute(key.session);
        }
        Some(())
    }
}
