//! Network-requested activation: GSM 09.60 7.5.12 to 7.6, TS 29.060 7.3.8 to 7.4.
//!
//! A packet for a listed subscriber who is not online is held while its SGSN is found and asked to
//! have the mobile activate a context.

mod reload;

use std::{
    collections::{HashMap, hash_map::Entry},
    mem,
    net::IpAddr,
    time::{Duration, Instant},
};

use ggsn_common::ids::{ApnId, Domain, Family, Teid, Tid, TunnelId, Version};
use ggsn_config::{Config, Gsn, Subscriber, unit};
use ggsn_wire::{
    gtp::{Cause, Incoming, Outgoing, Request, Response},
    identity::{Imsi, Nsapi},
};
use rand::RngExt;
use tracing::warn;

use super::{
    Action, Gateway, counters::Event, refusal::Failure, session::Assigned, supervision::PathKey,
    timers::Timer, transactions::Purpose,
};

const MAX_HELD_EACH: usize = 8;
const MAX_HELD_OCTETS: usize = 4 << 20;
/// An SGSN asks the mobile five times, 8 s apart (T3385 of TS 24.008), before it gives up.
const ACTIVATION_TIME: Duration = Duration::from_secs(45);
const MAX_BACKOFF: Duration = Duration::from_hours(1);
/// Should the HLR's word that the mobile is back get lost, the MNRG flag lapses after this.
const MNRG_TIME: Duration = Duration::from_hours(24);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CalleeId(u32);

/// One attempt to bring a subscriber online. A response to an earlier one is ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Call(CalleeId, Teid);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Idle,
    /// `asked_hlr` says that the SGSN's address is fresh, or is being fetched.
    Calling {
        teid: Teid,
        asked_hlr: bool,
    },
    /// It has come, and its packets follow the response.
    Online,
    /// Backing off or, with the MNRG flag set, waiting for the HLR.
    Resting,
}

/// One address of a subscriber with `network-activation`.
struct Callee {
    imsi: Imsi,
    apn: ApnId,
    address: IpAddr,
    sgsn: Option<Gsn>,
    state: State,
    failures: u32,
    /// In the present call.
    has_changed_version: bool,
    timer: Option<Instant>,
    held: Vec<Vec<u8>>,
}

#[derive(Default)]
pub struct NetworkActivation {
    callees: HashMap<CalleeId, Callee>,
    /// No number is given twice, so what still comes for a callee that a reload has removed finds none.
    numbered: u32,
    by_address: HashMap<(Domain, (Family, u64)), CalleeId>,
    by_imsi: HashMap<Imsi, Vec<CalleeId>>,
    held_octets: usize,
}

impl NetworkActivation {
    pub fn new(config: &Config) -> Self {
        let mut network_activation = Self::default();
        network_activation.add(config);
        network_activation
    }

    /// Those of `config` that are not there yet.
    fn add(&mut self, config: &Config) {
        for (apn, &Subscriber { imsi, sgsn, .. }, address) in config.callable() {
            let Entry::Vacant(place) = self.by_address.entry((config.domain(apn), unit(address)))
            else {
                continue;
            };
            let id = *place.insert(CalleeId(self.numbered));
            self.numbered += 1;
            self.by_imsi.entry(imsi).or_default().push(id);
            self.callees.insert(
                id,
                Callee {
                    imsi,
                    apn,
                    address,
                    sgsn,
                    state: State::Idle,
                    failures: 0,
                    has_changed_version: false,
                    timer: None,
                    held: Vec::new(),
                },
            );
        }
    }

    fn get(&mut self, id: CalleeId) -> &mut Callee {
        self.callees.get_mut(&id).expect("a callee goes with its timer and its index entries")
    }

    /// Whether the HLR has been asked in `call`, if that is still going on.
    fn asked_hlr(&mut self, Call(id, call): Call) -> Option<bool> {
        match self.callees.get(&id)?.state {
            State::Calling { teid, asked_hlr } if teid == call => Some(asked_hlr),
            _ => None,
        }
    }

    fn take_held(&mut self, id: CalleeId) -> Vec<Vec<u8>> {
        let held = mem::take(&mut self.get(id).held);
        self.held_octets -= held.iter().map(Vec::len).sum::<usize>();
        held
    }
}

impl Gateway {
    /// Takes a packet for `destination`, which had no context when the packet came.
    pub fn handle_held(
        &mut self,
        now: Instant,
        (domain, destination): (Domain, IpAddr),
        packet: Vec<u8>,
    ) {
        let Some(&id) = self.network_activation.by_address.get(&(domain, unit(destination))) else {
            return;
        };
        if self.network_activation.get(id).state == State::Idle && self.is_online(id) {
            return self.actions.push_back(Action::Downlink(domain, packet));
        }
        let has_room = self.network_activation.held_octets + packet.len() <= MAX_HELD_OCTETS;
        let Callee { apn, state, .. } = *self.network_activation.get(id);
        // A call to a closed APN would be refused, and make the next one wait.
        let is_closed = state == State::Idle && self.check_open(apn).is_err();
        let callee = self.network_activation.get(id);
        if state == State::Resting || is_closed {
            return self.counters.note(Event::HeldUnreachable);
        }
        if has_room && callee.held.len() < MAX_HELD_EACH {
            let len = packet.len();
            callee.held.push(packet);
            self.network_activation.held_octets += len;
        } else {
            self.counters.note(Event::HeldOverflow);
        }
        if state == State::Idle {
            self.network_activation.get(id).has_changed_version = false;
            let call = Call(id, Teid(self.rng.random_range(1..=u32::MAX)));
            self.enter(id, State::Calling { teid: call.1, asked_hlr: false }, None);
            self.notify(now, call);
        }
    }

    fn is_online(&mut self, id: CalleeId) -> bool {
        let callee = self.network_activation.get(id);
        self.addresses[usize::from(callee.apn.0)].is_taken(callee.address)
    }

    fn enter(&mut self, id: CalleeId, state: State, until: Option<Instant>) {
        let callee = self.network_activation.get(id);
        callee.state = state;
        self.timers.set(Timer::Page(id), &mut callee.timer, until);
    }

    /// Sends a request whose response the call waits for.
    fn ask(
        &mut self,
        now: Instant,
        call: Call,
        to: Gsn,
        tid: Tid,
        request: &Outgoing,
        purpose: Purpose,
    ) {
        let header = (TunnelId::new(to.gtp_version, 0), tid);
        if !self.request(
            now,
            PathKey::control(to.address, to.gtp_version),
            header,
            request,
            purpose,
        ) {
            self.fail(now, call.0, "too many requests are outstanding", false);
        }
    }

    fn notify(&mut self, now: Instant, call @ Call(id, teid): Call) {
        let Callee { imsi, apn, address, sgsn, .. } = *self.network_activation.get(id);
        // TS 29.060 7.3.8: an active context knows best where the mobile is.
        let active = self
            .sessions
            .of_subscriber(imsi, None)
            .find_map(|(session, _)| self.sessions.get(session));
        let Some(sgsn) = active
            .map(|session| Gsn { address: session.peer, gtp_version: session.version() })
            .or(sgsn)
        else {
            return self.locate(now, call);
        };
        let (apn, address) =
            (self.config.apn(apn).name.clone(), Assigned::from(address).end_user_address());
        let own = self.config.gn.control_address_for(sgsn.address);
        let request = Outgoing::PduNotification { imsi, teid, address, apn, own };
        self.ask(now, call, sgsn, imsi.tid(Nsapi::UNUSED), &request, Purpose::Notify(call));
    }

    /// Asks the HLR where the mobile is, once in a call.
    fn locate(&mut self, now: Instant, call @ Call(id, teid): Call) {
        let converter = self
            .config
            .gn
            .map_converter
            .filter(|_| self.network_activation.asked_hlr(call) == Some(false));
        let Some(converter) = converter else {
            return self.fail(now, id, "its SGSN does not have it, or does not answer", true);
        };
        self.enter(id, State::Calling { teid, asked_hlr: true }, None);
        let request = Outgoing::SendRouteingInformation(self.network_activation.get(id).imsi);
        self.ask(now, call, converter, Tid(0), &request, Purpose::Locate(call));
    }

    pub(super) fn located(
        &mut self,
        now: Instant,
        call @ Call(id, _): Call,
        response: Option<Incoming>,
    ) {
        if self.network_activation.asked_hlr(call).is_none() {
            return;
        }
        let Some(converter) = self.config.gn.map_converter else {
            return self.fail(now, id, "gn.map-converter has been removed", false);
        };
        match response.filter(Incoming::is_accepted) {
            Some(Incoming { not_reachable: true, .. }) => {
                self.fail(now, id, "the HLR has it as not reachable", false);
                self.enter(id, State::Resting, Some(now + MNRG_TIME));
            }
            Some(Incoming { address: Some(address), .. }) if self.check_peer(address).is_ok() => {
                self.network_activation.get(id).sgsn = Some(Gsn { address, ..converter });
                self.notify(now, call);
            }
            _ => self.fail(now, id, "the HLR names no SGSN that is allowed", false),
        }
    }

    pub(super) fn notified(
        &mut self,
        now: Instant,
        call @ Call(id, teid): Call,
        response: Option<Incoming>,
    ) {
        let Some(asked_hlr) = self.network_activation.asked_hlr(call) else { return };
        match response.map(|response| (response.is_accepted(), response.cause)) {
            Some((true, _)) => {
                self.enter(id, State::Calling { teid, asked_hlr }, Some(now + ACTIVATION_TIME))
            }
            // The mobile may have gone to another SGSN.
            Some((_, Some(Cause::IMSI_NOT_KNOWN | Cause::MS_DETACHED))) => self.locate(now, call),
            None if !asked_hlr => self.locate(now, call),
            _ => self.fail(now, id, "its SGSN refuses, or does not answer", false),
        }
    }

    /// The SGSN on `path` does not speak that version of GTP, so the other is tried, once in a call.
    pub(super) fn notified_in_vain(
        &mut self,
        now: Instant,
        call @ Call(id, _): Call,
        path: PathKey,
    ) {
        if self.network_activation.asked_hlr(call).is_none() {
            return;
        }
        let callee = self.network_activation.get(id);
        if mem::replace(&mut callee.has_changed_version, true) {
            return self.fail(now, id, "its SGSN speaks neither version of GTP", false);
        }
        let gtp_version =
            if path.port.version() == Version::V1 { Version::V0 } else { Version::V1 };
        callee.sgsn = Some(Gsn { address: path.address, gtp_version });
        self.notify(now, call);
    }

    pub(super) fn notification_reject(
        &mut self,
        now: Instant,
        request: &Request,
    ) -> Result<Response, Failure> {
        let (cause, named) = request.notification_reject()?;
        let address = named.ipv4.map(IpAddr::V4).or(named.ipv6.map(IpAddr::V6));
        // Each domain may have the address.
        let domains = self.config.numbered_apns().map(|(apn, _)| self.config.domain(apn));
        let mut callees = domains
            .filter_map(|domain| self.network_activation.by_address.get(&(domain, unit(address?))));
        let is_called = |id: &&CalleeId| match (
            self.network_activation.callees.get(id),
            request.header.version(),
        ) {
            (Some(&Callee { state: State::Calling { .. }, imsi, .. }), Version::V0) => {
                request.imsi() == Some(imsi)
            }
            (Some(&Callee { state: State::Calling { teid, .. }, .. }), Version::V1) => {
                request.header.tunnel_id == TunnelId::V1(teid)
            }
            _ => false,
        };
        let called = callees.find(is_called).copied();
        drop(callees);
        if let Some(id) = called {
            match cause {
                Cause::MS_REFUSES | Cause::MS_REFUSES_IN_RESPONSE => {
                    self.fail(now, id, "the mobile refuses", false)
                }
                _ => self.fail(now, id, "the mobile does not respond", true),
            }
        }
        Ok(Response::with_cause(Cause::ACCEPTED))
    }

    pub(super) fn note_present(
        &mut self,
        now: Instant,
        request: &Request,
    ) -> Result<Response, Failure> {
        let (imsi, address) = request.note_present()?;
        self.check_peer(address)?;
        if self.config.gn.map_converter.is_some_and(|converter| converter.address == request.source)
        {
            self.is_present(now, imsi, Gsn { address, gtp_version: request.header.version() });
        }
        Ok(Response::with_cause(Cause::ACCEPTED))
    }

    /// The mobile is at `sgsn`: it has activated a context there, or the HLR says so.
    pub(super) fn is_present(&mut self, now: Instant, imsi: Imsi, sgsn: Gsn) {
        for id in self.network_activation.by_imsi.get(&imsi).cloned().unwrap_or_default() {
            let (is_online, callee) = (self.is_online(id), self.network_activation.get(id));
            (callee.sgsn, callee.failures) = (Some(sgsn), 0);
            match callee.state {
                State::Calling { .. } if is_online => self.enter(id, State::Online, Some(now)),
                State::Resting => self.enter(id, State::Idle, None),
                _ => {}
            }
        }
    }

    pub(super) fn page_timer(&mut self, now: Instant, id: CalleeId) {
        if let State::Calling { .. } = self.network_activation.get(id).state {
            return self.fail(now, id, "the mobile has not activated a context", false);
        }
        for packet in self.network_activation.take_held(id) {
            self.counters.note(Event::HeldDelivered);
            let domain = self.config.domain(self.network_activation.get(id).apn);
            self.actions.push_back(Action::Downlink(domain, packet));
        }
        self.enter(id, State::Idle, None);
    }

    /// Drops what is held, and backs off. If the mobile is `unreachable` and there is an HLR to tell,
    /// sets the MNRG flag there and here instead (TS 23.060 9.2.2.2.2).
    fn fail(&mut self, now: Instant, id: CalleeId, why: &str, unreachable: bool) {
        self.counters.note(Event::ActivationFailed);
        self.network_activation
            .take_held(id)
            .iter()
            .for_each(|_| self.counters.note(Event::HeldUnreachable));
        let callee = self.network_activation.get(id);
        let (imsi, first) = (callee.imsi, self.config.apn(callee.apn).activation_backoff);
        let mut rest =
            first.saturating_mul(1 << callee.failures.min(16)).min(MAX_BACKOFF.max(first));
        callee.failures = callee.failures.saturating_add(1);
        if let Some(Gsn { address, gtp_version }) =
            self.config.gn.map_converter.filter(|_| unreachable)
        {
            let (path, header) =
                (PathKey::control(address, gtp_version), (TunnelId::new(gtp_version, 0), Tid(0)));
            self.request(now, path, header, &Outgoing::FailureReport(imsi), Purpose::Inform);
            rest = MNRG_TIME;
        }
        self.enter(id, State::Resting, Some(now + rest));
        self.tracing.note(imsi, || format!("cannot be brought online: {why}"));
        self.logs.refusals.log(
            now,
            |suppressed| warn!(%imsi, suppressed, "cannot bring the subscriber online: {why}"),
        );
    }
}
