//! Carries out a RADIUS server's Disconnect-Request or CoA-Request (TS 29.061 16.3.4, RFC 5176).

use std::time::Instant;

use ggsn_wire::identity::Imsi;

use super::SessionManager;
use crate::{
    aaa::{CoaRequest, Command, RequestError, SessionLimits},
    event::Event,
    qos::either,
    session::{Bearer, BearerKey, ReleaseReason, Session, SessionMut},
};

/// Each bearer that a request may be about has to be unpacked. One that fits more than these is ambiguous.
const MAX_CANDIDATES: usize = 4096;

impl SessionManager {
    /// Whom a request is meant for, even if it does not match.
    pub fn subject_of(&self, request @ CoaRequest { target, .. }: &CoaRequest) -> Option<Imsi> {
        let found = target.charging_id().and_then(|id| self.table.with_charging_id(id));
        let found = found.or_else(|| self.find(request).ok()?.pop());
        found.and_then(|key| Some(self.get(key.session)?.identity.imsi)).or(target.imsi)
    }

    /// The bearers that a request is about.
    fn find(
        &self,
        CoaRequest { apns, target, .. }: &CoaRequest,
    ) -> Result<Vec<BearerKey>, RequestError> {
        let matching = |(session, bearer): (&Session, &Bearer)| {
            let attrs = Some(session)
                .filter(|session| apns.contains(&session.apn))?
                .attrs_of(bearer, &self.config)?;
            target.matches(&attrs).then(|| session.key_of(bearer))
        };
        let mut found = Vec::new();
        match (target.charging_id(), target.imsi) {
            (Some(id), _) => found.extend(
                self.table.with_charging_id(id).and_then(|key| matching(self.table.bearer(key)?)),
            ),
            (None, Some(imsi)) => {
                found.extend(self.table.of_subscriber(imsi, None).filter_map(matching))
            }
            (None, None) if self.table.deferred().count() > 0 => {
                return Err(RequestError::StillLoading);
            }
            (None, None) => {
                let mut candidates = self.table.candidates(target);
                for key in candidates.by_ref().take(MAX_CANDIDATES).filter_map(matching) {
                    if found.first().is_some_and(|first: &BearerKey| first.session != key.session) {
                        return Err(RequestError::Ambiguous);
                    }
                    found.push(key);
                }
                if candidates.next().is_some() {
                    return Err(RequestError::Ambiguous);
                }
            }
        }
        if found.is_empty() { Err(RequestError::NoContext) } else { Ok(found) }
    }

    pub fn handle_coa(&mut self, now: Instant, request: &CoaRequest) -> Result<(), RequestError> {
        let (found, mut filters) = (self.find(request)?, Vec::new());
        // RFC 5176 2.3: all of a change is made, or none of it.
        for session in found.iter().filter_map(|key| self.get(key.session)) {
            let mut filter = request.filter.clone();
            session
                .access
                .check_filter(self.config.apn(session.apn), &mut filter)
                .map_err(|_| RequestError::UnknownFilter)?;
            filters.extend(filter.map(|name| (session.id, name)));
        }
        for (id, name) in filters {
            let Some(mut session) = self.table.get_mut(id) else { continue };
            session.subscription.get_or_insert_default().filter = Some(name);
            self.reroute(id);
            self.out.emit(Event::FilterChanged(id));
        }
        for key in found {
            match request.command {
                Command::Disconnect { teardown: true } => {
                    self.deactivate(now, key.session, ReleaseReason::DisconnectRequest)
                }
                Command::Disconnect { teardown: false } => {
                    self.deactivate(now, key, ReleaseReason::DisconnectRequest)
                }
                Command::Change(limits) => self.change_limits(now, key, limits),
            }
        }
        Ok(())
    }

    /// The bit rates are for the bearer, and for any that join it later. All else is for its session.
    fn change_limits(&mut self, now: Instant, key: BearerKey, limits: SessionLimits) {
        let Some(session) = self.table.get_mut(key.session).map(SessionMut::into_mut) else {
            return;
        };
        session.timeouts.set(now, self.config.apn(session.apn), &limits);
        let mut subscription = *session.subscription.take().unwrap_or_default();
        subscription.interim_interval =
            limits.interim_interval.unwrap_or(subscription.interim_interval);
        subscription.rates = either(limits.rates, subscription.rates);
        session.subscription = subscription.boxed();
        self.schedule_timeouts(now, key.session);
        if limits.rates != [None; 2] {
            self.change_rates(key, limits.rates);
        }
        self.update_accounts(key.session);
    }
}
