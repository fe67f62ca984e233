//! What a session's leases do to it.

use std::time::Instant;

use ggsn_common::ids::{ApnId, Family, Tid};
use ggsn_config::DhcpMode;
use ggsn_wire::pdp::ChargingId;
use ipnet::IpNet;

use crate::{
    aaa::Authorization,
    access::{
        dhcp::{Loss, Mobile, Output, Settings},
        router,
    },
    gateway::{
        Action, Gateway, ReleaseReason,
        addresses::AddressRequest,
        refusal::Refusal,
        session::{Assigned, Session, SessionId},
    },
};

/// Its name in the list of refusals.
const MESSAGE: &str = "dhcp";

/// What an AAA server has said outranks this.
fn add(given: &mut Authorization, Settings { prefixes, mut dns, nbns, mtu }: Settings) {
    prefixes.into_iter().for_each(|prefix| given.give(prefix));
    dns.retain(|&server| given.dns.iter().all(|&other| Family::of(other) != Family::of(server)));
    given.dns.extend(dns);
    if given.nbns.is_empty() {
        given.nbns = nbns;
    }
    given.mtu = given.mtu.or(mtu.map(Into::into));
}

impl Gateway {
    /// Returns whether the gateway has to lease an address for the mobile, and has begun to.
    pub(super) fn lease(
        &mut self,
        now: Instant,
        id: ChargingId,
        whose @ (apn, _): (ApnId, Tid),
        asked: (AddressRequest, &Authorization),
    ) -> Result<bool, Refusal> {
        let settings = self.config.apn(apn);
        if settings.dhcp_in(DhcpMode::Client).is_none() {
            return Ok(false);
        }
        let families = self.addresses[usize::from(apn.0)].to_lease(settings, asked)?;
        if families == [false; 2] {
            return Ok(false);
        }
        if !self.services.has(id) {
            self.check_room(apn)?;
        }
        self.services.dhcp.acquire(now, id, whose, families)?;
        self.serve(now);
        Ok(true)
    }

    /// For a session that has been refused, perhaps for the address that it has leased.
    pub(in crate::gateway) fn decline_lease(
        &mut self,
        now: Instant,
        id: ChargingId,
        why: &Refusal,
    ) {
        if let Refusal::AddressInUse(address) | Refusal::GivenAddress(address) = *why
            && address.is_ipv4()
            && self.services.dhcp.leases(id).any(|(own, ..)| own.addr() == address)
        {
            self.services.dhcp.decline(now, id);
        }
    }

    /// Returns whether a packet of the mobile's is for the relay.
    pub(super) fn relay_dhcp(&mut self, now: Instant, id: SessionId, packet: &[u8]) -> bool {
        self.sessions.get(id).is_some_and(
            |&Session { first_charging_id: first, assigned: Assigned { ipv4, ipv6 }, .. }| {
                self.services.has(first)
                    && self.services.dhcp.handle_packet(now, first, Mobile { ipv4, ipv6 }, packet)
            },
        )
    }

    pub(super) fn follow_dhcp(&mut self, now: Instant, output: Output) {
        match output {
            Output::Send(outgoing) => self.send_to_server(outgoing),
            Output::Note(event) => self.note_link(event),
            Output::ToMobile(id, packet) => self.send_on_link(id, packet),
            Output::Acquired(id, settings) => {
                let add = |given: &mut Authorization| {
                    settings.map(|settings| add(given, settings)).map_err(Refusal::from)
                };
                match self.services.auth_results.remove(&id) {
                    Some(mut given) => self.admit_link(now, id, add(&mut given).map(|()| *given)),
                    None => self.provided(now, id, add),
                }
            }
            Output::Stuck(id, problem) => self.note_failure(now, id, MESSAGE, problem.into()),
            Output::Renewed(id) => self
                .services
                .sessions
                .get(&id)
                .copied()
                .into_iter()
                .for_each(|session| self.touch(session)),
            Output::Bound(id, prefix) => {
                let Some(session) = self.served(id).map(|session| session.id) else { return };
                if let Err(refusal) = self.bind(now, session, prefix) {
                    self.decline_lease(now, id, &refusal);
                    self.note_failure(now, id, MESSAGE, refusal);
                    self.deactivate(now, session, None, ReleaseReason::LeaseUnusable);
                }
            }
            Output::Lost(id, prefix, loss) => self.unbind(now, id, prefix, loss),
        }
    }

    /// Gives a session what its mobile has leased.
    fn bind(&mut self, now: Instant, id: SessionId, prefix: IpNet) -> Result<(), Refusal> {
        let (config, Some(session)) = (self.config.clone(), self.sessions.get(id)) else {
            return Ok(());
        };
        let (apn, imsi, is_address) =
            (session.apn, session.imsi, prefix.prefix_len() == prefix.max_prefix_len());
        let (subscriber, had) = (session.subscriber(), session.assigned);
        if is_address && !config.apn(apn).has(prefix.addr()) {
            return Err(Refusal::GivenAddress(prefix.addr()));
        }
        self.check_clear_of_peers(apn, prefix, &[])?;
        let addresses = &mut self.addresses[usize::from(apn.0)];
        match prefix {
            IpNet::V4(prefix) => {
                let leased = Assigned { ipv4: Some(prefix.addr()), ipv6: None };
                addresses.retake(config.apn(apn), subscriber, leased)?;
                self.networks
                    .claim((&config, apn), (leased, addresses), &[])
                    .inspect_err(|_| addresses.release(leased))?;
                self.readdress(now, id, |session| session.assigned.ipv4 = leased.ipv4);
            }
            IpNet::V6(own) => {
                // The claim is for this alone: the session's own /64 may lie in a network that it has.
                let link = Assigned {
                    ipv4: None,
                    ipv6: had.ipv6.map(|_| router::own_address(own.addr())),
                };
                if is_address && had.granted().ipv6.is_some() {
                    return Err(Refusal::GivenAddress(prefix.addr()));
                }
                let claimed = self.networks.claim((&config, apn), (link, addresses), &[prefix])?;
                self.readdress(now, id, |session| {
                    session.subscription.get_or_insert_default().networks.extend(claimed);
                    session.note_relayed(|relayed| {
                        if is_address {
                            relayed.has_address = true
                        } else {
                            relayed.delegated = Some(own)
                        }
                    });
                });
            }
        }
        if let Some(session) = self.sessions.get(id) {
            // Those from an AAA server have led nowhere while the mobile had no IPv4 address.
            let is_new = |network: &&IpNet| {
                **network == prefix || (network.addr().is_ipv4() && prefix.addr().is_ipv4())
            };
            self.actions.extend(session.routes(
                &config,
                &session.networks().iter().filter(is_new).copied().collect::<Vec<_>>(),
            ));
        }
        self.tracing.note(imsi, || format!("the mobile has leased {prefix}"));
        if is_address {
            self.announce_address(now, id);
        }
        Ok(())
    }

    /// TS 29.061 13.1. A mobile router that has an address loses only its prefix.
    fn unbind(&mut self, now: Instant, id: ChargingId, prefix: IpNet, loss: Loss) {
        let Some(session) = self.served(id) else { return };
        let is_relayed = self.config.apn(session.apn).dhcp_in(DhcpMode::Relay).is_some();
        let has_address = session.assigned.granted().ipv6.or(session.ipv6_address()).is_some();
        let (apn, id) = (session.apn, session.id);
        if is_relayed
            && has_address
            && prefix.prefix_len() < prefix.max_prefix_len()
            && loss != Loss::Changed
        {
            self.release_addresses(apn, Assigned::default(), &[prefix]);
            self.actions.push_back(Action::Network((apn, self.config.domain(apn)), prefix, None));
            return self.readdress(now, id, |session| {
                session
                    .subscription
                    .iter_mut()
                    .for_each(|own| own.networks.retain(|&network| network != prefix));
                session.note_relayed(|relayed| relayed.delegated = None);
            });
        }
        let release_reason = match loss {
            Loss::Expired => ReleaseReason::LeaseExpired,
            Loss::Refused => ReleaseReason::LeaseRefused,
            Loss::Changed => ReleaseReason::LeaseChanged,
            Loss::Released => ReleaseReason::LeaseReleased,
        };
        self.deactivate(now, id, None, release_reason);
    }
}
