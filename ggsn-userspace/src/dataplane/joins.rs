//! Keeps each APN joined to where its traffic goes: its domain, or netfilter.

use std::{path::Path, sync::Arc, time::Duration};

use anyhow::Result;
use tracing::warn;

use super::{
    Dataplane, Interfaces,
    domains::Domains,
    slow_path::{Devices, Exit},
    tun::Tun,
};
use crate::config::{ApnConfig, Config};

/// How soon a domain's interface is followed when it comes up, comes back or gets another address.
const INTERVAL: Duration = Duration::from_secs(2);

/// Its lock keeps a reload and the upkeep apart.
#[derive(Default)]
pub struct Joins {
    domains: Domains,
    /// The interfaces of the domains, as XDP was last told of them.
    links: Vec<(u32, [u8; 6])>,
}

impl Dataplane {
    /// With `is_new`, the config is another than the last time.
    pub(super) async fn join(
        &self,
        joins: &mut Joins,
        apns @ (config, devices): (&Config, &Devices),
        (owner, interfaces): (&Path, &Interfaces),
        is_new: bool,
    ) -> Result<()> {
        let exit = |(apn, tun): (&ApnConfig, &Option<Arc<Tun>>)| match (
            tun.as_ref().and_then(|tun| tun.outlet.as_ref()),
            interfaces.of_domain(apn),
        ) {
            _ if apn.domain.is_none() => Exit::Shared,
            (Some(outlet), _) => Exit::Own(outlet.ifindex),
            (None, link) => Exit::Own(link.map_or(0, |link| link.index)),
        };
        self.slow_path.set_exits(config.apns.iter().zip(devices).map(exit).collect());
        self.slow_path.open_tunnels(config)?;
        self.slow_path.open_listeners(config)?;
        joins.domains.apply(&self.host, apns, owner, interfaces).await?;
        let links: Vec<_> = config
            .apns
            .iter()
            .filter_map(|apn| interfaces.of_domain(apn))
            .map(|link| (link.index, link.mac))
            .collect();
        if let (Some(xdp), Some(pins), true) =
            (&self.xdp, &self.pins, is_new || links != joins.links)
        {
            xdp.set_ways(pins, apns, interfaces)?;
        }
        joins.links = links;
        if is_new && let Err(why) = self.set_conduit(apns, owner, interfaces).await {
            warn!("APNs with egress = \"kernel\" take the slow path: {why:#}");
        }
        Ok(())
    }

    /// Never ends.
    pub(super) async fn tend_domains(self: Arc<Self>) -> Result<()> {
        let mut has_failed = false;
        loop {
            tokio::time::sleep(INTERVAL).await;
            let mut joins = self.joins.lock().await;
            let setup = self.slow_path.setup();
            if setup.config.apns.iter().all(|apn| apn.domain.is_none()) {
                continue;
            }
            // While Gn or Gi is down or replaced, that is the trouble to tell of.
            let found = Interfaces::find(&setup.config, &self.host).await.ok();
            let Some(interfaces) =
                found.filter(|found| [found.gn.index, found.gi.index] == self.interfaces)
            else {
                continue;
            };
            let joined = self
                .join(
                    &mut joins,
                    (&setup.config, &setup.devices),
                    (&self.owner, &interfaces),
                    false,
                )
                .await;
            self.tell_routing();
            if let (Err(why), false) =
                (&joined, std::mem::replace(&mut has_failed, joined.is_err()))
            {
                warn!("a routing domain is not as it should be: {why:#}");
            }
        }
    }
}
