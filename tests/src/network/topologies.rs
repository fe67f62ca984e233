//! The set-ups of the manual's page on topologies: the gateway's host is made by that page's own
//! commands, and the other hosts here. In each, [`SGSN`] reaches the gateway at [`GN`], and
//! subscribers reach [`SERVER`].

use std::net::Ipv4Addr;

use anyhow::{Result, ensure};

use crate::{
    lab::{GI, GN, Lab, SERVER, SERVER_V6, SGSN, SGSN_V6, cable},
    manual,
    namespace::Namespace,
    wait_until,
};

const PAGE: &str = "topologies.md";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topology {
    OneCard,
    Separate,
    /// It needs a kernel with bonds and VLANs.
    Bonds,
    Roaming,
    Cloud,
}

pub struct Site {
    pub lab: Lab,
    /// The page's config. More keys of its APN may follow it.
    pub config: String,
    /// The host on the management network, or the cloud's NAT.
    pub third: Namespace,
}

impl Site {
    /// The one that the config names, and its host.
    pub fn name_server(&self) -> (&Namespace, Ipv4Addr) {
        match self.config.contains("192.0.2.53") {
            true => (&self.lab.sgsn, Ipv4Addr::new(192, 0, 2, 53)),
            false => (&self.lab.net, SERVER),
        }
    }
}

impl Topology {
    fn heading(self) -> &'static str {
        match self {
            Self::OneCard => "One card",
            Self::Separate => "Separate Gn and Gi",
            Self::Bonds => "Bonds with VLANs",
            Self::Roaming => "A roaming link",
            Self::Cloud => "A cloud VM behind NAT",
        }
    }

    pub fn build(self) -> Result<Site> {
        let config = manual::example(PAGE, self.heading(), "toml")?;
        let site = Site { lab: Lab::unconnected()?, config, third: Namespace::new()? };
        match self {
            Self::OneCard => one_card(&site.lab),
            Self::Separate => separate(&site),
            Self::Bonds => bonds(&site.lab),
            Self::Roaming => roaming(&site.lab),
            Self::Cloud => cloud(&site),
        }?;
        let commands = manual::example(PAGE, self.heading(), "sh")?;
        let done = site.lab.gateway.command("sh").args(["-ec", &commands]).output()?;
        ensure!(done.status.success(), "{}", String::from_utf8_lossy(&done.stderr));
        for host in [SGSN, SERVER] {
            let ping = format!("ping -c1 -W1 {host}");
            wait_until(&ping, || Ok(site.lab.gateway.run(&ping).is_ok()))?;
        }
        Ok(site)
    }
}

/// The net's host is the router on Gi too.
fn net_on(lab: &Lab, device: &str) -> Result<()> {
    lab.net.script(&format!(
        "ip address add {SERVER}/25 dev {device} \n ip route add default via {GI}"
    ))
}

/// The SGSN's host is the name server and the router too.
fn one_card(lab: &Lab) -> Result<()> {
    cable((&lab.gateway, "eth0"), (&lab.sgsn, "eth0"))?;
    cable((&lab.sgsn, "eth1"), (&lab.net, "eth0"))?;
    lab.sgsn.script(&format!(
        "sysctl -w net.ipv4.ip_forward=1
         ip address add {SGSN}/24 dev eth0
         ip address add 192.0.2.53/24 dev eth0
         ip address add 192.0.2.254/24 dev eth0
         ip address add {GI}/24 dev eth1
         ip route add 10.0.0.0/8 via {GN}"
    ))?;
    net_on(lab, "eth0")
}

fn separate(Site { lab, third, .. }: &Site) -> Result<()> {
    for (device, far) in [("eth0", third), ("eth1", &lab.sgsn), ("eth2", &lab.net)] {
        cable((&lab.gateway, device), (far, "eth0"))?;
    }
    third.script("ip address add 172.20.0.2/24 dev eth0 \n ip route add default via 172.20.0.1")?;
    lab.sgsn.script(&format!(
        "ip address add {SGSN}/24 dev eth0 \n ip address add {SGSN_V6}/64 dev eth0"
    ))?;
    lab.net.script(&format!(
        "ip address add {SERVER_V6}/64 dev eth0 \n ip route add default via 2001:db8:100::1"
    ))?;
    net_on(lab, "eth0")
}

/// Cables the gateway's `device` to a new member of the bond on `far`, which has the same name.
pub fn cable_to_bond(lab: &Lab, device: &str, far: &Namespace) -> Result<()> {
    cable((&lab.gateway, device), (far, device))?;
    // A veth would pass the tags beside the frame, where XDP does not see them.
    far.script(&format!(
        "ethtool -K {device} txvlan off \n ip link set {device} down \n ip link set {device} master bond"
    ))
}

fn bonds(lab: &Lab) -> Result<()> {
    for (far, mode, members, vlan) in [
        (&lab.sgsn, "802.3ad lacp_rate fast xmit_hash_policy layer3+4", ["eth0", "eth1"], 100),
        // As a switch that has forgotten the address does, it sends each frame to both members.
        (&lab.net, "broadcast", ["eth2", "eth3"], 200),
    ] {
        far.run(&format!("ip link add bond up type bond miimon 100 mode {mode}"))?;
        members.iter().try_for_each(|device| cable_to_bond(lab, device, far))?;
        far.run(&format!("ip link add link bond name vlan up type vlan id {vlan}"))?;
    }
    lab.sgsn.run(&format!("ip address add {SGSN}/24 dev vlan"))?;
    net_on(lab, "vlan")
}

/// One host is both routers on Gn, with a peer behind each, and one is both on Gi.
fn roaming(lab: &Lab) -> Result<()> {
    for (device, far) in
        [("eth0", &lab.sgsn), ("eth1", &lab.sgsn), ("eth2", &lab.net), ("eth3", &lab.net)]
    {
        cable((&lab.gateway, device), (far, device))?;
    }
    lab.sgsn.script(&format!(
        "ip address add 172.16.0.2/30 dev eth0
         ip address add 172.16.1.2/30 dev eth1
         ip address add {SGSN}/32 dev lo
         ip address add 203.0.113.2/32 dev lo
         ip route add {GN} via 172.16.0.1
         ip route add {GN} via 172.16.1.1 table 7
         ip rule add from 203.0.113.2 table 7"
    ))?;
    lab.net.run("ip address add 198.51.100.130/25 dev eth3")?;
    net_on(lab, "eth2")
}

fn cloud(Site { lab, third: nat, .. }: &Site) -> Result<()> {
    cable((&lab.gateway, "eth0"), (nat, "vm"))?;
    cable((nat, "sgsn"), (&lab.sgsn, "eth0"))?;
    cable((nat, "net"), (&lab.net, "eth0"))?;
    nat.script(&format!(
        "sysctl -w net.ipv4.ip_forward=1
         ip address add 172.31.0.1/20 dev vm
         ip address add {GN}/24 dev sgsn
         ip address add {GI}/24 dev net
         nft add table ip t
         nft add chain ip t inward {{ type nat hook prerouting priority dstnat ; ip daddr {GN} dnat to 172.31.0.10 ; }}
         nft add chain ip t outward {{ type nat hook postrouting priority srcnat ; ip saddr 172.31.0.10 snat to {GN} ; }}"
    ))?;
    lab.sgsn.run(&format!("ip address add {SGSN}/24 dev eth0"))?;
    net_on(lab, "eth0")
}
