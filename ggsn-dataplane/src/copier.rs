//! Attaches the TC program that copies multicast to the interfaces that streams come in by.
//! `ggsn-ebpf/src/multicast` has the program.

use std::{collections::BTreeMap, os::fd::AsFd, path::Path};

use anyhow::{Context, Result};
use ggsn_common::{groups::Upstream, ids::Domain, link::Sides};
use ggsn_config::Config;

use super::{Dataplane, Host, Interface, Interfaces, host::tc::Side, slow_path::keeper};

/// The Ethernet interfaces of the APNs that have groups. `first_gi` is where the groups of the shared domain are joined.
fn upstreams(
    config: &Config,
    interfaces: &Interfaces,
    first_gi: Option<u32>,
) -> BTreeMap<u32, Upstream> {
    let mut all = BTreeMap::new();
    for (id, apn) in config.numbered_apns().filter(|(_, apn)| apn.has_groups()) {
        let domain = config.domain(id);
        let devices: Vec<&Interface> = match domain {
            Domain::SHARED => interfaces.of(Sides::GI).collect(),
            _ => interfaces.of_domain(apn).into_iter().collect(),
        };
        for device in devices.into_iter().filter(|device| device.is_ethernet) {
            let has_joins = (domain != Domain::SHARED || first_gi == Some(device.index)).into();
            all.insert(device.index, Upstream { domain: domain.0, has_joins });
        }
    }
    all
}

/// The interfaces on which a run with another config may have left the filter.
fn candidates<'a>(
    config: &'a Config,
    interfaces: &'a Interfaces,
) -> impl Iterator<Item = u32> + 'a {
    let of_domains = config.apns.iter().filter_map(|apn| interfaces.of_domain(apn));
    interfaces.of(Sides::GI).chain(of_domains).map(|device| device.index)
}

impl Dataplane {
    /// If this fails, the slow path makes the copies. `is_new` says that this is a start or a reload.
    pub(super) async fn set_copier(
        &self,
        config: &Config,
        interfaces: &Interfaces,
        is_new: bool,
    ) -> Result<()> {
        let mut wanted = upstreams(config, interfaces, self.slow_path.zones().gi.first().copied());
        wanted.retain(|_, _| self.xdp.is_some());
        for device in Vec::from_iter(
            candidates(config, interfaces).filter(|device| is_new && !wanted.contains_key(device)),
        ) {
            self.host.detach_filter(device, Side::LateIngress).await;
        }
        let Some(xdp) = &self.xdp else { return Ok(()) };
        for device in xdp.set_upstreams(&wanted)? {
            self.host.detach_filter(device, Side::LateIngress).await;
        }
        for &device in wanted.keys() {
            let program = xdp.copier()?;
            let attached = self.host.attach_filter(
                device,
                Side::LateIngress,
                ("ggsn_groups", program.as_fd()),
            );
            attached.await.context("cannot attach a TC program")?;
        }
        Ok(())
    }

    /// Removes the filters of a gateway that has ended, and has the host leave its groups.
    pub(super) async fn remove_copier(config: &Config, owner: &Path, host: &Host) {
        keeper::dismiss(owner, |_| true);
        if let Ok(interfaces) = Interfaces::read(config, host).await {
            for device in Vec::from_iter(candidates(config, &interfaces)) {
                host.detach_filter(device, Side::LateIngress).await;
            }
        }
    }
}
