//! Create PDP Context: GSM 09.60 7.5.1 and 7.5.7, TS 29.060 7.3.1.

use std::{net::IpAddr, time::Instant};

use ggsn_common::ids::{ApnId, Tid, TunnelId, Version};
use ggsn_config::{ApnConfig, Standing, WaitForStart};
use ggsn_wire::{
    apn::Apn,
    gtp::{Activation, Cause, Create, Primary, Request, Response, RestartCounter},
    identity::Nsapi,
    pco::{Container, ContainerId},
    pdp::ChargingId,
    tft::PacketFilter,
};
use rand::RngExt;
use tracing::info;

use super::{
    Access, Action, Gateway, ReleaseReason, qos,
    refusal::{Discard, Failure, Refusal},
    screening,
    session::{Assigned, Context, SessionId},
    supervision::PathKey,
    templates,
    waiting::{Stage, Wait},
};
use crate::aaa::{AuthRequest, Authorization, DiameterSession};

/// A request for a new session that the gateway itself has nothing against.
#[derive(Debug)]
pub struct Admitted {
    pub create: Create,
    pub primary: Primary,
    /// Of its header.
    pub label: TunnelId,
    pub apn: ApnId,
    pub access: Access,
    pub charging_id: ChargingId,
    /// On an APN with Diameter.
    pub diameter_session: Option<Box<DiameterSession>>,
    pub filters: Vec<PacketFilter>,
    /// The addresses that the mobile should keep if it can.
    pub previous: Assigned,
    /// The SGSN's, when the request came.
    pub restart_counter: Option<RestartCounter>,
}

impl Admitted {
    pub fn tid(&self) -> Tid {
        self.primary.imsi.tid(self.create.nsapi)
    }

    pub fn wait(self, stage: impl FnOnce(Self) -> Stage) -> Failure {
        Failure::Waits(Box::new(Wait {
            charging_id: self.charging_id,
            tid: self.tid(),
            stage: stage(self),
        }))
    }
}

/// Leaves in a request what the APN grants of its wishes for IMS. Returns the context's template, which
/// a signalling context does not have (TS 29.061 13a.2.2.2).
fn screen(
    apn: &ApnConfig,
    create: &mut Create,
    others: &[Context],
) -> Result<Vec<PacketFilter>, Refusal> {
    create.asks_for_signalling &= apn.ims().is_some_and(|ims| ims.signalling_contexts);
    qos::screen_indication(apn, create.asks_for_signalling, &mut create.qos);
    match create.asks_for_signalling {
        true => Ok(Vec::new()),
        false => templates::for_new_context(create.tft.take(), others),
    }
}

impl Gateway {
    pub(super) fn create(&mut self, now: Instant, request: &Request) -> Result<Response, Failure> {
        let (create, activation) = request.create()?;
        self.check_sgsn(request.source, &create.sgsn)?;
        let label = request.header.tunnel_id;
        // Only in GTPv1 does a Create point to a session.
        let addressed = self
            .addressed(&request.header, request.source)
            .filter(|_| label.version() == Version::V1);
        let path = PathKey::control(create.sgsn.control_address, label.version());
        self.recovery(now, path, create.sgsn.recovery, addressed);
        let addressed =
            addressed.and_then(|id| self.sessions.get(id)).filter(|s| s.version() == Version::V1);
        if addressed.is_some_and(|session| session.context(create.nsapi).is_some()) {
            return Err(Refusal::NsapiInUse.into());
        }
        let is_doubted = create.sgsn.recovery.is_some_and(|counter| {
            self.peers.restart_counter(path.address).is_some_and(|known| known != counter)
        });
        let admitted = match activation {
            // If the SGSN has really restarted, it asks again.
            Activation::Primary(primary)
                if is_doubted
                    && !request.is_repeat
                    && self.with_tid(primary.imsi.tid(create.nsapi), path.address).is_some() =>
            {
                return Err(Failure::Discarded(Discard::Delayed));
            }
            Activation::Primary(primary) => self.admit(now, create, primary, label)?,
            Activation::Secondary(linked) => {
                let session = addressed.filter(|session| session.context(linked).is_some());
                let (id, nsapi) = (session.ok_or(Refusal::NoLinkedContext)?.id, create.nsapi);
                self.create_secondary(now, create, id)?;
                // TS 29.061 13a.2.2.1: any request may ask for the P-CSCFs.
                let pco = self.sessions.get(id).and_then(|session| {
                    let apn = self.config.apn(session.apn);
                    session.offer(apn).answer(&apn.ims().and(request.pco())?)
                });
                return self.accept(
                    now,
                    (id, nsapi),
                    label,
                    Response { pco, ..Response::with_cause(Cause::ACCEPTED) },
                );
            }
        };

        let (apn, settings) = (admitted.apn, self.config.apn(admitted.apn));
        // TS 29.061 16.3.2: PPP that ends here authenticates after the response.
        let is_later = matches!(admitted.access, Access::Ppp(_));
        let credentials = settings
            .authenticator()
            .filter(|_| !is_later)
            .and_then(|_| admitted.credentials(settings));
        let Some(credentials) = credentials else {
            return self.provide(now, admitted, Authorization::default());
        };
        self.check_room(apn)?;
        let auth_request = AuthRequest {
            apn,
            attrs: admitted.attrs(&self.config),
            proof: credentials.proof,
            state: None,
        };
        self.actions.push_back(Action::Authenticate(Box::new(auth_request)));
        Err(admitted.wait(Stage::AuthResult))
    }

    /// Completes the response for a new context, to a request that came with `label`.
    pub(super) fn accept(
        &mut self,
        now: Instant,
        (id, nsapi): (SessionId, Nsapi),
        label: TunnelId,
        mut response: Response,
    ) -> Result<Response, Failure> {
        let session = self.sessions.get(id).ok_or(Refusal::NoContext)?;
        let (context, apn) =
            (session.context(nsapi).ok_or(Refusal::NoContext)?, self.config.apn(session.apn));
        let (charging_id, tid) = (context.charging_id, session.imsi.tid(nsapi));
        let wait = |stage| Err(Failure::Waits(Box::new(Wait { charging_id, tid, stage })));
        // The PCRF is not asked before there is an address.
        if session.awaits_policy(context) && session.is_provided() {
            return wait(Stage::Policy(label, response));
        }
        if context.is_signalling {
            // First, so that it is never crowded out.
            let flag = Container { id: ContainerId::IM_CN_SIGNALLING, contents: Vec::new() };
            response.pco.get_or_insert_default().0.insert(0, flag);
        }
        self.logs.contexts.log(now, |suppressed| {
            info!(
                imsi = %session.imsi,
                nsapi = nsapi.value(),
                apn = %apn.name,
                ipv4 = session.assigned.granted().ipv4.map(display),
                ipv6 = session.assigned.granted().ipv6.map(display),
                sgsn = %session.peer,
                suppressed,
                "context created"
            );
        });
        self.tracing.note(session.imsi, || {
            let addresses: Vec<_> =
                session.assigned.prefixes().map(|own| own.to_string()).collect();
            format!(
                "context {} created on APN {} with {}",
                nsapi.value(),
                apn.name,
                if addresses.is_empty() { "no address".into() } else { addresses.join(" and ") }
            )
        });
        let grant = Some(session.grant(context, (&self.config, self.geometry), label));
        let response = Response {
            grant,
            reordering_required: Some(context.qos.service(apn).ordered),
            ..response
        };
        if context.awaits_start.is_some()
            && apn.accounter().is_some_and(|own| own.wait_for_start == WaitForStart::Response)
        {
            return wait(Stage::Start(response));
        }
        self.sessions
            .get_mut(id)
            .and_then(|session| session.policy.as_mut())
            .into_iter()
            .for_each(|policy| policy.note_response(charging_id));
        Ok(response)
    }

    /// Ends the session of the network of `sgsn` that has a context with this TID. The SGSN knows it
    /// no more, so it goes even if the new context is refused. Returns its APN and addresses.
    fn replace(&mut self, now: Instant, tid: Tid, sgsn: IpAddr) -> Option<(ApnId, Assigned)> {
        self.abandon(now, tid, sgsn);
        let session = self.sessions.get(self.with_tid(tid, sgsn)?)?;
        let had = (session.apn, session.assigned);
        self.end_session(now, session.id, ReleaseReason::Replaced);
        Some(had)
    }

    /// Ends another network's session with this TID, once the new one is admitted, and says so there.
    pub(super) fn displace(&mut self, now: Instant, tid: Tid) {
        if let Some(id) = self.sessions.with_tid(tid) {
            self.deactivate(now, id, None, ReleaseReason::Replaced);
        }
    }

    fn find_apn(&self, asked: &Apn) -> Result<ApnId, Refusal> {
        let named = |name: &Apn| {
            self.config
                .numbered_apns()
                .find(|(_, apn)| apn.name == *name && apn.standing == Standing::Listed)
        };
        let found = named(asked).or_else(|| named(self.config.default_apn.as_ref()?));
        found.map(|(id, _)| id).ok_or_else(|| Refusal::UnknownApn(asked.clone()))
    }

    fn admit(
        &mut self,
        now: Instant,
        mut create: Create,
        primary: Primary,
        label: TunnelId,
    ) -> Result<Admitted, Refusal> {
        let (tid, sgsn) = (primary.imsi.tid(create.nsapi), create.sgsn.control_address);
        let holder = self.sessions.with_tid(tid).and_then(|id| self.sessions.get(id));
        if primary.is_anonymous && holder.is_some_and(|session| !session.is_anonymous) {
            return Err(Refusal::NsapiInUse);
        }
        let old = self.replace(now, tid, sgsn);
        let apn = self.find_apn(&primary.apn)?;
        self.check_open(apn)?;
        screening::admit(self.config.apn(apn), &primary)?;
        // GSM 09.60 7.5.1: the dynamic address should stay. In GTPv1 the session is a new one.
        let previous = old.filter(|&(old_apn, _)| label.version() == Version::V0 && old_apn == apn);
        let settings = self.config.apn(apn);
        let (access, filters) =
            (Access::of(settings, primary.address.pdp_type)?, screen(settings, &mut create, &[])?);
        let charging_id = self.new_charging_id();
        let diameter = self.config.apn(apn).diameter.as_ref().zip(self.config.diameter.as_ref());
        Ok(Admitted {
            access,
            filters,
            diameter_session: diameter.map(|(own, general)| {
                DiameterSession::new(
                    general.origin_host.as_str(),
                    self.rng.random(),
                    charging_id,
                    own.uses(),
                )
                .into()
            }),
            previous: previous.map(|(_, assigned)| assigned.granted()).unwrap_or_default(),
            restart_counter: self
                .peers
                .restart_counter(sgsn)
                .filter(|_| !self.peers.is_in_doubt(sgsn)),
            charging_id,
            create,
            primary,
            label,
            apn,
        })
    }

    fn create_secondary(
        &mut self,
        now: Instant,
        mut create: Create,
        id: SessionId,
    ) -> Result<(), Refusal> {
        let session = self.sessions.get(id).ok_or(Refusal::NoLinkedContext)?;
        if session.access == Access::L2tp {
            return Err(Refusal::SecondaryOfRelayed);
        }
        let filters = screen(self.config.apn(session.apn), &mut create, &session.contexts)?;
        let (tid, terms) =
            (session.imsi.tid(create.nsapi), (session.imsi, session.apn, session.limits()));
        let (sgsn, label) = (
            create.sgsn.control_address,
            create.sgsn.control_tunnel_id.unwrap_or(session.peer_tunnel_id),
        );
        self.replace(now, tid, sgsn);
        self.displace(now, tid);
        self.check_room(terms.1)?;
        let charging_id = self.new_charging_id();
        let context = self.new_context(now, &create, terms, filters, charging_id)?;
        if let Some(session) = self.sessions.get_mut(id) {
            session.learn(sgsn, create.sgsn.access_network);
        }
        self.move_session(now, id, sgsn, label);
        self.add_context(now, id, context);
        Ok(())
    }
}
