//! Update PDP Context from the gateway (TS 29.060 7.3.3).

use std::{
    net::IpAddr,
    sync::{Arc, OnceLock},
    time::Instant,
};

use ggsn_common::ids::{Family, Slot, Teid, TunnelId, Version};
use ggsn_wire::{
    gtp::{Cause, Incoming, Outgoing},
    identity::{Imsi, Nsapi},
    location::AccessNetworkInfo,
    pdp::EndUserAddress,
    qos::Qos,
};
use tracing::warn;

use super::{
    Gateway, ReleaseReason,
    counters::Event,
    qos::{self, DIRECTIONS, Negotiated, Rates},
    session::{Context, SessionId},
    supervision::PathKey,
    timers::Timer,
    transactions::Purpose,
};

/// Gets the SGSN's reply, or `None` if the Update is given up.
pub type Receipt = Arc<OnceLock<Option<Reply>>>;

#[derive(Clone, Copy, Debug)]
pub struct Reply {
    pub cause: Cause,
    /// It has granted a lower bit rate than was asked for.
    pub is_lowered: bool,
}

/// An Update that the SGSN has not answered yet.
#[derive(Debug)]
pub struct Modification {
    pub session: SessionId,
    nsapi: Nsapi,
    /// Tells the context from a later one with the same NSAPI.
    teid: Teid,
    /// Where the downlink went when it was sent.
    tunnel: (IpAddr, TunnelId),
    subject: Subject,
    receipt: Receipt,
}

#[derive(Clone, Debug)]
enum Subject {
    /// The profile, and the limits behind it. They were put in force when it was sent, and may have been
    /// replaced since.
    Qos((Qos, Rates)),
    /// It is told, and nothing is asked for.
    Address(EndUserAddress),
    NewTunnel,
}

impl Modification {
    fn new(session: SessionId, context: &Context, subject: Subject) -> Self {
        let (nsapi, teid, tunnel) = (context.nsapi, context.teid, context.tunnel());
        Self { session, nsapi, teid, tunnel, subject, receipt: Receipt::default() }
    }
}

/// Those of the maximum bit rates of `granted` that are lower than was `proposed`.
fn lowered_rates(proposed: &Qos, granted: &Qos) -> Rates {
    DIRECTIONS.map(|way| granted.maximum(way).filter(|&rate| Some(rate) < proposed.maximum(way)))
}

impl Gateway {
    /// Sets new maximum bit rates for a subscriber's context with `nsapi`, or for all of them. A rate that
    /// is not given stays. Returns each context, with a receipt if its SGSN can be told.
    pub fn modify(
        &mut self,
        now: Instant,
        imsi: Imsi,
        nsapi: Option<Nsapi>,
        limits: Rates,
    ) -> Vec<(Nsapi, Option<Receipt>)> {
        let contexts: Vec<_> = self.sessions.of_subscriber(imsi, nsapi).collect();
        let change = |context @ (id, nsapi): (SessionId, Nsapi)| {
            let before = self.sessions.get(id).and_then(|session| session.snapshot(nsapi));
            let receipt = self.change_rates(now, context, limits);
            before.and_then(|before| self.report_update(context, &before));
            (nsapi, receipt)
        };
        contexts.into_iter().map(change).collect()
    }

    /// Enforces new rates, whatever the SGSN answers when it is told of them.
    pub(super) fn change_rates(
        &mut self,
        now: Instant,
        (id, nsapi): (SessionId, Nsapi),
        limits: Rates,
    ) -> Option<Receipt> {
        let mut profile = self.sessions.get(id)?.context(nsapi)?.qos.profile.clone();
        qos::set_rates(&mut profile, limits);
        self.propose(now, (id, nsapi), (profile, limits))
    }

    /// Likewise, with what `shape` makes of the profile. The SGSN is told only of a change.
    pub(super) fn change_qos(
        &mut self,
        now: Instant,
        (id, nsapi): (SessionId, Nsapi),
        limits: Rates,
        shape: impl FnOnce(&mut Qos),
    ) {
        let Some(context) = self.sessions.get(id).and_then(|session| session.context(nsapi)) else {
            return;
        };
        let mut profile = context.qos.profile.clone();
        qos::set_rates(&mut profile, limits);
        shape(&mut profile);
        match profile == context.qos.profile {
            true => self.adopt(id, nsapi, (profile, limits), None),
            false => drop(self.propose(now, (id, nsapi), (profile, limits))),
        }
    }

    fn propose(
        &mut self,
        now: Instant,
        (id, nsapi): (SessionId, Nsapi),
        proposal: (Qos, Rates),
    ) -> Option<Receipt> {
        self.adopt(id, nsapi, proposal.clone(), None);
        // GTPv0 has no Update from the GGSN, nor bit rates to tell.
        let session = self.sessions.get(id).filter(|session| session.version() == Version::V1)?;
        let modification = Modification::new(id, session.context(nsapi)?, Subject::Qos(proposal));
        let receipt = modification.receipt.clone();
        self.send_update(now, modification);
        Some(receipt)
    }

    /// Tells the SGSN the address that the mobile has leased (TS 29.061 13.2.1). GTPv0 has no way to.
    pub(super) fn announce_address(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get(id) else { return };
        self.services.unannounced.insert(session.first_charging_id, ());
        if session.version() == Version::V0 {
            return;
        }
        let each =
            |context| Modification::new(id, context, Subject::Address(session.end_user_address()));
        for modification in session.contexts.iter().map(each).collect::<Vec<_>>() {
            self.send_update(now, modification);
        }
    }

    /// For after a move or a restart. By a timer, so that it follows any response.
    pub(super) fn announce_again(&mut self, now: Instant, id: SessionId) {
        let first = self.sessions.get(id).map(|session| session.first_charging_id);
        if first.is_some_and(|first| self.services.unannounced.get(&first).is_some()) {
            self.timers.set(Timer::Announce(id), &mut None, Some(now));
        }
    }

    /// An RNC has lost a direct tunnel. The SGSN still has the context, and is asked to take the
    /// downlink back; until it does, that is dropped.
    pub(super) fn recover_tunnel(&mut self, now: Instant, slot: Slot) {
        let Some(session) = self.sessions.in_slot(slot).and_then(|id| self.sessions.get_mut(id))
        else {
            return;
        };
        let context = session
            .contexts
            .iter_mut()
            .find(|context| context.slot == slot && !context.is_suspended);
        let Some(context) = context else { return };
        context.is_suspended = true;
        let modification = Modification::new(session.id, context, Subject::NewTunnel);
        self.publish(modification.session, modification.nsapi);
        self.send_update(now, modification);
    }

    fn send_update(&mut self, now: Instant, modification: Modification) {
        let Modification { session: id, nsapi, .. } = modification;
        let Some(session) = self.sessions.get(id) else { return };
        let Some(context) = session.context(nsapi) else { return };
        let address =
            if let Subject::Address(address) = modification.subject { Some(address) } else { None };
        let (gn, tunnel_lost) =
            (&self.config.gn, matches!(modification.subject, Subject::NewTunnel));
        let own = [
            gn.advertised(Family::of(session.peer)).control,
            gn.advertised(Family::of(context.user_address)).user,
        ];
        let request = Outgoing::Update {
            recovery: self.restart_counter,
            nsapi,
            address,
            qos: context.qos.profile.clone(),
            own: (context.teid, own),
            tunnel_lost,
        };
        let is_watched = self.request(
            now,
            session.path(),
            session.header(nsapi),
            &request,
            Purpose::Modify(Box::new(modification)),
        );
        if tunnel_lost && !is_watched {
            self.deactivate(now, id, Some(nsapi), ReleaseReason::TunnelLost);
        }
    }

    /// The SGSN on `path` has answered, or never will.
    pub(super) fn modified(
        &mut self,
        now: Instant,
        path: PathKey,
        modification: Modification,
        response: Option<Incoming>,
    ) {
        let Modification { session: id, nsapi, teid, tunnel, subject, receipt } = modification;
        let cause = response.as_ref().and_then(|response| response.cause);
        let accepted = response.filter(Incoming::is_accepted);
        let granted = accepted.as_ref().and_then(|response| response.qos.clone());
        let is_lowered = matches!((&subject, &granted), (Subject::Qos((proposed, _)), Some(granted))
            if lowered_rates(proposed, granted) != [None; 2]);
        receipt.get_or_init(|| Some(Reply { cause: cause?, is_lowered }));
        // If the context has moved since, its new SGSN has had its say.
        let Some(session) = self.sessions.get(id).filter(|session| session.path() == path) else {
            return;
        };
        let Some(context) = session.context(nsapi).filter(|context| context.teid == teid) else {
            return;
        };
        let is_replaced = |(profile, limits): &(Qos, Rates)| {
            *profile != context.qos.profile
                || (0..2).any(|way| limits[way].is_some() && limits[way] != context.limits[way])
        };
        let is_outdated = matches!(&subject, Subject::Qos(proposal) if is_replaced(proposal));
        let (imsi, before) = (session.imsi, session.snapshot(nsapi));
        let is_lost = context.is_suspended
            && context.tunnel() == tunnel
            && matches!(subject, Subject::NewTunnel);
        // A response that is sent again may name a tunnel that the SGSN has replaced since.
        let named = accepted.as_ref().filter(|_| context.tunnel() == tunnel).and_then(|response| {
            let named = (response.address?, response.data_tunnel_id?);
            // libgtp repeats an RNC's end of the tunnel without the flag.
            let is_direct = response.direct_tunnel || (context.is_direct && named == tunnel);
            (is_lost || named != tunnel).then_some((named, is_direct))
        });
        if matches!(subject, Subject::Address(_))
            && self.services.unannounced.remove(&session.first_charging_id).is_some()
        {
            self.touch(id);
        }
        if cause == Some(Cause::NON_EXISTENT) {
            return self.end_context(now, id, nsapi, ReleaseReason::UnknownToPeer);
        }
        let has_moved = named.is_some_and(|(tunnel, is_direct)| {
            self.check_user_plane(path.address, tunnel.0)
                .and_then(|()| self.move_tunnel(now, (id, nsapi), tunnel, is_direct))
                .is_ok()
        });
        if has_moved {
            self.publish(id, nsapi);
        }
        let is_accepted = accepted.is_some();
        if let Some(Incoming { access_network, .. }) = accepted
            && access_network != AccessNetworkInfo::default()
            && let Some(session) = self.sessions.get_mut(id)
        {
            session.learn(path.address, access_network);
            self.touch(id);
            self.state(id, nsapi, false);
        }
        let mut note_failure = |what: &str| {
            self.counters.note(Event::ModificationFailed);
            self.logs.refusals.log(now, |suppressed| {
                let how = if cause.is_some() { "refused" } else { "did not answer" };
                warn!(%imsi, sgsn = %path.address, cause = cause.map(|c| c.0), suppressed, "the SGSN {how} the new {what}");
            });
        };
        match (subject, is_accepted) {
            _ if is_outdated => {}
            (Subject::Qos(proposal), true) => self.adopt(id, nsapi, proposal, granted),
            (Subject::Qos(_), false) => note_failure("bit rates"),
            (Subject::Address(_), false) => {
                note_failure("address");
                // TS 29.060 7.3.4.
                if cause.is_some() {
                    self.deactivate(now, id, None, ReleaseReason::AddressRefused);
                }
            }
            _ if is_lost && !has_moved => {
                self.deactivate(now, id, Some(nsapi), ReleaseReason::TunnelLost)
            }
            _ => {}
        }
        before.and_then(|before| self.report_update((id, nsapi), &before));
    }

    /// Puts a proposal in force, or as much of it as the SGSN has `granted`.
    fn adopt(
        &mut self,
        id: SessionId,
        nsapi: Nsapi,
        (proposed, limits): (Qos, Rates),
        granted: Option<Qos>,
    ) {
        let Some(context) =
            self.sessions.get_mut(id).and_then(|session| session.context_mut(nsapi))
        else {
            return;
        };
        let mut profile = granted.unwrap_or_else(|| proposed.clone());
        // An SGSN may only lower a profile (TS 29.060 7.3.4). libgtp answers with the one that it had before.
        profile.limit_to(&proposed);
        let lowered = lowered_rates(&proposed, &profile);
        let rates = [0, 1].map(|way| lowered[way].or(limits[way]).or(context.qos.rates[way]));
        context.limits = [0, 1].map(|way| limits[way].or(context.limits[way]));
        let has_new_class = context.qos.profile.traffic_class() != profile.traffic_class();
        context.qos = Negotiated { profile, rates };
        if has_new_class {
            // That may bind other rules.
            self.route(id, false);
        }
        self.publish(id, nsapi);
        self.state(id, nsapi, false);
    }
}
