//! A mobile joins and leaves a group on its PDP context: TS 29.061 17.5.1 steps 1 to 5, and 17.5.7 steps 1 to 4.
//!
//! The MBMS UE context that follows may be at another GGSN, so a join is kept apart from it.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use ggsn_common::ids::Teid;
use ggsn_wire::{
    apn::Apn,
    gtp::{
        Cause, Incoming,
        mbms::{Outgoing, Service},
    },
    identity::{Imsi, Nsapi},
    membership::{Change, GroupRecord, SourceFilter},
    pdp::ChargingId,
};

use super::{
    Ending, Key, MAX_JOINS, Mbms, MbmsEvent, Problem, Purpose, admit,
    gmb::{Answer, Awaiting, GmbSession, Location, RequestKind},
    gtp::{endpoint, send},
};
use crate::{
    access::{LinkEvent, multicast::is_routed},
    event::Event,
    lifecycle::SessionManager,
    limit::Rate,
    refusal::Refusal,
    session::{Session, SessionId},
    transport::ControlProtocol,
};

/// Its name in the list of refusals.
const MESSAGE: &str = "mbms-join";
const MAX_JOINS_OF_ONE: usize = 32;
const JOIN_RATE: Rate = Rate { per_second: 2, burst: 32 };
/// A host repeats its report. After a refusal or a failure, the group's reports are ignored for so long.
const HOLD: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum JoinState {
    Authorizing,
    /// The SGSN has been sent the MBMS Notification.
    Notified,
    /// MBMS has failed, and the mobile is a member by IP multicast.
    FallenBack,
    Refused,
}

#[derive(Debug)]
pub struct Join {
    pub imsi: Imsi,
    /// The first charging ID of its PDP session, and the context that the report has come by.
    pub(super) session: ChargingId,
    pub(super) nsapi: Nsapi,
    /// With the APN that the BM-SC has named, if any.
    pub service: Service,
    /// The BM-SC's name for that APN, which may have an operator identifier.
    pub(super) alternative_apn: Option<Apn>,
    pub state: JoinState,
    /// The SGSN has answered the MBMS Notification.
    pub(super) is_answered: bool,
    /// Set while the mobile is authorized.
    pub(super) gmb: Option<GmbSession>,
    /// What the mobile has reported, for the fall-back.
    pub(super) filter: SourceFilter,
    pub(super) due: Option<Instant>,
}

/// What is needed of a join that has ended.
pub(super) struct Leave {
    imsi: Imsi,
    session: ChargingId,
    service: Service,
    for_sgsn: Service,
    teid: Teid,
}

impl Join {
    pub(super) fn index(&self) -> (Imsi, IpAddr, ChargingId) {
        (self.imsi, self.service.group, self.session)
    }

    /// The service as the SGSN is to name it.
    fn service_for_sgsn(&self) -> Service {
        Service {
            apn: self.alternative_apn.as_ref().unwrap_or(&self.service.apn).clone(),
            ..self.service
        }
    }

    fn leave(&self, teid: Teid) -> Leave {
        Leave {
            imsi: self.imsi,
            session: self.session,
            service: self.service.clone(),
            for_sgsn: self.service_for_sgsn(),
            teid,
        }
    }

    /// For when the mobile has got its MBMS UE context after all.
    pub(super) fn end_fall_back(&mut self, sessions: &mut SessionManager) {
        self.state = JoinState::Notified;
        self.report(sessions, SourceFilter::default());
    }

    /// Makes the mobile a member by IP multicast, or no longer.
    fn report(&self, sessions: &mut SessionManager, filter: SourceFilter) {
        let record = (self.service.group, Change::To(filter));
        sessions.out().emit(Event::MulticastReport(self.session, record.into()));
    }
}

impl Mbms {
    /// Takes the `records` of a report that are for MBMS, and leaves the others.
    pub(crate) fn handle_report(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        (id, nsapi): (SessionId, Nsapi),
        records: &mut Vec<GroupRecord>,
    ) -> Option<()> {
        let (config, session) = (sessions.config().clone(), sessions.get(id)?);
        let (imsi, first, apn) =
            (session.identity.imsi, session.first_charging_id, config.apn(session.apn));
        let mbms = apn.mbms.as_ref()?;
        let is_own = |&mut (group, _): &mut GroupRecord| mbms.has(group) && is_routed(group);
        for (group, change) in records.extract_if(.., is_own) {
            let teid = self.joins_of.get(&(imsi, group, first)).copied();
            let join = teid.and_then(|teid| self.joins.get_mut(&teid));
            let mut filter = join.as_ref().map(|join| join.filter.clone()).unwrap_or_default();
            filter = crate::access::multicast::changed(filter, change);
            filter.sources = filter
                .sources
                .into_iter()
                .take(crate::access::multicast::MAX_SOURCES + 1)
                .collect();
            match teid.zip(join) {
                None if filter.is_empty() => {}
                None => {
                    let service = Service { apn: apn.name.clone(), group };
                    self.join(now, sessions, (id, nsapi), service, filter);
                }
                Some((_, join)) if join.state == JoinState::Refused => {}
                Some((teid, _)) if filter.is_empty() => _ = self.leave(now, sessions, teid),
                Some((teid, join)) => {
                    if join.state == JoinState::FallenBack {
                        join.report(sessions, filter.clone());
                    }
                    if std::mem::replace(&mut join.filter, filter) != join.filter {
                        self.changed.insert(Key::Join(teid));
                    }
                }
            }
        }
        Some(())
    }

    fn join(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        (id, nsapi): (SessionId, Nsapi),
        service: Service,
        filter: SourceFilter,
    ) -> Option<()> {
        let &Session { first_charging_id: first, identity, has_services, .. } = sessions.get(id)?;
        if !has_services {
            sessions.serve(id);
            sessions.mark_served(first);
        }
        if !self.join_rates.entry(first).or_default().admits(JOIN_RATE, now) {
            sessions.out().count_link(LinkEvent::RateLimited);
            return None;
        }
        let imsi = identity.imsi;
        let of_mobile = self.joins(Some(imsi)).take_while(|join| join.imsi == imsi).count();
        let opened = match () {
            () if identity.is_anonymous => Err(Refusal::Anonymous),
            () if of_mobile >= MAX_JOINS_OF_ONE => {
                Err(Problem::Full("a subscriber's joins").into())
            }
            () if self.joins.len() >= MAX_JOINS => Err(Problem::Full("joins").into()),
            () => {
                admit(sessions, &service).and_then(|_| self.gmb.open(sessions.config(), &service))
            }
        };
        let gmb = opened
            .map_err(|refusal| {
                self.count(MbmsEvent::JoinRefused);
                sessions.note_failure(first, MESSAGE, refusal);
            })
            .ok()?;
        let known = sessions.get(id)?.attrs.as_ref().map(|attrs| attrs.access_network.clone());
        let location = Location { routeing_area: None, access_network: known.unwrap_or_default() };
        let (teid, kind) =
            (self.new_teid(), RequestKind::Authorize(service.clone(), identity, location));
        self.gmb.send(sessions, (&gmb, Some(imsi)), kind, Awaiting::Join(teid));
        let state = JoinState::Authorizing;
        self.insert_join(
            teid,
            Join {
                imsi,
                session: first,
                nsapi,
                service,
                alternative_apn: None,
                state,
                is_answered: false,
                gmb: None,
                filter,
                due: None,
            },
        );
        Some(())
    }

    pub(super) fn insert_join(&mut self, teid: Teid, join: Join) {
        self.joins_of.insert(join.index(), teid);
        self.gmb.owners.extend(join.gmb.iter().map(|gmb| (gmb.id.clone(), Key::Join(teid))));
        self.joins.insert(teid, join);
    }

    pub(super) fn join_is_decided(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        (teid, subscriber): (Teid, Option<Imsi>),
        gmb: GmbSession,
        answer: Answer,
    ) {
        let join = self.joins.get_mut(&teid);
        let (join, success) = match (join, answer) {
            (Some(join), Ok(success)) => (join, success),
            (None, Ok(_)) => return self.gmb.close(sessions, (&gmb, subscriber), Ending::Left),
            (None, Err(_)) => return,
            (Some(join), Err(failure)) => {
                sessions.note_failure(join.session, MESSAGE, Problem::Gmb(failure).into());
                self.count(MbmsEvent::JoinRefused);
                return self.hold_join(now, sessions, teid, Ending::Left);
            }
        };
        self.gmb.owners.insert(gmb.id.clone(), Key::Join(teid));
        self.changed.insert(Key::Join(teid));
        (join.gmb, join.state) = (Some(gmb), JoinState::Notified);
        success.alternative_apn.iter().for_each(|apn| join.service.apn = apn.without_operator());
        join.alternative_apn = success.alternative_apn;
        self.count(MbmsEvent::JoinAuthorized);
        self.notify(now, sessions, teid);
    }

    /// Sends the MBMS Notification.
    pub(super) fn notify(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        teid: Teid,
    ) -> Option<()> {
        let join = self.joins.get(&teid)?;
        let (imsi, nsapi, peer) = (join.imsi, join.nsapi, sessions.served(join.session)?.peer);
        if peer.protocol == ControlProtocol::GtpV0 {
            self.join_has_failed(now, sessions, teid, |_| Problem::GtpV0);
            return None;
        }
        let own = sessions.config().gn.control_address_for(peer.address);
        let request =
            Outgoing::Notification { imsi, nsapi, service: join.service_for_sgsn(), teid, own };
        send(
            sessions,
            (endpoint(peer.address, Teid(0)), Some(imsi)),
            request,
            Purpose::Notification(teid),
        );
        Some(())
    }

    pub(super) fn notification_is_answered(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        teid: Teid,
        response: Option<&Incoming>,
    ) {
        // Only the response may have been lost.
        let has_context = self
            .joins
            .get(&teid)
            .is_some_and(|join| self.context_for(join.imsi, &join.service).is_some());
        if let Some(join) = self.joins.get_mut(&teid) {
            join.is_answered = true;
            self.changed.insert(Key::Join(teid));
        }
        match response.and_then(|response| response.cause) {
            Some(cause) if cause.is_acceptance() => {}
            Some(cause) => self.notification_is_rejected(now, sessions, teid, cause),
            None if has_context => {}
            None => self.join_has_failed(now, sessions, teid, Problem::NotificationUnanswered),
        }
    }

    pub(super) fn notification_is_rejected(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        teid: Teid,
        Cause(cause): Cause,
    ) {
        self.join_has_failed(now, sessions, teid, |service| {
            Problem::NotificationRefused(service, cause)
        });
    }

    /// The gateway has refused a Create MBMS Context Request from `source`.
    pub(super) fn creation_has_failed(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        source: IpAddr,
        (imsi, service): (Imsi, &Service),
    ) {
        let is_its = |join: &Join| {
            let is_at_source = |session: &Session| {
                sessions.config().gn.may_speak_for(source, session.peer.address)
            };
            join.service == *service && sessions.served(join.session).is_some_and(is_at_source)
        };
        for teid in self.joins_where(imsi, is_its) {
            if self.context_for(imsi, service).is_none() {
                self.join_has_failed(now, sessions, teid, Problem::CreationRefused);
            }
        }
    }

    /// The mobile is authorized, and gets no MBMS UE context. It falls back to IP multicast if its APN has that
    /// for the group (TS 29.061 17.5.1 step 5).
    fn join_has_failed(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        teid: Teid,
        problem: impl FnOnce(Service) -> Problem,
    ) {
        let Some(join) = self.joins.get_mut(&teid).filter(|join| join.state == JoinState::Notified)
        else {
            return;
        };
        let apn = sessions.served(join.session).map(|session| sessions.config().apn(session.apn));
        if apn
            .and_then(|apn| apn.multicast.as_ref())
            .is_some_and(|own| own.allows(join.service.group))
        {
            let problem = problem(join.service.clone());
            sessions.out().trace(join.imsi, || format!("falling back to IP multicast: {problem}"));
            join.state = JoinState::FallenBack;
            join.report(sessions, join.filter.clone());
            self.changed.insert(Key::Join(teid));
            return self.count(MbmsEvent::JoinFallenBack);
        }
        sessions.note_failure(join.session, MESSAGE, problem(join.service.clone()).into());
        self.count(MbmsEvent::JoinFailed);
        self.hold_join(now, sessions, teid, Ending::Left);
    }

    /// Takes the mobile's authorization away, and has its reports ignored for a while.
    fn hold_join(&mut self, now: Instant, sessions: &mut SessionManager, teid: Teid, why: Ending) {
        let Some(join) = self.joins.get_mut(&teid) else { return };
        if std::mem::replace(&mut join.state, JoinState::Refused) == JoinState::FallenBack {
            join.report(sessions, SourceFilter::default());
        }
        self.timers.set(Key::Join(teid), &mut join.due, Some(now + HOLD));
        if let Some(gmb) = join.gmb.take() {
            self.gmb.close(sessions, (&gmb, Some(join.imsi)), why);
            self.changed.insert(Key::Join(teid));
            self.count(MbmsEvent::JoinEnded);
        }
    }

    fn remove_join(&mut self, sessions: &mut SessionManager, teid: Teid) -> Option<Join> {
        let mut join = self.joins.remove(&teid)?;
        self.joins_of.remove(&join.index());
        self.timers.set(Key::Join(teid), &mut join.due, None);
        if join.state == JoinState::FallenBack {
            join.report(sessions, SourceFilter::default());
        }
        if let Some(gmb) = &join.gmb {
            self.gmb.owners.remove(&gmb.id);
            self.changed.insert(Key::Join(teid));
            self.count(MbmsEvent::JoinEnded);
        }
        Some(join)
    }

    /// Ends a join, and tells the BM-SC. The SGSN is not told.
    pub(super) fn end_join(&mut self, sessions: &mut SessionManager, teid: Teid, why: Ending) {
        if let Some(Join { gmb: Some(gmb), imsi, .. }) = self.remove_join(sessions, teid) {
            self.gmb.close(sessions, (&gmb, Some(imsi)), why);
        }
    }

    pub(super) fn joins_where(&self, imsi: Imsi, is_it: impl Fn(&Join) -> bool) -> Vec<Teid> {
        let own = self.joins(Some(imsi)).take_while(|join| join.imsi == imsi);
        own.filter(|join| is_it(join)).map(|join| self.joins_of[&join.index()]).collect()
    }

    /// The SGSN deletes the MBMS UE contexts that are linked to a PDP context that ends.
    pub(super) fn end_joins_of(&mut self, sessions: &mut SessionManager, session: &Session) {
        self.join_rates.remove(&session.first_charging_id);
        for teid in self
            .joins_where(session.identity.imsi, |join| join.session == session.first_charging_id)
        {
            self.end_join(sessions, teid, Ending::Deleted);
        }
    }

    /// The SGSN is told once the BM-SC has answered.
    fn leave(&mut self, now: Instant, sessions: &mut SessionManager, teid: Teid) -> Option<()> {
        let join = self.remove_join(sessions, teid)?;
        let (leave, Join { imsi, state, gmb, .. }) = (join.leave(teid), join);
        let awaiting = match state {
            JoinState::Notified => {
                self.mark_left(now, sessions, (imsi, &leave.service), true);
                Awaiting::Leave(leave.into())
            }
            _ => Awaiting::Nothing,
        };
        let kind = RequestKind::Terminate(Ending::Left.termination(), None);
        self.gmb.send(sessions, (&gmb?, Some(imsi)), kind, awaiting);
        Some(())
    }

    /// For the BM-SC's ASR (TS 29.061 17.5.7.1). Returns the subscriber.
    pub(super) fn abort_join(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        teid: Teid,
    ) -> Option<Imsi> {
        let join @ &Join { imsi, state, .. } = self.joins.get(&teid)?;
        let leave = join.leave(teid);
        self.hold_join(now, sessions, teid, Ending::Aborted);
        if state == JoinState::Notified {
            self.delete_at_sgsn(now, sessions, &leave, Ending::Aborted);
        }
        Some(imsi)
    }

    /// Has the SGSN delete the MBMS UE context of a join that has ended, at whichever GGSN that is.
    pub(super) fn delete_at_sgsn(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        leave: &Leave,
        why: Ending,
    ) {
        let &Leave { imsi, session, ref service, ref for_sgsn, teid } = leave;
        let has_joined_again =
            |join: &Join| join.service.group == service.group && join.state != JoinState::Refused;
        if !self.joins_where(imsi, has_joined_again).is_empty() {
            self.mark_left(now, sessions, (imsi, service), false);
            return;
        }
        if let Some(context) = self.context_for(imsi, service) {
            self.deactivate_context(now, sessions, context, why);
        } else if let Some(peer) = sessions.served(session).map(|session| session.peer)
            && peer.protocol == ControlProtocol::GtpV1
        {
            let request = Outgoing::DeleteElsewhere { imsi, service: for_sgsn.clone(), teid };
            send(sessions, (peer, Some(imsi)), request, Purpose::Nothing);
        }
    }
}
