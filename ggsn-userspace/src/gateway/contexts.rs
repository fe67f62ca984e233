//! A context's place in the gateway's tables and in the maps, whichever procedure changes it.

use std::{net::IpAddr, time::Instant};

use ggsn_common::{
    ids::{ApnId, TunnelId, Version},
    layout::{FarEnd, Forwarding},
};
use ggsn_config::Gsn;
use ggsn_wire::{
    gtp::Create,
    identity::{Imsi, Nsapi},
    pdp::ChargingId,
    tft::PacketFilter,
};

use super::{
    Action, Gateway, ReleaseReason,
    qos::{Negotiated, Rates},
    refusal::Refusal,
    session::{Context, Session, SessionId},
    supervision::PathKey,
    templates,
    timers::Timer,
};
use crate::{aaa::policy::Trigger, access::router::Router};

impl Gateway {
    pub(super) fn check_room(&self, apn: ApnId) -> Result<(), Refusal> {
        if self.is_winding_down {
            return Err(Refusal::Stopping);
        }
        if !self.is_billable[usize::from(apn.0)] {
            return Err(Refusal::NotBillable);
        }
        let is_full =
            self.sessions.contexts() >= self.config.max_contexts as usize || self.slots.is_empty();
        if is_full { Err(Refusal::TableFull) } else { Ok(()) }
    }

    /// Takes a slot and a path. The context has to go to [`Self::add_context`] next.
    pub(super) fn new_context(
        &mut self,
        now: Instant,
        Create { nsapi, sgsn, qos, asks_for_signalling, .. }: &Create,
        (imsi, apn, limits): (Imsi, ApnId, Rates),
        filters: Vec<PacketFilter>,
        charging_id: ChargingId,
    ) -> Result<Context, Refusal> {
        let tid = (sgsn.data_tunnel_id.version() == Version::V0).then(|| imsi.tid(*nsapi));
        let (slot, teid) = self.slots.take(tid, &mut self.rng).ok_or(Refusal::TableFull)?;
        let path = self.paths.acquire(
            now,
            (sgsn.user_address, sgsn.data_tunnel_id),
            slot,
            &mut self.actions,
        );
        let path = path.inspect_err(|_| self.slots.release(teid))?;
        Ok(Context {
            nsapi: *nsapi,
            slot,
            teid,
            charging_id,
            qos: Negotiated::new(self.config.apn(apn), limits, qos.clone(), true),
            limits,
            filters,
            is_signalling: *asks_for_signalling,
            user_address: sgsn.user_address,
            far_end: FarEnd { path, label: sgsn.data_tunnel_id },
            is_direct: sgsn.direct_tunnel,
            is_suspended: false,
            awaits_start: None,
            started: now,
        })
    }

    /// The session has no context yet.
    pub(super) fn add_session(&mut self, now: Instant, mut session: Session) {
        session.watch.schedule(now, session.id, &mut self.timers);
        self.peers.join(session.peer, session.member());
        self.supervisor.add_user(now, session.path(), &mut self.timers);
        self.sessions.insert(session);
    }

    /// No address leads to the context yet.
    pub(super) fn install(&mut self, now: Instant, id: SessionId, context: Context) {
        let Some(session) = self.sessions.get(id) else { return };
        self.supervisor.add_user(now, context.path(), &mut self.timers);
        self.actions.push_back(Action::Install(session.forwarding(&context, &self.config)));
        session.attrs.iter().for_each(|attrs| self.aliases.set(context.slot, attrs));
        self.sessions.add_context(id, context);
    }

    pub(super) fn add_context(&mut self, now: Instant, id: SessionId, mut context: Context) {
        let (Some(session), nsapi) = (self.sessions.get_mut(id), context.nsapi) else { return };
        let (is_first, apn) = (session.contexts.is_empty(), session.apn);
        session.policy.iter_mut().for_each(|policy| policy.admit(&context));
        let is_pending = session.awaits_policy(&context);
        if session.has_account(&context) {
            self.await_start(now, apn, context.charging_id, &mut context.awaits_start);
        }
        self.unstored.insert(context.charging_id, None);
        self.install(now, id, context);
        if is_first || is_pending {
            self.route(id, is_first)
        } else {
            self.apply_template(now, id, nsapi)
        }
        self.state(id, nsapi, false);
        self.send_ccr(id);
    }

    /// Puts the template of the context `nsapi` in force, and deactivates those that clash with it.
    pub(super) fn apply_template(&mut self, now: Instant, id: SessionId, nsapi: Nsapi) {
        let Some(session) = self.sessions.get(id) else { return };
        for loser in templates::displaced(&session.contexts, nsapi) {
            self.deactivate(now, id, Some(loser), ReleaseReason::TftConflict);
        }
        self.route(id, false);
    }

    /// Leads the session's addresses to its contexts.
    pub(super) fn route(&mut self, id: SessionId, is_new: bool) {
        self.touch(id);
        if let Some(session) = self.sessions.get(id)
            && let Some(head) = session.contexts.first()
        {
            let apn = self.config.apn(session.apn);
            let filters = session.downlink_filters(apn);
            self.actions.extend(session.sdf_actions(apn));
            self.actions.push_back(Action::Route {
                head: session.forwarding(head, &self.config),
                filters,
                is_new,
            });
        }
    }

    /// Makes a change to a session's addresses, or to what it carries, and has all else follow.
    pub(super) fn readdress(
        &mut self,
        now: Instant,
        id: SessionId,
        change: impl FnOnce(&mut Session),
    ) {
        let config = self.config.clone();
        let head = |session: &Session| {
            session.contexts.first().map(|head| session.forwarding(head, &config))
        };
        let Some(session) = self.sessions.get_mut(id) else { return };
        let (old, was_provided) = (head(session), session.is_provided());
        let (had_ipv4, had_ipv6) =
            (session.addresses().granted().ipv4, session.ipv6_address().is_some());
        let mut released: Vec<_> = session.prefixes().collect();
        change(session);
        let is_tracked = self.config.apn(session.apn).owns_conntrack_entries();
        released.retain(|&prefix| is_tracked && session.prefixes().all(|kept| kept != prefix));
        self.actions.extend(released.into_iter().map(|own| Action::Released(own, session.imsi)));
        session.note_addresses();
        session.note_aliases(&mut self.aliases);
        let (Some(old), Some(new), apn) = (old, head(session), session.apn) else { return };
        let without = |own: Forwarding, other: Forwarding| Forwarding {
            ipv4: own.ipv4.filter(|_| (own.ipv4, own.visit) != (other.ipv4, other.visit)),
            prefix: own.prefix.filter(|_| own.prefix != other.prefix),
            ..own
        };
        if old.prefix != new.prefix {
            session.router = Router::default();
            self.timers.set(
                Timer::Advertise(id),
                &mut session.next_advertisement,
                new.prefix.map(|_| now),
            );
        }
        let (filters, sdf_actions) =
            (session.downlink_filters(config.apn(apn)), session.sdf_actions(config.apn(apn)));
        let contexts: Vec<_> = session.contexts.iter().map(|context| context.nsapi).collect();
        let has_more = session.addresses().granted().ipv4.is_some_and(|own| Some(own) != had_ipv4)
            || session.ipv6_address().is_some() && !had_ipv6;
        self.actions.push_back(Action::Unroute(without(old, new)));
        self.actions.extend(sdf_actions);
        for nsapi in contexts {
            // No packet passes before there is an account to bill it to.
            if was_provided {
                self.state(id, nsapi, false)
            } else {
                self.open_account(now, id, nsapi)
            }
            self.publish(id, nsapi);
        }
        self.actions.push_back(Action::Route { head: without(new, old), filters, is_new: true });
        if was_provided && has_more {
            self.report_event(id, Trigger::NewAddress);
        }
        self.send_ccr(id);
    }

    /// Gives a context another far end, or the same again. The maps are told by [`Self::publish`].
    pub(super) fn move_tunnel(
        &mut self,
        now: Instant,
        (id, nsapi): (SessionId, Nsapi),
        tunnel @ (address, label): (IpAddr, TunnelId),
        is_direct: bool,
    ) -> Result<(), Refusal> {
        let context = self.sessions.get_mut(id).and_then(|session| session.context_mut(nsapi));
        let context = context.ok_or(Refusal::NoContext)?;
        if context.tunnel() != tunnel {
            let path = self.paths.acquire(now, tunnel, context.slot, &mut self.actions)?;
            self.supervisor.add_user(
                now,
                PathKey::user(address, label.version()),
                &mut self.timers,
            );
            self.paths.release(now, context.tunnel(), context.slot);
            self.supervisor.remove_user(context.path(), &mut self.timers);
            (context.user_address, context.far_end) = (address, FarEnd { path, label });
        }
        (context.is_direct, context.is_suspended) = (is_direct, false);
        Ok(())
    }

    /// Gives a session another SGSN for signalling, or the same again.
    pub(super) fn move_session(
        &mut self,
        now: Instant,
        id: SessionId,
        peer: IpAddr,
        label: TunnelId,
    ) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        self.supervisor.add_user(now, PathKey::control(peer, label.version()), &mut self.timers);
        self.supervisor.remove_user(session.path(), &mut self.timers);
        if session.peer != peer {
            self.peers.leave(session.peer, session.member());
        }
        self.peers.join(peer, session.member());
        let has_moved = session.path() != PathKey::control(peer, label.version());
        (session.peer, session.peer_tunnel_id) = (peer, label);
        if let Some(imsi) = session.subscriber() {
            self.is_present(now, imsi, Gsn { address: peer, gtp_version: label.version() });
        }
        if has_moved {
            self.announce_again(now, id);
        }
    }

    /// Tells the maps of a change to a context's far end or QoS.
    pub(super) fn publish(&mut self, id: SessionId, nsapi: Nsapi) {
        self.touch(id);
        if let Some(session) = self.sessions.get(id)
            && let Some(context) = session.context(nsapi)
        {
            self.actions.push_back(Action::Change(session.forwarding(context, &self.config)));
        }
    }
}
