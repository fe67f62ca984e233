//! Carries out what an AAA server asks of its own accord (TS 29.061 16.3.4 and 16a.3.4, RFC 5176).

use std::time::Instant;

use ggsn_wire::identity::{Imsi, Nsapi};

use super::{Gateway, ReleaseReason, screening, session::SessionId};
use crate::aaa::{
    CoaRequest, Command, DiameterSession, RequestError, ServerRequest, ServerRequestResult,
    SessionLimits,
};

impl Gateway {
    /// Whom an order is meant for, even if it does not match.
    pub fn subject_of(&self, order @ CoaRequest { target, .. }: &CoaRequest) -> Option<Imsi> {
        let found = target.charging_id().and_then(|id| self.sessions.with_charging_id(id));
        let found = found.or_else(|| self.find(order).ok()?.pop());
        found.and_then(|(id, _)| Some(self.sessions.get(id)?.imsi)).or(target.imsi)
    }

    /// The contexts that an order is about.
    fn find(
        &self,
        CoaRequest { apns, target, .. }: &CoaRequest,
    ) -> Result<Vec<(SessionId, Nsapi)>, RequestError> {
        let matches = |&(id, nsapi): &(SessionId, Nsapi)| {
            let session = self.sessions.get(id).filter(|session| apns.contains(&session.apn));
            let attrs =
                session.and_then(|session| session.attrs_of(session.context(nsapi)?, &self.config));
            attrs.is_some_and(|attrs| target.matches(&attrs))
        };
        let mut found = Vec::new();
        match (target.charging_id(), target.imsi) {
            (Some(id), _) => found.extend(self.sessions.with_charging_id(id).filter(matches)),
            (None, Some(imsi)) => {
                found.extend(self.sessions.of_subscriber(imsi, None).filter(matches))
            }
            (None, None) => {
                let all = self.aliases.candidates(target).filter_map(|slot| self.context(slot));
                for context in
                    all.map(|(session, context)| (session.id, context.nsapi)).filter(matches)
                {
                    if found.first().is_some_and(|&(first, _)| first != context.0) {
                        return Err(RequestError::Ambiguous);
                    }
                    found.push(context);
                }
            }
        }
        if found.is_empty() { Err(RequestError::NoContext) } else { Ok(found) }
    }

    pub fn handle_coa(
        &mut self,
        now: Instant,
        order @ CoaRequest { command, .. }: &CoaRequest,
    ) -> Result<(), RequestError> {
        let (found, mut filters) = (self.find(order)?, Vec::new());
        // RFC 5176 2.3: all of a change is made, or none of it.
        for session in found.iter().filter_map(|&(id, _)| self.sessions.get(id)) {
            let mut filter = order.filter.clone();
            screening::check_filter(self.config.apn(session.apn), session.access, &mut filter)
                .map_err(|_| RequestError::UnknownFilter)?;
            filters.extend(filter.map(|name| (session.id, name)));
        }
        for (id, name) in filters {
            let Some(session) = self.sessions.get_mut(id) else { continue };
            session.subscription.get_or_insert_default().filter = Some(name);
            self.route(id, false);
            self.confine_visitor(id);
        }
        for &(id, nsapi) in &found {
            match *command {
                Command::Disconnect { teardown } => self.deactivate(
                    now,
                    id,
                    Some(nsapi).filter(|_| !teardown),
                    ReleaseReason::DisconnectRequest,
                ),
                Command::Change(terms) => self.change_terms(now, id, nsapi, terms),
            }
        }
        self.serve(now);
        Ok(())
    }

    /// For what a Diameter server asks of the session with this Session-Id.
    pub fn handle_server_request(
        &mut self,
        now: Instant,
        session_id: &str,
        request: ServerRequest,
    ) -> ServerRequestResult {
        let session = self.served(DiameterSession::first_charging_id(session_id)?)?;
        session.attrs.as_ref()?.diameter_session().filter(|own| *own.id == *session_id)?;
        let (id, imsi) = (session.id, session.imsi);
        match request {
            ServerRequest::Abort(Some(nsapi)) if session.context(nsapi).is_none() => None,
            ServerRequest::Abort(only) => {
                self.deactivate(now, id, only, ReleaseReason::DisconnectRequest);
                Some((imsi, Vec::new()))
            }
            ServerRequest::Policy(_)
                if session.policy.as_ref().is_none_or(|own| own.is_without_pcrf) =>
            {
                None
            }
            ServerRequest::Policy(decision) => Some((imsi, self.decide(now, id, *decision, None))),
        }
    }

    /// The bit rates are the context's, and those of any that join it later. All else is the session's.
    fn change_terms(&mut self, now: Instant, id: SessionId, nsapi: Nsapi, terms: SessionLimits) {
        self.touch(id);
        let Some(session) = self.sessions.get_mut(id) else { return };
        session.watch.set(now, self.config.apn(session.apn), &terms);
        session.watch.schedule(now, id, &mut self.timers);
        let subscription = session.subscription.get_or_insert_default();
        subscription.interim_interval =
            terms.interim_interval.unwrap_or(subscription.interim_interval);
        subscription.rates = [0, 1].map(|way| terms.rates[way].or(subscription.rates[way]));
        if terms.rates != [None; 2] {
            self.change_rates(now, (id, nsapi), terms.rates);
        }
        self.state_all(id);
    }
}
