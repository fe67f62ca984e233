//! Reads the host's routes, by netlink.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use ipnet::IpNet;
use rtnetlink::{
    RouteMessageBuilder,
    packet_route::route::{RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteType},
};

use super::host::{Host, OWN_ROUTES, OwnRoute, errno};
use crate::config::Table;

/// Of several next hops, it has the first.
#[derive(Clone, Copy, Debug)]
pub struct Route {
    pub table: Table,
    pub prefix: IpNet,
    /// 0 if it has none.
    pub interface: u32,
    pub router: Option<IpAddr>,
    pub metric: u32,
    /// It leads to this host.
    pub is_local: bool,
    /// A gateway has added it.
    pub is_gateways: bool,
}

fn address(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}

impl From<&Route> for OwnRoute {
    fn from(&Route { table, prefix, interface, router, .. }: &Route) -> Self {
        Self { table, prefix, interface, router }
    }
}

impl Route {
    /// A default route names no destination, and gets `any`.
    fn new(message: &RouteMessage, any: IpAddr) -> Option<Self> {
        let router = |attributes: &[RouteAttribute]| {
            attributes.iter().find_map(|attribute| {
                if let RouteAttribute::Gateway(router) = attribute { address(router) } else { None }
            })
        };
        let (mut to, mut interface, mut metric, mut next) =
            (any, 0, 0, router(&message.attributes));
        let mut table = message.header.table.into();
        for attribute in &message.attributes {
            match attribute {
                RouteAttribute::Table(number) => table = *number,
                RouteAttribute::Destination(destination) => to = address(destination)?,
                RouteAttribute::Oif(out) => interface = *out,
                RouteAttribute::Priority(priority) => metric = *priority,
                RouteAttribute::MultiPath(hops) if let Some(first) = hops.first() => {
                    (interface, next) = (first.interface_index, router(&first.attributes));
                }
                _ => {}
            }
        }
        let RouteHeader { destination_prefix_length, kind, protocol, .. } = message.header;
        Some(Self {
            table: Table(table),
            prefix: IpNet::new(to, destination_prefix_length).ok()?,
            interface,
            router: next,
            metric,
            is_local: kind == RouteType::Local,
            is_gateways: protocol == OWN_ROUTES,
        })
    }
}

impl Host {
    /// The routes of the main table that [`Self::add_route`] would run into for `prefixes`.
    pub async fn routes_for(&self, prefixes: &[IpNet]) -> Result<Vec<Route>> {
        // One with a higher metric than ours, such as a blackhole, is only a fallback.
        self.routes(|Route { prefix, metric, .. }| {
            prefixes.contains(prefix) && *metric <= if prefix.addr().is_ipv4() { 0 } else { 1024 }
        })
        .await
    }

    /// What the main table routes by an interface, but for any default route.
    pub async fn routes_by(&self, interface: u32) -> Result<Vec<IpNet>> {
        let routes = self
            .routes(|route| route.interface == interface && route.prefix.prefix_len() > 0)
            .await?;
        Ok(routes.into_iter().map(|route| route.prefix).collect())
    }

    /// Of the main table.
    pub async fn routes(&self, is_wanted: impl Fn(&Route) -> bool) -> Result<Vec<Route>> {
        self.all_routes(|route| route.table == Table::MAIN && is_wanted(route)).await
    }

    pub async fn all_routes(&self, is_wanted: impl Fn(&Route) -> bool) -> Result<Vec<Route>> {
        let mut found = Vec::new();
        for (all, any) in [
            (RouteMessageBuilder::<Ipv4Addr>::new().build(), Ipv4Addr::UNSPECIFIED.into()),
            (RouteMessageBuilder::<Ipv6Addr>::new().build(), Ipv6Addr::UNSPECIFIED.into()),
        ] {
            let mut routes = self.0.route().get(all).execute();
            while let Some(message) =
                routes.try_next().await.map_err(errno).context("cannot list the routes")?
            {
                found.extend(Route::new(&message, any).filter(&is_wanted));
            }
        }
        Ok(found)
    }

    /// Where the kernel would take a packet for `to`: from the host, or from a source and an interface.
    pub async fn route_to(&self, to: IpAddr, from: Option<(IpAddr, u32)>) -> io::Result<Route> {
        let whole = IpNet::from(to).prefix_len();
        let mut question = RouteMessageBuilder::<IpAddr>::new()
            .destination_prefix(to, whole)
            .map_err(io::Error::other)?;
        if let Some((source, interface)) = from {
            question = question
                .source_prefix(source, whole)
                .map_err(io::Error::other)?
                .input_interface(interface);
        }
        let answer =
            self.0.route().get(question.build()).execute().try_next().await.map_err(errno)?;
        answer.and_then(|message| Route::new(&message, to)).ok_or(io::ErrorKind::NotFound.into())
    }
}
