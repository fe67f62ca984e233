//! Joins sessions to the services of their links. Those state machines, and Diameter, know a session by its
//! first charging ID, which it has while its Create still waits.

mod agent;
mod dhcp;
mod l2tp;
mod multicast;
mod ppp;
mod saved;

use std::{sync::Arc, time::Instant};

pub use agent::Visitor;
use ggsn_common::{
    ids::{Family, Mtu, Payload, Slot, Tid},
    ppp::MAX_HEADER_LEN,
};
use ggsn_config::{ApnConfig, Config, DhcpMode, PppMode};
use ggsn_wire::{
    credentials::Credentials,
    gtp::Response,
    identity::Imsi,
    pdp::{ChargingId, PdpType},
};
use ipnet::IpNet;
pub use multicast::Member;
use rand::{SeedableRng, rngs::StdRng};

use super::{
    Action, BATCH, Gateway, Refused,
    counters::bump,
    create::Admitted,
    refusal::{Failure, Refusal},
    screening,
    session::{Session, SessionId},
    waiting::Stage,
};
use crate::{
    aaa::{Authorization, SessionAttributes},
    access::{
        LinkEvent, Machine, Outgoing, ServerDatagram, Service,
        dhcp::Dhcp,
        l2tp::Lac,
        mobile_ip::Agent,
        multicast::Querier,
        ppp::{Links, View},
    },
    sharded::ShardedMap,
};

/// What a session's tunnels carry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Ip,
    /// That ends in the gateway.
    Ppp(View),
    L2tp,
    /// IP, with the IPv4 address from a home agent.
    Visitor(Visitor),
}

impl Access {
    pub(super) fn of(apn: &ApnConfig, asked: PdpType) -> Result<Self, Refusal> {
        match (asked, apn.ppp.as_ref().map(|ppp| ppp.mode)) {
            (PdpType::PPP, Some(PppMode::Terminate)) => Ok(Self::Ppp(View::default())),
            (PdpType::PPP, Some(PppMode::L2tp)) => Ok(Self::L2tp),
            (PdpType::PPP, None) => Err(Refusal::NoPpp),
            _ => Ok(Self::Ip),
        }
    }

    pub(super) fn payload(self) -> Payload {
        match self {
            Self::Ip | Self::Visitor(_) => Payload::Ip,
            Self::Ppp(View { is_bare: true, .. }) => Payload::BarePpp,
            Self::Ppp(_) => Payload::Ppp,
            Self::L2tp => Payload::Relayed,
        }
    }

    /// Whether the link is open for packets of `family`.
    pub fn carries(self, family: Family) -> bool {
        if let Self::Ppp(view) = self { view.is_open[family as usize] } else { true }
    }

    /// What is left of the APN's MTU, unless the operator has set that.
    pub(super) fn fit(self, apn: &ApnConfig, mtu: Mtu) -> Mtu {
        match (self, apn.mtu) {
            (Self::Ppp(_), None) => Mtu((mtu.0 - MAX_HEADER_LEN as u16).max(apn.min_mtu())),
            _ => mtu,
        }
    }

    /// The session's MTU, or less if the mobile has asked for that.
    pub fn limit(self, mtu: Mtu) -> Mtu {
        if let Self::Ppp(View { mru: Some(mru), .. }) = self { mtu.min(Mtu(mru)) } else { mtu }
    }
}

pub struct Services {
    pub dhcp: Dhcp,
    pub ppp: Links,
    pub l2tp: Lac,
    pub querier: Querier,
    pub agent: Agent,
    /// The sessions that any of them has to do with.
    sessions: ShardedMap<ChargingId, SessionId>,
    /// The PPP links that an AAA server is being asked about.
    asking: ShardedMap<ChargingId, ()>,
    /// What the terms of a PPP link's AAA server are, while its DHCP server is asked.
    auth_results: ShardedMap<ChargingId, Box<Authorization>>,
    /// What a Diameter server keeps for a session that has not taken that over yet.
    pub(super) opened: ShardedMap<ChargingId, Arc<SessionAttributes>>,
    /// What a PPP link has offered since, to be asked about next.
    newer: ShardedMap<ChargingId, Option<Credentials>>,
    /// The sessions whose SGSN has yet to answer the Update with their leased address.
    pub(super) unannounced: ShardedMap<ChargingId, ()>,
    /// Their outputs are being carried out.
    is_busy: bool,
    /// Some of those have had to wait.
    backlog_since: Option<Instant>,
}

impl Services {
    pub fn new(config: &Arc<Config>, host: &[IpNet], rng: &mut StdRng) -> Self {
        Self {
            dhcp: Dhcp::new(config.clone(), StdRng::from_rng(rng)),
            ppp: Links::new(config.clone(), StdRng::from_rng(rng)),
            l2tp: Lac::new(config.clone(), StdRng::from_rng(rng)),
            querier: Querier::new(config.clone(), StdRng::from_rng(rng)),
            agent: Agent::new(config.clone(), host, StdRng::from_rng(rng)),
            sessions: ShardedMap::default(),
            asking: ShardedMap::default(),
            auth_results: ShardedMap::default(),
            unannounced: ShardedMap::default(),
            newer: ShardedMap::default(),
            opened: ShardedMap::default(),
            is_busy: false,
            backlog_since: None,
        }
    }

    pub fn has(&self, id: ChargingId) -> bool {
        self.sessions.get(&id).is_some()
    }

    fn all(&mut self) -> [&mut dyn Machine; 5] {
        [&mut self.dhcp, &mut self.ppp, &mut self.l2tp, &mut self.querier, &mut self.agent]
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let all: [&dyn Machine; 5] =
            [&self.dhcp, &self.ppp, &self.l2tp, &self.querier, &self.agent];
        all.into_iter().filter_map(Machine::poll_timeout).chain(self.backlog_since).min()
    }
}

impl Gateway {
    /// Has a lease or a call made for a request, if it needs one, and then establishes its session.
    pub(super) fn provide(
        &mut self,
        now: Instant,
        admitted: Admitted,
        mut given: Authorization,
    ) -> Result<Response, Failure> {
        screening::check_filter(self.config.apn(admitted.apn), admitted.access, &mut given.filter)?;
        let is_waiting = match admitted.access {
            Access::Ip => self.lease(
                now,
                admitted.charging_id,
                (admitted.apn, admitted.tid()),
                ((&admitted.primary).into(), &given),
            )?,
            Access::Ppp(_) | Access::Visitor(_) => false,
            Access::L2tp => self.call(now, &admitted, &given).map(|()| true)?,
        };
        match is_waiting {
            true => Err(admitted.wait(|admitted| Stage::Provider(admitted, given.into()))),
            false => self.establish(now, admitted, given),
        }
    }

    /// For a new session, whose first context has `tid`.
    pub(super) fn open_services(&mut self, now: Instant, id: SessionId, tid: Tid) {
        let Some(&Session { first_charging_id: first, apn, access, mtu, imsi, .. }) =
            self.sessions.get(id)
        else {
            return;
        };
        let config = self.config.clone();
        let settings = config.apn(apn);
        if settings.dhcp_in(DhcpMode::Relay).is_some() && access.payload() == Payload::Ip {
            self.services.dhcp.open(first, (apn, tid));
        }
        if settings.multicast.is_some() && access != Access::L2tp {
            self.services.querier.open(now, first, apn);
        }
        match access {
            Access::Ip if !settings.has_services() => {
                return;
            }
            Access::Ip => {}
            Access::Ppp(view) => self.services.ppp.open(now, first, (apn, mtu), view),
            Access::L2tp => self.start_relaying(id),
            Access::Visitor(_) => self.services.agent.open(now, first, (apn, imsi)),
        }
        self.confine_visitor(id);
        self.services.opened.remove(&first);
        self.services.sessions.insert(first, id);
    }

    /// For a session that has ended, or will not come about.
    pub(super) fn release_services(&mut self, now: Instant, id: ChargingId) {
        self.actions.extend(self.services.opened.remove(&id).map(Action::Abandon));
        let Services { sessions, auth_results, newer, unannounced, asking, .. } =
            &mut self.services;
        unannounced.remove(&id);
        newer.remove(&id);
        sessions.remove(&id);
        asking.remove(&id);
        auth_results.remove(&id);
        self.services.all().into_iter().for_each(|service| service.end(now, id));
        self.serve(now);
    }

    pub(super) fn reconfigure_services(&mut self, now: Instant) {
        self.services
            .all()
            .into_iter()
            .for_each(|service| service.reconfigure(now, self.config.clone()));
        self.serve(now);
    }

    pub(super) fn services_timeout(&mut self, now: Instant) {
        if self.services.backlog_since.is_none() {
            self.services.all().into_iter().for_each(|service| service.handle_timeout(now));
        }
        self.serve(now);
    }

    /// Returns whom it is about.
    pub fn handle_server(&mut self, now: Instant, datagram: &ServerDatagram) -> Option<Imsi> {
        let subscriber = match datagram.service {
            Service::Dhcp => self.services.dhcp.handle_datagram(now, datagram),
            Service::L2tp => self.services.l2tp.handle_datagram(now, datagram),
            Service::MobileIp => self.services.agent.handle_datagram(now, datagram),
        };
        self.serve(now);
        subscriber
    }

    /// Carries out a bounded share of what the state machines have put out.
    pub(super) fn serve(&mut self, now: Instant) {
        // What one output leads to is carried out after it, not within it.
        if std::mem::replace(&mut self.services.is_busy, true) {
            return;
        }
        let has_more = (0..8 * BATCH).all(|_| self.serve_one(now).is_some());
        (self.services.is_busy, self.services.backlog_since) = (false, has_more.then_some(now));
    }

    fn serve_one(&mut self, now: Instant) -> Option<()> {
        if let Some(output) = self.services.dhcp.poll_output() {
            self.follow_dhcp(now, output);
        } else if let Some(output) = self.services.ppp.poll_output() {
            self.follow_ppp(now, output);
        } else if let Some(output) = self.services.querier.poll_output() {
            self.follow_querier(now, output);
        } else if let Some(output) = self.services.agent.poll_output() {
            self.follow_agent(now, output);
        } else {
            let output = self.services.l2tp.poll_output()?;
            self.follow_l2tp(now, output);
        }
        Some(())
    }

    pub(super) fn served(&self, id: ChargingId) -> Option<&Session> {
        self.sessions.get(*self.services.sessions.get(&id)?)
    }

    fn note_link(&mut self, event: LinkEvent) {
        bump(&mut self.counters.link, event);
    }

    /// Nothing goes down a tunnel that the SGSN has not been granted yet.
    fn send_on_link(&mut self, id: ChargingId, packet: Vec<u8>) {
        let slot =
            self.served(id).and_then(Session::link_slot).filter(|_| !self.waiting.awaits(id));
        self.actions.extend(slot.map(|slot| Action::ToMobile(slot, packet)));
    }

    /// Returns whether a packet that the mobile in `slot` has sent to its link is for any of them.
    pub(super) fn serve_packet(&mut self, now: Instant, slot: Slot, packet: &[u8]) -> bool {
        let Some(id) = self.sessions.in_slot(slot) else { return false };
        let is_taken = self.relay_dhcp(now, id, packet)
            || self.take_report(now, id, packet)
            || self.ask_agent(now, id, packet);
        self.serve(now);
        is_taken
    }

    fn send_to_server(&mut self, outgoing: Outgoing) {
        self.actions.push_back(Action::ToServer(outgoing.into()));
    }

    /// Lists what has failed after the activation among the refusals, with the cause that it would have had.
    pub(super) fn note_failure(
        &mut self,
        now: Instant,
        id: ChargingId,
        message: &'static str,
        refusal: Refusal,
    ) {
        let Some(session) = self.served(id) else { return };
        let (version, apn) = (session.version(), Some(self.config.apn(session.apn).name.clone()));
        let (peer, imsi, cause) =
            (session.peer, Some(session.imsi), refusal.cause().for_version(version));
        self.note_refusal(Refused { at: now, peer, version, message, imsi, apn, cause, refusal });
    }

    pub fn services(&self) -> &Services {
        &self.services
    }
}
