//! What a session keeps of its PCRF's decisions, and of what the PCRF has yet to be told.

use std::{collections::VecDeque, time::Instant};

use ggsn_wire::{identity::Nsapi, pdp::ChargingId, qos::Qci};

use super::rules::Rule;
use crate::{
    aaa::policy::{MAX_RULES, Operation, RuleReport, Triggers},
    journal::record::{self, Stored, stored_fields},
    qos::Rates,
    session::{Bearer, Session},
    time::Epoch,
};

/// What one CCR tells.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct PendingUpdate {
    pub bearer: Option<BearerOperation>,
    pub triggers: Triggers,
    pub reports: Vec<RuleReport>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct BearerOperation {
    pub charging_id: ChargingId,
    pub nsapi: Nsapi,
    pub operation: Operation,
}

/// A bearer that the PCRF has yet to allow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct PendingBearer {
    pub charging_id: ChargingId,
    /// Its activation has been accepted already, since it had no address to ask the PCRF with.
    pub has_response: bool,
}

/// The highest class and bit rates that the PCRF has allowed a bearer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct AuthorizedQos {
    pub charging_id: ChargingId,
    pub qci: Option<Qci>,
    pub maximum: Rates,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    /// No PCRF could be reached, and the session goes on without.
    pub(super) is_without_pcrf: bool,
    /// In the order of their precedence.
    pub(super) rules: Vec<Rule>,
    pub(super) triggers: Triggers,
    pub(super) pending: Vec<PendingBearer>,
    pub(super) grants: Vec<AuthorizedQos>,
    /// The most for any bearer that is not real-time.
    pub(super) session_rates: Rates,
    pub(super) outstanding: Option<PendingUpdate>,
    /// Updates of one kind and bearer are merged, so it has two for each NSAPI at most, and one more.
    pub(super) queue: VecDeque<PendingUpdate>,
    /// What no PCRF has answered, merged in the same way.
    pub(super) unanswered: VecDeque<PendingUpdate>,
    pub(super) gx_retry: Option<Instant>,
    pub(super) revalidation: Option<Instant>,
}

stored_fields!(PendingUpdate => record::PendingUpdate { bearer, triggers, reports });
stored_fields!(BearerOperation => record::BearerOperation { charging_id, nsapi, operation });
stored_fields!(PendingBearer => record::PendingBearer { charging_id, has_response });
stored_fields!(AuthorizedQos => record::AuthorizedQos { charging_id, qci, maximum });

impl PendingUpdate {
    pub fn about(&Bearer { charging_id, nsapi, .. }: &Bearer, operation: Operation) -> Self {
        Self { bearer: Some(BearerOperation { charging_id, nsapi, operation }), ..Self::default() }
    }

    fn is_about(&self, id: ChargingId) -> bool {
        self.bearer.is_some_and(|bearer| bearer.charging_id == id)
    }

    /// Adds it to `queue`, or to the update there that is of the same kind and bearer.
    pub fn join(self, queue: &mut VecDeque<Self>) {
        let Some(queued) = queue.iter_mut().find(|queued| queued.bearer == self.bearer) else {
            return queue.push_back(self);
        };
        queued.triggers.0 |= self.triggers.0;
        queued.reports.extend(self.reports);
        queued.reports.truncate(MAX_RULES);
    }
}

impl Policy {
    pub fn has_pcrf_to_follow(&self) -> bool {
        !self.is_without_pcrf
    }

    /// In the order of their precedence.
    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }

    pub(super) fn post(&mut self, update: PendingUpdate) {
        if !self.is_without_pcrf {
            update.join(&mut self.queue);
        }
    }

    /// For a new bearer. It carries nothing and has no account until the PCRF has answered.
    pub fn admit(&mut self, bearer: &Bearer) {
        self.pending.extend(
            (!self.is_without_pcrf)
                .then_some(PendingBearer { charging_id: bearer.charging_id, has_response: false }),
        );
        // The PCRF knows a bearer by its NSAPI, and would take the end of the last one for that of this one.
        self.unanswered
            .retain(|update| update.bearer.is_none_or(|other| other.nsapi != bearer.nsapi));
        self.post(PendingUpdate::about(bearer, Operation::Establishment));
    }

    /// Drops all that is about a bearer that has gone. Returns whether the PCRF has heard of that bearer.
    pub(super) fn forget(&mut self, id: ChargingId) -> bool {
        let was_pending = self.take_pending(id).is_some();
        self.grants.retain(|grant| grant.charging_id != id);
        self.unanswered.retain(|update| !update.is_about(id));
        self.queue.retain(|update| !update.is_about(id));
        !was_pending || self.outstanding.as_ref().is_some_and(|update| update.is_about(id))
    }

    pub(super) fn take_pending(&mut self, id: ChargingId) -> Option<PendingBearer> {
        self.pending.extract_if(.., |bearer| bearer.charging_id == id).last()
    }

    /// The bearer's activation has been accepted.
    pub fn note_response(&mut self, id: ChargingId) {
        self.pending
            .iter_mut()
            .filter(|bearer| bearer.charging_id == id)
            .for_each(|bearer| bearer.has_response = true);
    }

    /// The highest class that the PCRF has allowed the bearer.
    pub fn class_of(&self, id: ChargingId) -> Option<Qci> {
        self.grants.iter().find(|grant| grant.charging_id == id)?.qci
    }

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

    /// [`Pcef::resume`] has to follow.
    pub fn load(saved: record::Policy, epoch: Epoch) -> Self {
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
            revalidation: saved.revalidation.map(|at| epoch.instant(at)),
        }
    }
}

impl Session {
    pub fn awaits_policy(&self, bearer: &Bearer) -> bool {
        self.policy.as_ref().is_some_and(|policy| {
            policy.pending.iter().any(|pending| pending.charging_id == bearer.charging_id)
        })
    }

    pub(super) fn has_pcrf(&self) -> bool {
        self.attrs
            .as_ref()
            .and_then(|attrs| attrs.diameter_session())
            .is_some_and(|diameter| diameter.pcrf.is_some())
    }
}
