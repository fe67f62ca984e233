//! A copy of all routes and rules, reduced to what a packet's route can depend on. It is read once,
//! and then follows the kernel's notifications.

use std::{
    collections::{BTreeMap, HashMap},
    hash::BuildHasher,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    ops::ControlFlow,
};

use anyhow::{Context, Result, ensure};
use foldhash::quality::RandomState;
use ggsn_common::{ids::Family, ip::Scope, ranges::Depends};
use ggsn_config::unit;
use ipnet::IpNet;
use rtnetlink::{
    packet_core::{
        Emitable, NLM_F_EXCL, NLM_F_REPLACE, NetlinkBuffer, NetlinkMessage, NetlinkPayload,
    },
    packet_route::{
        AddressFamily, RouteNetlinkMessage as Message,
        link::LinkFlags,
        route::{RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteType},
        rule::{RuleAttribute, RuleMessage},
    },
};

use super::{
    GatewayResources,
    classes::{Classes, RouteKey, Span, Target},
    partition::Partition,
    trie::Trie,
};
use crate::host::{GATEWAY_PROTOCOL, netlink};

/// The most routes of an IP version.
const MAX_ROUTES: usize = 4_000_000;
/// So few routes are read again whenever a notification is ambiguous.
const FEW_ROUTES: usize = 10_000;
/// No routing table has this number. Its routes are the prefixes of the rules and of the gateway.
const NO_TABLE: u32 = 0;

/// Whether the copy is still right.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Current,
    Outdated,
}

/// Turns the kernel's messages into keys and targets.
struct Reader<'r> {
    resources: &'r GatewayResources,
    hasher: RandomState,
    /// A rule may suppress the routes that are no longer than this.
    suppressed_len: Option<u32>,
    /// The devices that routes lead to, each with its last known flags.
    devices: HashMap<u32, Option<LinkFlags>>,
    /// Room to encode an attribute in.
    buffer: Vec<u8>,
}

pub struct Mirror<'r> {
    reader: Reader<'r>,
    classes: [Classes; 2],
    /// By IP version.
    pub sources: [Partition; 2],
    /// How many routes have several next hops, or may have.
    multipath: usize,
    /// How many notifications have left a route unknown.
    ambiguous: usize,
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

    fn prefixes(&self) -> [IpNet; 2] {
        [0, 1].map(|end| IpNet::new(self.0[end], self.1[end]).unwrap_or(self.0[end].into()))
    }
}

struct Route {
    key: RouteKey,
    target: Target,
    source: IpNet,
}

impl Route {
    fn family(&self) -> Family {
        Family::of(self.source.addr())
    }
}

/// Within a key of the trie, each address may have another route.
fn at_least(depends: Depends, prefix: IpNet) -> Depends {
    if prefix.prefix_len() > 64 { depends.max(Depends::OnAddress) } else { depends }
}

fn is_multipath(target: Option<Target>) -> usize {
    target.is_some_and(|target| target.depends() == Depends::OnFlow).into()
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

/// The kernel reports a change to a device or an address first, and then deletes the routes that
/// depended on it. A listing of the devices waits for the lock that it holds meanwhile.
fn wait_for_devices() {
    // Only the wait matters.
    let _ = netlink::dump(Message::GetLink(Default::default()), |_| ControlFlow::Break(()));
}

impl Reader<'_> {
    /// The routes to the pools and to the mobiles' networks come and go, and are never looked up.
    fn is_pool_route(&self, route: &RouteMessage) -> bool {
        let is_tun_device = |attribute: &RouteAttribute| matches!(attribute, RouteAttribute::Oif(out) if self.resources.devices.contains(out));
        route.header.protocol == GATEWAY_PROTOCOL
            && (route.header.kind == RouteType::BlackHole
                || route.attributes.iter().any(is_tun_device))
    }

    /// `None` for a route that no uplink packet takes.
    fn route(
        &mut self,
        route @ RouteMessage { header, attributes, .. }: &RouteMessage,
    ) -> Option<Route> {
        let lengths = [header.destination_prefix_length, header.source_prefix_length];
        let mut ends =
            Ends::new(header.address_family, lengths).filter(|_| !self.is_pool_route(route))?;
        let (mut table, mut metric, mut out, mut has_gateway) =
            (header.table.into(), 0, None, false);
        // The kernel passes over a route whose link is down, or that has expired.
        let mut is_always_used = !header.flags.intersects(RouteFlags::Dead | RouteFlags::Linkdown);
        let mut digest = 0;
        for attribute in attributes {
            match attribute {
                RouteAttribute::Destination(address) => ends.set(0, address),
                RouteAttribute::Source(address) => ends.set(1, address),
                RouteAttribute::Table(number) => table = *number,
                RouteAttribute::CacheInfo(info) => is_always_used &= info.expires == 0,
                _ => {
                    self.buffer.clear();
                    self.buffer.resize(attribute.buffer_len(), 0);
                    attribute.emit(&mut self.buffer);
                    digest = self.hasher.hash_one((digest, &self.buffer));
                }
            }
            match attribute {
                RouteAttribute::Priority(priority) => metric = *priority,
                RouteAttribute::Oif(index) => out = Some(*index),
                RouteAttribute::Gateway(_) | RouteAttribute::Via(_) => has_gateway = true,
                _ => {}
            }
        }
        let [destination, source] = ends.prefixes();
        let is_on_link = |address| Scope::of(unit(address).0, unit(address).1) == Scope::Link;
        if destination.addr().is_ipv6()
            && is_on_link(destination.network())
            && is_on_link(destination.broadcast())
            && lengths[0] >= 8
        {
            return None;
        }
        let depends = match (header.kind, out) {
            // It has several next hops, or names a group of them.
            (RouteType::Unicast, None) => Depends::OnFlow,
            // On these links each destination is its own next hop. Next hops on other devices are
            // never cached.
            (RouteType::Unicast, Some(out))
                if self.resources.links.contains(&out) && !has_gateway =>
            {
                Depends::OnAddress
            }
            (RouteType::Local, _) => Depends::OnAddress,
            _ => Depends::OnNothing,
        };
        if let Some(device) = out {
            self.devices.entry(device).or_default();
        }
        let len =
            self.suppressed_len.filter(|&most| u32::from(lengths[0]) <= most).map(|_| lengths[0]);
        // Two routes may differ in no more than this, and the deletion of one leaves the other.
        let kind = [header.kind.into(), header.protocol.into(), header.scope.into(), header.tos];
        let is_onlink = header.flags.contains(RouteFlags::Onlink);
        let digest = self.hasher.hash_one((digest, kind, is_onlink, source, len));
        let hides = is_always_used && header.tos == 0 && lengths[1] == 0 && lengths[0] <= 64;
        let rest = self.hasher.hash_one((destination, source, header.tos, metric));
        let target = Target::new(digest, at_least(depends, destination), hides);
        Some(Route { key: RouteKey::new(Span::of(destination), table, rest), target, source })
    }

    /// Keeps the addresses in `prefix` apart from those outside it.
    fn boundary(&self, prefix: IpNet, depends: Depends) -> (RouteKey, Target) {
        let digest = self.hasher.hash_one((prefix, depends as u8));
        (
            RouteKey::new(Span::of(prefix), NO_TABLE, digest),
            Target::new(digest, at_least(depends, prefix), false),
        )
    }

    /// Adds the boundaries of a rule to those of the destinations and the sources.
    fn rule(
        &mut self,
        RuleMessage { header, attributes, .. }: &RuleMessage,
        boundaries: &mut Vec<(RouteKey, Target)>,
        sources: &mut Partition,
    ) {
        use RuleAttribute::*;
        let Some(mut ends) = Ends::new(header.family, [header.dst_len, header.src_len]) else {
            return;
        };
        let mut is_by_flow = false;
        for attribute in attributes {
            match attribute {
                Destination(address) => ends.0[0] = *address,
                Source(address) => ends.0[1] = *address,
                SuppressPrefixLen(len @ ..=128) => {
                    self.suppressed_len = self.suppressed_len.max(Some(*len))
                }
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
            boundaries
                .push(self.boundary(Ends(ends.0, [0; 2]).prefixes()[0].trunc(), Depends::OnFlow));
        }
        let [destination, source] = ends.prefixes();
        boundaries.push(self.boundary(destination, Depends::OnNothing));
        sources.add(source, Depends::OnNothing);
    }

    /// `has_changed` says whether a notification has come.
    fn list(
        &mut self,
        family: Family,
        sources: &mut Partition,
        has_changed: impl Fn() -> bool,
    ) -> Result<Classes> {
        let own =
            self.resources.prefixes.iter().filter(|prefix| Family::of(prefix.addr()) == family);
        let mut all: Vec<_> =
            own.map(|&prefix| self.boundary(prefix, Depends::OnNothing)).collect();
        let kernels = if family == Family::V4 { AddressFamily::Inet } else { AddressFamily::Inet6 };
        let (mut routes, mut rules) = (RouteMessage::default(), RuleMessage::default());
        (routes.header.address_family, rules.header.family) = (kernels, kernels);
        dump(Message::GetRule(rules), |message| {
            if let Message::NewRule(rule) = message {
                self.rule(&rule, &mut all, sources);
            }
        })?;
        // A dump may skip a route while others change. It is unlikely that two skip the same.
        for _ in (0..2).take_while(|&turn| turn == 0 || has_changed()) {
            dump(Message::GetRoute(routes.clone()), |message| {
                let Message::NewRoute(route) = message else { return };
                if let Some(Route { key, target, source }) = self.route(&route) {
                    all.push((key, target));
                    sources.add(source, Depends::OnNothing);
                }
            })?;
        }
        all.sort_unstable_by_key(|&(key, _)| key);
        all.dedup_by(|(key, target), (kept_key, kept)| {
            if key == kept_key && target != kept {
                *kept = Target::UNKNOWN;
            }
            key == kept_key
        });
        Ok(Classes::new(family, BTreeMap::from_iter(all)))
    }
}

impl<'r> Mirror<'r> {
    /// Reads the kernel's tables, and writes the whole trie.
    pub fn read(
        resources: &'r GatewayResources,
        trie: &mut Trie,
        has_changed: impl Fn() -> bool,
    ) -> Result<Self> {
        wait_for_devices();
        let (hasher, devices, buffer) = Default::default();
        let mut reader = Reader { resources, hasher, suppressed_len: None, devices, buffer };
        let mut sources: [Partition; 2] = Default::default();
        let mut list = |family| reader.list(family, &mut sources[family as usize], &has_changed);
        let mut classes = [list(Family::V4)?, list(Family::V6)?];
        classes.iter_mut().try_for_each(|classes| classes.write(Span::ALL, trie))?;
        let routes = classes.iter().flat_map(|classes| &classes.routes);
        let multipath = routes
            .filter(|(key, _)| key.table() != NO_TABLE)
            .map(|(_, &target)| is_multipath(Some(target)))
            .sum();
        Ok(Self { reader, classes, sources, multipath, ambiguous: 0 })
    }

    pub fn has_multipath(&self) -> bool {
        self.multipath > 0
    }

    /// Follows a notification.
    pub fn apply(&mut self, octets: &[u8], trie: &mut Trie) -> State {
        const RTM_NEWNEXTHOP: u16 = 104;
        const UP_OR_CARRIER: LinkFlags =
            LinkFlags::Up.union(LinkFlags::Running).union(LinkFlags::LowerUp);
        let Ok(header) = NetlinkBuffer::new_checked(octets) else { return State::Outdated };
        let (flags, is_current) =
            (header.flags(), |is_so| if is_so { State::Current } else { State::Outdated });
        match NetlinkMessage::deserialize(octets).map(|message| message.payload) {
            Ok(NetlinkPayload::InnerMessage(message)) => match message {
                Message::NewRoute(route) => self.change(&route, Some(flags), trie),
                Message::DelRoute(route) => self.change(&route, None, trie),
                // When a device goes down or loses an address, its IPv4 routes go without a notification.
                Message::NewLink(link) => {
                    let flags = Some(link.header.flags & UP_OR_CARRIER);
                    let known = self.reader.devices.get_mut(&link.header.index);
                    is_current(known.is_none_or(|known| std::mem::replace(known, flags) == flags))
                }
                Message::DelLink(link) => {
                    is_current(!self.reader.devices.contains_key(&link.header.index))
                }
                Message::NewAddress(_) => State::Current,
                _ => State::Outdated,
            },
            // No route has a new next-hop object yet.
            _ => is_current(header.message_type() == RTM_NEWNEXTHOP && flags & NLM_F_REPLACE == 0),
        }
    }

    /// `flags` are those of a new route. Without them, the route has been deleted.
    fn change(&mut self, route: &RouteMessage, flags: Option<u16>, trie: &mut Trie) -> State {
        let Some(route @ Route { key, target, source }) = self.reader.route(route) else {
            return State::Current;
        };
        let classes = &mut self.classes[route.family() as usize];
        let old = classes.routes.get(&key).copied();
        let new = match (old, flags) {
            (None, _) => flags.map(|_| target),
            (_, Some(flags)) if flags & NLM_F_EXCL != 0 => Some(target),
            (Some(old), _) if old == target => flags.map(|_| target),
            (Some(Target::UNKNOWN), _) => old,
            (_, Some(flags)) if flags & NLM_F_REPLACE != 0 => Some(target),
            // A route beside another with its key, or one of the next hops of an IPv6 route.
            _ => Some(Target::UNKNOWN),
        };
        match new {
            Some(new) => classes.routes.insert(key, new),
            None => classes.routes.remove(&key),
        };
        self.multipath = self.multipath + is_multipath(new) - is_multipath(old);
        self.ambiguous += usize::from(new == Some(Target::UNKNOWN));
        let count = classes.routes.len();
        let is_vague = self.ambiguous > if count < FEW_ROUTES { 0 } else { count / 8 };
        let is_written = old == new || classes.write(key.span(), trie).is_ok();
        match is_written && !is_vague && count <= MAX_ROUTES && source.prefix_len() == 0 {
            true => State::Current,
            false => State::Outdated,
        }
    }
}
