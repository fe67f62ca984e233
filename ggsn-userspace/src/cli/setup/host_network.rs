//! A snapshot of the host's interfaces, addresses and routes, from which `init` and `import-osmo`
//! choose Gn and Gi.

use std::net::IpAddr;

use anyhow::{Context, Result, bail};
use ggsn_config::is_routable;
use ggsn_dataplane::{Host, Interface, Route, RouteFilter};

use crate::cli::print;

pub struct HostNetwork {
    pub interfaces: Vec<Interface>,
    pub addresses: Vec<(u32, IpAddr)>,
    pub routes: Vec<Route>,
}

pub fn is_kind(interface: &Interface, kinds: &[&str]) -> bool {
    interface.kind.as_deref().is_some_and(|kind| kinds.contains(&kind))
}

/// Such a device holds addresses, and no packet from another host comes in on it.
fn is_loopback_or_dummy(interface: &Interface) -> bool {
    const LOOPBACK_IFINDEX: u32 = 1;
    interface.index == LOOPBACK_IFINDEX || is_kind(interface, &["dummy"])
}

pub fn names(interfaces: &[&Interface]) -> Vec<String> {
    interfaces.iter().map(|interface| interface.name.clone()).collect()
}

/// In the order of their indexes.
fn distinct<'h>(interfaces: impl Iterator<Item = &'h Interface>) -> Vec<&'h Interface> {
    let mut interfaces: Vec<_> = interfaces.collect();
    interfaces.sort_by_key(|interface| interface.index);
    interfaces.dedup_by_key(|interface| interface.index);
    interfaces
}

impl HostNetwork {
    pub async fn read() -> Result<Self> {
        let host = Host::connect()?;
        Ok(Self {
            interfaces: host.interfaces().await?,
            addresses: host.addresses().await?,
            routes: host.routes_in(RouteFilter::MAIN).await?,
        })
    }

    fn interface(&self, index: u32) -> Option<&Interface> {
        self.interfaces.iter().find(|interface| interface.index == index)
    }

    pub fn named(&self, name: &str) -> Result<&Interface> {
        let found = self.interfaces.iter().find(|interface| interface.name == name);
        let names =
            || print::list(self.interfaces.iter().take(16).map(|interface| &interface.name));
        found.with_context(|| format!("interface {name:?} does not exist; name one of {}", names()))
    }

    pub fn having(&self, address: IpAddr) -> Option<&Interface> {
        let is_it =
            |local: IpAddr| local == address || (local.is_loopback() && address.is_loopback());
        self.interface(self.addresses.iter().find(|&&(_, local)| is_it(local))?.0)
    }

    /// Without the link-local ones.
    pub fn addresses_of(&self, interface: &Interface) -> impl Iterator<Item = IpAddr> {
        let addresses = self.addresses.iter().filter(|&&(index, _)| index == interface.index);
        addresses
            .map(|&(_, address)| address)
            .filter(|&address| is_routable(address.into()) || address.is_loopback())
    }

    /// One of its own, or else of a macvlan on it. IPv4 comes first.
    pub fn address_of(&self, interface: &Interface) -> Option<IpAddr> {
        let above = self.interfaces.iter().filter(|one| self.link_of(one).index == interface.index);
        let all = [interface].into_iter().chain(above).flat_map(|one| self.addresses_of(one));
        all.min_by_key(IpAddr::is_ipv6)
    }

    /// The bond or the bridge that `interface` belongs to, or else itself.
    fn master_of<'h>(&'h self, interface: &'h Interface) -> &'h Interface {
        let master = interface.master.and_then(|index| self.interface(index));
        master
            .filter(|master| is_kind(master, &["bond", "bridge", "team"]))
            .map_or(interface, |master| self.master_of(master))
    }

    /// Where the packets for an address of `interface` come in. For a macvlan, that is its parent.
    fn link_of<'h>(&'h self, interface: &'h Interface) -> &'h Interface {
        let interface = self.master_of(interface);
        let parent = interface.parent.filter(|_| is_kind(interface, &["macvlan", "ipvlan"]));
        parent.and_then(|index| self.interface(index)).unwrap_or(interface)
    }

    fn next_hops(&self, route: &Route) -> impl Iterator<Item = &Interface> {
        route.next_hops.iter().filter_map(|hop| self.interface(hop.interface))
    }

    /// Those of the default route, of IPv4 if there is one.
    pub fn toward_internet(&self) -> Vec<&Interface> {
        let defaults = self
            .routes
            .iter()
            .filter(|route| route.prefix.prefix_len() == 0 && !route.next_hops.is_empty());
        let best = defaults.min_by_key(|route| (route.prefix.addr().is_ipv6(), route.metric));
        let interfaces = best.into_iter().flat_map(|route| self.next_hops(route));
        distinct(interfaces.map(|interface| self.master_of(interface)))
    }

    /// The Ethernet links that are up, and have an address or lead to a router.
    pub fn uplinks(&self) -> Vec<&Interface> {
        let numbered = self.interfaces.iter().filter(|one| self.addresses_of(one).next().is_some());
        let routed = self.routes.iter().filter(|route| route.router.is_some());
        let links = numbered.chain(routed.flat_map(|route| self.next_hops(route)));
        distinct(links.map(|one| self.link_of(one)).filter(|link| {
            link.is_up && link.has_carrier && link.is_ethernet && !is_loopback_or_dummy(link)
        }))
    }

    /// The interfaces that GTP for `address` comes in on. There are none if the host lacks the address.
    pub fn toward_sgsns(&self, address: IpAddr, gi: &[String]) -> Result<Vec<&Interface>> {
        let Some(holder) = self.having(address) else { return Ok(Vec::new()) };
        if address.is_loopback() || !is_loopback_or_dummy(holder) {
            return Ok(vec![self.link_of(holder)]);
        }
        let uplinks = self.uplinks();
        let others: Vec<_> =
            uplinks.iter().copied().filter(|one| !gi.contains(&one.name)).collect();
        let spans_others = |route: &Route| {
            others.iter().all(|one| route.next_hops.iter().any(|hop| hop.interface == one.index))
        };
        match others.len() {
            0 if !uplinks.is_empty() => Ok(uplinks),
            1 => Ok(others),
            2.. if self.routes.iter().any(spans_others) => Ok(others),
            _ => bail!(
                "{address} is on {}, which does not tell where the SGSNs' packets come in; name each \
                 such interface with --gn{}",
                holder.name,
                match uplinks.is_empty() {
                    true => String::new(),
                    false => format!(", out of {}", print::list(names(&uplinks))),
                }
            ),
        }
    }
}
