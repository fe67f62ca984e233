//! MBMS bearer contexts, and the registration of the gateway and of the SGSNs: TS 29.061 17.5.4 to 17.5.6, and
//! TS 29.060 7.5A.2.1 to 7.5A.2.4.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::Instant,
};

use ggsn_common::ids::Teid;
use ggsn_wire::gtp::{
    Fault, Ie, Port, RestartCounter,
    mbms::{Grant, Outgoing, Service, ServiceType, Tmgi},
};
use tracing::info;

use super::{
    Ending, Key, MAX_BEARERS, MAX_SGSNS, Mbms, MbmsEvent, Problem, Purpose, Session, Ticket, admit,
    gmb::{Answer, Awaiting, Failure, GmbSession, RequestKind},
    gtp::{self, endpoint, respond, send},
    ue_context::Creation,
};
use crate::{
    lifecycle::SessionManager,
    output::Log,
    refusal::{Refusal, RefusalKind},
    transport::{ControlEndpoint, PathKey},
};

#[derive(Debug)]
pub struct Bearer {
    pub service: Service,
    pub kind: ServiceType,
    pub(super) gmb: GmbSession,
    /// `None` until the BM-SC has answered the registration.
    pub tmgi: Option<Tmgi>,
    pub(super) capabilities: Option<Vec<u8>>,
    /// The requests that wait for that answer.
    pub(super) waiting: Vec<Waiter>,
    /// How many MBMS UE contexts it has.
    pub users: usize,
    /// The list of downstream nodes, by the address that has registered, or that the BM-SC has listed.
    pub nodes: BTreeMap<IpAddr, Node>,
    /// `None` is the state Standby.
    pub session: Option<Session>,
    /// The paths to its nodes that Echo is sent on.
    pub(super) paths: BTreeSet<PathKey>,
    pub(super) due: Option<Instant>,
}

/// A downstream SGSN.
#[derive(Clone, Debug)]
pub struct Node {
    /// The gateway's TEID for it.
    pub(super) own: Teid,
    pub peer: ControlEndpoint,
    /// Its own, when it last named the bearer.
    pub(super) restart_counter: Option<RestartCounter>,
    pub state: NodeState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum NodeState {
    /// The bearer has no session.
    Standby,
    /// It is sent a Session Start Request at this time.
    Waiting(Instant),
    Starting,
    Active {
        /// Its address and its TEID for the stream.
        tunnel: (IpAddr, Teid),
        since: Instant,
        /// It has yet to answer the latest update of the session.
        is_outdated: bool,
    },
    /// It has the session from another GGSN.
    Declined,
}

#[derive(Debug)]
pub(super) enum Waiter {
    Context(Box<Creation>),
    Sgsn(Ticket, ControlEndpoint),
}

impl Node {
    pub fn tunnel(&self) -> Option<(IpAddr, Teid)> {
        if let NodeState::Active { tunnel, .. } = self.state { Some(tunnel) } else { None }
    }

    pub(super) fn user_path(&self) -> Option<PathKey> {
        self.tunnel().map(|(address, _)| PathKey { address, port: Port::User })
    }
}

impl Bearer {
    pub(super) fn new(service: Service, kind: ServiceType, gmb: GmbSession) -> Self {
        let (tmgi, capabilities, waiting, users, nodes, session, paths, due) = Default::default();
        Self { service, kind, gmb, tmgi, capabilities, waiting, users, nodes, session, paths, due }
    }
}

impl Mbms {
    /// Makes room for another bearer. A broadcast without a session gives way, since its next start has all that
    /// the gateway needs to know (TS 29.061 17.5.12).
    pub(super) fn make_room_for_bearer(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
    ) -> Result<(), Refusal> {
        if self.bearers.len() >= MAX_BEARERS {
            let is_idle =
                |bearer: &Bearer| bearer.kind == ServiceType::Broadcast && bearer.session.is_none();
            let idle = self.bearers.iter().find(|(_, bearer)| is_idle(bearer));
            let (&teid, _) = idle.ok_or(Problem::Full("MBMS bearers"))?;
            self.end_bearer(now, sessions, teid, Ending::Replaced);
        }
        Ok(())
    }

    pub(super) fn insert_bearer(&mut self, teid: Teid, bearer: Bearer) {
        self.bearer_of.insert(bearer.service.clone(), teid);
        self.gmb.owners.insert(bearer.gmb.id.clone(), Key::Bearer(teid));
        self.bearers.insert(teid, bearer);
    }

    /// Answers a request once the gateway is registered for `service`, which it may be already.
    pub(super) fn await_registration(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        service: &Service,
        waiter: Waiter,
    ) {
        let found = match self.bearer_of.get(service) {
            Some(teid) if self.bearers[teid].kind == ServiceType::Broadcast => {
                Err(Problem::Broadcast(service.clone()).into())
            }
            Some(&teid) => Ok(teid),
            None => self.register(now, sessions, service),
        };
        match found.as_ref().ok().and_then(|teid| self.bearers.get_mut(teid)) {
            Some(bearer) if bearer.tmgi.is_none() => bearer.waiting.push(waiter),
            _ => self.answer_waiter(now, sessions, waiter, found),
        }
    }

    fn register(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        service: &Service,
    ) -> Result<Teid, Refusal> {
        admit(sessions, service)?;
        let gmb = self.gmb.open(sessions.config(), service)?;
        self.make_room_for_bearer(now, sessions)?;
        let teid = self.new_teid();
        self.gmb.send(
            sessions,
            (&gmb, None),
            RequestKind::Register(service.clone()),
            Awaiting::Registration(teid),
        );
        self.insert_bearer(teid, Bearer::new(service.clone(), ServiceType::Multicast, gmb));
        Ok(teid)
    }

    pub(super) fn registration_is_decided(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        teid: Teid,
        gmb: GmbSession,
        answer: Answer,
    ) {
        let is_opened = answer.is_ok();
        let answer = answer.and_then(|success| match success.tmgi {
            Some(_) => Ok(success),
            None => Err(Failure::Unusable("it has no TMGI".into())),
        });
        let (bearer, success) = match (self.bearers.get_mut(&teid), answer) {
            (Some(bearer), Ok(success)) => (bearer, success),
            (_, answer) => {
                if is_opened {
                    self.gmb.close(sessions, (&gmb, None), Ending::DeRegistered);
                }
                let refusal = answer
                    .map_or_else(|failure| Problem::Gmb(failure).into(), |_| Refusal::Abandoned);
                self.remove_bearer(now, sessions, teid, &refusal);
                return;
            }
        };
        (bearer.gmb, bearer.tmgi, bearer.capabilities) =
            (gmb, success.tmgi, success.bearer_capabilities);
        for waiter in std::mem::take(&mut bearer.waiting) {
            self.answer_waiter(now, sessions, waiter, Ok(teid));
        }
        self.publish(now, sessions, teid);
        self.count(MbmsEvent::Registered);
        self.end_bearer_if_unused(now, sessions, teid, Ending::DeRegistered);
    }

    fn answer_waiter(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        waiter: Waiter,
        bearer: Result<Teid, Refusal>,
    ) {
        match waiter {
            Waiter::Context(creation) => {
                let result = bearer
                    .and_then(|bearer| self.establish_context(now, sessions, bearer, &creation));
                if result.is_err() {
                    self.gmb.close(
                        sessions,
                        (&creation.gmb, Some(creation.identity.imsi)),
                        Ending::Deleted,
                    );
                }
                self.answer_creation(now, sessions, &creation, result);
            }
            Waiter::Sgsn(ticket, peer) => {
                let result =
                    bearer.clone().and_then(|bearer| self.add_sgsn(now, sessions, bearer, peer));
                // This response has no cause for a failed authentication.
                let result = result.map_err(|refusal| match refusal {
                    Refusal::Mbms(ref problem @ Problem::Gmb(Failure::Refused(_, ref text)))
                        if problem.kind() == RefusalKind::BmscRefused =>
                    {
                        Problem::RegistrationRefused(text.clone()).into()
                    }
                    other => other,
                });
                respond(sessions, ticket, result.map(Some));
                // After the response, which a running session's start has to follow.
                bearer
                    .into_iter()
                    .for_each(|bearer| _ = self.start_where_due(now, sessions, bearer));
            }
        }
    }

    /// The bearer of `service`, and its node that a request from `source` with `teid` in its header is about.
    pub(super) fn node_of(
        &self,
        sessions: &SessionManager,
        (source, teid): (IpAddr, Teid),
        service: &Service,
    ) -> Option<(Teid, IpAddr)> {
        let bearer = *self.bearer_of.get(service)?;
        let (nodes, gn) = (&self.bearers[&bearer].nodes, &sessions.config().gn);
        let is_it = |node: &Node| match teid {
            Teid(0) => node.peer.address == source,
            _ => node.own == teid && gn.may_speak_for(source, node.peer.address),
        };
        nodes.iter().find(|(_, node)| is_it(node)).map(|(&key, _)| (bearer, key))
    }

    /// `address` and `peer_teid` are what the request says of the SGSN's end.
    pub(super) fn register_sgsn(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        (ticket, teid): (Ticket, Teid),
        service: &Service,
        (address, peer_teid): (Option<IpAddr>, Option<Teid>),
    ) -> Result<(), Refusal> {
        let known = self.node_of(sessions, (ticket.source(), teid), service);
        let known = known.map(|(bearer, node)| self.bearers[&bearer].nodes[&node].peer);
        let address =
            address.or(known.map(|peer| peer.address)).ok_or(Fault::Missing(Ie::GSN_ADDRESS))?;
        let peer_teid = peer_teid.or(known.map(|peer| Teid(peer.tunnel_id)));
        let peer = endpoint(address, peer_teid.ok_or(Fault::Missing(Ie::CONTROL_TUNNEL_ID))?);
        sessions.check_endpoints(ticket.source(), address, address)?;
        admit(sessions, service)?;
        self.await_registration(now, sessions, service, Waiter::Sgsn(ticket, peer));
        Ok(())
    }

    /// An SGSN that registers again has lost what it had, so it gets any running session anew.
    fn add_sgsn(
        &mut self,
        now: Instant,
        sessions: &SessionManager,
        teid: Teid,
        peer: ControlEndpoint,
    ) -> Result<Grant, Refusal> {
        let new = self.new_teid();
        let bearer = self.bearers.get_mut(&teid).ok_or(Refusal::Abandoned)?;
        admit(sessions, &bearer.service)?;
        let own = match bearer.nodes.get(&peer.address) {
            Some(node) => node.own,
            None if bearer.nodes.len() < MAX_SGSNS => new,
            None => return Err(Problem::Full("a bearer's SGSNs").into()),
        };
        let state =
            if bearer.session.is_some() { NodeState::Waiting(now) } else { NodeState::Standby };
        let restart_counter = sessions.transport().peers().restart_counter(peer.address);
        bearer.nodes.insert(peer.address, Node { own, peer, restart_counter, state });
        Ok(Grant {
            tmgi: bearer.tmgi,
            bearer_capabilities: bearer.capabilities.clone(),
            ..gtp::grant(&sessions.config().gn, own, peer.address)
        })
    }

    pub(super) fn deregister_sgsn(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        from: (IpAddr, Teid),
        service: &Service,
    ) -> Result<(), Refusal> {
        let found = self.node_of(sessions, from, service);
        let found = found.filter(|(bearer, _)| self.bearers[bearer].kind == ServiceType::Multicast);
        let unknown =
            || super::settings(sessions.config(), service).err().unwrap_or(Refusal::NoContext);
        let (teid, node) = found.ok_or_else(unknown)?;
        self.remove_node(now, sessions, teid, node, Ending::DeRegistered);
        Ok(())
    }

    /// The SGSN is not told.
    pub(super) fn remove_node(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        teid: Teid,
        node: IpAddr,
        why: Ending,
    ) {
        self.bearers.get_mut(&teid).into_iter().for_each(|bearer| _ = bearer.nodes.remove(&node));
        self.publish(now, sessions, teid);
        self.end_bearer_if_unused(now, sessions, teid, why);
    }

    /// TS 29.061 17.5.5. `why` is why its last user or SGSN has gone.
    pub(super) fn end_bearer_if_unused(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        teid: Teid,
        why: Ending,
    ) {
        let is_unused = |bearer: &Bearer| {
            bearer.kind == ServiceType::Multicast
                && bearer.tmgi.is_some()
                && bearer.users == 0
                && bearer.nodes.is_empty()
        };
        if self.bearers.get(&teid).is_some_and(is_unused) {
            let is_by_user = matches!(why, Ending::Left | Ending::Deleted | Ending::Aborted);
            self.end_bearer(
                now,
                sessions,
                teid,
                if is_by_user { Ending::DeRegistered } else { why },
            );
        }
    }

    /// Ends a bearer with its session and its MBMS UE contexts, and tells whoever does not know.
    pub(super) fn end_bearer(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        teid: Teid,
        why: Ending,
    ) -> Option<()> {
        self.stop_session(now, sessions, teid, why);
        let Bearer { service, kind, gmb, tmgi, users, nodes, .. } =
            self.remove_bearer(now, sessions, teid, &Refusal::Abandoned)?;
        // If the registration is still under way, its answer finds no bearer, and is undone.
        tmgi?;
        if kind == ServiceType::Multicast && why.concerns_sgsn() {
            for node in nodes.values() {
                send(
                    sessions,
                    (node.peer, None),
                    Outgoing::DeRegistration(service.clone()),
                    Purpose::Nothing,
                );
            }
        }
        if why != Ending::Aborted {
            self.gmb.close(sessions, (&gmb, None), why);
        }
        if users > 0 {
            let own = self.contexts.iter().filter(|(_, context)| context.bearer == teid);
            let own: Vec<_> = own.map(|(&teid, _)| Key::Context(teid)).collect();
            self.end_later(
                now,
                own,
                if why == Ending::Aborted { Ending::DeRegistered } else { why },
            );
        }
        sessions.out().log(now, Log::Contexts, |suppressed| {
            info!(apn = %service.apn, group = %service.group, reason = %why.name(), suppressed, "MBMS bearer ended");
        });
        self.count(MbmsEvent::BearerEnded);
        Some(())
    }

    /// Any request that waits for it gets `refusal`.
    pub(super) fn remove_bearer(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        teid: Teid,
        refusal: &Refusal,
    ) -> Option<Bearer> {
        let mut bearer = self.bearers.remove(&teid)?;
        self.bearer_of.remove(&bearer.service);
        self.gmb.owners.remove(&bearer.gmb.id);
        self.timers.set(Key::Bearer(teid), &mut bearer.due, None);
        self.changed.insert(Key::Bearer(teid));
        bearer.paths.iter().for_each(|&path| sessions.transport_mut().stop_supervising(path));
        for waiter in std::mem::take(&mut bearer.waiting) {
            self.answer_waiter(now, sessions, waiter, Err(refusal.clone()));
        }
        Some(bearer)
    }
}
