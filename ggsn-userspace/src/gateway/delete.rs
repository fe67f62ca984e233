//! The end of a context: Delete PDP Context from either side (GSM 09.60 7.5.5 and 7.5.9,
//! TS 29.060 7.3.5), and the endings that need no message.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use ggsn_common::ids::{ApnId, Slot, Teid, Version};
use ggsn_wire::{
    gtp::{Cause, Delete, Deviation, Outgoing, Request, Response},
    identity::{Imsi, Nsapi},
    location::AccessNetworkInfo,
    pdp::ChargingId,
};

use super::{
    Action, BATCH, GRACE, Gateway, ReleaseReason,
    counters::{Event, bump},
    refusal::{Discard, Failure, Refusal},
    session::{Context, Session, SessionId},
    timers::Timer,
    transactions::Purpose,
};
use crate::aaa::SessionAttributes;

/// What is left of a context that has ended.
#[derive(Debug)]
pub struct Closed {
    pub slot: Slot,
    teid: Teid,
    pub imsi: Imsi,
    pub nsapi: Nsapi,
    pub apn: ApnId,
    pub duration: Duration,
    pub release_reason: ReleaseReason,
}

impl Gateway {
    pub(super) fn delete(&mut self, now: Instant, request: &Request) -> Result<Response, Failure> {
        let Delete { nsapi, teardown, access_network } = request.delete()?;
        if request.header.version() == Version::V0 {
            self.abandon(now, request.header.tid, request.source);
        }
        let session =
            self.addressed(&request.header, request.source).and_then(|id| self.sessions.get(id));
        // A TID can be guessed, so it does not reach a context that is on GTPv1.
        let session = session.filter(|session| session.version() == request.header.version());
        let has_it = |session: &&Session| nsapi.is_none_or(|own| session.context(own).is_some());
        let session = session.filter(has_it).ok_or(Refusal::NoContext)?;
        let id = session.id;
        if !teardown && session.contexts.len() == 1 {
            // TS 29.060 7.3.5 has it ignored, since it may have overtaken the Create of a secondary context.
            // By the time that it is sent again, that would have come.
            if !request.is_repeat {
                return Err(Failure::Discarded(Discard::NoTeardown));
            }
            self.counters.note(Event::Tolerated(Deviation::NoTeardown));
        }
        let only = nsapi.filter(|_| !teardown);
        if access_network != AccessNetworkInfo::default() {
            self.state_last(id, only, access_network);
        }
        match only {
            None => self.end_session(now, id, ReleaseReason::Deleted),
            Some(nsapi) => self.end_context(now, id, nsapi, ReleaseReason::Deleted),
        }
        Ok(Response::with_cause(Cause::ACCEPTED))
    }

    /// Deactivates a subscriber's context with `nsapi`, or all of them. Returns how many there were.
    pub fn disconnect(&mut self, now: Instant, imsi: Imsi, nsapi: Option<Nsapi>) -> usize {
        let contexts: Vec<_> = self.sessions.of_subscriber(imsi, nsapi).collect();
        for &(id, _) in &contexts {
            self.deactivate(now, id, nsapi, ReleaseReason::Disconnected);
        }
        contexts.len()
    }

    /// Deactivates a new context whose actions could not all be carried out.
    pub fn abort(&mut self, now: Instant, charging_id: ChargingId, release_reason: ReleaseReason) {
        if let Some((id, nsapi)) = self.sessions.with_charging_id(charging_id) {
            self.deactivate(now, id, Some(nsapi), release_reason);
        }
    }

    /// Ends one context of a session, or all, and tells the SGSN. Its answer changes nothing.
    pub(super) fn deactivate(
        &mut self,
        now: Instant,
        id: SessionId,
        only: Option<Nsapi>,
        release_reason: ReleaseReason,
    ) {
        let Some(session) = self.sessions.get(id) else { return };
        let Some(nsapi) = only.or(session.contexts.first().map(|context| context.nsapi)) else {
            return;
        };
        let teardown = only.is_none() || session.contexts.len() == 1;
        let farewell = self.services.ppp.farewell(session.first_charging_id).filter(|_| teardown);
        self.actions.extend(
            session
                .link_slot()
                .zip(farewell)
                .map(|(slot, frame)| Action::FrameToMobile(slot, frame)),
        );
        let request = Outgoing::delete((session.version(), session.is_anonymous), nsapi, teardown);
        self.request(now, session.path(), session.header(nsapi), &request, Purpose::Inform);
        if teardown {
            self.end_session(now, id, release_reason)
        } else {
            self.end_context(now, id, nsapi, release_reason)
        }
    }

    pub(super) fn end_context(
        &mut self,
        now: Instant,
        id: SessionId,
        nsapi: Nsapi,
        release_reason: ReleaseReason,
    ) {
        if self.sessions.get(id).is_some_and(|session| session.contexts.len() == 1) {
            return self.end_session(now, id, release_reason);
        }
        let Some(context) = self.sessions.remove_context(id, nsapi) else { return };
        self.drop_bearer(id, &context);
        // First, so that the address never leads to a context that is gone.
        self.route(id, false);
        self.restate_members(id);
        if let Some(session) = self.sessions.get(id) {
            let closed = Closed::new(now, session, &context, release_reason);
            self.actions.push_back(Action::Withdraw(session.forwarding(&context, &self.config)));
            self.close(now, &context, closed, false);
        }
    }

    pub(super) fn end_session(
        &mut self,
        now: Instant,
        id: SessionId,
        release_reason: ReleaseReason,
    ) {
        self.touch(id);
        let Some(mut session) = self.sessions.remove(id) else { return };
        self.timers.set(Timer::Advertise(id), &mut session.next_advertisement, None);
        session.watch.stop(id, &mut self.timers);
        self.peers.leave(session.peer, session.member());
        self.supervisor.remove_user(session.path(), &mut self.timers);
        self.release_addresses(session.apn, session.assigned, session.networks());
        let head = session.contexts.first().map(|head| session.forwarding(head, &self.config));
        self.actions.extend(head.map(Action::Unroute));
        let apn = (session.apn, self.config.domain(session.apn));
        self.actions
            .extend(session.networks().iter().map(|&network| Action::Network(apn, network, None)));
        if self.config.apn(session.apn).owns_conntrack_entries() {
            self.actions.extend(session.prefixes().map(|own| Action::Released(own, session.imsi)));
        }
        // The last account ends the Diameter sessions.
        let last = session.contexts.iter().rposition(|context| session.has_account(context));
        let is_known = |attrs: &Arc<SessionAttributes>| {
            attrs.diameter_session().is_some_and(|own| own.server.is_some() || own.pcrf.is_some())
        };
        self.actions.extend(
            session
                .attrs
                .clone()
                .filter(|attrs| last.is_none() && is_known(attrs))
                .map(Action::Abandon),
        );
        session.policy.iter_mut().for_each(|policy| self.drop_policy(id, policy));
        for (index, context) in session.contexts.iter().enumerate() {
            let is_last = Some(index) == last;
            self.actions.push_back(Action::Withdraw(session.forwarding(context, &self.config)));
            self.close(now, context, Closed::new(now, &session, context, release_reason), is_last);
        }
        if self.services.has(session.first_charging_id) {
            self.release_services(now, session.first_charging_id);
        }
    }

    fn close(&mut self, now: Instant, context: &Context, closed: Closed, is_last: bool) {
        self.actions
            .push_back(Action::Ended(closed.slot, closed.release_reason.for_accounts(is_last)));
        self.timers.set(Timer::Start(context.charging_id), &mut { context.awaits_start }, None);
        self.end_wait(now, context.charging_id, Some(Refusal::Abandoned));
        self.paths.release(now, context.tunnel(), context.slot);
        self.supervisor.remove_user(context.path(), &mut self.timers);
        bump(&mut self.counters.endings, closed.release_reason);
        self.tracing.note(closed.imsi, || {
            format!("context {} ended: {}", closed.nsapi.value(), closed.release_reason.name())
        });
        self.closing.push_back((now + GRACE, Box::new(closed)));
    }

    /// Frees a batch of the slots whose grace is over.
    pub(super) fn reclaim(&mut self, now: Instant) {
        for _ in 0..BATCH {
            let Some((_, closed)) = self.closing.pop_front_if(|(over, _)| *over <= now) else {
                break;
            };
            self.slots.release(closed.teid);
            self.actions.push_back(Action::Closed(closed));
        }
    }
}

impl Closed {
    fn new(
        now: Instant,
        session: &Session,
        context: &Context,
        release_reason: ReleaseReason,
    ) -> Self {
        let (Session { imsi, apn, .. }, Context { slot, teid, nsapi, .. }) = (session, context);
        Self {
            slot: *slot,
            teid: *teid,
            imsi: *imsi,
            nsapi: *nsapi,
            apn: *apn,
            duration: now - context.started,
            release_reason,
        }
    }
}
