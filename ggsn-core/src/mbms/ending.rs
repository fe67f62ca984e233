//! What ends without a request: by a peer's failure, a reload or the operator.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use ggsn_common::ids::{ApnId, Teid};
use ggsn_wire::{
    gtp::mbms::{Outgoing, Service, ServiceType},
    identity::Imsi,
};

use super::{
    Ending, Key, Mbms, MbmsEvent, Node, NodeState, Purpose, UeContext, downstream::RETRY,
    gtp::send, settings,
};
use crate::{BATCH, lifecycle::SessionManager, transport::PathKey};

/// An SGSN that keeps losing its tunnel is sent a session's start no more often than this.
const MIN_RESTART_INTERVAL: Duration = Duration::from_secs(1);

impl Mbms {
    pub(super) fn end_later(&mut self, now: Instant, keys: Vec<Key>, why: Ending) {
        self.endings.extend(keys.into_iter().map(|key| (key, why)));
        self.ending_since = self.ending_since.or(self.endings.front().map(|_| now));
    }

    /// Does nothing while the BM-SC has many requests to answer, since each ending leads to another.
    pub(super) fn end_batch(&mut self, now: Instant, sessions: &mut SessionManager) {
        for _ in 0..if self.gmb.is_busy() { 0 } else { BATCH } {
            let Some((key, why)) = self.endings.pop_front() else { break };
            self.end(now, sessions, key, why);
        }
        self.ending_since.take_if(|_| self.endings.is_empty());
    }

    fn end(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        key: Key,
        why: Ending,
    ) -> Option<()> {
        match key {
            Key::Join(teid) => self.end_join(sessions, teid, why),
            Key::Bearer(teid) => self.end_bearer(now, sessions, teid, why)?,
            Key::Stream(_) => {}
            Key::Context(teid) => {
                let context = self.contexts.get(&teid)?;
                // It may have moved to another SGSN since it was listed.
                let is_spared = match why {
                    Ending::PeerRestarted => !is_forgotten(sessions, context),
                    Ending::PathFailed => {
                        !sessions.transport().supervisor().is_down(context.peer.path())
                    }
                    _ => false,
                };
                (!is_spared).then_some(())?;
                // After a de-registration, the SGSN deletes its contexts itself.
                if why.concerns_sgsn()
                    && why != Ending::DeRegistered
                    && sessions.check_peer(context.peer.address).is_ok()
                {
                    let to = (context.peer, Some(context.identity.imsi));
                    send(sessions, to, Outgoing::Delete(context.nsapi), Purpose::Nothing);
                }
                self.end_context(now, sessions, teid, why)?
            }
        }
        Some(())
    }

    /// Ends all of the services that `is_it` names. A join counts under the APN of its PDP session.
    fn end_services(
        &mut self,
        now: Instant,
        sessions: &SessionManager,
        why: Ending,
        is_it: impl Fn(&Service) -> bool,
    ) {
        let of_join = |teid: &Teid| {
            let (join, config) = (&self.joins[teid], sessions.config());
            let apn =
                sessions.served(join.session).map(|session| config.apn(session.apn).name.clone());
            apn.is_none_or(|apn| is_it(&Service { apn, group: join.service.group }))
        };
        // The contexts go before their bearer, so that the SGSNs and the BM-SC hear of each.
        let keys = self.keys().filter(|key| match key {
            Key::Join(teid) => of_join(teid),
            Key::Context(teid) => is_it(&self.contexts[teid].service),
            Key::Bearer(teid) => is_it(&self.bearers[teid].service),
            Key::Stream(_) => false,
        });
        self.end_later(now, keys.collect(), why);
    }

    pub(crate) fn wind_down(&mut self, now: Instant, sessions: &SessionManager) {
        self.end_services(now, sessions, Ending::Unloaded, |_| true);
    }

    pub(crate) fn disconnect_apns(
        &mut self,
        now: Instant,
        sessions: &SessionManager,
        apns: &[ApnId],
    ) {
        let is_it = |service: &Service| {
            settings(sessions.config(), service).is_ok_and(|(apn, _)| apns.contains(&apn))
        };
        self.end_services(now, sessions, Ending::Disconnected, is_it);
    }

    /// Ends a subscriber's joins and MBMS UE contexts. Returns how many contexts there were.
    pub(crate) fn disconnect(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        imsi: Imsi,
    ) -> usize {
        let contexts = self.contexts_where(imsi, |_| true);
        contexts.iter().for_each(|&teid| {
            _ = self.end(now, sessions, Key::Context(teid), Ending::Disconnected)
        });
        contexts.len()
    }

    /// Follows the config that `sessions` has got.
    pub(crate) fn reconfigure(&mut self, now: Instant, sessions: &mut SessionManager) {
        let config = sessions.config().clone();
        self.end_services(now, sessions, Ending::NotConfigured, |service| {
            settings(&config, service).is_err()
        });
        self.end_later(
            now,
            self.contexts_at(|context| sessions.check_peer(context.peer.address).is_err()),
            Ending::NotConfigured,
        );
        for teid in Vec::from_iter(self.bearers.keys().copied()) {
            // Its stream stops at once, since the number and the device of its APN may be about to go.
            if settings(&config, &self.bearers[&teid].service).is_err() {
                self.stop_session(now, sessions, teid, Ending::NotConfigured);
            }
            let is_barred = |node: &Node| {
                let addresses = node
                    .tunnel()
                    .map(|(address, _)| address)
                    .into_iter()
                    .chain([node.peer.address]);
                addresses.into_iter().any(|address| sessions.check_peer(address).is_err())
            };
            self.bearers
                .get_mut(&teid)
                .into_iter()
                .for_each(|bearer| bearer.nodes.retain(|_, node| !is_barred(node)));
            self.publish(now, sessions, teid);
            self.end_bearer_if_unused(now, sessions, teid, Ending::NotConfigured);
        }
    }

    fn contexts_at(&self, is_it: impl Fn(&UeContext) -> bool) -> Vec<Key> {
        self.contexts
            .iter()
            .filter(|(_, context)| is_it(context))
            .map(|(&teid, _)| Key::Context(teid))
            .collect()
    }

    fn nodes_where(&self, is_it: impl Fn(&Node) -> bool) -> Vec<(Teid, ServiceType, IpAddr)> {
        let mut found = Vec::new();
        for (&teid, bearer) in &self.bearers {
            let nodes = bearer.nodes.iter().filter(|(_, node)| is_it(node));
            found.extend(nodes.map(|(&key, _)| (teid, bearer.kind, key)));
        }
        found
    }

    /// Takes a node's tunnel away, and starts the session there again at the time that `when` gives.
    fn start_again(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        (teid, key): (Teid, IpAddr),
        when: impl Fn(NodeState) -> Instant,
    ) -> Option<()> {
        let node = self.bearers.get_mut(&teid)?.nodes.get_mut(&key)?;
        node.state = NodeState::Waiting(when(node.state));
        self.start_where_due(now, sessions, teid)
    }

    /// The SGSN has lost its MBMS UE contexts and its registrations. A broadcast is started there again.
    pub(super) fn peer_has_restarted(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        peer: IpAddr,
    ) {
        let lost = self
            .contexts_at(|context| context.peer.address == peer && is_forgotten(sessions, context));
        self.end_later(now, lost, Ending::PeerRestarted);
        let counter = sessions.transport().peers().restart_counter(peer);
        // The response to a start that is under way shows whether the SGSN has the bearer.
        let has_lost = |node: &Node| {
            node.peer.address == peer
                && node.restart_counter != counter
                && node.state != NodeState::Starting
        };
        for (teid, kind, key) in self.nodes_where(has_lost) {
            match kind {
                ServiceType::Multicast => {
                    self.remove_node(now, sessions, teid, key, Ending::PeerRestarted)
                }
                ServiceType::Broadcast => _ = self.start_again(now, sessions, (teid, key), |_| now),
            }
        }
    }

    pub(super) fn path_has_failed(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        path: PathKey,
    ) {
        self.end_later(
            now,
            self.contexts_at(|context| context.peer.path() == path),
            Ending::PathFailed,
        );
        for (teid, kind, key) in self.nodes_where(|node| node.peer.path() == path) {
            let is_active =
                self.bearers.get(&teid).is_some_and(|bearer| bearer.nodes[&key].tunnel().is_some());
            match kind {
                ServiceType::Multicast => {
                    self.remove_node(now, sessions, teid, key, Ending::PathFailed)
                }
                ServiceType::Broadcast if is_active => {
                    _ = self.start_again(now, sessions, (teid, key), |_| now + RETRY)
                }
                ServiceType::Broadcast => {}
            }
        }
        for (teid, _, key) in self.nodes_where(|node| node.user_path() == Some(path)) {
            self.start_again(now, sessions, (teid, key), |_| now + RETRY);
        }
    }

    /// An SGSN has no tunnel for the G-PDUs that it gets, so the session is started there again (TS 29.060
    /// 7.5A.2.5). Returns whether that is a tunnel of MBMS.
    pub(crate) fn handle_error_indication(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        tunnel: (IpAddr, Teid),
    ) -> bool {
        let nodes = self.nodes_where(|node| node.tunnel() == Some(tunnel));
        for &(teid, _, key) in &nodes {
            self.count(MbmsEvent::SgsnLostTunnel);
            self.start_again(now, sessions, (teid, key), |state| match state {
                NodeState::Active { since, .. } => now.max(since + MIN_RESTART_INTERVAL),
                _ => now,
            });
        }
        !nodes.is_empty()
    }
}

/// Whether its SGSN has restarted since it last named the context.
fn is_forgotten(sessions: &SessionManager, context: &UeContext) -> bool {
    context.restart_counter != sessions.transport().peers().restart_counter(context.peer.address)
}
