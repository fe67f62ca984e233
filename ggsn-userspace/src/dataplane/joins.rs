//! Keeps each APN joined to where its traffic goes: Gn and Gi, its domain, or netfilter.

use std::sync::Arc;

use anyhow::Result;
use ggsn_common::link::Sides;
use tracing::warn;

use super::{
    Dataplane, Interface, Interfaces,
    domains::Domains,
    slow_path::{Devices, Exit, Zones},
    tun::Tun,
};
use crate::config::{ApnConfig, Config};

fn zones((config, devices): (&Config, &Devices), interfaces: &Interfaces) -> Zones {
    let exit = |(apn, tun): (&ApnConfig, &Option<Arc<Tun>>)| match (
        tun.as_ref().and_then(|tun| tun.outlet.as_ref()),
        interfaces.of_domain(apn),
    ) {
        _ if apn.domain.is_none() => Exit::Shared,
        (Some(outlet), _) => Exit::Own(outlet.ifindex),
        (None, link) => Exit::Own(link.map_or(0, |link| link.index)),
    };
    let indexes = |side| {
        let mut all: Vec<&Interface> = interfaces.of(side).collect();
        all.sort_by_key(|own| !own.has_carrier);
        all.into_iter().map(|own| own.index).collect()
    };
    Zones {
        gn: indexes(Sides::GN),
        gi: indexes(Sides::GI),
        exits: config.apns.iter().zip(devices).map(exit).collect(),
    }
}

impl Dataplane {
    /// With `is_new`, the config is another than the last time.
    pub(super) async fn join(
        &self,
        domains: &mut Domains,
        apns @ (config, _): (&Config, &Devices),
        interfaces: &Interfaces,
        is_new: bool,
    ) -> Result<()> {
        self.slow_path.set_zones(zones(apns, interfaces));
        self.slow_path.open_tunnels(config)?;
        self.slow_path.open_listeners(config)?;
        let has_domains = config.apns.iter().any(|apn| apn.domain.is_some());
        // A domain that fails does not keep Gn and Gi from being followed.
        let applied = match is_new || has_domains {
            true => domains.apply(&self.host, apns, &self.owner, interfaces).await,
            false => Ok(()),
        };
        if let (Some(xdp), Some(pins)) = (&self.xdp, &self.pins) {
            xdp.follow(pins, apns, interfaces)?;
            self.tables.board().sends_chains.set(xdp.sends_chains(interfaces).into());
        }
        applied?;
        if is_new && let Err(why) = self.set_conduit(apns, &self.owner, interfaces).await {
            warn!("APNs with egress = \"kernel\" take the slow path: {why:#}");
        }
        Ok(())
    }
}
