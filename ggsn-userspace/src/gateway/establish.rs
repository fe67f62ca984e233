//! Makes the session for a request that is admitted, on the terms of any server.

use std::time::Instant;

use ggsn_common::ids::{Label, Mtu};
use ipnet::IpNet;

use super::{
    Gateway,
    accounting::Subscription,
    create::Admitted,
    refusal::{Failure, Refusal},
    session::Session,
    timeouts::Watch,
    timers::Timer,
};
use crate::{
    aaa::{Authorization, Facts},
    config::Gsn,
    link::{names::NameServers, options::Offer, router::Router},
    wire::gtp::Response,
};

impl Gateway {
    pub(super) fn establish(
        &mut self,
        now: Instant,
        admitted: Admitted,
        authorization: Option<Authorization>,
    ) -> Result<Response, Failure> {
        let config = self.config.clone();
        let (apn_id, apn, index) =
            (admitted.apn, config.apn(admitted.apn), usize::from(admitted.apn.0));
        let facts = (apn.radius.is_some() || config.keeps_accounts(apn_id))
            .then(|| admitted.facts(&config));
        let Admitted {
            create,
            primary,
            label,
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
        let has_peer = |network: &&IpNet| {
            let mut peers = self.supervisor.addresses().chain([peer, create.sgsn.user_address]);
            peers.any(|address| network.contains(&address))
        };
        if let Some(&network) =
            authorization.iter().flat_map(|given| &given.networks).find(has_peer)
        {
            return Err(Refusal::NetworkNotAllowed(network).into());
        }
        self.check_open(apn_id)?;
        self.displace(now, primary.imsi.tid(nsapi));
        self.check_room(apn_id)?;

        let (is_authenticated, given) =
            (authorization.is_some(), authorization.unwrap_or_default());
        let (assigned, cause) =
            self.addresses[index].assign(apn, (&primary, &given), previous, &mut self.rng)?;
        let networks = self.networks.claim(
            (&config, apn_id),
            (assigned, &self.addresses[index]),
            &given.networks,
        );
        let networks = networks.inspect_err(|_| self.addresses[index].release(assigned))?;
        let context = self.new_context(
            now,
            &create,
            (primary.imsi, apn_id, given.terms.rates),
            filters,
            charging_id,
        );
        let context = context.inspect_err(|_| {
            self.addresses[index].release(assigned);
            self.networks.release(&networks);
        })?;

        // A server may lower the MTU. More than the APN's would not fit the tunnel.
        let most = self.mtu(apn_id);
        let mtu = given
            .mtu
            .map_or(most, |mtu| Mtu(mtu.max(apn.min_mtu().into()).min(most.0.into()) as u16));
        let (names, address) =
            (NameServers { dns: given.dns, nbns: given.nbns }, assigned.end_user_address());
        let offer = Offer { apn, ipv4: assigned.ipv4, mtu, names: &names };
        let pco = primary.pco.as_ref().and_then(|asked| offer.answer(asked));
        let routes: Vec<_> = assigned.routes(apn_id, charging_id, &networks).collect();
        let facts = facts.map(|facts| Facts {
            pdp_type: address.pdp_type,
            ipv4: assigned.ipv4,
            ipv6: assigned.ipv6,
            user_name: given.user_name.unwrap_or(facts.user_name),
            class: given.class,
            is_authenticated,
            ..facts
        });
        let subscription = Subscription {
            names,
            networks,
            rates: given.terms.rates,
            interim_interval: given.terms.interim_interval.unwrap_or_default(),
        };

        let id = self.sessions.new_id(&mut self.rng);
        let mut session = Session {
            id,
            first_charging_id: charging_id,
            imsi: primary.imsi,
            is_anonymous: primary.is_anonymous,
            msisdn: primary.msisdn,
            imei: primary.imei,
            apn: apn_id,
            assigned,
            mtu,
            peer,
            peer_label: create.sgsn.control_label.unwrap_or(Label::new(version, 0)),
            router: Router::default(),
            next_advertisement: None,
            watch: Watch::new(now, apn),
            facts: facts.map(Into::into),
            subscription: subscription.boxed(),
            contexts: Vec::with_capacity(1),
        };
        // By a timer, so that the first advertisement follows the response (TS 29.061 11.2.1.3.2).
        let first = assigned.ipv6.map(|_| context.awaits_start.unwrap_or(now));
        self.timers.set(Timer::Advertise(id), &mut session.next_advertisement, first);
        session.watch.set(now, apn, &given.terms);
        self.add_session(now, session);
        self.add_context(now, id, context);
        self.actions.extend(routes);
        if !primary.is_anonymous {
            self.is_present(now, primary.imsi, Gsn { address: peer, gtp_version: version });
        }
        self.accept(
            now,
            (id, nsapi),
            label,
            Response { address: Some(address), pco, ..Response::with_cause(cause) },
        )
    }
}
