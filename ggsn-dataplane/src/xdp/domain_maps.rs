//! Writes the maps of domain ingress and egress, which tell the programs whether an APN's traffic
//! uses a domain's link, a tunnel or netfilter.

use std::collections::HashMap;

use anyhow::Result;
use aya::{
    Ebpf,
    maps::{self, Array},
};
use ggsn_common::domain::{DomainEgress, DomainIngress};
use ggsn_config::{Config, DomainConfig, Egress};

use super::map;
use crate::{Interfaces, slow_path::Devices, sys::Plain};

/// Stands for a domain's interface that is missing. No route leaves by it.
const MISSING: u32 = u32::MAX;

pub fn write(
    ebpf: &mut Ebpf,
    (config, devices): (&Config, &Devices),
    interfaces: &Interfaces,
) -> Result<()> {
    let mut ingresses = HashMap::new();
    for (id, apn) in config.numbered_apns() {
        let (Some(Some(tun)), number) = (devices.get(usize::from(id.0)), u32::from(id.0)) else {
            continue;
        };
        let tunnel = apn.domain.as_ref().and_then(DomainConfig::tunnel);
        let netfilter =
            (apn.egress == Egress::Kernel).then_some(DomainIngress::device(tun.ifindex));
        ingresses.extend(netfilter.into_iter().chain(tunnel).map(|ingress| (ingress, number)));
        let device = match (&tun.tunnel_device, &apn.domain) {
            (Some(tunnel_device), _) => tunnel_device.ifindex,
            (None, Some(_)) => interfaces.of_domain(apn).map_or(MISSING, |link| link.index),
            (None, None) => 0,
        };
        let egress = DomainEgress { device, way: tunnel.unwrap_or_default() };
        Array::try_from(map(ebpf, "OUTLETS")?)?.set(number, Plain(egress), 0)?;
    }
    let mut kernel =
        maps::HashMap::<_, Plain<DomainIngress>, u32>::try_from(map(ebpf, "INTAKES")?)?;
    let present: Vec<_> = kernel.keys().collect::<Result<_, _>>()?;
    present
        .iter()
        .filter(|Plain(old)| !ingresses.contains_key(old))
        .try_for_each(|old| kernel.remove(old))?;
    for (ingress, apn) in ingresses {
        // An unchanged entry is not written again: a packet could read the replaced element while
        // it is being reused.
        if kernel.get(&Plain(ingress), 0).ok() != Some(apn) {
            kernel.insert(Plain(ingress), apn, 0)?;
        }
    }
    Ok(())
}
