//! Create PDP Context: GSM 09.60 7.5.1, TS 29.060 7.3.1.

use std::time::Instant;

use ggsn_common::{
    ids::{ApnId, Version},
    layout::FarEnd,
};
use tracing::info;

use super::{
    Action, Ending, Gateway,
    refusal::{Failure, Refusal},
    session::{Assigned, Context, Session},
    timers::Timer,
};
use crate::{
    link::{options::Offer, router::Router},
    wire::{
        apn::Apn,
        gtp::{ChargingId, Create, Primary, Request, Response},
    },
};

impl Gateway {
    pub(super) fn create(&mut self, now: Instant, request: &Request) -> Result<Response, Failure> {
        let mut create = request.create()?;
        self.check_sgsn(&create.sgsn)?;
        self.recovery(now, &create.sgsn, None);
        let primary = create.primary.take().ok_or(Refusal::Secondary)?;
        create.sgsn.recovery =
            create.sgsn.recovery.or(self.peers.restart_counter(create.sgsn.control_address));

        // The SGSN knows the old context no more, so it goes even if the new one is refused.
        let old = self.sessions.with_tid(primary.imsi.tid(create.nsapi));
        let old = old.and_then(|id| self.end_session(now, id, Ending::Replaced));
        let apn = self.find_apn(&primary.apn)?;
        // GSM 09.60 7.5.1: the dynamic address should stay. In GTPv1 the session is a new one.
        let keeps_address = request.header.version() == Version::V0;
        let previous = old.filter(|&(old_apn, _)| keeps_address && old_apn == apn);
        Ok(self.activate(now, create, &primary, apn, previous.unzip().1.unwrap_or_default())?)
    }

    fn find_apn(&self, asked: &Apn) -> Result<ApnId, Refusal> {
        let named = |name: &Apn| self.config.numbered_apns().find(|(_, apn)| apn.name == *name);
        let found = named(asked).or_else(|| named(self.config.default_apn.as_ref()?));
        found.map(|(id, _)| id).ok_or_else(|| Refusal::UnknownApn(asked.clone()))
    }

    fn activate(
        &mut self,
        now: Instant,
        Create { nsapi, sgsn, qos, .. }: Create,
        primary: &Primary,
        apn: ApnId,
        previous: Assigned,
    ) -> Result<Response, Refusal> {
        if self.sessions.contexts() >= self.config.max_contexts as usize || self.slots.is_empty() {
            return Err(Refusal::TableFull);
        }
        let addresses = &mut self.addresses[usize::from(apn.0)];
        let (assigned, cause) =
            addresses.assign(self.config.apn(apn), primary, previous, &mut self.rng)?;
        let path = self.paths.acquire(now, sgsn.user_address, &mut self.actions);
        let path = path.inspect_err(|_| addresses.release(assigned))?;
        let (slot, teid) = self.slots.take(&mut self.rng).ok_or(Refusal::TableFull)?;

        self.last_charging_id = ChargingId(self.last_charging_id.0.checked_add(1).unwrap_or(1));
        let context = Context {
            nsapi,
            slot,
            teid,
            charging_id: self.last_charging_id,
            qos,
            user_address: sgsn.user_address,
            far_end: FarEnd { path, label: sgsn.data_label },
            started: now,
        };
        let mut session = Session {
            id: self.sessions.new_id(&mut self.rng),
            imsi: primary.imsi,
            msisdn: primary.msisdn,
            imei: primary.imei,
            apn,
            assigned,
            mtu: self.mtu(apn),
            peer: sgsn.control_address,
            peer_label: sgsn.control_label.unwrap_or(sgsn.data_label),
            router: Router::default(),
            next_advertisement: None,
            contexts: Vec::with_capacity(1),
        };
        let offer = Offer { apn: self.config.apn(apn), ipv4: assigned.ipv4, mtu: session.mtu };
        let response = Response {
            reordering_required: Some(false),
            grant: Some(session.grant(&context, self.config.gn.address)),
            address: Some(assigned.end_user_address()),
            pco: primary.pco.as_ref().and_then(|asked| offer.answer(asked)),
            ..Response::with_cause(cause)
        };
        self.logs.contexts.log(now, |suppressed| {
            info!(
                imsi = %session.imsi,
                nsapi = nsapi.value(),
                apn = %offer.apn.name,
                ipv4 = assigned.ipv4.map(display),
                ipv6 = assigned.ipv6.map(display),
                sgsn = %session.peer,
                suppressed,
                "context created"
            );
        });

        self.actions.push_back(Action::Install(session.forwarding(&context)));
        session.contexts.push(context);
        // By a timer, so that the first advertisement follows the response (TS 29.061 11.2.1.3.2).
        let first = assigned.ipv6.map(|_| now);
        self.timers.set(Timer::Advertise(session.id), &mut session.next_advertisement, first);
        self.peers.join(session.peer, sgsn.recovery, session.id);
        self.sessions.insert(session);
        Ok(response)
    }
}
