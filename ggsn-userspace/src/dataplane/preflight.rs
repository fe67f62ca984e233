//! What the host must be like before the gateway starts. Each failure names its cause and its cure.

use std::{fs, path::Path};

use anyhow::{Result, bail, ensure};
use ggsn_common::ids::Family;
use tracing::warn;

use super::{host::Interface, tun};
use crate::config::{Config, InterfaceName};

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
}

impl Interfaces {
    /// Finds Gn and Gi, and checks that the host can forward between them.
    pub async fn check(config: &Config, owner: &Path, host: &super::Host) -> Result<Self> {
        let all = host.interfaces().await?;
        let gn = find(&all, "gn", &config.gn.interface)?;
        let gi = find(&all, "gi", &config.gi.interface)?;

        let addresses = host.addresses().await?;
        let address = config.gn.address;
        ensure!(
            address.is_loopback() || addresses.iter().any(|&(_, own)| own == address),
            "gn.address {address} is not an address of this host; \
             correct it, or add it with `ip address add {address}/LENGTH dev {}`",
            gn.name
        );
        for (index, address) in addresses {
            let device = all.iter().find(|device| device.index == index);
            if let (Some(device), Some((_, apn))) = (device, config.apn_of(address))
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

        // The outer packets of the downlink are IPv4, and XDP's route look-up forwards them too.
        require_forwarding("ipv4/ip_forward")?;
        require_forwarding(&format!("ipv4/conf/{}/forwarding", gi.name))?;
        if config.apns.iter().any(|apn| apn.routes(Family::V6)) {
            require_forwarding("ipv6/conf/all/forwarding")?;
        }
        for apn in &config.apns {
            let fitting = apn.effective_mtu(gn.mtu).0;
            if u32::from(fitting) + 48 > gn.mtu {
                warn!(
                    "the MTU of APN \"{}\", {fitting}, does not fit a tunnel on {} (MTU {}), so large \
                     packets take the slow path; lower apn.mtu, or raise the MTU of the link",
                    apn.name, gn.name, gn.mtu
                );
            }
        }
        Ok(Self { gn, gi })
    }

    /// Gn, and Gi if it is another interface.
    pub fn distinct(&self) -> impl Iterator<Item = (&'static str, &Interface)> {
        let gi = Some(("gi", &self.gi)).filter(|_| self.gi.index != self.gn.index);
        [("gn", &self.gn)].into_iter().chain(gi)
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
