//! What the gateway and the BM-SC tell each other. The crate `ggsn-aaa` puts it into Diameter.

use std::{collections::HashMap, net::IpAddr, sync::Arc, time::Instant};

use ggsn_common::ids::Teid;
use ggsn_config::Config;
use ggsn_wire::{
    apn::Apn,
    diameter::{ResultCode, code::Code},
    gtp::mbms::{
        Coverage, RouteingArea, Service, ServiceArea, ServiceType, SessionDuration, Tmgi, TraceInfo,
    },
    identity::Imsi,
    location::AccessNetworkInfo,
    qos::QosProfile,
};

use super::{
    Delivery, Ending, Key, Mbms, MbmsEvent, Problem, join::Leave, settings, ue_context::Creation,
};
use crate::{
    aaa::Termination, lifecycle::SessionManager, output::Action, refusal::Refusal,
    session::MobileIdentity,
};

/// With so many requests outstanding, no join, MBMS UE context or registration is taken. Work in bulk waits at half.
const MAX_IN_FLIGHT: usize = 8192;

/// A Diameter session with the BM-SC.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GmbSession {
    pub id: Arc<str>,
    pub realm: Box<str>,
    /// The BM-SC that has it, once one has answered.
    pub host: Option<Box<str>>,
}

/// Where a mobile is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Location {
    pub routeing_area: Option<RouteingArea>,
    pub access_network: AccessNetworkInfo,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RequestId(pub u64);

/// An AAR or an STR. Exactly one [`Answer`] has to follow.
#[derive(Debug)]
pub struct Request {
    pub id: RequestId,
    pub session: GmbSession,
    pub subscriber: Option<Imsi>,
    pub kind: RequestKind,
}

#[derive(Debug)]
pub enum RequestKind {
    Authorize(Service, MobileIdentity, Location),
    Modify(Location),
    Register(Service),
    ActivateTrace(TraceInfo),
    /// The end of a trace's session has the trace's details.
    Terminate(Termination, Option<TraceInfo>),
}

#[derive(Clone, Debug, Default)]
pub struct Success {
    pub host: Option<Box<str>>,
    pub alternative_apn: Option<Apn>,
    pub tmgi: Option<Tmgi>,
    pub bearer_capabilities: Option<Vec<u8>>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("no BM-SC has answered: {0}")]
    Unreachable(String),
    #[error("the BM-SC has answered with {1}")]
    Refused(ResultCode, String),
    #[error("the BM-SC's answer cannot be used: {0}")]
    Unusable(String),
}

pub type Answer = Result<Success, Failure>;

/// An ASR or an RAR of the BM-SC's.
#[derive(Debug)]
pub struct ServerRequest {
    pub session: GmbSession,
    /// The gateway's address on the connection that it has come by.
    pub local: Option<IpAddr>,
    pub kind: ServerRequestKind,
}

#[derive(Debug)]
pub enum ServerRequestKind {
    Abort,
    Start(Box<SessionRequest>),
    Update(Box<SessionRequest>),
    Stop,
}

/// The AVPs of an RAR. Which of them have to be there depends on the bearer.
#[derive(Clone, Debug, Default)]
pub struct SessionRequest {
    pub apn: Option<Apn>,
    pub group: Option<IpAddr>,
    pub kind: Option<ServiceType>,
    pub tmgi: Option<Tmgi>,
    pub qos: Option<QosProfile>,
    pub service_area: Option<ServiceArea>,
    pub duration: Option<SessionDuration>,
    pub coverage: Option<Coverage>,
    pub is_counted: bool,
    /// The MBMS-Session-Identity, and its repetition number.
    pub identity: Option<[u8; 2]>,
    pub time_to_data_transfer: Option<u8>,
    pub sgsns: Vec<IpAddr>,
    /// If the BM-SC can send IP multicast, the sources that it would use.
    pub sources: Vec<IpAddr>,
}

/// What the gateway says to a request that it has carried out.
#[derive(Debug, Default)]
pub struct Acceptance {
    /// For a trace.
    pub subscriber: Option<Imsi>,
    /// For a session's start.
    pub delivery: Option<Delivery>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error("the gateway has no such session")]
    UnknownSession,
    #[error("{0} is missing")]
    Missing(Code),
    #[error("no session of the service is running")]
    NotStarted,
    #[error("{0}")]
    UnknownService(Refusal),
    #[error("{0}")]
    OutOfResources(Refusal),
    #[error("no listed SGSN is allowed: {0}")]
    NoSgsn(Refusal),
    #[error("{0}")]
    Conflict(String),
}

impl From<Refusal> for Rejection {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Mbms(Problem::UnknownApn(_) | Problem::UnknownService(_)) => {
                Self::UnknownService(refusal)
            }
            _ => Self::OutOfResources(refusal),
        }
    }
}

/// What waits for an answer.
pub(super) enum Awaiting {
    Nothing,
    Join(Teid),
    Leave(Box<Leave>),
    Creation(Box<Creation>),
    Registration(Teid),
    Modification(Teid),
}

/// The requests that are outstanding, and the Diameter sessions that the BM-SC may ask about.
pub(super) struct Client {
    /// Session-Ids and requests are numbered on from a random start, so that no run repeats another's.
    last: u64,
    outstanding: HashMap<RequestId, (GmbSession, Option<Imsi>, Awaiting)>,
    pub owners: HashMap<Arc<str>, Key>,
}

impl Client {
    pub fn new(last: u64) -> Self {
        Self { last, outstanding: HashMap::new(), owners: HashMap::new() }
    }

    pub fn in_flight(&self) -> usize {
        self.outstanding.len()
    }

    pub fn is_busy(&self) -> bool {
        self.in_flight() >= MAX_IN_FLIGHT / 2
    }

    fn next(&mut self) -> u64 {
        self.last = self.last.wrapping_add(1);
        self.last
    }

    /// A session with the BM-SC of `service`, unless too many requests are outstanding.
    pub fn open(&mut self, config: &Config, service: &Service) -> Result<GmbSession, Refusal> {
        let (_, mbms) = settings(config, service)?;
        let general = config.diameter.as_ref().filter(|_| self.in_flight() < MAX_IN_FLIGHT);
        let general = general.ok_or(Problem::Full("requests that wait for the BM-SC"))?;
        let number = self.next();
        Ok(GmbSession {
            id: format!("{};{};{};gmb", general.origin_host, number >> 32, number as u32).into(),
            realm: mbms.realm(general).as_str().into(),
            host: None,
        })
    }

    pub fn send(
        &mut self,
        sessions: &mut SessionManager,
        (session, subscriber): (&GmbSession, Option<Imsi>),
        kind: RequestKind,
        awaiting: Awaiting,
    ) {
        let id = RequestId(self.next());
        self.outstanding.insert(id, (session.clone(), subscriber, awaiting));
        let request = Request { id, session: session.clone(), subscriber, kind };
        sessions.out().push(Action::Gmb(request.into()));
    }

    /// Sends the STR that ends a session.
    pub fn close(
        &mut self,
        sessions: &mut SessionManager,
        about @ (session, _): (&GmbSession, Option<Imsi>),
        why: Ending,
    ) {
        self.owners.remove(&session.id);
        self.send(
            sessions,
            about,
            RequestKind::Terminate(why.termination(), None),
            Awaiting::Nothing,
        );
    }
}

impl Mbms {
    pub(crate) fn handle_answer(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        id: RequestId,
        answer: Answer,
    ) {
        let Some((mut session, subscriber, awaiting)) = self.gmb.outstanding.remove(&id) else {
            return;
        };
        match &answer {
            Ok(Success { host, .. }) => session.host = session.host.or(host.clone()),
            Err(Failure::Unreachable(_)) => self.count(MbmsEvent::GmbUnanswered),
            Err(_) => self.count(MbmsEvent::GmbRefused),
        }
        match awaiting {
            Awaiting::Nothing => {}
            Awaiting::Join(teid) => {
                self.join_is_decided(now, sessions, (teid, subscriber), session, answer)
            }
            Awaiting::Leave(leave) => self.delete_at_sgsn(now, sessions, &leave, Ending::Left),
            Awaiting::Creation(creation) => self.creation_is_decided(
                now,
                sessions,
                Creation { gmb: session, ..*creation },
                answer,
            ),
            Awaiting::Registration(teid) => {
                self.registration_is_decided(now, sessions, teid, session, answer)
            }
            Awaiting::Modification(teid) => {
                // The BM-SC has lost the context, so it would never end it.
                if matches!(answer, Err(Failure::Refused(ResultCode::UNKNOWN_SESSION, _))) {
                    self.deactivate_context(now, sessions, teid, Ending::Aborted);
                }
            }
        }
    }

    pub(crate) fn handle_server_request(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        ServerRequest { session, local, kind }: ServerRequest,
    ) -> Result<Acceptance, Rejection> {
        let mut acceptance = Acceptance::default();
        match (self.gmb.owners.get(&session.id).copied(), kind) {
            (Some(Key::Join(teid)), ServerRequestKind::Abort) => {
                acceptance.subscriber = self.abort_join(now, sessions, teid)
            }
            (Some(Key::Context(teid)), ServerRequestKind::Abort) => {
                acceptance.subscriber = self.abort_context(now, sessions, teid, &session.id)
            }
            (Some(Key::Bearer(teid)), ServerRequestKind::Abort) => {
                self.end_bearer(now, sessions, teid, Ending::Aborted);
            }
            (Some(Key::Bearer(teid)), ServerRequestKind::Start(request)) => {
                acceptance.delivery =
                    Some(self.start_session(now, sessions, teid, (&request, local))?)
            }
            (Some(Key::Bearer(teid)), ServerRequestKind::Update(request)) => {
                self.update_session(now, sessions, teid, &request)?
            }
            (Some(Key::Bearer(teid)), ServerRequestKind::Stop) => self
                .stop_session(now, sessions, teid, Ending::Stopped)
                .ok_or(Rejection::NotStarted)?,
            (None, ServerRequestKind::Start(request)) => {
                acceptance.delivery =
                    Some(self.start_broadcast(now, sessions, session, (&request, local))?)
            }
            _ => return Err(Rejection::UnknownSession),
        }
        Ok(acceptance)
    }
}
