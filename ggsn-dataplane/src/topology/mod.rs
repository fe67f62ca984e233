//! Which of the host's interfaces are Gn, Gi and the domains' links, and which devices they are
//! stacked on.

mod stack;
#[cfg(test)]
mod tests;

use anyhow::{Result, bail};
use ggsn_common::link::Sides;
pub use stack::{Port, Stack};

use ggsn_config::{ApnConfig, Config, InterfaceList};

use super::{
    host::{
        Host, features,
        interface::{Interface, Stacking},
    },
    packet_io::tun,
};

/// An interface that carries GTP or subscribers' packets.
pub struct Link {
    pub interface: Interface,
    pub sides: Sides,
    /// The config names the interface as Gn or Gi. The other links are those of the domains, and
    /// macvlans.
    pub is_listed: bool,
    /// `Err` is why XDP cannot serve it, and the fix.
    pub stack: Result<Stack, String>,
}

/// The host's interfaces at one moment.
pub struct Interfaces {
    /// For each side, the links that the config names come first, in its order.
    links: Vec<Link>,
    all: Vec<Interface>,
}

impl Interfaces {
    /// Reads the interfaces. Any of the configured ones may be down or missing.
    pub async fn read(config: &Config, host: &Host) -> Result<Self> {
        Ok(Self::new(config, host.interfaces().await?))
    }

    /// Like [`Self::read`], but fails unless Gn and Gi each have an interface that is up.
    pub async fn find(config: &Config, host: &Host) -> Result<Self> {
        let found = Self::read(config, host).await?;
        for (key, list) in lists(config) {
            let problems: Vec<_> =
                list.names().filter_map(|name| found.problem(key, name)).collect();
            if problems.len() == list.names().count() {
                bail!("{}", problems[0]);
            }
        }
        Ok(found)
    }

    fn new(config: &Config, all: Vec<Interface>) -> Self {
        let mut found = Self { links: Vec::new(), all };
        for (list, side) in [(&config.gn.interface, Sides::GN), (&config.gi.interface, Sides::GI)] {
            for name in list.names() {
                found.add(found.routed(name).cloned(), side, true);
            }
        }
        for (id, apn) in config.numbered_apns() {
            let device = found.of_domain(apn).filter(|device| found.link(device.index).is_none());
            found.add(device.cloned(), Sides::of_domain(config.domain(id)), false);
        }
        // A macvlan, such as keepalived's, leads to its parent's wire, with an Ethernet address of its own.
        let macvlans = found.all.iter().filter(|device| {
            matches!(device.stacking, Stacking::Macvlan { .. })
                && found.link(device.index).is_none()
        });
        for macvlan in macvlans.cloned().collect::<Vec<_>>() {
            let parent = macvlan.parent.unwrap_or_default();
            if found.is_gn(parent) {
                found.add(Some(macvlan.clone()), Sides::GN, false);
            }
            if found.is_gi(parent) {
                found.add(Some(macvlan), Sides::GI, false);
            }
        }
        found
    }

    fn add(&mut self, interface: Option<Interface>, side: Sides, is_listed: bool) {
        let Some(interface) = interface else { return };
        match self.links.iter_mut().find(|link| link.interface.index == interface.index) {
            Some(link) => link.sides = link.sides.and(side),
            None => {
                let stack = Stack::of(&interface, &self.all);
                self.links.push(Link { interface, sides: side, is_listed, stack });
            }
        }
    }

    /// The interface that routes use for `name`: itself, or the bond or the bridge that it is part
    /// of.
    pub fn routed(&self, name: &str) -> Option<&Interface> {
        let master = |device: &&Interface| {
            let is_whole = |master: &&Interface| {
                matches!(master.stacking, Stacking::Bond { .. } | Stacking::Bridge { .. })
            };
            self.get(device.master?).filter(is_whole)
        };
        std::iter::successors(self.named(name), master).take(8).last()
    }

    fn problem(&self, key: &str, name: &str) -> Option<String> {
        match self.routed(name) {
            Some(Interface { is_up: true, .. }) => None,
            Some(Interface { name, .. }) => {
                Some(format!("{key} \"{name}\" is down; run `ip link set {name} up`"))
            }
            None => {
                let names = list(self.all.iter().take(16));
                Some(format!("{key} \"{name}\" does not exist; name one of {names}"))
            }
        }
    }

    /// A message with its fix for each interface of Gn and Gi that is down or missing.
    pub fn problems(&self, config: &Config) -> Vec<String> {
        let names = lists(config)
            .into_iter()
            .flat_map(|(key, list)| list.names().map(move |name| (key, name)));
        names.filter_map(|(key, name)| self.problem(key, name)).collect()
    }

    pub fn all(&self) -> &[Interface] {
        &self.all
    }

    pub fn links(&self) -> &[Link] {
        &self.links
    }

    pub fn link(&self, index: u32) -> Option<&Link> {
        self.links.iter().find(|link| link.interface.index == index)
    }

    /// The interfaces of Gn or of Gi.
    pub fn of(&self, side: Sides) -> impl Iterator<Item = &Interface> {
        self.links.iter().filter(move |link| link.sides.has(side)).map(|link| &link.interface)
    }

    pub fn is_gn(&self, index: u32) -> bool {
        self.of(Sides::GN).any(|device| device.index == index)
    }

    pub fn is_gi(&self, index: u32) -> bool {
        self.of(Sides::GI).any(|device| device.index == index)
    }

    /// The interfaces of Gn that are not Gi too. No subscriber's packet leaves by them.
    pub fn backbone(&self) -> impl Iterator<Item = &Interface> {
        self.of(Sides::GN).filter(|device| !self.is_gi(device.index))
    }

    /// The first interface of a side that leads to other hosts.
    pub fn first(&self, side: Sides) -> Option<&Interface> {
        self.of(side).find(|device| !device.is_virtual_only())
    }

    /// The interface of a side with the least MTU.
    pub fn narrowest(&self, side: Sides) -> Option<&Interface> {
        self.of(side).min_by_key(|device| device.mtu)
    }

    /// The smallest MTU of Gn's interfaces.
    pub fn gn_mtu(&self) -> u32 {
        self.narrowest(Sides::GN).map_or(1500, |device| device.mtu)
    }

    pub fn get(&self, index: u32) -> Option<&Interface> {
        self.all.iter().find(|device| device.index == index)
    }

    /// Whether it is a veth whose far end would drop what XDP sends. Before Linux 6.3 that is known only of
    /// a far end in this namespace.
    pub fn far_end_drops_xdp(&self, device: &Interface) -> bool {
        let listens = |far: &Interface| far.has_xdp_program || features::has_gro(&far.name);
        let by_far_end = || device.parent.and_then(|far| self.get(far)).map(listens);
        device.is_veth && features::redirects(device.index).or_else(by_far_end) == Some(false)
    }

    pub fn named(&self, name: &str) -> Option<&Interface> {
        self.all.iter().find(|device| device.name == name)
    }

    /// The interface of the APN's private domain, if it has one and that exists.
    pub fn of_domain(&self, apn: &ApnConfig) -> Option<&Interface> {
        self.named(apn.domain.as_ref()?.interface.as_ref()?.as_str())
    }

    /// The APN's TUN device, if a run has made it.
    pub fn device_of(&self, config: &Config, apn: &ApnConfig) -> Option<&Interface> {
        self.named(&tun::name(config, apn))
    }

    /// The ports of all links, each once, with the first link that is stacked on it.
    pub fn ports(&self) -> Vec<(&Link, &Port)> {
        let mut ports = Vec::<(&Link, &Port)>::new();
        for link in &self.links {
            for port in link.stack.iter().flat_map(|stack| &stack.ports) {
                if ports.iter().all(|(_, known)| known.device.index != port.device.index) {
                    ports.push((link, port));
                }
            }
        }
        ports
    }

    /// Whether the host expects tagged frames on `port`, for a VLAN or a bridge.
    pub fn expects_tags(&self, port: &Interface) -> bool {
        let is_vlan = |device: &Interface| matches!(device.stacking, Stacking::Vlan(_));
        let master = port.master.and_then(|master| self.get(master));
        master.is_some_and(|master| matches!(master.stacking, Stacking::Bridge { .. }))
            || self.all.iter().any(|device| is_vlan(device) && device.parent == Some(port.index))
    }
}

fn lists(config: &Config) -> [(&'static str, &InterfaceList); 2] {
    [("gn.interface", &config.gn.interface), ("gi.interface", &config.gi.interface)]
}

/// Their names, for a message.
pub fn list<'a>(interfaces: impl IntoIterator<Item = &'a Interface>) -> String {
    interfaces.into_iter().map(|device| device.name.as_str()).collect::<Vec<_>>().join(", ")
}
