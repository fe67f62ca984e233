//! Reads the host's routes, by netlink.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    ops::ControlFlow,
};

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use ggsn_config::Table;
use ipnet::IpNet;
use rtnetlink::{
    RouteMessageBuilder,
    packet_route::{
        AddressFamily, RouteNetlinkMessage as Message,
        route::{
            RouteAddress, RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteType,
            RouteVia,
        },
    },
};

use super::{GATEWAY_PROTOCOL, Host, errno, netlink};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NextHop {
    pub interface: u32,
    pub router: Option<IpAddr>,
}

#[derive(Clone, Debug)]
pub struct Route {
    pub table: Table,
    pub prefix: IpNet,
    /// The interface of the first next hop, or 0.
    pub interface: u32,
    pub router: Option<IpAddr>,
    /// Several if the route is a multipath one, and none if it leads nowhere.
    pub next_hops: Vec<NextHop>,
    pub metric: u32,
    /// The route leads to this host.
    pub is_local: bool,
    /// A gateway has added the route.
    pub is_added_by_gateway: bool,
}

/// Which routes to list. The kernel applies the filter, which is quick even among a million routes.
#[derive(Clone, Copy, Default)]
pub struct RouteFilter {
    pub table: Option<Table>,
    pub interface: Option<u32>,
    /// Only those that a gateway has added.
    pub added_by_gateways: bool,
    /// The most routes to list for each IP version.
    pub limit: Option<usize>,
}

impl RouteFilter {
    pub const MAIN: Self =
        Self { table: Some(Table::MAIN), interface: None, added_by_gateways: false, limit: None };

    fn list(self) -> io::Result<Vec<Route>> {
        let mut found = Vec::new();
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let (mut request, before) = (RouteMessage::default(), found.len());
            request.header.address_family = family;
            if self.added_by_gateways {
                request.header.protocol = GATEWAY_PROTOCOL;
            }
            request.attributes.extend(self.table.map(|table| RouteAttribute::Table(table.0)));
            request.attributes.extend(self.interface.map(RouteAttribute::Oif));
            let _ = netlink::dump(Message::GetRoute(request), |message| {
                if let Message::NewRoute(route) = message {
                    found.extend(Route::new(&route));
                }
                match self.limit.is_some_and(|limit| found.len() - before >= limit) {
                    true => ControlFlow::Break(()),
                    false => ControlFlow::Continue(()),
                }
            })?;
        }
        Ok(found)
    }
}

fn address(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}

fn router(attributes: &[RouteAttribute]) -> Option<IpAddr> {
    attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Gateway(router) => address(router),
        &RouteAttribute::Via(RouteVia::Inet6(router)) => Some(router.into()),
        _ => None,
    })
}

impl Route {
    pub(crate) fn new(message: &RouteMessage) -> Option<Self> {
        let RouteHeader { address_family, destination_prefix_length, kind, protocol, .. } =
            message.header;
        // A default route names no destination.
        let mut to = match address_family {
            AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
            AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
            _ => return None,
        };
        let (mut table, mut metric, mut next_hops) = (message.header.table.into(), 0, Vec::new());
        for attribute in &message.attributes {
            match attribute {
                RouteAttribute::Table(number) => table = *number,
                RouteAttribute::Destination(destination) => to = address(destination)?,
                RouteAttribute::Priority(priority) => metric = *priority,
                &RouteAttribute::Oif(interface) => {
                    next_hops.push(NextHop { interface, router: router(&message.attributes) })
                }
                RouteAttribute::MultiPath(hops) => next_hops.extend(hops.iter().map(|hop| {
                    NextHop { interface: hop.interface_index, router: router(&hop.attributes) }
                })),
                _ => {}
            }
        }
        // IPv6 gives such a route the loopback device.
        if matches!(kind, RouteType::BlackHole | RouteType::Unreachable | RouteType::Prohibit) {
            next_hops.clear();
        }
        Some(Self {
            table: Table(table),
            prefix: IpNet::new(to, destination_prefix_length).ok()?,
            interface: next_hops.first().map_or(0, |hop| hop.interface),
            router: next_hops.first().and_then(|hop| hop.router),
            next_hops,
            metric,
            is_local: kind == RouteType::Local,
            is_added_by_gateway: protocol == GATEWAY_PROTOCOL,
        })
    }
}

/// Asks where a packet for `to` would go: from the host, or from a source and an interface.
pub(crate) fn route_request(to: IpAddr, from: Option<(IpAddr, u32)>) -> io::Result<RouteMessage> {
    let whole = IpNet::from(to).prefix_len();
    let request = RouteMessageBuilder::<IpAddr>::new().destination_prefix(to, whole);
    let request = match from {
        Some((source, interface)) => request
            .and_then(|request| request.source_prefix(source, whole))
            .map(|request| request.input_interface(interface)),
        None => request,
    };
    Ok(request.map_err(io::Error::other)?.build())
}

impl Host {
    pub async fn routes_in(&self, filter: RouteFilter) -> Result<Vec<Route>> {
        tokio::task::spawn_blocking(move || filter.list()).await?.context("cannot list the routes")
    }

    /// The routes of the main table that have a next hop on `interface`.
    pub async fn routes_by(&self, interface: u32) -> Result<Vec<Route>> {
        self.routes_in(RouteFilter { interface: Some(interface), ..RouteFilter::MAIN }).await
    }

    /// Where the kernel would take a packet for `to`: from the host, or from a source and an interface.
    pub async fn route_to(&self, to: IpAddr, from: Option<(IpAddr, u32)>) -> io::Result<Route> {
        self.look_up(route_request(to, from)?).await
    }

    /// The route that such a packet matches, as it stands in its table: with its prefix, and every next hop.
    pub async fn matching_route(
        &self,
        to: IpAddr,
        from: Option<(IpAddr, u32)>,
    ) -> io::Result<Route> {
        let mut request = route_request(to, from)?;
        request.header.flags |= RouteFlags::FibMatch | RouteFlags::LookupTable;
        self.look_up(request).await
    }

    async fn look_up(&self, request: RouteMessage) -> io::Result<Route> {
        let answer = self.0.route().get(request).execute().try_next().await.map_err(errno)?;
        answer.and_then(|message| Route::new(&message)).ok_or(io::ErrorKind::NotFound.into())
    }
}
