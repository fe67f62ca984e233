//! Create PDP Context: GSM 09.60 7.5.1 and 7.5.7, TS 29.060 7.3.1.

use std::{net::IpAddr, time::Instant};

use ggsn_common::ids::{ApnId, Label, Tid, Version};
use tracing::info;

use super::{
    Ending, Gateway,
    qos::Negotiated,
    refusal::{Failure, Refusal},
    screening,
    session::{Assigned, Session, SessionId},
    templates,
    timeouts::Watch,
    timers::Timer,
};
use crate::{
    config::Gsn,
    link::{options::Offer, router::Router},
    wire::{
        apn::Apn,
        gtp::{Activation, Cause, Create, Primary, Request, Response},
    },
};

impl Gateway {
    pub(super) fn create(&mut self, now: Instant, request: &Request) -> Result<Response, Failure> {
        let (create, activation) = request.create()?;
        self.check_sgsn(request.source, &create.sgsn)?;
        let label = request.header.label;
        // Only in GTPv1 does a Create point to a session.
        let addressed = self
            .addressed(&request.header, request.source)
            .filter(|_| label.version() == Version::V1);
        self.recovery(now, create.sgsn.control_address, create.sgsn.recovery, addressed);
        let addressed =
            addressed.and_then(|id| self.sessions.get(id)).filter(|s| s.version() == Version::V1);
        if addressed.is_some_and(|session| session.context(create.nsapi).is_some()) {
            return Err(Refusal::NsapiInUse.into());
        }
        let nsapi = create.nsapi;
        let (id, response) = match activation {
            Activation::Primary(primary) => self.create_primary(now, create, &primary)?,
            Activation::Secondary(linked) => {
                let session = addressed.filter(|session| session.context(linked).is_some());
                self.create_secondary(now, create, session.ok_or(Refusal::NoLinkedContext)?.id)?
            }
        };

        let session = self.sessions.get(id).ok_or(Refusal::NoContext)?;
        let (context, apn) =
            (session.context(nsapi).ok_or(Refusal::NoContext)?, self.config.apn(session.apn));
        self.logs.contexts.log(now, |suppressed| {
            info!(
                imsi = %session.imsi,
                nsapi = nsapi.value(),
                apn = %apn.name,
                ipv4 = session.assigned.ipv4.map(display),
                ipv6 = session.assigned.ipv6.map(display),
                sgsn = %session.peer,
                suppressed,
                "context created"
            );
        });
        let grant = Some(session.grant(context, &self.config, label));
        Ok(Response { grant, reordering_required: Some(apn.reordering_required), ..response })
    }

    /// Ends the session of the network of `sgsn` that has a context with this TID. The SGSN knows it
    /// no more, so it goes even if the new context is refused. Returns its APN and addresses.
    fn replace(&mut self, now: Instant, tid: Tid, sgsn: IpAddr) -> Option<(ApnId, Assigned)> {
        let session = self.sessions.get(self.with_tid(tid, sgsn)?)?;
        let had = (session.apn, session.assigned);
        self.end_session(now, session.id, Ending::Replaced);
        Some(had)
    }

    /// Ends another network's session with this TID, once the new one is admitted, and says so there.
    fn displace(&mut self, now: Instant, tid: Tid) {
        if let Some(id) = self.sessions.with_tid(tid) {
            self.deactivate(now, id, None, Ending::Replaced);
        }
    }

    fn find_apn(&self, asked: &Apn) -> Result<ApnId, Refusal> {
        let named = |name: &Apn| self.config.numbered_apns().find(|(_, apn)| apn.name == *name);
        let found = named(asked).or_else(|| named(self.config.default_apn.as_ref()?));
        found.map(|(id, _)| id).ok_or_else(|| Refusal::UnknownApn(asked.clone()))
    }

    fn create_primary(
        &mut self,
        now: Instant,
        Create { nsapi, sgsn, qos, tft }: Create,
        primary: &Primary,
    ) -> Result<(SessionId, Response), Refusal> {
        let tid = primary.imsi.tid(nsapi);
        let holder = self.sessions.with_tid(tid).and_then(|id| self.sessions.get(id));
        if primary.is_anonymous && holder.is_some_and(|session| !session.is_anonymous) {
            return Err(Refusal::NsapiInUse);
        }
        let old = self.replace(now, tid, sgsn.control_address);
        let (config, apn_id) = (self.config.clone(), self.find_apn(&primary.apn)?);
        let apn = config.apn(apn_id);
        screening::admit(apn, primary)?;
        let filters = templates::for_new_context(tft, &[])?;
        self.displace(now, tid);
        self.check_room()?;

        // GSM 09.60 7.5.1: the dynamic address should stay. In GTPv1 the session is a new one.
        let version = sgsn.data_label.version();
        let previous =
            old.filter(|&(old_apn, _)| version == Version::V0 && old_apn == apn_id).unzip().1;
        let index = usize::from(apn_id.0);
        let (assigned, cause) = self.addresses[index].assign(
            apn,
            primary,
            previous.unwrap_or_default(),
            &mut self.rng,
        )?;
        let context = self.new_context(
            now,
            nsapi,
            &sgsn,
            Negotiated::new(apn, [None; 2], qos, true),
            filters,
        );
        let context = context.inspect_err(|_| self.addresses[index].release(assigned))?;

        let mut session = Session {
            id: self.sessions.new_id(&mut self.rng),
            imsi: primary.imsi,
            is_anonymous: primary.is_anonymous,
            msisdn: primary.msisdn,
            imei: primary.imei,
            apn: apn_id,
            assigned,
            mtu: self.mtu(apn_id),
            peer: sgsn.control_address,
            peer_label: sgsn.control_label.unwrap_or(Label::new(version, 0)),
            router: Router::default(),
            next_advertisement: None,
            watch: Watch::new(now),
            contexts: Vec::with_capacity(1),
        };
        let (id, offer) = (session.id, Offer { apn, ipv4: assigned.ipv4, mtu: session.mtu });
        // By a timer, so that the first advertisement follows the response (TS 29.061 11.2.1.3.2).
        self.timers.set(
            Timer::Advertise(id),
            &mut session.next_advertisement,
            assigned.ipv6.map(|_| now),
        );
        session.watch.schedule(now, id, apn, &mut self.timers);
        self.peers.join(session.peer, id);
        self.supervisor.add_user(now, session.path(), &mut self.timers);
        self.sessions.insert(session);
        self.add_context(now, id, context);
        if !primary.is_anonymous {
            self.is_present(
                now,
                primary.imsi,
                Gsn { address: sgsn.control_address, gtp_version: version },
            );
        }
        let pco = primary.pco.as_ref().and_then(|asked| offer.answer(asked));
        Ok((
            id,
            Response {
                address: Some(assigned.end_user_address()),
                pco,
                ..Response::with_cause(cause)
            },
        ))
    }

    fn create_secondary(
        &mut self,
        now: Instant,
        Create { nsapi, sgsn, qos, tft }: Create,
        id: SessionId,
    ) -> Result<(SessionId, Response), Refusal> {
        let session = self.sessions.get(id).ok_or(Refusal::NoLinkedContext)?;
        let filters = templates::for_new_context(tft, &session.contexts)?;
        let qos = Negotiated::new(self.config.apn(session.apn), [None; 2], qos, true);
        let (imsi, label) = (session.imsi, sgsn.control_label.unwrap_or(session.peer_label));
        self.replace(now, imsi.tid(nsapi), sgsn.control_address);
        self.displace(now, imsi.tid(nsapi));
        self.check_room()?;
        let context = self.new_context(now, nsapi, &sgsn, qos, filters)?;
        self.move_session(now, id, sgsn.control_address, label);
        self.add_context(now, id, context);
        Ok((id, Response::with_cause(Cause::ACCEPTED)))
    }
}
