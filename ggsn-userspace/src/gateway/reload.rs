//! What the operator changes under a running gateway: its config, and which APNs are open.

use std::{collections::BTreeSet, mem, sync::Arc};

use ggsn_common::ids::ApnId;
use ipnet::IpNet;

use super::{Gateway, addresses::Addresses, refusal::Refusal};
use crate::config::{Config, InUse, Standing, overlap};

impl Gateway {
    /// `config` comes from [`Config::succeeded_by`], with no event since.
    pub fn reconfigure(&mut self, config: Arc<Config>) {
        let old = mem::replace(&mut self.config, config);
        for (number, apn) in self.config.apns.iter().enumerate() {
            match old.apns.get(number) {
                None => self.addresses.push(Addresses::new(apn)),
                Some(old) if old.has_addresses_of(apn) => {}
                Some(_) => self.addresses[number].reconfigure(apn),
            }
        }
        self.networks.reconfigure(&self.config);
        self.reconfigure_paging(&old);
    }

    /// The names of the APNs that take no new session.
    pub fn set_drained(&mut self, names: BTreeSet<String>) {
        self.drained = names;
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

    pub fn networks_behind_mobiles(&self) -> impl Iterator<Item = (ApnId, IpNet)> {
        self.networks.behind_mobiles()
    }
}

/// The gateway, and what says whether an APN has records that wait.
impl<F: Fn(ApnId) -> bool> InUse for (&Gateway, F) {
    fn has_contexts(&self, apn: ApnId) -> bool {
        let Gateway { sessions, closing, waiting, .. } = self.0;
        sessions.contexts_in(apn) > 0
            || closing.iter().any(|(_, closed)| closed.apn == apn)
            || waiting.has_any_for(apn)
    }

    fn has_records(&self, apn: ApnId) -> bool {
        self.1(apn)
    }

    fn uses(&self, apn: ApnId, prefix: IpNet, except: &[IpNet]) -> bool {
        let is_meant = |network: &IpNet| {
            overlap(prefix, *network) && !except.iter().any(|own| own.contains(network))
        };
        self.0.addresses[usize::from(apn.0)].uses(prefix, except)
            || self.0.networks_behind_mobiles().any(|(of, network)| of == apn && is_meant(&network))
    }

    fn obstacle(&self, apn: ApnId, prefix: IpNet) -> Option<String> {
        let gateway = self.0;
        // One that lies in a prefix of its APN has been there all along.
        let is_inside =
            |network: IpNet| gateway.config.apn_of(network.addr()).is_some_and(|(of, _)| of == apn);
        let mut networks = gateway.networks_behind_mobiles().map(|(_, network)| network);
        let network = networks.find(|&network| overlap(prefix, network) && !is_inside(network));
        let peer = || gateway.supervisor.addresses().find(|peer| prefix.contains(peer));
        (network.map(|network| format!("{network}, which lies behind a mobile")))
            .or_else(|| peer().map(|peer| format!("the address of the peer {peer}")))
    }
}
