//! Update PDP Context (GSM 09.60 7.5.3, TS 29.060 7.3.3), and what any request says of its SGSN.

use std::{net::IpAddr, time::Instant};

use ggsn_common::{
    ids::{Label, Teid},
    layout::FarEnd,
};
use tracing::warn;

use super::{
    Action, Gateway,
    refusal::{Failure, Refusal},
    session::SessionId,
};
use crate::wire::gtp::{Cause, Request, Response, SgsnEnd, Update};

impl Gateway {
    pub(super) fn update(&mut self, now: Instant, request: &Request) -> Result<Response, Failure> {
        let Update { imsi, nsapi, sgsn, qos } = request.update()?;
        self.check_sgsn(&sgsn)?;
        let id = match (request.header.label, imsi) {
            (Label::V1(Teid(0)), Some(imsi)) => self.sessions.with_tid(imsi.tid(nsapi)),
            _ => self.addressed(&request.header),
        };
        let session = id.and_then(|id| self.sessions.get(id)).filter(|session| {
            // By its IMSI alone, only a context that has never been told a TEID can be found.
            let findable = request.header.label != Label::V1(Teid(0))
                || session.version() != request.header.version();
            findable
                && imsi.is_none_or(|imsi| imsi == session.imsi)
                && session.context(nsapi).is_some()
        });
        let id = session.map(|session| session.id);
        self.recovery(now, &sgsn, id);

        let session = id.and_then(|id| self.sessions.get_mut(id)).ok_or(Refusal::NoContext)?;
        let same_version = session.version() == request.header.version();
        let peer_label = sgsn.control_label.or(same_version.then_some(session.peer_label));
        let peer_label = peer_label.ok_or(Refusal::NoContext)?;
        let index = session.contexts.iter().position(|context| context.nsapi == nsapi);
        let index = index.ok_or(Refusal::NoContext)?;
        let path = self.paths.acquire(now, sgsn.user_address, &mut self.actions)?;

        let context = &mut session.contexts[index];
        self.paths.release(now, context.user_address);
        context.user_address = sgsn.user_address;
        context.far_end = FarEnd { path, label: sgsn.data_label };
        context.qos = qos;
        session.peer_label = peer_label;
        if session.peer != sgsn.control_address {
            self.peers.leave(session.peer, session.id);
            session.peer = sgsn.control_address;
        }
        self.peers.join(session.peer, sgsn.recovery, session.id);

        let context = &session.contexts[index];
        self.actions.push_back(Action::Move(session.forwarding(context)));
        let grant = session.grant(context, self.config.gn.address);
        Ok(Response { grant: Some(grant), ..Response::with_cause(Cause::ACCEPTED) })
    }

    /// Refuses the addresses that would turn the gateway's own packets back on itself.
    pub(super) fn check_sgsn(&self, sgsn: &SgsnEnd) -> Result<(), Refusal> {
        let own = self.config.gn.address;
        for address in [sgsn.control_address, sgsn.user_address] {
            if address.is_ipv4() != own.is_ipv4() {
                return Err(Refusal::PeerFamily(address));
            }
            let is_host = !address.is_unspecified()
                && !address.is_multicast()
                && address != IpAddr::from([255; 4])
                && (!address.is_loopback() || own.is_loopback());
            if !is_host || address == own || self.config.apn_of(address).is_some() {
                return Err(Refusal::PeerAddress(address));
            }
        }
        Ok(())
    }

    /// If the SGSN has restarted, its sessions go, but for the one that the request is about.
    pub(super) fn recovery(&mut self, now: Instant, sgsn: &SgsnEnd, keep: Option<SessionId>) {
        let peer = sgsn.control_address;
        let Some(sessions) =
            sgsn.recovery.and_then(|counter| self.peers.recovery(now, peer, counter))
        else {
            return;
        };
        self.logs.peers.log(now, |suppressed| {
            warn!(%peer, sessions, suppressed, "the SGSN has restarted, so its sessions go");
        });
        if let Some(id) = keep.filter(|&id| self.sessions.get(id).is_some_and(|s| s.peer == peer)) {
            self.peers.join(peer, sgsn.recovery, id);
        }
        // The first at once: the request may need the room that they hold.
        self.purge(now);
    }
}
