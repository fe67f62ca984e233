//! What the operator changes under a running gateway: its config, and which APNs are open.

use std::{collections::BTreeSet, mem, net::IpAddr, sync::Arc, time::Instant};

use ggsn_common::ids::{ApnId, Domain};
use ggsn_config::{Config, InUse, Standing};
use ggsn_wire::identity::Imsi;
use ipnet::IpNet;

use super::{Gateway, Session, addresses::Addresses, refusal::Refusal};

impl Gateway {
    /// `config` comes from [`Config::succeeded_by`], with no event since.
    pub fn reconfigure(&mut self, now: Instant, config: Arc<Config>) {
        let old = mem::replace(&mut self.config, config);
        for (number, apn) in self.config.apns.iter().enumerate() {
            match old.apns.get(number) {
                None => self.addresses.push(Addresses::new(apn)),
                Some(old) if old.has_addresses_of(apn) => {}
                Some(old) => {
                    self.addresses[number].reconfigure(apn, old.named_pools == apn.named_pools)
                }
            }
        }
        let config = self.config.clone();
        for (id, had) in old.numbered_apns() {
            let apn = config.apn(id);
            if had.filters != apn.filters
                || had.ims().is_some()
                    && (&had.p_cscf, &had.dns, had.ims()) != (&apn.p_cscf, &apn.dns, apn.ims())
            {
                self.note_new_filters(now, id);
            }
            if old.billing_of(id) != config.billing_of(id) && self.sessions.contexts_in(id) > 0 {
                self.note_new_billing(now, id, old.keeps_accounts(id));
            }
        }
        self.reconfigure_network_activation(&old);
        self.reconfigure_services(now);
    }

    /// The names of the APNs that take no new session.
    pub fn set_drained(&mut self, names: BTreeSet<String>) {
        self.drained = names;
        let open: Vec<_> = self
            .config
            .numbered_apns()
            .map(|(id, _)| id)
            .filter(|&id| self.check_open(id).is_ok())
            .collect();
        self.purges.spare(&open);
    }

    pub fn drained(&self) -> &BTreeSet<String> {
        &self.drained
    }

    pub fn is_drained(&self, apn: ApnId) -> bool {
        self.drained.contains(self.config.apn(apn).name.as_str())
    }

    /// Whether the APN takes new sessions.
    pub(super) fn check_open(&self, apn: ApnId) -> Result<(), Refusal> {
        match self.config.apn(apn).standing {
            Standing::Listed if self.is_drained(apn) => Err(Refusal::Drained),
            Standing::Listed => Ok(()),
            Standing::Retiring | Standing::Vacant => Err(Refusal::ApnRemoved),
        }
    }

    /// The listed subscribers whose address another has: one that it got before they were listed.
    pub fn displaced(&self) -> impl Iterator<Item = (Imsi, IpAddr)> {
        self.config.numbered_apns().flat_map(move |(id, apn)| {
            let all = apn.subscribers.iter().flat_map(|subscriber| {
                subscriber.addresses().map(|address| (subscriber.imsi, address))
            });
            all.filter(move |&(imsi, address)| {
                let is_own = |(session, _): (&Session, _)| {
                    session.assigned.prefixes().any(|own| own.contains(&address))
                };
                self.addresses[usize::from(id.0)].is_taken(address)
                    && !self.contexts_of(imsi, None).any(is_own)
            })
        })
    }

    pub fn networks_behind_mobiles(&self) -> impl Iterator<Item = (ApnId, IpNet)> {
        self.networks.all()
    }
}

/// The gateway, and what says whether an APN has records that wait.
pub struct Usage<'a, F>(pub &'a Gateway, pub F);

impl<F: Fn(ApnId) -> bool> InUse for Usage<'_, F> {
    fn has_contexts(&self, apn: ApnId) -> bool {
        let Gateway { sessions, closing, waiting, lender, .. } = self.0;
        sessions.contexts_in(apn) > 0
            || *lender == Some(apn)
            || closing.iter().any(|(_, closed)| closed.apn == apn)
            || waiting.has_any_for(apn)
    }

    fn has_records(&self, apn: ApnId) -> bool {
        self.1(apn) || self.0.revision.is_rebilling(apn)
    }

    fn uses(&self, apn: ApnId, prefix: IpNet, except: &[IpNet]) -> bool {
        self.0.addresses[usize::from(apn.0)].uses(prefix, except)
            || self
                .networks_in(self.0.config.domain(apn), prefix)
                .any(|(of, network)| of == apn && !except.iter().any(|own| own.contains(&network)))
    }

    fn networks_in(&self, domain: Domain, prefix: IpNet) -> impl Iterator<Item = (ApnId, IpNet)> {
        self.0.networks.overlapping(domain, prefix)
    }

    fn peers(&self) -> impl Iterator<Item = IpAddr> {
        self.0.supervisor.addresses()
    }
}
