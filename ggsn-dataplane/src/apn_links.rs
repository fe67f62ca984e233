//! Keeps each APN connected to where its traffic goes: Gn and Gi, its domain, or netfilter.

use std::{net::IpAddr, sync::Arc};

use anyhow::Result;
use ggsn_common::{ids::ApnId, link::Sides};
use ggsn_config::{ApnConfig, Config};
use tracing::warn;

use super::{
    Dataplane, Interface, Interfaces,
    domains::Domains,
    packet_io::tun::Tun,
    slow_path::{ApnEgress, Devices, Zones},
};

/// `addresses` are the host's, each with its interface.
fn zones(
    (config, devices): (&Config, &Devices),
    interfaces: &Interfaces,
    addresses: &[(u32, IpAddr)],
) -> Zones {
    let egress = |(apn, tun): (&ApnConfig, &Option<Arc<Tun>>)| match (
        tun.as_ref().and_then(|tun| tun.tunnel_device.as_ref()),
        interfaces.of_domain(apn),
    ) {
        _ if apn.domain.is_none() => ApnEgress::Shared,
        (Some(tunnel_device), _) => ApnEgress::Private(tunnel_device.ifindex),
        (None, link) => ApnEgress::Private(link.map_or(0, |link| link.index)),
    };
    let indexes = |side| {
        let mut all: Vec<&Interface> = interfaces.of(side).collect();
        all.sort_by_key(|device| !device.has_carrier);
        all.into_iter().map(|device| device.index).collect()
    };
    let mut zones = Zones {
        gn: indexes(Sides::GN),
        gi: indexes(Sides::GI),
        egresses: config.apns.iter().zip(devices).map(egress).collect(),
        local_name_servers: Vec::new(),
    };
    let is_in_domain = |id: ApnId, device: u32| {
        let is_its = |(_, tun): &(_, &Option<Arc<Tun>>)| {
            tun.as_ref().is_some_and(|tun| tun.ifindex == device)
        };
        match config.numbered_apns().zip(devices).find(is_its) {
            Some(((owner, _), _)) => config.domain(owner) == config.domain(id),
            None => zones.is_in_domain(id, device),
        }
    };
    let is_local = |&(id, server): &(ApnId, IpAddr)| {
        let mut holders = addresses.iter().filter(|(_, address)| *address == server).peekable();
        holders.peek().is_some() && holders.all(|&(device, _)| is_in_domain(id, device))
    };
    let servers = config
        .numbered_apns()
        .flat_map(|(id, apn)| apn.dns.iter().map(move |&server| (id, server)));
    zones.local_name_servers = servers.filter(is_local).collect();
    zones
}

impl Dataplane {
    /// Updates the zones, the domains and XDP's links for `interfaces`. `is_new` says that the
    /// config has changed since the last call.
    pub(super) async fn connect_apns(
        &self,
        domains: &mut Domains,
        apns @ (config, _): (&Config, &Devices),
        interfaces: &Interfaces,
        is_new: bool,
    ) -> Result<()> {
        self.slow_path.set_zones(zones(apns, interfaces, &self.host.addresses().await?));
        self.slow_path.open_tunnels(config)?;
        self.slow_path.open_listeners(config)?;
        let has_domains = config.apns.iter().any(|apn| apn.domain.is_some());
        // An error in a domain is returned only after the links of Gn and Gi have been updated.
        let applied = match is_new || has_domains {
            true => domains.apply(&self.host, apns, &self.owner, interfaces).await,
            false => Ok(()),
        };
        if let (Some(xdp), Some(pins)) = (&self.xdp, &self.pins) {
            xdp.sync_links(pins, apns, interfaces)?;
            self.tables.globals().sends_chains.set(xdp.sends_multi_buffer(interfaces).into());
        }
        match self.set_copier(config, interfaces, is_new).await {
            Err(why) if is_new => warn!("multicast and MBMS are copied in user space: {why:#}"),
            _ => {}
        }
        applied?;
        if is_new && let Err(why) = self.set_netfilter_veth(apns, &self.owner, interfaces).await {
            warn!("APNs with egress = \"kernel\" take the slow path: {why:#}");
        }
        Ok(())
    }
}
