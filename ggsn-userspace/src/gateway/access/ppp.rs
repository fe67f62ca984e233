//! What a PPP link that ends in the gateway does to its session (TS 29.061 16.3.2).

use std::{net::IpAddr, sync::Arc, time::Instant};

use ggsn_common::{ids::Slot, ppp::ADDRESS_AND_CONTROL};
use ggsn_config::{Authentication, Config};
use ggsn_wire::{
    credentials::Credentials,
    pdp::{ChargingId, EndUserAddress, PdpType},
};

use super::Access;
use crate::{
    aaa::{
        AuthFailure, AuthRequest, AuthResult, Authorization, Challenge, ChallengeState,
        SessionAttributes,
    },
    access::{
        ppp::{Addresses, End, Output, Problem},
        router,
    },
    gateway::{
        Action, Gateway, ReleaseReason,
        addresses::AddressRequest,
        attrs,
        refusal::Refusal,
        screening,
        session::{Assigned, Session},
    },
};

/// Its name in the list of refusals.
const MESSAGE: &str = "ppp";

impl Session {
    pub(super) fn ppp_addresses(&self, config: &Config) -> Addresses {
        let apn = config.apn(self.apn);
        Addresses {
            own_ipv4: apn
                .gateway_address
                .iter()
                .find_map(|own| if let IpAddr::V4(own) = own { Some(*own) } else { None }),
            ipv4: self.offer(apn).ipcp(),
            interface_ids: self.assigned.ipv6.map(|mobile| {
                [router::own_address(mobile), mobile].map(|end| end.to_bits() as u64)
            }),
        }
    }

    /// Which NCPs the mobile will open is not known yet, so it gets all that the APN has.
    fn wish(&self) -> AddressRequest {
        let address = EndUserAddress { pdp_type: PdpType::Ipv4v6, ipv4: None, ipv6: None };
        AddressRequest { imsi: self.subscriber(), address, is_dual: true }
    }
}

impl Gateway {
    /// Takes a frame with no IP packet from the context in `slot`. Of a relayed link, only one that
    /// changes the form of its frames comes here.
    pub fn handle_frame(&mut self, now: Instant, slot: Slot, frame: &[u8]) {
        match self
            .context(slot)
            .map(|(session, _)| (session.access, session.first_charging_id, session.id))
        {
            Some((Access::L2tp, id, session)) => {
                self.services.l2tp.set_bare(id, !frame.starts_with(&ADDRESS_AND_CONTROL));
                self.touch(session);
            }
            Some((_, id, _)) => {
                self.services.ppp.handle_frame(now, id, frame);
                self.serve(now);
            }
            None => {}
        }
    }

    pub(super) fn follow_ppp(&mut self, now: Instant, output: Output) {
        match output {
            Output::Note(event) => self.note_link(event),
            Output::Frame(id, frame) => {
                let slot = self.served(id).and_then(Session::link_slot);
                self.actions.extend(slot.map(|slot| Action::FrameToMobile(slot, frame)));
            }
            Output::Authenticate(id, own, state) => self.authenticate_link(now, id, own, state),
            Output::Changed(id, view) => {
                if let Some(session) = self.served(id).map(|session| session.id) {
                    self.readdress(now, session, |session| session.access = Access::Ppp(view));
                }
            }
            Output::Ended(id, end) => {
                let release_reason = match end {
                    End::Terminated | End::Finished => ReleaseReason::PppTerminated,
                    End::Silent => ReleaseReason::PppSilent,
                    End::Refused => ReleaseReason::PppFailed,
                    End::Failed(problem) => {
                        self.note_failure(now, id, MESSAGE, problem.into());
                        ReleaseReason::PppFailed
                    }
                };
                if let Some(session) = self.served(id).map(|session| session.id) {
                    self.deactivate(now, session, None, release_reason);
                }
            }
        }
    }

    fn authenticate_link(
        &mut self,
        now: Instant,
        id: ChargingId,
        own: Option<Credentials>,
        state: Option<ChallengeState>,
    ) {
        // The answer to an earlier question must not be taken for that to this one.
        if self.services.asking.get(&id).is_some() || self.services.auth_results.get(&id).is_some()
        {
            self.services.newer.insert(id, own);
            return;
        }
        let Some(session) =
            self.services.sessions.get(&id).and_then(|&session| self.sessions.get_mut(session))
        else {
            return;
        };
        let (apn, settings, is_first) =
            (session.apn, self.config.apn(session.apn), !session.is_provided());
        // RADIUS takes no longer name.
        let is_nameless = own.as_ref().is_some_and(|own| !(1..=253).contains(&own.user_name.len()));
        let needs_name = settings.authenticator().is_some_and(|aaa| aaa.mobile_credentials)
            && !settings.ppp_authentication().contains(&Authentication::None);
        if is_nameless && needs_name {
            return self.admit_link(now, id, Err(Refusal::Ppp(Problem::NoName)));
        }
        let own = own.filter(|_| !is_nameless);
        let credentials =
            attrs::credentials(settings, (session.wish().imsi, session.msisdn), || own);
        if let (Some(attrs), Some(credentials), true) = (&mut session.attrs, &credentials, is_first)
        {
            Arc::make_mut(attrs).user_name = credentials.user_name[..].into();
        }
        match (settings.authenticator().and(credentials), &session.attrs) {
            (Some(Credentials { user_name, proof }), Some(known)) => {
                let attrs = SessionAttributes {
                    charging_id: id,
                    user_name: user_name.into(),
                    sgsn: session.peer,
                    ..SessionAttributes::clone(known)
                };
                self.services.asking.insert(id, ());
                self.actions.push_back(Action::Authenticate(Box::new(AuthRequest {
                    apn,
                    attrs,
                    proof,
                    state,
                })));
            }
            // A reload has given the APN servers since the activation.
            (Some(_), None) => self.admit_link(now, id, Err(Refusal::Abandoned)),
            (None, _) => self.ppp_auth_result(now, id, Ok(Box::default())),
        }
    }

    pub(in crate::gateway) fn ppp_auth_result(
        &mut self,
        now: Instant,
        id: ChargingId,
        auth_result: AuthResult,
    ) {
        self.services.asking.remove(&id);
        let Some(session) = self.served(id) else { return };
        let (is_provided, wish, whose) = (
            session.is_provided(),
            session.wish(),
            (session.apn, session.imsi.tid(session.contexts[0].nsapi)),
        );
        match auth_result {
            Err(AuthFailure::Challenged(_)) if self.ask_anew(now, id) => {}
            Err(AuthFailure::Challenged(Challenge { state, value }))
                if self.services.ppp.challenge(now, id, state.clone(), value.clone()) => {}
            Err(denial) => self.admit_link(now, id, Err(Refusal::Denied(denial, None))),
            Ok(given) if is_provided => self.admit_link(now, id, Ok(*given)),
            Ok(given) => match self.lease(now, id, whose, (wish, &given)) {
                Ok(true) => drop(self.services.auth_results.insert(id, given)),
                other => self.admit_link(now, id, other.map(|_| *given)),
            },
        }
        self.serve(now);
    }

    /// Ends the authentication phase. A link that has been negotiated anew keeps the terms that it has.
    pub(super) fn admit_link(
        &mut self,
        now: Instant,
        id: ChargingId,
        given: Result<Authorization, Refusal>,
    ) {
        let is_provided = self.served(id).is_some_and(Session::is_provided);
        match (
            given.and_then(
                |given| if is_provided { Ok(()) } else { self.equip_link(now, id, given) },
            ),
            self.served(id),
        ) {
            (Ok(()), Some(session)) => {
                let addresses = session.ppp_addresses(&self.config);
                if !self.ask_anew(now, id) {
                    self.services.ppp.accept(now, id, addresses);
                }
            }
            (Ok(()), None) => {}
            (Err(refusal), _) => {
                self.services.newer.remove(&id);
                self.decline_lease(now, id, &refusal);
                self.note_failure(now, id, MESSAGE, refusal);
                self.services.ppp.refuse(now, id);
            }
        }
    }

    /// Returns whether the link has been negotiated anew while a server was asked.
    fn ask_anew(&mut self, now: Instant, id: ChargingId) -> bool {
        let newer = self.services.newer.remove(&id);
        newer.map(|own| self.authenticate_link(now, id, own, None)).is_some()
    }

    fn equip_link(
        &mut self,
        now: Instant,
        id: ChargingId,
        mut given: Authorization,
    ) -> Result<(), Refusal> {
        let (config, Some(session)) = (self.config.clone(), self.served(id)) else { return Ok(()) };
        let (id, apn, wish, rates) = (session.id, session.apn, session.wish(), given.limits.rates);
        let contexts: Vec<_> = session.contexts.iter().map(|context| context.nsapi).collect();
        let first = session.first_charging_id;
        screening::check_filter(config.apn(apn), session.access, &mut given.filter)?;
        if !self.is_billable[usize::from(apn.0)] {
            return Err(Refusal::NotBillable);
        }
        let (holdings, _) = self.take_addresses(apn, (wish, &given), Assigned::default(), &[])?;
        self.services.opened.remove(&first);
        if rates != [None; 2] {
            contexts.into_iter().for_each(|nsapi| drop(self.change_rates(now, (id, nsapi), rates)));
        }
        self.readdress(now, id, |session| session.equip(now, config.apn(apn), given, holdings));
        if let Some(session) = self.sessions.get_mut(id) {
            session.watch.schedule(now, id, &mut self.timers);
            self.actions.extend(session.routes(&config, session.networks()));
        }
        Ok(())
    }
}
