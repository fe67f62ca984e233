//! What the host must be like before the gateway starts. Each failure names its cause and its cure.

use std::{collections::HashSet, fs, net::IpAddr, path::Path, time::Duration};

use anyhow::{Result, bail, ensure};
use ggsn_common::{
    ids::{Domain, Family},
    layout::Attachment,
};
use nix::libc;
use tracing::warn;

use super::{
    host::{Host, Interface},
    host_routes::Route,
    tun,
};
use crate::config::{ApnConfig, Config, InterfaceName};

/// A bit of the capability sets.
#[derive(Clone, Copy)]
pub enum Capability {
    NetAdmin = 12,
    SysAdmin = 21,
    Perfmon = 38,
    Bpf = 39,
}

impl Capability {
    /// Without `/proc` the answer is yes, and the first system call that needs it will tell.
    pub fn is_held(self) -> bool {
        let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
        let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
        let effective = effective.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok());
        effective.is_none_or(|set| set >> self as u8 & 1 == 1)
    }
}

pub fn may_load_bpf() -> bool {
    Capability::SysAdmin.is_held() || Capability::Bpf.is_held() && Capability::Perfmon.is_held()
}

pub fn require_net_admin() -> Result<()> {
    ensure!(
        Capability::NetAdmin.is_held(),
        "not permitted to manage network devices (no CAP_NET_ADMIN); run as root or through sudo"
    );
    Ok(())
}

pub struct Interfaces {
    pub gn: Interface,
    pub gi: Interface,
    /// Those of the APNs' own domains.
    links: Vec<Interface>,
    /// All of the host's.
    all: Vec<Interface>,
}

impl Interfaces {
    /// Finds Gn and Gi, and checks that the host can forward between them.
    pub async fn check(config: &Config, owner: &Path, host: &Host) -> Result<Self> {
        let interfaces = Self::find(config, host).await?;
        interfaces.check_addresses(config, owner, &host.addresses().await?)?;
        check_forwarding(config).collect::<Result<()>>()?;
        interfaces.misfits(config).for_each(|misfit| warn!("{misfit}"));
        Ok(interfaces)
    }

    /// Both have to be up.
    pub async fn find(config: &Config, host: &Host) -> Result<Self> {
        let all = host.interfaces().await?;
        let (gn, gi) = (
            find(&all, "gn", config.gn.interface.first())?,
            find(&all, "gi", config.gi.interface.first())?,
        );
        let mut found = Self { gn, gi, links: Vec::new(), all };
        found.links = config.apns.iter().filter_map(|apn| found.of_domain(apn)).cloned().collect();
        Ok(found)
    }

    pub fn all(&self) -> &[Interface] {
        &self.all
    }

    pub fn named(&self, name: &str) -> Option<&Interface> {
        self.all.iter().find(|device| device.name == name)
    }

    /// That of the APN's own domain, if it has one and that exists.
    pub fn of_domain(&self, apn: &ApnConfig) -> Option<&Interface> {
        self.named(apn.domain.as_ref()?.interface.as_ref()?.as_str())
    }

    /// What is wrong with the interfaces and the tunnels of the domains.
    fn check_domains(&self, config: &Config, addresses: &[(u32, IpAddr)]) -> Result<()> {
        for (apn, domain) in config.apns.iter().filter_map(|apn| Some((apn, apn.domain.as_ref()?)))
        {
            if let (Some(name), None) = (&domain.interface, self.of_domain(apn)) {
                bail!(
                    "the interface \"{name}\" of the domain of APN \"{}\" does not exist; make it, or correct the name",
                    apn.name
                );
            }
            if let Some([local, _]) = domain.ends() {
                ensure!(
                    addresses.iter().any(|&(_, own)| own == local),
                    "{local}, the local end of the tunnel of APN \"{}\", is not an address of this host",
                    apn.name
                );
            }
        }
        Ok(())
    }

    /// The APNs whose MTU is too large for Gn, each in words.
    pub fn misfits(&self, config: &Config) -> impl Iterator<Item = String> {
        let Interface { name, mtu, .. } = &self.gn;
        config.apns.iter().filter_map(move |apn| {
            let own = apn.effective_mtu(&config.gn, *mtu).0;
            (u32::from(own) + config.gn.overhead() > *mtu).then(|| {
                format!(
                    "the MTU of APN \"{}\", {own}, does not fit a tunnel on {name} (MTU {mtu}), so large \
                     packets take the slow path; lower apn.mtu, or raise the MTU of the link",
                    apn.name
                )
            })
        })
    }

    /// The APN's TUN device, if a run has made it.
    pub fn device_of(&self, config: &Config, apn: &ApnConfig) -> Option<&Interface> {
        self.named(&tun::name(config, apn))
    }

    pub fn get(&self, index: u32) -> Option<&Interface> {
        self.all.iter().find(|device| device.index == index)
    }

    pub fn check_addresses(
        &self,
        config: &Config,
        owner: &Path,
        addresses: &[(u32, IpAddr)],
    ) -> Result<()> {
        for (key, address) in config.gn.local_addresses() {
            ensure!(
                address.is_loopback() || addresses.iter().any(|&(_, own)| own == address),
                "{key} {address} is not an address of this host; \
                 correct it, or add it with `ip address add {address}/LENGTH dev {}`",
                self.gn.name
            );
        }
        self.check_domains(config, addresses)?;
        for &(index, address) in addresses {
            // It is the host's in every domain.
            if let (Some(device), Some(apn)) =
                (self.get(index), config.apns.iter().find(|apn| apn.has(address)))
                && !tun::belongs_to(device, owner)
                && !apn.gateway_address.contains(&address)
            {
                bail!(
                    "{address} of interface {} lies in APN \"{}\" and could be handed out; \
                     choose other prefixes, or list it in gateway-address",
                    device.name,
                    apn.name
                );
            }
        }
        Ok(())
    }

    /// Ends when Gn or Gi has been created anew, and both are fit for use.
    pub async fn until_replaced(&self, config: &Config, owner: &Path, host: &Host) {
        let mut has_warned = false;
        loop {
            tokio::time::sleep(Duration::from_millis(500)).await;
            let mut gone = None;
            for interface in [&self.gn, &self.gi] {
                let missing = host.interface(interface.index).await.err();
                gone = gone.or(missing
                    .filter(|error| error.raw_os_error() == Some(libc::ENODEV))
                    .map(|_| &interface.name));
            }
            let Some(name) = gone else { continue };
            match Self::check(config, owner, host).await {
                Ok(_) => return,
                Err(why) if !std::mem::replace(&mut has_warned, true) => {
                    warn!("{name} is gone, and the contexts are kept until it is back: {why:#}");
                }
                Err(_) => {}
            }
        }
    }

    /// Checks that nothing is in the way of the TUN devices but those of an earlier run.
    pub async fn check_devices(&self, config: &Config, owner: &Path, host: &Host) -> Result<()> {
        for apn in &config.apns {
            let name = tun::name(config, apn);
            ensure!(
                self.all.iter().all(|device| device.name != name || tun::belongs_to(device, owner)),
                "device {name} for APN \"{}\" exists and is not this gateway's; \
                 remove it with `ip link delete {name}`, or set tun-device",
                apn.name
            );
        }
        let prefixes: Vec<_> =
            config.apns_in(Domain::SHARED).flat_map(|(_, apn)| apn.prefixes()).collect();
        let mut routes = host.routes_in(super::RouteFilter::MAIN).await?;
        routes.retain(|Route { prefix, metric, .. }| {
            prefixes.contains(prefix) && *metric <= if prefix.addr().is_ipv4() { 0 } else { 1024 }
        });
        for Route { prefix, interface: index, .. } in routes {
            ensure!(
                self.get(index).is_some_and(|device| tun::belongs_to(device, owner)),
                "{prefix} is routed elsewhere already; choose another prefix, or run `ip route delete {prefix}`"
            );
        }
        Ok(())
    }

    /// The device that XDP runs on for `interface`, and how its frames are tagged there.
    pub fn attachment<'a>(&'a self, interface: &'a Interface) -> (&'a Interface, Attachment) {
        let (mut port, mut attachment) =
            (interface, Attachment { ifindex: interface.index, ..Attachment::default() });
        while let (Some(tag), Some(parent), 0 | 1) =
            (port.tag, port.parent.and_then(|index| self.get(index)), attachment.tag_count)
        {
            (port, attachment.tags) = (parent, [tag, attachment.tags[0]]);
            attachment.tag_count += 1;
        }
        (
            port,
            Attachment {
                port: port.index,
                row: u32::from(interface.index != self.gn.index),
                ..attachment
            },
        )
    }

    /// The devices that XDP runs on, each with the side that it is named after.
    pub fn ports(&self) -> impl Iterator<Item = (&'static str, &Interface)> {
        // XDP cannot run on a tunnel of the kernel's, whose domain then takes the slow path.
        let links = self.links.iter().filter(|link| link.is_ethernet).map(|link| ("domain", link));
        let mut seen = HashSet::new();
        let all = [("gn", &self.gn), ("gi", &self.gi)].into_iter().chain(links);
        all.map(|(side, interface)| (side, self.attachment(interface).0))
            .filter(move |(_, port)| seen.insert(port.index))
    }

    /// Whether the host has a VLAN on `port`, be it the gateway's or not.
    pub fn has_vlans(&self, port: &Interface) -> bool {
        self.all.iter().any(|device| device.tag.is_some() && device.parent == Some(port.index))
    }
}

fn find(all: &[Interface], table: &str, name: &InterfaceName) -> Result<Interface> {
    let Some(interface) = all.iter().find(|interface| interface.name == name.as_str()) else {
        let names: Vec<_> = all.iter().take(16).map(|interface| interface.name.as_str()).collect();
        bail!("{table}.interface \"{name}\" does not exist; name one of {}", names.join(", "));
    };
    ensure!(interface.is_up, "{table}.interface \"{name}\" is down; run `ip link set {name} up`");
    Ok(interface.clone())
}

/// One result for each switch.
pub fn check_forwarding(config: &Config) -> impl Iterator<Item = Result<()>> {
    let has_ipv6 =
        config.gn.carries(Family::V6) || config.apns.iter().any(|apn| apn.routes(Family::V6));
    // XDP's route look-up treats the tunnel's outer packets as forwarded ones too.
    let ipv4 = require_forwarding("ipv4/ip_forward").and_then(|()| {
        require_forwarding(&format!("ipv4/conf/{}/forwarding", config.gi.interface.first()))
    });
    [ipv4].into_iter().chain(has_ipv6.then(|| require_forwarding("ipv6/conf/all/forwarding")))
}

fn require_forwarding(setting: &str) -> Result<()> {
    // sysctl writes the dot of a VLAN's name as a slash.
    let swapped = setting.chars().map(|c| match c {
        '/' => '.',
        '.' => '/',
        other => other,
    });
    let name = format!("net.{}", swapped.collect::<String>());
    match fs::read_to_string(Path::new("/proc/sys/net").join(setting)) {
        Ok(value) if value.trim() == "0" => {
            bail!("IP forwarding is switched off; run `sysctl -w {name}=1`")
        }
        Ok(_) => Ok(()),
        Err(error) => {
            bail!("cannot read {name}: {error}; enable that IP version, or remove its pools")
        }
    }
}
