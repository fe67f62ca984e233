//! How the BM-SC starts, updates and stops a session: TS 29.061 17.5.2, 17.5.3 and 17.5.11.

use std::{
    collections::BTreeSet,
    net::IpAddr,
    time::{Duration, Instant},
};

use ggsn_common::{
    groups::StreamRow,
    ids::{Domain, Teid},
};
use ggsn_config::MbmsConfig;
use ggsn_wire::{
    diameter::code,
    gtp::mbms::{Coverage, Service, ServiceType, SessionAttributes, SessionDuration, Tmgi},
};
use jiff::Timestamp;
use tracing::{info, warn};

use super::{
    Bearer, Delivery, Ending, MAX_SGSNS, Mbms, MbmsEvent, Node, NodeState, Problem, admit,
    downstream::{RETRY, stop},
    gmb::{GmbSession, Rejection, SessionRequest},
    gtp::endpoint,
    settings,
};
use crate::{lifecycle::SessionManager, output::Log, refusal::Refusal};

/// A time in which the BM-SC sends a service's stream.
#[derive(Clone, Debug)]
pub struct Session {
    /// That of its [`super::Stream`].
    pub row: StreamRow,
    pub(super) domain: Domain,
    pub attributes: SessionAttributes,
    pub delivery: Delivery,
    /// When the BM-SC has started or last updated it. The times among the attributes count from then.
    pub(super) announced: Timestamp,
    /// How often it has been updated in this run.
    pub(super) updates: u32,
}

impl Session {
    /// When its announced duration is over.
    pub fn end(&self) -> Option<Timestamp> {
        let wait = Duration::from_secs(u64::from(self.attributes.time_to_data_transfer) + 1);
        self.announced.checked_add(wait + self.attributes.duration.get()?).ok()
    }

    /// The attributes for an SGSN that is told at `time`.
    pub(super) fn attributes_at(&self, time: Timestamp) -> SessionAttributes {
        let late = u32::try_from(time.duration_since(self.announced).as_secs()).unwrap_or(0);
        let (wait, SessionDuration(whole)) =
            (u32::from(self.attributes.time_to_data_transfer), self.attributes.duration);
        // 0 would be a session without an end.
        let left = whole.saturating_sub(late.saturating_sub(wait)).max(whole.min(1));
        SessionAttributes {
            time_to_data_transfer: wait.saturating_sub(late) as u8,
            duration: SessionDuration(left),
            ..self.attributes.clone()
        }
    }
}

/// `tmgi` is that of the registration. What GTP needs and Gmb may leave out has a default.
fn attributes(
    request: &SessionRequest,
    tmgi: Option<Tmgi>,
) -> Result<SessionAttributes, Rejection> {
    Ok(SessionAttributes {
        qos: request.qos.clone().ok_or(Rejection::Missing(code::REQUIRED_QOS))?,
        service_area: request.service_area.clone().ok_or(Rejection::Missing(code::SERVICE_AREA))?,
        tmgi: request.tmgi.or(tmgi).ok_or(Rejection::Missing(code::TMGI))?,
        duration: request.duration.unwrap_or_default(),
        coverage: request.coverage.unwrap_or(Coverage::Both),
        is_counted: request.is_counted,
        identity: request.identity.map(|[identity, _]| identity),
        repetition_number: request.identity.map(|[_, number]| number),
        time_to_data_transfer: request.time_to_data_transfer.unwrap_or(0),
    })
}

/// `local` is the gateway's address toward the BM-SC.
fn delivery(
    settings: &MbmsConfig,
    group: IpAddr,
    (request, local): (&SessionRequest, Option<IpAddr>),
) -> Delivery {
    let source = request.sources.iter().find(|source| source.is_ipv4() == group.is_ipv4());
    match source.filter(|_| !settings.unicast_only) {
        Some(&source) => Delivery::Multicast { source },
        None if settings.address.is_empty() => Delivery::Unicast { local: Vec::from_iter(local) },
        None => Delivery::Unicast { local: settings.address.clone() },
    }
}

impl Mbms {
    /// For a start in a Diameter session that the gateway does not know.
    pub(super) fn start_broadcast(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        gmb: GmbSession,
        asked @ (request, _): (&SessionRequest, Option<IpAddr>),
    ) -> Result<Delivery, Rejection> {
        let seems_multicast = request.kind.is_none() && request.sgsns.is_empty();
        if request.kind == Some(ServiceType::Multicast) || seems_multicast {
            return Err(Rejection::UnknownSession);
        }
        let service = Service {
            apn: request.apn.clone().ok_or(Rejection::Missing(code::CALLED_STATION_ID))?,
            group: request.group.ok_or(Rejection::Missing(code::FRAMED_IP_ADDRESS))?,
        };
        let bearer = Bearer::new(service, ServiceType::Broadcast, gmb);
        let (attributes, sgsns) = self.check_start(now, sessions, &bearer, request)?;
        // The BM-SC has lost its earlier Diameter session for the service.
        match self.bearer_of.get(&bearer.service) {
            Some(old) if self.bearers[old].kind == ServiceType::Multicast => {
                return Err(Rejection::Conflict(format!(
                    "{} is a multicast service with users",
                    bearer.service
                )));
            }
            Some(&old) => _ = self.end_bearer(now, sessions, old, Ending::Replaced),
            None => self.make_room_for_bearer(now, sessions)?,
        }
        let teid = self.new_teid();
        self.insert_bearer(teid, bearer);
        self.begin_session(now, sessions, teid, (attributes, sgsns), asked)
    }

    pub(super) fn start_session(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        teid: Teid,
        asked @ (request, _): (&SessionRequest, Option<IpAddr>),
    ) -> Result<Delivery, Rejection> {
        let bearer = self.bearers.get(&teid).ok_or(Rejection::UnknownSession)?;
        let is_other = request.group.is_some_and(|group| group != bearer.service.group)
            || request.kind.is_some_and(|kind| kind != bearer.kind);
        if is_other || bearer.tmgi.is_none() {
            let why = format!(
                "its Diameter session is for the {} service {}",
                bearer.kind.name(),
                bearer.service
            );
            return Err(Rejection::Conflict(if is_other {
                why
            } else {
                "the registration has had no answer".into()
            }));
        }
        let new = Bearer {
            tmgi: bearer.tmgi,
            ..Bearer::new(bearer.service.clone(), bearer.kind, bearer.gmb.clone())
        };
        let (attributes, sgsns) = self.check_start(now, sessions, &new, request)?;
        // A request that is sent again, as after a failover, changes nothing.
        if let Bearer { session: Some(session), nodes, kind, .. } = &self.bearers[&teid]
            && session.attributes == attributes
            && (*kind == ServiceType::Multicast || nodes.keys().eq(&sgsns))
            && self.time(now).duration_since(session.announced).unsigned_abs() < RETRY
        {
            return Ok(session.delivery.clone());
        }
        self.stop_session(now, sessions, teid, Ending::Replaced);
        self.begin_session(now, sessions, teid, (attributes, sgsns), asked)
    }

    /// All that can be wrong with a start. Returns the session's attributes, and the SGSNs of a broadcast.
    fn check_start(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        Bearer { service, kind, tmgi, .. }: &Bearer,
        request: &SessionRequest,
    ) -> Result<(SessionAttributes, BTreeSet<IpAddr>), Rejection> {
        let (attributes, apn) = (attributes(request, *tmgi)?, admit(sessions, service)?);
        // A packet does not say which APN it is for.
        let domain = sessions.config().domain(apn);
        let clashes = |other: &&Bearer| {
            other.service != *service
                && other.service.group == service.group
                && other.session.as_ref().is_some_and(|session| session.domain == domain)
        };
        if let Some(other) = self.bearers().find(clashes) {
            return Err(Rejection::Conflict(format!(
                "the group is in use: {} has a session",
                other.service
            )));
        }
        self.free_row().ok_or(Refusal::from(Problem::Full("MBMS sessions")))?;
        Ok(match kind {
            ServiceType::Broadcast => {
                (attributes, self.screen_sgsns(now, sessions, &request.sgsns)?)
            }
            ServiceType::Multicast => (attributes, BTreeSet::new()),
        })
    }

    /// Those of the `listed` SGSNs that may be peers. The others are left out.
    fn screen_sgsns(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        listed: &[IpAddr],
    ) -> Result<BTreeSet<IpAddr>, Rejection> {
        let (mut allowed, mut last) = (BTreeSet::from_iter(listed.iter().copied()), None);
        if allowed.len() > MAX_SGSNS {
            return Err(Refusal::from(Problem::Full("a bearer's SGSNs")).into());
        }
        allowed.retain(|&sgsn| {
            let Err(refusal) = sessions.check_peer(sgsn) else { return true };
            self.count(MbmsEvent::SgsnNotAllowed);
            sessions.out().log(now, Log::Refusals, |suppressed| {
                warn!(suppressed, "an SGSN that the BM-SC lists gets no broadcast: {refusal}");
            });
            last = Some(refusal);
            false
        });
        match allowed.is_empty() {
            true => Err(last.map_or(Rejection::Missing(code::SGSN_ADDRESS), Rejection::NoSgsn)),
            false => Ok(allowed),
        }
    }

    fn begin_session(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        teid: Teid,
        (attributes, sgsns): (SessionAttributes, BTreeSet<IpAddr>),
        asked: (&SessionRequest, Option<IpAddr>),
    ) -> Result<Delivery, Rejection> {
        let Bearer { service, kind, .. } = &self.bearers[&teid];
        let (config, service, kind) = (sessions.config().clone(), service.clone(), *kind);
        let (apn, settings) = settings(&config, &service)?;
        let (delivery, tmgi) = (delivery(settings, service.group, asked), attributes.tmgi);
        let row = self.open_stream(now, sessions, apn, (&service, kind), &attributes);
        let row = row.ok_or(Refusal::from(Problem::Full("MBMS sessions")))?;
        let session = Session {
            row,
            domain: config.domain(apn),
            attributes,
            delivery: delivery.clone(),
            announced: self.time(now),
            updates: 0,
        };
        let bearer = self.bearers.get_mut(&teid).ok_or(Rejection::UnknownSession)?;
        (bearer.session, bearer.tmgi) = (Some(session), Some(tmgi));
        bearer.nodes.values_mut().for_each(|node| node.state = NodeState::Waiting(now));
        self.list_sgsns(now, teid, &sgsns);
        self.note_session(now, sessions, teid, "started");
        self.count(MbmsEvent::SessionStarted);
        self.start_where_due(now, sessions, teid);
        Ok(delivery)
    }

    /// Adds those of a broadcast's `sgsns` that are new.
    fn list_sgsns(&mut self, now: Instant, teid: Teid, sgsns: &BTreeSet<IpAddr>) -> Option<()> {
        for &address in sgsns {
            let (own, peer) = (self.new_teid(), endpoint(address, Teid(0)));
            let node = Node { own, peer, restart_counter: None, state: NodeState::Waiting(now) };
            self.bearers.get_mut(&teid)?.nodes.entry(address).or_insert(node);
        }
        Some(())
    }

    /// For the log, and for the traces of the bearer's users.
    fn note_session(&self, now: Instant, sessions: &mut SessionManager, teid: Teid, what: &str) {
        let Bearer { service, kind, .. } = &self.bearers[&teid];
        sessions.out().log(now, Log::Contexts, |suppressed| {
            info!(apn = %service.apn, group = %service.group, kind = %kind.name(), suppressed, "MBMS session {what}");
        });
        for imsi in sessions.outbox().traced().to_vec() {
            if self.context_for(imsi, service).is_some() {
                sessions.out().trace(imsi, || format!("the MBMS session of {service} has {what}"));
            }
        }
    }

    pub(super) fn update_session(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        teid: Teid,
        request: &SessionRequest,
    ) -> Result<(), Rejection> {
        let (bearer, time) =
            (self.bearers.get(&teid).ok_or(Rejection::UnknownSession)?, self.time(now));
        let old = bearer.session.as_ref().ok_or(Rejection::NotStarted)?.attributes_at(time);
        let attributes = SessionAttributes {
            service_area: request
                .service_area
                .clone()
                .ok_or(Rejection::Missing(code::SERVICE_AREA))?,
            duration: request.duration.unwrap_or(old.duration),
            ..old
        };
        let has_list = bearer.kind == ServiceType::Broadcast && !request.sgsns.is_empty();
        let sgsns =
            has_list.then(|| self.screen_sgsns(now, sessions, &request.sgsns)).transpose()?;
        let Bearer { service, session, nodes, .. } =
            self.bearers.get_mut(&teid).ok_or(Rejection::UnknownSession)?;
        let session = session.as_mut().ok_or(Rejection::NotStarted)?;
        if let Some(stream) = self.streams.get_mut(&session.row) {
            stream.attributes.service_area = attributes.service_area.clone();
            self.changed.insert(super::Key::Stream(session.row));
        }
        (session.attributes, session.announced, session.updates) =
            (attributes, time, session.updates.wrapping_add(1));
        let is_gone = |key: &IpAddr| sgsns.as_ref().is_some_and(|sgsns| !sgsns.contains(key));
        for (_, node) in nodes.extract_if(.., |key, _| is_gone(key)) {
            stop(sessions, service, &node);
        }
        for key in Vec::from_iter(nodes.keys().copied()) {
            self.send_update(now, sessions, teid, key);
        }
        self.list_sgsns(now, teid, &sgsns.unwrap_or_default());
        self.note_session(now, sessions, teid, "changed");
        self.count(MbmsEvent::SessionUpdated);
        self.start_where_due(now, sessions, teid);
        Ok(())
    }

    /// `None` if the bearer has no session.
    pub(super) fn stop_session(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        teid: Teid,
        why: Ending,
    ) -> Option<()> {
        let Bearer { service, kind, session, nodes, .. } = self.bearers.get_mut(&teid)?;
        let (session, group) = (session.take()?, service.group);
        if why.concerns_sgsn() {
            nodes.values().for_each(|node| stop(sessions, service, node));
        }
        nodes.retain(|_, node| {
            node.state = NodeState::Standby;
            *kind == ServiceType::Multicast
        });
        self.close_stream(now, sessions, (&session, group), why);
        self.note_session(now, sessions, teid, "ended");
        self.count(MbmsEvent::SessionEnded);
        self.publish(now, sessions, teid);
        Some(())
    }
}
