//! A snapshot of all routes and rules, reduced to what a packet's route can depend on.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    ops::ControlFlow,
};

use anyhow::{Context, Result, ensure};
use ggsn_common::{ids::Family, ranges::Depends};
use ipnet::IpNet;
use rtnetlink::{
    packet_core::{NetlinkMessage, NetlinkPayload},
    packet_route::{
        AddressFamily, RouteNetlinkMessage as Message,
        route::{RouteAddress, RouteAttribute, RouteMessage, RouteType},
        rule::{RuleAttribute, RuleMessage},
    },
};

use super::{GatewayResources, partition::Partition};
use crate::host::{GATEWAY_PROTOCOL, netlink};

/// The most routes that are read for each IP version. A full internet table has too few wide ranges
/// to be worth reading.
const MAX_ROUTES: usize = 50_000;

#[derive(Default, PartialEq, Eq)]
pub struct RouteSnapshot {
    /// By IP version: the destinations, and the sources.
    pub partitions: [[Partition; 2]; 2],
    pub has_multipath: bool,
}

fn is_pool_route(route: &RouteMessage, resources: &GatewayResources) -> bool {
    let is_tun_device = |attribute: &RouteAttribute| matches!(attribute, RouteAttribute::Oif(out) if resources.devices.contains(out));
    route.header.protocol == GATEWAY_PROTOCOL
        && (route.header.kind == RouteType::BlackHole || route.attributes.iter().any(is_tun_device))
}

/// Whether a notification may change a snapshot.
pub fn matters(octets: &[u8], resources: &GatewayResources) -> bool {
    match NetlinkMessage::deserialize(octets).map(|message| message.payload) {
        Ok(NetlinkPayload::InnerMessage(Message::NewRoute(route) | Message::DelRoute(route))) => {
            !is_pool_route(&route, resources)
        }
        _ => true,
    }
}

fn dump(request: Message, mut take: impl FnMut(Message)) -> Result<()> {
    let mut count = 0;
    let listed = netlink::dump(request, |message| {
        take(message);
        count += 1;
        if count > MAX_ROUTES { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    let is_whole = listed.context("cannot list the routes")?.is_continue();
    ensure!(is_whole, "the host has more than {MAX_ROUTES} routes");
    Ok(())
}

/// The prefixes of a route or a rule: its destination, and its source.
struct Ends([IpAddr; 2], [u8; 2]);

impl Ends {
    fn new(family: AddressFamily, lengths: [u8; 2]) -> Option<Self> {
        match family {
            AddressFamily::Inet => Some(Self([Ipv4Addr::UNSPECIFIED.into(); 2], lengths)),
            AddressFamily::Inet6 => Some(Self([Ipv6Addr::UNSPECIFIED.into(); 2], lengths)),
            _ => None,
        }
    }

    fn set(&mut self, end: usize, address: &RouteAddress) {
        match *address {
            RouteAddress::Inet(address) => self.0[end] = address.into(),
            RouteAddress::Inet6(address) => self.0[end] = address.into(),
            _ => {}
        }
    }
}

impl RouteSnapshot {
    /// Dumps the routes twice, since a dump may skip a route while others change. Returns `None` if
    /// the two differ.
    pub fn take(resources: &GatewayResources) -> Result<Option<Self>> {
        let first = Self::list(resources)?;
        Ok((first == Self::list(resources)?).then_some(first))
    }

    fn list(resources: &GatewayResources) -> Result<Self> {
        let mut snapshot = Self::default();
        for &pool in &resources.prefixes {
            snapshot.partitions[Family::of(pool.addr()) as usize][0].add(pool, Depends::OnNothing);
        }
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let (mut routes, mut rules) = (RouteMessage::default(), RuleMessage::default());
            (routes.header.address_family, rules.header.family) = (family, family);
            for request in [Message::GetRoute(routes), Message::GetRule(rules)] {
                dump(request, |message| match message {
                    Message::NewRoute(route) if !is_pool_route(&route, resources) => {
                        snapshot.add_route(&route, &resources.links)
                    }
                    Message::NewRule(rule) => snapshot.add_rule(&rule),
                    _ => {}
                })?;
            }
        }
        Ok(snapshot)
    }

    fn add(&mut self, Ends(addresses, lengths): Ends, depends: Depends) {
        let [destinations, sources] = &mut self.partitions[Family::of(addresses[0]) as usize];
        let prefix =
            |end: usize| IpNet::new(addresses[end], lengths[end]).unwrap_or(addresses[end].into());
        destinations.add(prefix(0), depends);
        sources.add(prefix(1), Depends::OnNothing);
    }

    fn add_route(&mut self, RouteMessage { header, attributes, .. }: &RouteMessage, links: &[u32]) {
        let lengths = [header.destination_prefix_length, header.source_prefix_length];
        let Some(mut ends) = Ends::new(header.address_family, lengths) else { return };
        let (mut out, mut has_gateway) = (None, false);
        for attribute in attributes {
            match attribute {
                RouteAttribute::Destination(address) => ends.set(0, address),
                RouteAttribute::Source(address) => ends.set(1, address),
                RouteAttribute::Oif(index) => out = Some(*index),
                RouteAttribute::Gateway(_) | RouteAttribute::Via(_) => has_gateway = true,
                _ => {}
            }
        }
        let depends = match (header.kind, out) {
            // It has several next hops, or names a group of them.
            (RouteType::Unicast, None) => Depends::OnFlow,
            // On these links each destination is its own next hop. Next hops on other devices are
            // never cached.
            (RouteType::Unicast, Some(out)) if links.contains(&out) && !has_gateway => {
                Depends::OnAddress
            }
            _ => Depends::OnNothing,
        };
        self.has_multipath |= depends == Depends::OnFlow;
        self.add(ends, depends);
    }

    fn add_rule(&mut self, RuleMessage { header, attributes, .. }: &RuleMessage) {
        use RuleAttribute::*;
        let Some(mut ends) = Ends::new(header.family, [header.dst_len, header.src_len]) else {
            return;
        };
        let mut is_by_flow = false;
        for attribute in attributes {
            match attribute {
                Destination(address) => ends.0[0] = *address,
                Source(address) => ends.0[1] = *address,
                // These say what the rule does, or are the same for all of an APN's packets.
                Iifname(_) | Oifname(_) | FwMark(_) | FwMask(_) | UidRange(_) | TunId(_)
                | L3MDev(_) | Goto(_) | Priority(_) | Realm(_) | SuppressIfGroup(_)
                | SuppressPrefixLen(_) | Table(_) | Protocol(_) => {}
                // The protocol, the ports, and whatever a later kernel may match.
                _ => is_by_flow = true,
            }
        }
        if is_by_flow {
            // A rule may be inverted, so its own prefixes do not bound it.
            self.add(Ends(ends.0, [0; 2]), Depends::OnFlow);
        }
        self.add(ends, Depends::OnNothing);
    }
}
