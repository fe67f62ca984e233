//! Carries out what an AAA server asks of its own accord (TS 29.061 16.3.4 and 16a.3.4, RFC 5176).

use std::time::Instant;

use super::{Ending, Gateway, session::SessionId};
use crate::{
    aaa::{Command, Demand, Dialogue, Obeyed, Order, Terms},
    wire::identity::{Imsi, Nsapi},
};

impl Gateway {
    /// Whom an order is meant for, even if it does not match.
    pub fn subject_of(&self, Order { target, .. }: &Order) -> Option<Imsi> {
        let found = target.charging_id().and_then(|id| self.sessions.with_charging_id(id));
        found.and_then(|(id, _)| Some(self.sessions.get(id)?.imsi)).or(target.imsi)
    }

    /// Returns whether the order has found a context.
    pub fn obey(&mut self, now: Instant, Order { apns, target, command }: &Order) -> bool {
        let mut found: Vec<_> = match (target.charging_id(), target.imsi) {
            (Some(id), _) => self.sessions.with_charging_id(id).into_iter().collect(),
            (None, Some(imsi)) => self.sessions.of_subscriber(imsi, None).collect(),
            (None, None) => Vec::new(),
        };
        found.retain(|&(id, nsapi)| {
            let session = self.sessions.get(id).filter(|session| apns.contains(&session.apn));
            let facts =
                session.and_then(|session| session.facts_of(session.context(nsapi)?, &self.config));
            facts.is_some_and(|facts| target.matches(&facts))
        });
        for &(id, nsapi) in &found {
            match *command {
                Command::Disconnect { teardown } => self.deactivate(
                    now,
                    id,
                    Some(nsapi).filter(|_| !teardown),
                    Ending::DisconnectRequest,
                ),
                Command::Change(terms) => self.change_terms(now, id, nsapi, terms),
            }
        }
        !found.is_empty()
    }

    /// For what a Diameter server asks of the session with this Session-Id.
    pub fn meet(&mut self, now: Instant, session_id: &str, demand: Demand) -> Obeyed {
        let session = self.served(Dialogue::first_charging_id(session_id)?)?;
        session.facts.as_ref()?.dialogue().filter(|own| *own.id == *session_id)?;
        let (id, imsi) = (session.id, session.imsi);
        match demand {
            Demand::Abort(Some(nsapi)) if session.context(nsapi).is_none() => None,
            Demand::Abort(only) => {
                self.deactivate(now, id, only, Ending::DisconnectRequest);
                Some((imsi, Vec::new()))
            }
            Demand::Policy(_) if session.policy.as_ref().is_none_or(|own| own.is_without_pcrf) => {
                None
            }
            Demand::Policy(decision) => Some((imsi, self.decide(now, id, *decision, None))),
        }
    }

    /// The bit rates are the context's, and those of any that join it later. All else is the session's.
    fn change_terms(&mut self, now: Instant, id: SessionId, nsapi: Nsapi, terms: Terms) {
        self.touch(id);
        let Some(session) = self.sessions.get_mut(id) else { return };
        session.watch.set(now, self.config.apn(session.apn), &terms);
        session.watch.schedule(now, id, &mut self.timers);
        let subscription = session.subscription.get_or_insert_default();
        subscription.interim_interval =
            terms.interim_interval.unwrap_or(subscription.interim_interval);
        subscription.rates = [0, 1].map(|way| terms.rates[way].or(subscription.rates[way]));
        if terms.rates != [None; 2] {
            self.change_rates(now, (id, nsapi), terms.rates, true);
        }
        self.state_all(id);
    }
}
