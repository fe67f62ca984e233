//! Tells the programs how each APN's traffic comes and goes: by a domain's link or tunnel, or by netfilter.

use std::collections::HashMap;

use anyhow::{Context, Result};
use aya::{
    Ebpf,
    maps::{self, Array, DevMap},
};
use ggsn_common::{
    domain::{CONDUIT_ROW, FIRST_DOMAIN_ROW, Intake, Outlet},
    layout::Attachment,
};

use super::{Loaded, PROGRAM, Xdp, links, program};
use crate::{
    config::{Config, DomainConfig, Egress},
    dataplane::{pins::Pins, preflight::Interfaces, slow_path::Devices, sys::Plain},
};

/// In the place of the device of a domain that XDP cannot reach. No route leaves by it.
const OUT_OF_REACH: u32 = u32::MAX;

fn map<'e>(ebpf: &'e mut Ebpf, name: &str) -> Result<&'e mut maps::Map> {
    ebpf.map_mut(name).with_context(|| format!("the kernel program has no {name}"))
}

fn write(
    ebpf: &mut Ebpf,
    (config, devices): (&Config, &Devices),
    interfaces: &Interfaces,
    linked: &[u32],
) -> Result<()> {
    let mut intakes = HashMap::new();
    for (id, apn) in config.numbered_apns() {
        let (Some(Some(tun)), number) = (devices.get(usize::from(id.0)), u32::from(id.0)) else {
            continue;
        };
        intakes.extend(
            (apn.egress == Egress::Kernel).then_some((Intake::device(tun.ifindex), number)),
        );
        let link = interfaces.of_domain(apn).map(|link| (link, interfaces.attachment(link).1));
        let outlet = match (
            apn.domain.as_ref().and_then(DomainConfig::tunnel).zip(tun.outlet.as_ref()),
            link,
        ) {
            (Some((way, device)), _) => Outlet {
                link: interfaces.attachment(&interfaces.gi).1,
                device: device.ifindex,
                way,
                address: [0; 2],
            },
            (None, Some((link, attachment @ Attachment { port, tags, .. })))
                if linked.contains(&port) =>
            {
                let (row, [a, b, c, d, e, f]) = (FIRST_DOMAIN_ROW + number, link.mac);
                DevMap::try_from(map(ebpf, "PORTS")?)?.set(row, port, None, 0)?;
                let address = [u32::from_be_bytes([0, 0, a, b]), u32::from_be_bytes([c, d, e, f])];
                Outlet {
                    link: Attachment { row, ..attachment },
                    device: link.index,
                    way: Intake::link(port, tags),
                    address,
                }
            }
            _ => Outlet {
                device: if apn.domain.is_some() { OUT_OF_REACH } else { 0 },
                ..Outlet::default()
            },
        };
        intakes.extend((outlet.way != Intake::default()).then_some((outlet.way, number)));
        Array::try_from(map(ebpf, "OUTLETS")?)?.set(number, Plain(outlet), 0)?;
    }
    let mut kernel = maps::HashMap::<_, Plain<Intake>, u32>::try_from(map(ebpf, "INTAKES")?)?;
    let present: Vec<_> = kernel.keys().collect::<Result<_, _>>()?;
    present
        .iter()
        .filter(|Plain(old)| !intakes.contains_key(old))
        .try_for_each(|old| kernel.remove(old))?;
    Ok(intakes.into_iter().try_for_each(|(intake, apn)| kernel.insert(Plain(intake), apn, 0))?)
}

impl Loaded {
    pub fn set_ways(&mut self, apns: (&Config, &Devices), interfaces: &Interfaces) -> Result<()> {
        write(
            &mut self.ebpf,
            apns,
            interfaces,
            &interfaces.ports().map(|(_, port)| port.index).collect::<Vec<_>>(),
        )
    }
}

impl Xdp {
    /// Also attaches the program to the interfaces that are new, and detaches it from those that are gone.
    pub fn set_ways(
        &self,
        pins: &Pins,
        apns @ (config, _): (&Config, &Devices),
        interfaces: &Interfaces,
    ) -> Result<()> {
        let mut ebpf = self.lock();
        // The file may no longer have an APN that retires.
        let links = config
            .apns
            .iter()
            .filter_map(|apn| interfaces.of_domain(apn))
            .filter(|link| link.is_ethernet);
        let more = links
            .map(|link| interfaces.attachment(link).0)
            .filter(|port| interfaces.ports().all(|(_, own)| own.index != port.index));
        let linked =
            links::adjust(program(&mut ebpf, PROGRAM)?, pins, self.mode, interfaces, more)?;
        write(&mut ebpf, apns, interfaces, &linked)
    }

    /// Has XDP redirect to the far end of the conduit.
    pub fn open_conduit(&self, far: u32) -> Result<()> {
        Ok(DevMap::try_from(map(&mut self.lock(), "PORTS")?)?.set(CONDUIT_ROW, far, None, 0)?)
    }
}
