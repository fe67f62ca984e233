//! One attempt to bring a subscriber online: notify its SGSN, and ask the HLR if that does not have it.

use std::{
    mem,
    time::{Duration, Instant},
};

use ggsn_common::ids::Teid;
use ggsn_config::unit;
use rand::RngExt;
use tracing::warn;

use super::{
    Entry, EntryId, NetworkActivation, State,
    query::{Attempt, Located, Notified, Query, QueryAnswer, QueryKind, Rejection, RejectionProof},
};
use crate::{
    event::Event,
    lifecycle::SessionManager,
    output::{EventCounter, Log},
    transport::Node,
};

/// An SGSN asks the mobile five times, 8 s apart (T3385 of TS 24.008), before it gives up.
const ACTIVATION_TIME: Duration = Duration::from_secs(45);
const MAX_BACKOFF: Duration = Duration::from_hours(1);
/// Should the HLR's word that the mobile is back get lost, the MNRG flag lapses after this.
const MNRG_TIME: Duration = Duration::from_hours(24);

impl NetworkActivation {
    pub(super) fn begin(&mut self, now: Instant, sessions: &mut SessionManager, id: EntryId) {
        let teid = Teid(self.rng.random_range(1..=u32::MAX));
        self.entry(id).has_changed_version = false;
        self.enter(id, State::Notifying { teid, asked_hlr: false }, None);
        self.notify(now, sessions, Attempt { entry: id, teid });
    }

    /// Whether the HLR has been asked in `attempt`, if that is still going on.
    fn asked_hlr(&self, attempt: Attempt) -> Option<bool> {
        match self.entries.get(&attempt.entry)?.state {
            State::Notifying { teid, asked_hlr } if teid == attempt.teid => Some(asked_hlr),
            _ => None,
        }
    }

    fn notify(&mut self, now: Instant, sessions: &mut SessionManager, attempt: Attempt) {
        let Entry { imsi, apn, address, sgsn, .. } = *self.entry(attempt.entry);
        // TS 29.060 7.3.8: an active context knows best where the mobile is.
        let active = sessions
            .table()
            .of_subscriber(imsi, None)
            .next()
            .map(|(session, _)| session.peer.node());
        let Some(to) = active.or(sgsn) else { return self.locate(now, sessions, attempt) };
        let kind = QueryKind::Notify(attempt, sessions.config().apn(apn).name.clone(), address);
        sessions.out().emit(Event::Query(Query { to, imsi, kind }.into()));
    }

    /// Asks the HLR where the mobile is, once in an attempt.
    fn locate(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        attempt @ Attempt { entry: id, teid }: Attempt,
    ) {
        let Some(converter) =
            sessions.config().gn.map_converter.filter(|_| self.asked_hlr(attempt) == Some(false))
        else {
            return self.fail(
                now,
                sessions,
                id,
                "its SGSN does not have it, or does not answer",
                true,
            );
        };
        self.enter(id, State::Notifying { teid, asked_hlr: true }, None);
        let query = Query {
            to: converter.into(),
            imsi: self.entry(id).imsi,
            kind: QueryKind::Locate(attempt),
        };
        sessions.out().emit(Event::Query(query.into()));
    }

    pub(super) fn answered(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        attempt: Attempt,
        answer: QueryAnswer,
    ) {
        let (id, Some(asked_hlr)) = (attempt.entry, self.asked_hlr(attempt)) else { return };
        match answer {
            QueryAnswer::NotSent => {
                self.fail(now, sessions, id, "too many requests are outstanding", false)
            }
            QueryAnswer::Located(located) => self.located(now, sessions, attempt, located),
            QueryAnswer::Notified(Notified::Accepted) => {
                self.enter(
                    id,
                    State::Notifying { teid: attempt.teid, asked_hlr },
                    Some(now + ACTIVATION_TIME),
                );
            }
            // The mobile may have gone to another SGSN.
            QueryAnswer::Notified(Notified::NotHere) => self.locate(now, sessions, attempt),
            QueryAnswer::Notified(Notified::Unanswered) if !asked_hlr => {
                self.locate(now, sessions, attempt)
            }
            QueryAnswer::Notified(Notified::Unanswered | Notified::Refused) => {
                self.fail(now, sessions, id, "its SGSN refuses, or does not answer", false)
            }
            QueryAnswer::Notified(Notified::TryInstead(sgsn)) => {
                if mem::replace(&mut self.entry(id).has_changed_version, true) {
                    return self.fail(
                        now,
                        sessions,
                        id,
                        "its SGSN speaks neither version of GTP",
                        false,
                    );
                }
                self.entry(id).sgsn = Some(sgsn);
                self.notify(now, sessions, attempt);
            }
        }
    }

    fn located(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        attempt: Attempt,
        located: Located,
    ) {
        let id = attempt.entry;
        let Some(converter) = sessions.config().gn.map_converter else {
            return self.fail(now, sessions, id, "gn.map-converter has been removed", false);
        };
        match located {
            Located::NotReachable => {
                self.fail(now, sessions, id, "the HLR has it as not reachable", false);
                self.enter(id, State::Unreachable, Some(now + MNRG_TIME));
            }
            Located::At(address) if sessions.check_peer(address).is_ok() => {
                self.entry(id).sgsn = Some(Node { address, ..converter.into() });
                self.notify(now, sessions, attempt);
            }
            _ => self.fail(now, sessions, id, "the HLR names no SGSN that is allowed", false),
        }
    }

    pub(super) fn rejected(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        rejection: &Rejection,
    ) {
        let is_meant = |id: &EntryId| match self.entries.get(id) {
            Some(&Entry { state: State::Notifying { teid, .. }, imsi, .. }) => {
                [RejectionProof::Teid(teid), RejectionProof::Imsi(imsi)].contains(&rejection.proof)
            }
            _ => false,
        };
        // Each domain may have the address.
        let config = sessions.config();
        let entry_in =
            |(apn, _)| self.by_address.get(&(config.domain(apn), unit(rejection.address))).copied();
        let meant = config.numbered_apns().filter_map(entry_in).find(is_meant);
        match meant {
            Some(id) if rejection.is_refused => {
                self.fail(now, sessions, id, "the mobile refuses", false)
            }
            Some(id) => self.fail(now, sessions, id, "the mobile does not respond", true),
            None => {}
        }
    }

    /// Drops what is held, and backs off. If the mobile is `unreachable` and there is an HLR to tell,
    /// sets the MNRG flag there and here instead (TS 23.060 9.2.2.2.2).
    pub(super) fn fail(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        id: EntryId,
        why: &str,
        unreachable: bool,
    ) {
        let (config, held) = (sessions.config().clone(), self.take_held(id));
        let (out, entry) = (sessions.out(), self.entry(id));
        out.count(EventCounter::ActivationFailed);
        held.iter().for_each(|_| out.count(EventCounter::HeldPacketUnreachable));
        let (imsi, first) = (entry.imsi, config.apn(entry.apn).activation_backoff);
        let mut backoff =
            first.saturating_mul(1 << entry.failures.min(16)).min(MAX_BACKOFF.max(first));
        entry.failures = entry.failures.saturating_add(1);
        if let Some(converter) = config.gn.map_converter.filter(|_| unreachable) {
            out.emit(Event::Query(
                Query { to: converter.into(), imsi, kind: QueryKind::ReportFailure }.into(),
            ));
            backoff = MNRG_TIME;
        }
        self.enter(id, State::Unreachable, Some(now + backoff));
        out.trace(imsi, || format!("cannot be brought online: {why}"));
        out.log(
            now,
            Log::Refusals,
            |suppressed| warn!(%imsi, suppressed, "cannot bring the subscriber online: {why}"),
        );
    }
}
