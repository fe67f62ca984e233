//! Hands the store what has changed, and takes back what an earlier run has left in it.

use std::{mem, time::Instant};

use ggsn_common::{
    ids::{Family, Mtu, Teid, Version},
    layout::FarEnd,
};
use ggsn_config::Gsn;
use ggsn_wire::{
    gtp::Outgoing,
    identity::{Imsi, Nsapi},
    l2tp::TunnelId,
    pdp::ChargingId,
    qos::Qos,
    tft::{FilterId, PacketFilter},
};
use tracing::warn;

use super::{
    Access, Epoch, Gateway, StoredSessions,
    counters::Event,
    peers::Member,
    qos::Negotiated,
    saved::label,
    session::{Assigned, Context, Session, SessionId, Subscription},
    supervision::PathKey,
    timeouts::Watch,
    timers::Timer,
    transactions::Purpose,
};
use crate::{
    access::{names::NameServers, router::Router},
    journal::record::{self, Stored},
};

/// Names a session in the store, which keeps them in the order of their creation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SessionKey(pub i64);

impl From<Member> for SessionKey {
    fn from(Member(charging_id, SessionId(id)): Member) -> Self {
        Self(i64::from(charging_id.0) << 32 | i64::from(id.0))
    }
}

/// What has to be in the store before the responses go out.
#[derive(Debug, Default)]
pub struct Changes {
    /// `None` has ended.
    pub sessions: Vec<(SessionKey, Option<record::Session>)>,
    pub answers: Vec<record::Response>,
    pub tunnels: Vec<(TunnelId, Option<record::Tunnel>)>,
}

impl Gateway {
    /// Notes that a session is new, has changed or is about to end.
    pub(super) fn touch(&mut self, id: SessionId) {
        self.changed.extend(self.sessions.get(id).map(Session::member));
    }

    pub fn take_changes(&mut self, now: Instant, epoch: Epoch) -> Changes {
        let sessions = mem::take(&mut self.changed).into_iter().map(|member @ Member(_, id)| {
            // One that its SGSN has forgotten only waits for its turn to end.
            let session =
                self.sessions.get(id).filter(|session| self.peers.knows(session.peer, member));
            let saved = session.map(|session| {
                session.save(
                    now,
                    epoch,
                    &self.config,
                    (self.peers.restart_counter(session.peer), self.services.save(session, epoch)),
                )
            });
            (member.into(), saved)
        });
        Changes {
            sessions: sessions.collect(),
            answers: self.answers.take_unsaved(epoch),
            tunnels: self.services.l2tp.take_changes(),
        }
    }

    /// For a gateway that has done nothing yet, and whose geometry fits `sessions`. Its actions
    /// rebuild the maps and state the contexts; `carry_out` is called whenever some are waiting.
    pub fn restore(
        &mut self,
        (now, epoch): (Instant, Epoch),
        mut sessions: StoredSessions,
        answers: Vec<record::Response>,
        mut carry_out: impl FnMut(&mut Self),
    ) {
        answers.into_iter().for_each(|answer| self.answers.restore(now, epoch, answer));
        for (peer, counter) in sessions.restart_counters() {
            self.peers.recovery(peer, counter, true);
        }
        self.sessions.reserve(sessions.contexts());

        mem::take(&mut sessions.tunnels)
            .into_iter()
            .for_each(|tunnel| self.services.l2tp.restore_tunnel(now, tunnel));

        let mut lost = Vec::new();
        for (saved, is_forgotten) in sessions.sessions() {
            let member = Member(ChargingId(saved.first_charging_id), SessionId(Teid(saved.id)));
            // First, so that what a lost session has had of a server is released.
            let access = self.restore_services((now, epoch), &saved);
            // If it is forgotten, the last run was ending the sessions of an SGSN that had restarted.
            let restored =
                (!is_forgotten).then(|| self.restore_session((now, epoch), &saved, access));
            if let Some(Err(why)) = restored {
                self.give_up_session(now, &saved, why);
            }
            if restored != Some(Ok(())) {
                self.release_services(now, ChargingId(saved.first_charging_id));
                lost.push(member);
            }
            self.changed.clear();
            carry_out(self);
        }
        self.serve(now);
        self.changed.extend(lost);
        self.slots.retain(|slot| self.sessions.in_slot(slot).is_none());
    }

    fn give_up_session(&mut self, now: Instant, saved: &record::Session, why: &str) {
        self.counters.note(Event::NotRestored);
        self.logs.refusals.log(now, |suppressed| {
            warn!(imsi = %Imsi::load(saved.imsi), apn = ?saved.apn, suppressed, "a session of the last run ends: {why}");
        });
        let label = label(saved.protocol == record::ControlProtocol::GtpV1, saved.peer_tunnel_id);
        if let Some(&record::Bearer { nsapi, .. }) =
            saved.bearers.first().filter(|_| self.check_peer(saved.peer).is_ok())
        {
            let nsapi = Nsapi::load(nsapi);
            let request = Outgoing::delete((label.version(), saved.is_anonymous), nsapi, true);
            let path = PathKey::control(saved.peer, label.version());
            self.request(
                now,
                path,
                (label, Imsi::load(saved.imsi).tid(nsapi)),
                &request,
                Purpose::Inform,
            );
        }
    }

    /// `Err` is why the config has no place for it now.
    fn restore_session(
        &mut self,
        (now, epoch): (Instant, Epoch),
        saved: &record::Session,
        access: Result<Access, &'static str>,
    ) -> Result<(), &'static str> {
        let (config, id) = (self.config.clone(), SessionId(Teid(saved.id)));
        let (apn_id, apn) = config.apn_named(&saved.apn).ok_or("its APN is gone")?;
        let access = access?;
        let (billing, had_account) = (config.billing_of(apn_id), saved.billing.has_accounts);
        if saved.billing.has_accounting_server && !billing.has_accounting_server {
            return Err("its APN has no accounting server any more");
        }
        let attrs = saved
            .subscription
            .as_ref()
            .map(|own| crate::aaa::SessionAttributes::load(own.attributes.clone()));
        let diameter_session = attrs.as_ref().and_then(|own| own.diameter_session());
        if diameter_session.map(|own| own.uses) != apn.diameter.as_ref().map(|own| own.uses()) {
            return Err("a use of Diameter has been switched on or off for its APN");
        }
        let mut peers = saved.bearers.iter().map(|context| context.peer).chain([saved.peer]);
        if peers.any(|address| self.check_peer(address).is_err()) {
            return Err("its SGSN is no longer allowed");
        }
        let is_free = |context: &record::Bearer| {
            self.sessions.in_slot(self.geometry.slot_of(Teid(context.teid))).is_none()
                && self
                    .sessions
                    .with_tid(Imsi::load(saved.imsi).tid(Nsapi::load(context.nsapi)))
                    .is_none()
        };
        if saved.bearers.is_empty()
            || self.sessions.get(id).is_some()
            || !saved.bearers.iter().all(is_free)
        {
            return Err("the store has another in its place");
        }

        let (assigned, addresses) = (
            Assigned { ipv4: saved.ipv4, ipv6: saved.ipv6 },
            &mut self.addresses[usize::from(apn_id.0)],
        );
        let subscriber = Some(Imsi::load(saved.imsi)).filter(|_| !saved.is_anonymous);
        addresses
            .retake(apn, subscriber, assigned)
            .map_err(|_| "its address is reserved now, or no longer the APN's")?;
        let networks: &Vec<_> =
            &saved.subscription.iter().flat_map(|own| &own.networks).map(|own| own.0).collect();
        let networks = self
            .networks
            .claim((&config, apn_id), (assigned, addresses), networks)
            .map_err(|_| {
                addresses.release(assigned);
                "a network behind it is no longer allowed"
            })?;

        let (router, pause) = Router::resume(&apn.router_advertisements, &mut self.rng);
        let subscription = saved.subscription.as_ref().map(|own| Subscription {
            names: NameServers { dns: own.dns.clone(), nbns: own.nbns.clone() },
            networks,
            rates: Stored::load(own.rates),
            filter: saved.services.as_ref().and_then(|own| own.filter.clone()),
            interim_interval: own.interim_interval,
        });
        let terms = (
            epoch.instant(saved.started),
            saved.idle_timeout,
            saved.end.map(|end| epoch.instant(end)),
        );
        let policy = saved.services.as_ref().and_then(|own| own.policy.as_ref());
        let mut session = Session {
            policy: policy.map(|policy| self.restore_policy((now, epoch), id, policy)),
            id,
            first_charging_id: ChargingId(saved.first_charging_id),
            imsi: Imsi::load(saved.imsi),
            is_anonymous: saved.is_anonymous,
            msisdn: Stored::load(saved.msisdn),
            imei: Stored::load(saved.imei),
            apn: apn_id,
            assigned,
            access,
            mtu: Mtu(saved.mtu),
            peer: saved.peer,
            peer_tunnel_id: label(
                saved.protocol == record::ControlProtocol::GtpV1,
                saved.peer_tunnel_id,
            ),
            router,
            next_advertisement: None,
            watch: Watch::resume(now, terms),
            attrs: attrs.map(Into::into),
            subscription: subscription.and_then(Subscription::boxed),
            contexts: Vec::with_capacity(saved.bearers.len()),
        };
        self.timers.set(
            Timer::Advertise(id),
            &mut session.next_advertisement,
            assigned.ipv6.filter(|_| access.carries(Family::V6)).map(|_| now + pause),
        );
        let sgsn = Gsn { address: session.peer, gtp_version: session.version() };
        self.actions.extend(session.routes(&config, session.networks()));
        self.add_session(now, session);
        for context in &saved.bearers {
            let is_signalling =
                saved.services.iter().any(|own| own.signalling.contains(&context.nsapi));
            self.restore_context((now, epoch), id, context, is_signalling);
        }
        if had_account {
            self.state_all(id);
        }
        if saved.billing != billing.save() {
            self.note_new_billing(now, apn_id, had_account);
        }
        self.route(id, true);
        saved.services.iter().for_each(|services| self.resume_services((now, epoch), id, services));
        subscriber.into_iter().for_each(|imsi| self.is_present(now, imsi, sgsn));
        for context in saved.bearers.iter().filter(|context| context.is_suspended) {
            // By a timer, since that may end the context, and its meters are not whole yet.
            let slot = self.geometry.slot_of(Teid(context.teid));
            self.timers.set(Timer::Recover(slot), &mut None, Some(now));
        }
        Ok(())
    }

    fn restore_context(
        &mut self,
        (now, epoch): (Instant, Epoch),
        id: SessionId,
        saved: &record::Bearer,
        is_signalling: bool,
    ) {
        let (teid, label) = (
            Teid(saved.teid),
            label(saved.version == record::UserPlaneVersion::GtpV1, saved.peer_tunnel_id),
        );
        let (slot, apn) =
            (self.geometry.slot_of(teid), self.sessions.get(id).map(|session| session.apn));
        let Some(profile) = Qos::decode(&saved.qos_profile.0, Version::V1) else { return };
        // The last run had room for all these paths.
        let (Ok(path), Some(apn)) =
            (self.paths.acquire(now, (saved.peer, label), slot, &mut self.actions), apn)
        else {
            return;
        };
        let filters = saved.filters.iter().filter_map(
            |&record::PacketFilter { id, precedence, is_downlink, components }| {
                let components = ggsn_wire::tft::Components::load(components);
                Some(PacketFilter {
                    id: FilterId(id),
                    precedence,
                    is_downlink,
                    filter: components.filter().ok()?,
                    components,
                })
            },
        );
        let mut context = Context {
            nsapi: Nsapi::load(saved.nsapi),
            slot,
            teid,
            charging_id: ChargingId(saved.charging_id),
            qos: Negotiated { profile, rates: Stored::load(saved.rates) },
            limits: Stored::load(saved.limits),
            filters: filters.collect(),
            is_signalling,
            user_address: saved.peer,
            far_end: FarEnd { path, label },
            is_direct: saved.is_direct,
            is_suspended: false,
            awaits_start: None,
            started: epoch.instant(saved.started),
        };
        if saved.awaits_start {
            self.await_start(now, apn, context.charging_id, &mut context.awaits_start);
        }
        self.install(now, id, context);
    }
}
