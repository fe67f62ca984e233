//! Makes the session for a request that is admitted, on the terms of any server.

use std::{net::IpAddr, time::Instant};

use ggsn_common::ids::{ApnId, Domain, Mtu, TunnelId};
use ggsn_config::{ApnConfig, Gsn};
use ggsn_wire::gtp::{Cause, Response};
use ipnet::IpNet;

use super::{
    Access, Gateway,
    access::Visitor,
    addresses::AddressRequest,
    create::Admitted,
    refusal::{Failure, Refusal},
    session::{Assigned, Session, SessionId, Subscription},
    timeouts::Watch,
    timers::Timer,
};
use crate::{
    aaa::Authorization,
    access::{
        names::{NONE_GIVEN, NameServers},
        options::Offer,
        router::Router,
    },
};

/// The addresses and the networks that a session has taken.
pub type Holdings = (Assigned, Vec<IpNet>);

impl Session {
    /// Gives it its addresses, and all else that the servers have said but the bit rates of its contexts.
    pub fn equip(
        &mut self,
        now: Instant,
        apn: &ApnConfig,
        given: Authorization,
        (assigned, networks): Holdings,
    ) {
        self.assigned = assigned;
        // A server may lower the MTU. More than the APN's would not fit the tunnel.
        self.mtu = given.mtu.map_or(self.mtu, |mtu| {
            Mtu(mtu.max(apn.min_mtu().into()).min(self.mtu.0.into()) as u16)
        });
        self.watch.set(now, apn, &given.limits);
        if let Some(attrs) = self.attrs.as_mut().map(std::sync::Arc::make_mut) {
            attrs.adopt(&given);
        }
        let subscription = Subscription {
            names: NameServers { dns: given.dns, nbns: given.nbns },
            networks,
            rates: given.limits.rates,
            filter: given.filter,
            interim_interval: given.limits.interim_interval.unwrap_or_default(),
        };
        self.subscription = subscription.boxed();
        self.note_addresses();
    }

    pub fn offer<'a>(&'a self, apn: &'a ApnConfig) -> Offer<'a> {
        let names =
            self.subscription.as_ref().map_or(&NONE_GIVEN, |subscription| &subscription.names);
        Offer { apn, ipv4: self.assigned.granted().ipv4, mtu: self.mtu, names }
    }
}

impl Gateway {
    /// Takes all that a mobile is due, or nothing. `peers` may not be among the gateway's yet.
    pub(super) fn take_addresses(
        &mut self,
        apn: ApnId,
        asked @ (_, given): (AddressRequest, &Authorization),
        previous: Assigned,
        peers: &[IpAddr],
    ) -> Result<(Holdings, Cause), Refusal> {
        given
            .networks
            .iter()
            .try_for_each(|&network| self.check_clear_of_peers(apn, network, peers))?;
        let addresses = &mut self.addresses[usize::from(apn.0)];
        let (assigned, cause) =
            addresses.assign(self.config.apn(apn), asked, previous, &mut self.rng)?;
        let networks =
            self.networks.claim((&self.config, apn), (assigned, addresses), &given.networks);
        Ok(((assigned, networks.inspect_err(|_| addresses.release(assigned))?), cause))
    }

    pub(super) fn check_clear_of_peers(
        &self,
        apn: ApnId,
        network: IpNet,
        more: &[IpAddr],
    ) -> Result<(), Refusal> {
        let mut peers = self.supervisor.addresses().chain(more.iter().copied());
        match self.config.domain(apn) == Domain::SHARED
            && peers.any(|address| network.contains(&address))
        {
            true => Err(Refusal::NetworkNotAllowed(network)),
            false => Ok(()),
        }
    }

    pub(super) fn release_addresses(&mut self, apn: ApnId, assigned: Assigned, networks: &[IpNet]) {
        self.addresses[usize::from(apn.0)].release(assigned);
        self.networks.release(self.config.domain(apn), networks);
    }

    /// For a new session, unless its PCRF has yet to allow it.
    pub(super) fn greet(&mut self, now: Instant, id: SessionId) -> Option<()> {
        let session = self.sessions.get_mut(id)?;
        let head = session
            .contexts
            .first()
            .filter(|head| !(session.is_provided() && session.awaits_policy(head)))?;
        // By a timer, so that the first advertisement follows the response (TS 29.061 11.2.1.3.2).
        let first = session.assigned.ipv6.map(|_| head.awaits_start.unwrap_or(now));
        self.timers.set(Timer::Advertise(id), &mut session.next_advertisement, first);
        let sgsn = Gsn { address: session.peer, gtp_version: session.version() };
        let imsi = session.subscriber()?;
        self.is_present(now, imsi, sgsn);
        Some(())
    }

    pub(super) fn establish(
        &mut self,
        now: Instant,
        admitted: Admitted,
        given: Authorization,
    ) -> Result<Response, Failure> {
        let config = self.config.clone();
        let (apn_id, apn, tid) = (admitted.apn, config.apn(admitted.apn), admitted.tid());
        let attrs = config.keeps_attributes(apn_id).then(|| admitted.attrs(&config));
        let Admitted {
            create,
            primary,
            label,
            access,
            charging_id,
            filters,
            previous,
            restart_counter,
            ..
        } = admitted;
        let (peer, version, nsapi) = (create.sgsn.control_address, label.version(), create.nsapi);
        if restart_counter
            .zip(self.peers.restart_counter(peer))
            .is_some_and(|(then, now)| then != now)
        {
            return Err(Refusal::Abandoned.into());
        }
        self.check_open(apn_id)?;
        self.displace(now, tid);
        self.check_room(apn_id)?;

        let (holdings, cause) = match access {
            Access::Ip => self.take_addresses(
                apn_id,
                ((&primary).into(), &given),
                previous,
                &[peer, create.sgsn.user_address],
            )?,
            _ => (Holdings::default(), Cause::ACCEPTED),
        };
        let agent = apn
            .foreign_agent
            .as_ref()
            .filter(|_| holdings.0.ipv4.is_some_and(|own| own.is_unspecified()));
        let access = agent.map_or(access, |own| Access::Visitor(Visitor::new(own.care_of_address)));
        let context = self.new_context(
            now,
            &create,
            (primary.imsi, apn_id, given.limits.rates),
            filters,
            charging_id,
        );
        let context =
            context.inspect_err(|_| self.release_addresses(apn_id, holdings.0, &holdings.1))?;

        let id = self.sessions.new_id(&mut self.rng);
        let mut session = Session {
            id,
            first_charging_id: charging_id,
            imsi: primary.imsi,
            is_anonymous: primary.is_anonymous,
            msisdn: primary.msisdn,
            imei: primary.imei,
            apn: apn_id,
            assigned: Assigned::default(),
            access,
            mtu: access.fit(apn, self.mtu(apn_id)),
            peer,
            peer_tunnel_id: create.sgsn.control_tunnel_id.unwrap_or(TunnelId::new(version, 0)),
            router: Router::default(),
            next_advertisement: None,
            watch: Watch::new(now, apn),
            attrs: attrs.map(Into::into),
            subscription: None,
            policy: apn.gx().map(|_| Box::default()),
            contexts: Vec::with_capacity(1),
        };
        session.equip(now, apn, given, holdings);
        let pco = primary.pco.as_ref().and_then(|asked| session.offer(apn).answer(asked));
        let (address, routes): (_, Vec<_>) =
            (session.end_user_address(), session.routes(&config, session.networks()).collect());
        self.add_session(now, session);
        self.add_context(now, id, context);
        self.actions.extend(routes);
        self.greet(now, id);
        self.open_services(now, id, tid);
        self.accept(
            now,
            (id, nsapi),
            label,
            Response { address: Some(address), pco, ..Response::with_cause(cause) },
        )
    }
}
