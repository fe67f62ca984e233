//! The netfilter veth: a veth pair that connects the kernel programs to netfilter, for
//! `egress = "kernel"`. `ggsn-ebpf/src/programs/via_netfilter.rs` shows how packets pass through
//! it.

use std::{fs, os::fd::AsFd, path::Path};

use anyhow::{Context, Result, ensure};
use ggsn_common::link::Sides;
use ggsn_config::{Config, Egress};
use rtnetlink::{LinkUnspec, LinkVeth};

use super::{
    Dataplane, Interfaces, Mode,
    host::{errno, features, tc::Side},
    packet_io::tun,
    slow_path::Devices,
    topology::Port,
    xdp::Xdp,
};

/// The MTU of the largest TUN device.
const MTU: u32 = 65_000;

impl Dataplane {
    /// Creates the pair, or takes over an earlier run's, if any APN needs it, and otherwise removes
    /// it. If this fails, the slow path forwards instead.
    pub(super) async fn set_netfilter_veth(
        &self,
        (config, devices): (&Config, &Devices),
        owner: &Path,
        interfaces: &Interfaces,
    ) -> Result<()> {
        let tuns = || {
            config
                .apns
                .iter()
                .zip(devices)
                .filter_map(|(apn, tun)| Some((apn.egress, tun.as_ref()?.ifindex)))
        };
        let wanted: Vec<_> = tuns()
            .filter(|&(egress, _)| egress == Egress::Kernel)
            .map(|(_, device)| device)
            .collect();
        let opened = match &self.xdp {
            Some(xdp) if !wanted.is_empty() => self
                .open_netfilter_veth(xdp, (config, owner), &wanted, interfaces)
                .await
                .map(|()| true),
            _ => Ok(false),
        };
        let is_open = matches!(opened, Ok(true));
        // Signalling waits for a reload, so a reload skips the devices that cannot have the filter.
        let running = self.slow_path.setup();
        let is_reload = *config != *running.config;
        let may_have_it = |device: u32| {
            let mut all = running.config.apns.iter().zip(&running.devices);
            !is_reload
                || wanted.contains(&device)
                || all.any(|(apn, tun)| {
                    apn.egress == Egress::Kernel
                        && tun.as_ref().is_some_and(|tun| tun.ifindex == device)
                })
        };
        let unwanted = tuns().filter(|(_, device)| !(is_open && wanted.contains(device)));
        for (_, device) in unwanted.filter(|&(_, device)| may_have_it(device)) {
            self.host.detach_filter(device, Side::Egress).await;
        }
        if !is_open {
            let globals = self.tables.globals();
            let was_open = globals.conduit[0].get() != 0;
            globals.conduit.iter().chain([&globals.has_conduit]).for_each(|word| word.set(0));
            // A pair that was in use until now stays, since billed packets may still be in it.
            let [near, _] = tun::netfilter_veth_names(config);
            if let Some(device) =
                interfaces.named(&near).filter(|device| tun::belongs_to(device, owner) && !was_open)
            {
                let _ = self.host.delete_interface(device.index).await;
            }
        }
        opened.map(drop)
    }

    async fn open_netfilter_veth(
        &self,
        xdp: &Xdp,
        (config, owner): (&Config, &Path),
        devices: &[u32],
        interfaces: &Interfaces,
    ) -> Result<()> {
        let (globals, names) = (self.tables.globals(), tun::netfilter_veth_names(config));
        if globals.conduit[0].get() == 0 {
            let ends @ [near, far] = self
                .make_pair(&names, owner)
                .await
                .with_context(|| format!("cannot make the veth pair {}", names[0]))?;
            for (device, name) in [(near, "ggsn_inject"), (far, "ggsn_tunnel")] {
                self.host
                    .attach_filter(device, Side::Ingress, (name, xdp.classifier(name)?.as_fd()))
                    .await
                    .context("cannot attach a TC program")?;
            }
            xdp.open_netfilter_veth(far)?;
            globals.conduit.iter().zip(ends).for_each(|(word, end)| word.set(end.into()));
            // A veth is not asked: it reports no redirect support whenever its peer would not take
            // the frames.
            let redirects = xdp.mode == Mode::Generic
                || interfaces.ports().iter().all(|(link, Port { device, .. })| {
                    !link.sides.has(Sides::GN)
                        || device.is_veth
                        || features::redirects(device.index) != Some(false)
                });
            globals.has_conduit.set(redirects.into());
        }
        let divert = xdp.classifier("ggsn_divert")?;
        for &device in devices {
            self.host
                .attach_filter(device, Side::Egress, ("ggsn_divert", divert.as_fd()))
                .await
                .context("cannot attach a TC program")?;
        }
        Ok(())
    }

    async fn make_pair(&self, names @ [near, far]: &[String; 2], owner: &Path) -> Result<[u32; 2]> {
        let links = || self.host.0.link();
        let is_new =
            match links().add(LinkVeth::new(near, far).build()).execute().await.map_err(errno) {
                Err(error) if error.kind() == std::io::ErrorKind::AlreadyExists => false,
                added => added.map(|()| true)?,
            };
        let (all, mut ends) = (self.host.interfaces().await?, [0; 2]);
        for (name, end) in names.iter().zip(&mut ends) {
            let device =
                all.iter().find(|device| device.name == *name).context("half of it is gone")?;
            // A veth without an alias is accepted, since a start may have been killed before it set
            // the alias.
            ensure!(
                is_new || (device.is_veth && !tun::belongs_to_another(device, owner)),
                "{name} is not this gateway's"
            );
            *end = device.index;
            tun::set_owner_alias(&self.host, *end, (owner, "(all with kernel egress)")).await?;
            // The host must not send IPv6 packets of its own on the pair.
            let _ = fs::write(format!("/proc/sys/net/ipv6/conf/{name}/disable_ipv6"), "1");
            links()
                .set(LinkUnspec::new_with_index(*end).mtu(MTU).up().build())
                .execute()
                .await
                .map_err(errno)?;
        }
        features::switch_offloads_off(near)?;
        features::switch_gro_on(near)?;
        Ok(ends)
    }
}
