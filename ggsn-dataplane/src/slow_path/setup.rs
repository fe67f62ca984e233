//! What the slow path has from the config. A reload replaces it as a whole.

use std::{collections::HashMap, sync::Arc};

use ggsn_common::{
    domain::DomainIngress,
    ids::{ApnId, Domain, Family},
};
use ggsn_config::{Config, unit};
use ggsn_wire::identity::Imsi;

use crate::packet_io::tun::Tun;

/// The TUN device of each APN. A vacant APN number has none.
pub type Devices = Vec<Option<Arc<Tun>>>;

pub struct Setup {
    pub config: Arc<Config>,
    pub devices: Devices,
    /// The addresses of the subscribers with `network-activation`.
    pub activatable_addresses: HashMap<(Domain, (Family, u64)), Imsi>,
    /// The APN of each tunnel.
    pub tunnels: HashMap<DomainIngress, ApnId>,
}

impl Setup {
    pub fn new(config: Arc<Config>, devices: Devices) -> Self {
        let activatable_addresses =
            config.activatable_addresses().map(|(apn, subscriber, address)| {
                ((config.domain(apn), unit(address)), subscriber.imsi)
            });
        let tunnels = config
            .numbered_apns()
            .filter_map(|(id, apn)| Some((apn.domain.as_ref()?.tunnel()?, id)))
            .collect();
        Self { activatable_addresses: activatable_addresses.collect(), tunnels, config, devices }
    }

    pub fn device(&self, apn: ApnId) -> Option<&Arc<Tun>> {
        self.devices.get(usize::from(apn.0))?.as_ref()
    }

    pub fn tuns(&self) -> impl Iterator<Item = &Arc<Tun>> {
        self.devices.iter().flatten()
    }

    pub fn has(&self, tun: &Arc<Tun>) -> bool {
        self.tuns().any(|known| Arc::ptr_eq(known, tun))
    }
}
