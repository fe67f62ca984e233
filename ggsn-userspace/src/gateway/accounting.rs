//! What the gateway says of its contexts to servers and to the accountant, and the wait for a Start.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use ggsn_common::ids::{ApnId, Version};
use ipnet::IpNet;

use super::{
    Action, Ending, Gateway,
    counters::Event,
    create::Admitted,
    qos::{Negotiated, Rates},
    refusal::Refusal,
    session::{Assigned, Context, Session, SessionId},
    timers::Timer,
};
use crate::{
    aaa::{Authority, Facts, Origin, Relayed, packet_filter},
    charging::Statement,
    config::{ApnConfig, Config, WaitForStart},
    link::names::NameServers,
    wire::{
        credentials::{Credentials, Proof},
        gtp::ChargingId,
        identity::{Imsi, Msisdn, Nsapi},
        radius::Secret,
    },
};

/// What a server has set for a session.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Subscription {
    pub names: NameServers,
    pub networks: Vec<IpNet>,
    /// For every context.
    pub rates: Rates,
    pub interim_interval: Duration,
}

impl Subscription {
    /// Most sessions have none, and take no memory for it.
    pub fn boxed(self) -> Option<Box<Self>> {
        (self != Self::default()).then(|| Box::new(self))
    }
}

/// The mobile's `own`, or else the APN's (TS 29.061 16.4.1). `imsi` is `None` for an anonymous
/// mobile, whose IMSI is whatever its SGSN likes.
pub fn credentials(
    apn: &ApnConfig,
    (imsi, msisdn): (Option<Imsi>, Option<Msisdn>),
    own: impl FnOnce() -> Option<Credentials>,
) -> Option<Credentials> {
    let settings = apn.namer()?;
    let imsi = imsi.map_or("anonymous".into(), |imsi| imsi.to_string());
    let msisdn = msisdn.map_or("unknown".into(), |msisdn| msisdn.to_string());
    let password = Proof::Password(Secret::new(settings.password.fill(&imsi, &msisdn)));
    Some(match settings.mobile_credentials.then(own).flatten() {
        Some(Credentials { user_name, proof: Proof::Password(own) }) if own.is_empty() => {
            Credentials { user_name, proof: password }
        }
        Some(own) => own,
        None => Credentials {
            user_name: settings.user_name.fill(&imsi, &msisdn).into(),
            proof: password,
        },
    })
}

fn qos_octets(qos: &Negotiated, version: Version) -> Box<[u8]> {
    // The allocation and retention priority is GTP's own.
    qos.profile.encode(version)[usize::from(version == Version::V1)..].into()
}

impl Admitted {
    pub fn credentials(&self, apn: &ApnConfig) -> Option<Credentials> {
        let request = &self.primary;
        credentials(apn, (request.subscriber(), request.msisdn), || {
            request.pco.as_ref().and_then(Credentials::of)
        })
    }

    /// As they are before a server has had its say.
    pub fn facts(&self, config: &Config) -> Facts {
        let (Self { create, primary, .. }, apn) = (self, config.apn(self.apn));
        let qos = Negotiated::new(apn, [None; 2], create.qos.clone(), true);
        Facts {
            apn: apn.name.as_str().into(),
            imsi: primary.imsi,
            is_anonymous: primary.is_anonymous,
            msisdn: primary.msisdn,
            imei: primary.imei,
            nsapi: create.nsapi,
            charging_id: self.charging_id,
            ggsn: config.gn.address,
            sgsn: create.sgsn.control_address,
            pdp_type: primary.address.pdp_type,
            ipv4: primary.address.ipv4,
            ipv6: primary.address.ipv6,
            origin: if primary.address.ipv4.is_some() || primary.address.ipv6.is_some() {
                Origin::Static
            } else {
                Origin::Dynamic
            },
            qos: qos_octets(&qos, self.label.version()),
            dscp: qos.service(apn).dscp.map(|dscp| dscp.0),
            selection_mode: primary.selection_mode,
            circumstances: create.sgsn.circumstances.clone(),
            packet_filters: Vec::new(),
            user_name: self.credentials(apn).map(|own| own.user_name.into()).unwrap_or_default(),
            class: Vec::new(),
            authority: self.dialogue.clone().map_or(Authority::Gateway, Authority::Diameter),
        }
    }
}

impl Session {
    /// Brings the facts up to date with its addresses.
    pub fn note_addresses(&mut self) {
        let (Assigned { ipv4, ipv6 }, single, pdp_type) =
            (self.addresses().granted(), self.ipv6_address(), self.end_user_address().pdp_type);
        let Some(facts) = self.facts.as_mut().map(Arc::make_mut) else { return };
        (facts.pdp_type, facts.ipv4, facts.ipv6) = (pdp_type, ipv4, single.or(ipv6));
    }

    /// For what its DHCPv6 client leases or loses.
    pub fn note_relayed(&mut self, change: impl FnOnce(&mut Relayed)) {
        let Some(facts) = self.facts.as_mut().map(Arc::make_mut) else { return };
        let mut relayed = Relayed {
            is_static: facts.is_static(),
            has_address: facts.ipv6_address().is_some(),
            delegated: facts.delegated_prefix(),
        };
        change(&mut relayed);
        facts.origin = Origin::Relayed(relayed.into());
    }

    /// The session's own, if they are true of `context`.
    pub fn facts_of(&self, context: &Context, config: &Config) -> Option<Arc<Facts>> {
        let (known, &Context { nsapi, charging_id, .. }) = (self.facts.as_ref()?, context);
        let (sgsn, qos) = (self.peer, qos_octets(&context.qos, self.version()));
        let dscp = context.qos.service(config.apn(self.apn)).dscp.map(|dscp| dscp.0);
        let packet_filters: Vec<_> = context.filters.iter().map(packet_filter).collect();
        if (known.nsapi, known.charging_id, known.sgsn, known.dscp)
            == (nsapi, charging_id, sgsn, dscp)
            && (&known.qos, &known.packet_filters) == (&qos, &packet_filters)
        {
            return Some(known.clone());
        }
        let known = Facts::clone(known);
        Some(Facts { nsapi, charging_id, sgsn, qos, dscp, packet_filters, ..known }.into())
    }
}

impl Gateway {
    /// While its contexts or their accounts cannot be kept, an APN takes no new context.
    pub fn set_billable(&mut self, apn: ApnId, is_billable: bool) {
        self.is_billable[usize::from(apn.0)] = is_billable;
    }

    pub fn last_charging_id(&self) -> ChargingId {
        self.last_charging_id
    }

    /// Never 0, and never that of a context that has lasted while the count went round.
    pub(super) fn new_charging_id(&mut self) -> ChargingId {
        loop {
            self.last_charging_id = ChargingId(self.last_charging_id.0.checked_add(1).unwrap_or(1));
            if self.sessions.with_charging_id(self.last_charging_id).is_none()
                && !self.services.has(self.last_charging_id)
            {
                return self.last_charging_id;
            }
        }
    }

    /// Tells the accountant how a context stands.
    pub(super) fn state(&mut self, id: SessionId, nsapi: Nsapi, is_update: bool) {
        let statement = self
            .sessions
            .get(id)
            .and_then(|session| self.statement(session, session.context(nsapi)?));
        let (Some(statement), Some(session)) = (statement, self.sessions.get_mut(id)) else {
            return;
        };
        if session.contexts[0].nsapi == nsapi {
            session.facts = Some(statement.facts.clone());
        }
        self.actions.push_back(Action::State(Box::new(Statement { is_update, ..statement })));
    }

    /// For a change to what all of a session's accounts have.
    pub(super) fn state_all(&mut self, id: SessionId) {
        let all = self.sessions.get(id).into_iter().flat_map(|session| &session.contexts);
        all.map(|context| context.nsapi)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|nsapi| self.state(id, nsapi, false));
    }

    /// For a context that has had no account so far. Does nothing unless it is due one now.
    pub(super) fn open_account(&mut self, now: Instant, id: SessionId, nsapi: Nsapi) {
        let Some(session) = self.sessions.get(id) else { return };
        let Some(context) = session.context(nsapi).filter(|context| session.has_account(context))
        else {
            return;
        };
        let (apn, charging_id, mut until) =
            (session.apn, context.charging_id, context.awaits_start);
        self.await_start(now, apn, charging_id, &mut until);
        self.sessions
            .get_mut(id)
            .and_then(|session| session.context_mut(nsapi))
            .into_iter()
            .for_each(|context| context.awaits_start = until);
        self.state(id, nsapi, false);
    }

    /// `None` on an APN without accounts, and while the context waits for its address or its PCRF.
    pub(super) fn statement(&self, session: &Session, context: &Context) -> Option<Statement> {
        (self.config.keeps_accounts(session.apn) && session.has_account(context)).then_some(())?;
        let interval = session.subscription.as_ref().map(|own| own.interim_interval);
        Some(Statement {
            slot: context.slot,
            teid: context.teid,
            apn: session.apn,
            facts: session.facts_of(context, &self.config)?,
            started: context.started,
            interim_interval: interval.unwrap_or_default(),
            is_update: false,
        })
    }

    /// Holds a new context's traffic until its Start is answered, if the APN wants that.
    pub(super) fn await_start(
        &mut self,
        now: Instant,
        apn: ApnId,
        context: ChargingId,
        current: &mut Option<Instant>,
    ) {
        let apn = self.config.apn(apn);
        let waits = apn.accounter().is_some_and(|own| own.wait_for_start != WaitForStart::No);
        let until = waits.then(|| now + self.config.accounting_patience(apn));
        self.timers.set(Timer::Start(context), current, until);
    }

    /// The accounting server has answered the context's Start.
    pub fn handle_started(&mut self, now: Instant, charging_id: ChargingId) {
        if let Some((id, nsapi)) = self.sessions.with_charging_id(charging_id)
            && let Some(session) = self.sessions.get_mut(id)
            && let Some(context) =
                session.context_mut(nsapi).filter(|context| context.awaits_start.is_some())
        {
            self.timers.set(Timer::Start(charging_id), &mut context.awaits_start, None);
            // The first advertisement has waited too.
            let first = session.next_advertisement.map(|_| now);
            self.timers.set(Timer::Advertise(id), &mut session.next_advertisement, first);
            self.publish(id, nsapi);
            self.end_wait(now, charging_id, None);
        }
    }

    pub(super) fn start_is_overdue(&mut self, now: Instant, charging_id: ChargingId) {
        let Some((id, nsapi)) = self.sessions.with_charging_id(charging_id) else { return };
        self.counters.note(Event::StartUnanswered);
        let settings =
            self.sessions.get(id).and_then(|session| self.config.apn(session.apn).accounter());
        if !settings.is_some_and(|own| own.require_start) {
            self.handle_started(now, charging_id);
        } else if self.end_wait(now, charging_id, Some(Refusal::StartUnanswered)) {
            self.end_context(now, id, nsapi, Ending::StartUnanswered);
        } else {
            self.deactivate(now, id, Some(nsapi), Ending::StartUnanswered);
        }
    }
}
