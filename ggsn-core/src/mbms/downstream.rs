//! How each SGSN of a bearer is told of its session: TS 29.060 7.5A.2.5 to 7.5A.2.10.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use ggsn_common::ids::{Family, Teid};
use ggsn_wire::gtp::{
    Cause, Incoming,
    mbms::{Outgoing, Service, ServiceType},
};
use tracing::warn;

use super::{
    Bearer, Ending, Mbms, MbmsEvent, Node, NodeState, Purpose,
    gtp::{Addressee, endpoint, send},
};
use crate::{lifecycle::SessionManager, output::Log, refusal::Refusal};

/// An SGSN that has refused a session, or has not answered, is asked again after this time.
pub(super) const RETRY: Duration = Duration::from_secs(30);

impl Mbms {
    /// Sends a Session Start Request to each SGSN whose time has come, and publishes the bearer.
    pub(super) fn start_where_due(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        teid: Teid,
    ) -> Option<()> {
        let (time, recovery) = (self.time(now), self.restart_counter);
        let Bearer { service, kind, session, nodes, .. } = self.bearers.get_mut(&teid)?;
        let is_due = |node: &Node| matches!(node.state, NodeState::Waiting(at) if at <= now);
        for (&key, node) in nodes.iter_mut().filter(|(_, node)| is_due(node)) {
            let session = session.as_ref()?;
            node.state = NodeState::Starting;
            if *kind == ServiceType::Broadcast {
                node.peer = endpoint(key, Teid(0));
            }
            let request = Outgoing::SessionStart {
                service: service.clone(),
                kind: *kind,
                attributes: session.attributes_at(time),
                recovery,
                teid: node.own,
                own: sessions.config().gn.control_address_for(node.peer.address),
            };
            let addressee = Addressee {
                service: service.clone(),
                node: key,
                session: self.streams[&session.row].account.id,
                updates: session.updates,
            };
            send(sessions, (node.peer, None), request, Purpose::Start(addressee));
        }
        self.publish(now, sessions, teid)
    }

    /// Sends the updates that have had no answer again, and the starts that are due.
    pub(super) fn poll_bearer(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        teid: Teid,
    ) -> Option<()> {
        let nodes = self.bearers.get(&teid)?.nodes.iter();
        let outdated = nodes
            .filter(|(_, node)| matches!(node.state, NodeState::Active { is_outdated: true, .. }));
        for key in Vec::from_iter(outdated.map(|(&key, _)| key)) {
            self.send_update(now, sessions, teid, key);
        }
        self.start_where_due(now, sessions, teid)
    }

    /// The bearer and the node that a request has gone to, if that session is still running.
    fn addressed(
        &mut self,
        Addressee { service, node, session, .. }: &Addressee,
    ) -> Option<(Teid, ServiceType, &mut Node)> {
        let teid = *self.bearer_of.get(service)?;
        let bearer = self.bearers.get_mut(&teid)?;
        (self.streams.get(&bearer.session.as_ref()?.row)?.account.id == *session).then_some(())?;
        Some((teid, bearer.kind, bearer.nodes.get_mut(node)?))
    }

    pub(super) fn start_is_answered(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        addressee: &Addressee,
        response: Option<&Incoming>,
    ) {
        let accepted = response.filter(|response| response.is_accepted());
        let Some((teid, kind, node)) = self.addressed(addressee) else {
            return accepted
                .into_iter()
                .for_each(|response| self.undo_start(sessions, addressee, response));
        };
        if node.state != NodeState::Starting {
            return;
        }
        let why = match (accepted, response.and_then(|response| response.cause)) {
            (Some(response), _) => match take_ends(now, sessions, node, response) {
                Ok(()) => {
                    self.count(MbmsEvent::SgsnStarted);
                    // An update may have come since the request was sent.
                    if self.bearers[&teid]
                        .session
                        .as_ref()
                        .is_some_and(|own| own.updates != addressee.updates)
                    {
                        self.send_update(now, sessions, teid, addressee.node);
                    }
                    self.publish(now, sessions, teid);
                    return;
                }
                Err(why) => why,
            },
            (_, Some(Cause::MBMS_BEARER_SUPERSEDED)) => {
                node.state = NodeState::Declined;
                self.publish(now, sessions, teid);
                return;
            }
            (_, Some(Cause::CONTEXT_NOT_FOUND | Cause::NON_EXISTENT))
                if kind == ServiceType::Multicast =>
            {
                self.count(MbmsEvent::SgsnFailed);
                return self.remove_node(now, sessions, teid, addressee.node, Ending::DeRegistered);
            }
            (_, Some(Cause(cause))) => format!("it has answered with cause {cause}"),
            (_, None) => "it has not answered".into(),
        };
        node.state = NodeState::Waiting(now + RETRY);
        sessions.out().log(now, Log::Peers, |suppressed| {
            let Addressee { service, node, .. } = addressee;
            warn!(peer = %node, suppressed, "the SGSN does not take the MBMS session of {service}: {why}");
        });
        self.count(MbmsEvent::SgsnFailed);
        self.publish(now, sessions, teid);
    }

    /// An SGSN has accepted a start that the stop may have overtaken.
    fn undo_start(
        &self,
        sessions: &mut SessionManager,
        Addressee { service, node, .. }: &Addressee,
        response: &Incoming,
    ) {
        let bearer = self.bearer_of.get(service).map(|teid| &self.bearers[teid]);
        let known = bearer.and_then(|bearer| bearer.nodes.get(node));
        let named = response.control_tunnel_id.map(|teid| endpoint(*node, Teid(teid.value())));
        if known.is_none_or(|node| node.state == NodeState::Standby)
            && let Some(peer) = named.or(known.map(|node| node.peer))
        {
            send(sessions, (peer, None), Outgoing::SessionStop(service.clone()), Purpose::Nothing);
        }
    }

    /// Does nothing unless the SGSN is active.
    pub(super) fn send_update(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        teid: Teid,
        key: IpAddr,
    ) -> Option<()> {
        let time = self.time(now);
        let Bearer { service, session, nodes, .. } = self.bearers.get_mut(&teid)?;
        let (session, node) = (session.as_ref()?, nodes.get_mut(&key)?);
        let NodeState::Active { is_outdated, .. } = &mut node.state else { return None };
        *is_outdated = true;
        let addressee = Addressee {
            service: service.clone(),
            node: key,
            session: self.streams[&session.row].account.id,
            updates: session.updates,
        };
        let request = Outgoing::SessionUpdate(service.clone(), session.attributes_at(time));
        send(sessions, (node.peer, None), request, Purpose::Update(addressee));
        Some(())
    }

    /// An SGSN that does not take an update keeps its stream, unless it has lost the session.
    pub(super) fn update_is_answered(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        addressee: &Addressee,
        response: Option<&Incoming>,
    ) -> Option<()> {
        let (teid, _, node) =
            self.addressed(addressee).filter(|(.., node)| node.tunnel().is_some())?;
        let is_taken = match (response, response.and_then(|response| response.cause)) {
            (Some(response), _) if response.is_accepted() => {
                take_ends(now, sessions, node, response).is_ok()
            }
            (_, Some(Cause::CONTEXT_NOT_FOUND | Cause::NON_EXISTENT)) => {
                node.state = NodeState::Waiting(now);
                false
            }
            _ => false,
        };
        if let (Some(_), NodeState::Active { is_outdated, .. }) = (response, &mut node.state) {
            *is_outdated = false;
        }
        if !is_taken {
            self.count(MbmsEvent::SgsnFailed);
        }
        self.start_where_due(now, sessions, teid)
    }

    /// For an SGSN's own Session Stop Request, which only a broadcast has.
    pub(super) fn sgsn_has_stopped(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        from: (IpAddr, Teid),
        service: &Service,
    ) -> Result<(), Refusal> {
        let found = self.node_of(sessions, from, service);
        let found = found.filter(|(bearer, _)| self.bearers[bearer].kind == ServiceType::Broadcast);
        let (teid, key) = found.ok_or(Refusal::NoLinkedContext)?;
        self.remove_node(now, sessions, teid, key, Ending::Stopped);
        Ok(())
    }
}

pub(super) fn stop(sessions: &mut SessionManager, service: &Service, node: &Node) {
    // One that waits may have accepted a start whose response was lost.
    if node.state != NodeState::Declined {
        send(sessions, (node.peer, None), Outgoing::SessionStop(service.clone()), Purpose::Nothing);
    }
}

/// Takes the SGSN's ends from a response that accepts a start or an update. `Err` says what is wrong with them.
fn take_ends(
    now: Instant,
    sessions: &SessionManager,
    node: &mut Node,
    response: &Incoming,
) -> Result<(), String> {
    let (old, gn) = (node.tunnel(), &sessions.config().gn);
    // A start's response has the address for signalling first, if it has that TEID. An update's has it last.
    let (control, user) = match (old, response.control_tunnel_id, &response.addresses[..]) {
        (None, Some(_), [control, user @ ..]) if !user.is_empty() => (Some(*control), user),
        (None, None, [control, user @ ..])
            if user.first().is_some_and(|user| user.is_ipv4() == control.is_ipv4()) =>
        {
            (Some(*control), user)
        }
        (Some(_), _, all @ [_, control, ..]) => (Some(*control), &all[..1]),
        (Some(_), Some(_), [control]) if response.data_tunnel_id.is_none() => {
            (Some(*control), &[][..])
        }
        (.., user) => (None, user),
    };
    let carried = user.iter().find(|&&address| gn.carries(Family::of(address)));
    let address = carried.or(user.first()).copied().or(old.map(|(address, _)| address));
    let teid = response.data_tunnel_id.map(|teid| Teid(teid.value())).or(old.map(|(_, teid)| teid));
    let tunnel @ (address, _) =
        address.zip(teid).ok_or("its response lacks the TEID or the address for user traffic")?;
    let control = control.unwrap_or(node.peer.address);
    sessions
        .check_endpoints(node.peer.address, control, address)
        .map_err(|refusal| refusal.to_string())?;
    node.peer = endpoint(
        control,
        Teid(response.control_tunnel_id.map_or(node.peer.tunnel_id, |teid| teid.value())),
    );
    node.restart_counter = sessions.transport().peers().restart_counter(control);
    node.state = NodeState::Active { tunnel, since: now, is_outdated: false };
    Ok(())
}
