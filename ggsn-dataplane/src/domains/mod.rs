//! Gives each private routing domain (TS 29.061 11.3) its rules, routes and marks in the kernel.
//!
//! This uses policy routing, which every kernel has, whereas a VRF would need its driver. The
//! kernel would route its own ICMP errors by the main table, to whoever has the address there. So
//! each packet from a domain is marked, and the kernel is told to reflect marks.

mod rules;

use std::{
    collections::{HashMap, HashSet},
    fs, io,
    net::IpAddr,
    os::fd::AsFd,
    path::Path,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use ggsn_common::ids::Family;
use ggsn_config::{ApnConfig, Config, DomainConfig, Table, is_routable};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use self::rules::{Rule, Selector};
use super::{
    Interface, Interfaces,
    host::{GatewayRoute, Host, Target, routes::RouteFilter, tc::Side},
    packet_io::tun::{self, Tun},
    slow_path::Devices,
    sys,
};

/// The rules, routes and marks that the kernel should have.
#[derive(Default)]
struct Plan {
    rules: HashSet<Rule>,
    routes: HashSet<GatewayRoute>,
    /// The mark of each device, which is the number of its domain's table.
    marks: HashMap<u32, Table>,
    /// The host's addresses in each domain.
    sources: HashSet<(IpAddr, Table)>,
    /// The devices that are neither Gn, Gi, a domain's nor the gateway's. One that once was a
    /// domain's keeps its unreachable rule.
    other_devices: HashSet<String>,
}

fn everything(family: Family) -> IpNet {
    if family == Family::V4 { Ipv4Net::default().into() } else { Ipv6Net::default().into() }
}

impl Plan {
    fn add(
        &mut self,
        (apn, domain): (&ApnConfig, &DomainConfig),
        tun: &Tun,
        link: Option<&Interface>,
        subnets: &[(u32, IpNet)],
    ) {
        let table = domain.table;
        let route = |prefix, interface, router| GatewayRoute {
            table,
            prefix,
            target: Target::Link { interface, router },
        };
        let mut sources: Vec<_> = apn
            .gateway_address
            .iter()
            .copied()
            .chain(Family::BOTH.into_iter().filter_map(|family| apn.relay_address(family)))
            .collect();
        if let Some(tunnel_device) = &tun.tunnel_device {
            let families = Family::BOTH.into_iter().filter(|&family| apn.routes(family));
            self.routes.extend(
                families.map(|family| route(everything(family), tunnel_device.ifindex, None)),
            );
        }
        if let Some(link) = link {
            for &(_, subnet) in subnets
                .iter()
                .filter(|&&(index, subnet)| index == link.index && is_routable(subnet))
            {
                sources.push(subnet.addr());
                self.routes.insert(route(subnet.trunc(), link.index, None));
            }
            self.routes.extend(
                domain
                    .routers
                    .iter()
                    .map(|&router| route(everything(Family::of(router)), link.index, Some(router))),
            );
        }
        let devices =
            tun.with_tunnel_device().map(|tun| tun.ifindex).chain(link.map(|link| link.index));
        self.marks.extend(devices.map(|device| (device, table)));
        // The rules name the devices, so that they still hold for an interface that is deleted and
        // comes back.
        let names = tun
            .with_tunnel_device()
            .map(|tun| tun.name.clone())
            .chain(domain.interface.as_ref().map(ToString::to_string));
        let for_both = names
            .map(Selector::Device)
            .chain([Selector::Mark])
            .flat_map(|selector| Family::BOTH.map(|family| (family, selector.clone())));
        for_both.for_each(|(family, selector)| self.add_rules(table, family, selector));
        self.sources.extend(sources.into_iter().map(|source| (source, table)));
    }

    fn add_rules(&mut self, table: Table, family: Family, selector: Selector) {
        let rule =
            |is_unreachable| Rule { table, family, selector: selector.clone(), is_unreachable };
        self.rules.extend([true, false].map(rule));
    }

    /// Adds a source rule for each address of the host that is in just one domain. `shared` are the
    /// addresses of Gn and Gi.
    fn add_sources(&mut self, config: &Config, shared: &[IpAddr]) -> Result<()> {
        let sources = std::mem::take(&mut self.sources);
        for &(source, table) in &sources {
            if !shared.contains(&source)
                && sources.iter().all(|&(other, of)| other != source || of == table)
            {
                self.add_rules(table, Family::of(source), Selector::Source(source));
            } else if let Some(apn) = config.apns.iter().find(|apn| {
                apn.table() == table && apn.own_addresses().any(|address| address == source)
            }) {
                bail!(
                    "APN \"{}\" is to send from {source} into its domain, but the host has that address elsewhere too; give it one of its own",
                    apn.name
                );
            }
        }
        Ok(())
    }
}

/// The routes and marks that this run has installed.
#[derive(Default)]
pub struct Domains {
    /// `None` until the routes of earlier runs have been listed.
    routes: Option<HashSet<GatewayRoute>>,
    marks: HashMap<u32, Table>,
}

impl Domains {
    /// Makes the kernel agree with `config`, changing only what differs.
    pub async fn apply(
        &mut self,
        host: &Host,
        (config, devices): (&Config, &Devices),
        owner: &Path,
        interfaces: &Interfaces,
    ) -> Result<()> {
        let (mut plan, subnets) = (Plan::default(), host.subnets().await?);
        for (id, apn) in config.numbered_apns() {
            if let (Some(domain), Some(Some(tun))) = (&apn.domain, devices.get(usize::from(id.0))) {
                plan.add((apn, domain), tun, interfaces.of_domain(apn), &subnets);
            }
        }
        let is_main = |index| interfaces.is_gn(index) || interfaces.is_gi(index);
        let locals = config
            .apns
            .iter()
            .filter_map(|apn| apn.domain.as_ref()?.ends())
            .map(|[local, _]| local.into());
        let shared = subnets
            .iter()
            .filter(|(index, _)| is_main(*index))
            .map(|(_, subnet)| subnet.addr())
            .chain(locals);
        plan.add_sources(config, &shared.collect::<Vec<_>>())?;
        let is_other_device = |device: &&Interface| {
            !is_main(device.index)
                && !plan.marks.contains_key(&device.index)
                && !tun::belongs_to(device, owner)
        };
        plan.other_devices = interfaces
            .all()
            .iter()
            .filter(is_other_device)
            .map(|device| device.name.clone())
            .collect();
        self.install(host, plan, owner, interfaces.all()).await
    }

    /// Removes all that any run of the gateway has left. Returns whether there was anything.
    pub async fn remove(host: &Host, owner: &Path) -> Result<bool> {
        let before = host.rules().await?.len();
        Self::default().install(host, Plan::default(), owner, &host.interfaces().await?).await?;
        Ok(host.rules().await?.len() < before)
    }

    async fn install(
        &mut self,
        host: &Host,
        plan: Plan,
        owner: &Path,
        devices: &[Interface],
    ) -> Result<()> {
        let mut present = host.rules().await.context("cannot list the routing rules")?;
        let device_of = |rule: &Rule| {
            devices.iter().find(
                |device| matches!(&rule.selector, Selector::Device(name) if *name == device.name),
            )
        };
        let is_foreign = |rule: &&Rule| {
            device_of(rule).is_some_and(|device| tun::belongs_to_another(device, owner))
        };
        let foreign: HashSet<_> =
            present.iter().filter(is_foreign).map(|rule| rule.table).collect();
        present.retain(|rule| !foreign.contains(&rule.table));
        for Rule { table: table @ Table(number), .. } in &plan.rules {
            ensure!(
                !foreign.contains(table),
                "another gateway has routing table {number}; give the domain another"
            );
        }

        for (&device, &table) in
            plan.marks.iter().filter(|&(device, table)| self.marks.get(device) != Some(table))
        {
            mark(host, device, table).await?;
            // rp_filter needs the mark when the links of two domains have the same address.
            if let Some(Interface { name, .. }) = devices.iter().find(|known| known.index == device)
            {
                let _ = fs::write(format!("/proc/sys/net/ipv4/conf/{name}/src_valid_mark"), "1");
            }
        }
        let unmarked = present
            .iter()
            .filter_map(device_of)
            .map(|device| device.index)
            .filter(|device| !plan.marks.contains_key(device));
        for device in unmarked.collect::<HashSet<_>>() {
            host.detach_filter(device, Side::Ingress).await;
        }
        self.marks = plan.marks;

        let known = match self.routes.take() {
            Some(known) => known,
            None if present.is_empty() => HashSet::new(),
            None => {
                // `PoolRoutes` manages the routes to an APN's TUN device.
                let is_apns = |index| {
                    index == 0
                        || devices
                            .iter()
                            .any(|device| device.index == index && tun::belongs_to(device, owner))
                };
                let filter = RouteFilter { added_by_gateways: true, ..RouteFilter::default() };
                let mut left = host.routes_in(filter).await?;
                left.retain(|route| {
                    present.iter().any(|rule| rule.table == route.table)
                        && (route.prefix.prefix_len() == 0 || !is_apns(route.interface))
                });
                left.iter().map(GatewayRoute::from).collect()
            }
        };
        for route in known.difference(&plan.routes) {
            // The route may have gone with its device.
            let _ = host.delete_route(route).await;
        }
        for route in &*self.routes.insert(plan.routes) {
            match host.add_route(route).await {
                // The operator's own route is left in place. A route on a link that is down is
                // added when the link comes up.
                Err(error)
                    if matches!(
                        error.kind(),
                        io::ErrorKind::AlreadyExists | io::ErrorKind::NetworkDown
                    ) => {}
                added => added.with_context(|| {
                    format!("cannot route {} in table {}", route.prefix, route.table.0)
                })?,
            }
        }

        for rule in plan.rules.difference(&present) {
            let fix =
                "cannot add a routing rule; a domain needs a kernel with CONFIG_IP_MULTIPLE_TABLES";
            host.add_rule(rule).await.context(fix)?;
        }
        // Without its unreachable rule, a former domain's intranet would reach the shared domain's
        // subscribers who have its addresses.
        let stays = |rule: &Rule| {
            rule.is_unreachable
                && matches!(&rule.selector, Selector::Device(name) if plan.other_devices.contains(name))
        };
        for rule in present.difference(&plan.rules).filter(|rule| !stays(rule)) {
            host.delete_rule(rule).await.context("cannot delete a routing rule")?;
        }
        Ok(())
    }
}

async fn mark(host: &Host, device: u32, Table(number): Table) -> Result<()> {
    for version in ["ipv4", "ipv6"] {
        let path = format!("/proc/sys/net/{version}/fwmark_reflect");
        if fs::read_to_string(&path).is_ok_and(|value| value.trim() == "0") {
            fs::write(path, "1").with_context(|| {
                format!("a domain needs `sysctl -w net.{version}.fwmark_reflect=1`")
            })?;
        }
    }
    let attached = async {
        host.attach_filter(device, Side::Ingress, ("ggsn_mark", sys::load_marker(number)?.as_fd()))
            .await
    };
    attached.await.map_err(|error| anyhow!("cannot mark the packets of the domain with table {number}: {error}; that takes CAP_BPF, and the modules sch_ingress and cls_bpf"))
}
