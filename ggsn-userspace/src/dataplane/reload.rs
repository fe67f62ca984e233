//! Takes the user plane from one config to the next, while it forwards.

use std::{path::Path, sync::Arc};

use anyhow::Result;
use ggsn_common::ids::ApnId;
use ipnet::IpNet;
use tracing::error;

use super::{
    Dataplane, Interfaces,
    slow_path::{Devices, Setup},
    tun::Tun,
};
use crate::config::{ApnConfig, Config, Standing};

/// What both configs are applied to.
pub struct Scene<'a> {
    pub owner: &'a Path,
    pub interfaces: &'a Interfaces,
    /// Those behind mobiles.
    pub networks: &'a [(ApnId, IpNet)],
}

/// The devices of APNs that have gone. To delete one takes the kernel tens of milliseconds.
#[must_use]
#[derive(Default)]
pub struct Obsolete(Vec<Arc<Tun>>);

fn has_device_of(one: &ApnConfig, other: &ApnConfig) -> bool {
    (one.mtu, &one.gateway_address) == (other.mtu, &other.gateway_address)
        && one.prefixes().eq(other.prefixes())
}

impl Dataplane {
    /// If this fails, all is as it was.
    pub async fn reconfigure(&self, config: &Arc<Config>, scene: &Scene<'_>) -> Result<Obsolete> {
        let (mut domains, old) = (self.domains.lock().await, self.slow_path.setup());
        // Those of the scene may be older than what the user plane has followed since.
        let interfaces = Interfaces::read(config, &self.host).await?;
        let mut devices = old.devices.clone();
        devices.resize(config.apns.len(), None);
        for (id, apn) in config.numbered_apns().filter(|&(id, _)| old.device(id).is_none()) {
            let tun = Tun::open(&self.host, config, apn, scene.owner, scene.interfaces).await?;
            devices[usize::from(id.0)] = Some(tun.into());
        }
        let index = |id: ApnId| devices[usize::from(id.0)].as_ref().map_or(0, |tun| tun.ifindex);
        let applied = async {
            self.set_devices([&old.config, config], &devices, scene).await?;
            self.join(&mut domains, (config, &devices), &interfaces, true).await?;
            self.tables.configure(config, index)
        };
        if let Err(why) = applied.await {
            // The new ones take their routes with them.
            drop(devices);
            let undone = async {
                self.set_devices([config, &old.config], &old.devices, scene).await?;
                let interfaces = Interfaces::read(&old.config, &self.host).await?;
                self.join(&mut domains, (&old.config, &old.devices), &interfaces, true).await
            };
            if let Err(stuck) = undone.await {
                error!(
                    "the devices are not as they were before the reload: {stuck:#}; restart the gateway"
                );
            }
            return Err(why);
        }

        let mut obsolete = Obsolete::default();
        for ((id, apn), device) in (0..).map(ApnId).zip(&config.apns).zip(&mut devices) {
            if let Some(tun) = device.take_if(|_| apn.standing == Standing::Vacant) {
                self.tables.forget_total(id);
                obsolete.0.push(tun);
            }
        }
        self.slow_path.replace_setup(Setup::new(config.clone(), devices).into());
        self.tell_routing(&interfaces);
        if let Err(why) = self.persist_devices() {
            error!("{why:#}; XDP forwards for its APN only while the daemon runs");
        }
        Ok(obsolete)
    }

    /// The core waits for this, so it asks the kernel for no list of routes. What is as it should be
    /// already is no error, so that it can undo a part of itself.
    async fn set_devices(
        &self,
        configs @ [_, to]: [&Config; 2],
        devices: &Devices,
        scene: &Scene<'_>,
    ) -> Result<()> {
        let has_ipv4 = |apn: &ApnConfig| apn.gateway_address.iter().any(|own| own.is_ipv4());
        let mut has_lost_routes = false;
        for (n, tun) in devices.iter().enumerate() {
            if let (Some(tun), [Some(old), Some(apn)]) =
                (tun, configs.map(|config| config.apns.get(n)))
                && !has_device_of(old, apn)
            {
                tun.reconfigure(&self.host, to, [old, apn], scene.owner, scene.interfaces).await?;
                has_lost_routes |= has_ipv4(old) && !has_ipv4(apn);
            }
        }
        self.routes.set((to, devices), scene.networks).await?;
        if has_lost_routes { self.routes.restore().await } else { Ok(()) }
    }

    pub async fn delete(&self, Obsolete(devices): Obsolete) {
        for tun in devices.iter().flat_map(|tun| tun.with_outlet()) {
            if let Err(why) = self.host.delete_interface(tun.ifindex).await {
                error!("cannot delete {0}: {why}; run `ip link delete {0}`", tun.name);
            }
        }
    }
}
