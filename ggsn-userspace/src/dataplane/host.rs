//! The host's links, addresses and routes, by netlink.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use ipnet::IpNet;
use rtnetlink::{
    Handle, LinkUnspec, RouteMessageBuilder,
    packet_route::{
        address::AddressAttribute,
        link::{
            InfoData, InfoKind, InfoVlan, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType,
            LinkMessage,
        },
        neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourState},
        route::{RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteProtocol},
    },
};

/// Marks the routes that a gateway has added. No routing daemon is registered for it.
pub const OWN_ROUTES: RouteProtocol = RouteProtocol::Other(152);

#[derive(Clone, Debug, Default)]
pub struct Interface {
    pub name: String,
    pub index: u32,
    pub mtu: u32,
    pub is_up: bool,
    pub is_ethernet: bool,
    pub is_veth: bool,
    pub alias: String,
    pub mac: [u8; 6],
    /// Of a VLAN device: its tag, as in [`ggsn_common::layout::Attachment::tags`].
    pub tag: Option<u32>,
    /// The device under it, if that is in this network namespace.
    pub parent: Option<u32>,
    /// Packets that found its transmit queue full.
    pub dropped: u64,
}

impl From<LinkMessage> for Interface {
    fn from(message: LinkMessage) -> Self {
        let mut interface = Self {
            index: message.header.index,
            is_up: message.header.flags.contains(LinkFlags::Up),
            is_ethernet: message.header.link_layer_type == LinkLayerType::Ether,
            ..Self::default()
        };
        let mut parent_is_elsewhere = false;
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::Address(mac) => interface.mac = mac.try_into().unwrap_or_default(),
                LinkAttribute::Link(parent) => interface.parent = Some(parent),
                LinkAttribute::LinkNetNsId(_) => parent_is_elsewhere = true,
                LinkAttribute::IfName(name) => interface.name = name,
                LinkAttribute::Mtu(mtu) => interface.mtu = mtu,
                LinkAttribute::IfAlias(alias) => interface.alias = alias,
                LinkAttribute::Stats64(statistics) => interface.dropped = statistics.tx_dropped,
                LinkAttribute::LinkInfo(info) => {
                    interface.is_veth = info.contains(&LinkInfo::Kind(InfoKind::Veth));
                    interface.tag = info.iter().find_map(vlan_tag);
                }
                _ => {}
            }
        }
        interface.parent = interface.parent.filter(|_| !parent_is_elsewhere);
        interface
    }
}

fn vlan_tag(info: &LinkInfo) -> Option<u32> {
    let LinkInfo::Data(InfoData::Vlan(details)) = info else { return None };
    let part = |detail: &InfoVlan| match *detail {
        InfoVlan::Protocol(protocol) => u32::from(u16::from(protocol)) << 16,
        InfoVlan::Id(id) => id.into(),
        _ => 0,
    };
    Some(details.iter().map(part).sum())
}

#[derive(Clone)]
pub struct Host(Handle);

impl Host {
    pub fn connect() -> Result<Self> {
        let (connection, handle, _) = rtnetlink::new_connection().context("cannot open netlink")?;
        tokio::spawn(connection);
        Ok(Self(handle))
    }

    pub async fn interfaces(&self) -> Result<Vec<Interface>> {
        let links = self.0.link().get().execute().map_ok(Interface::from).try_collect().await;
        links.map_err(errno).context("cannot list the interfaces")
    }

    pub async fn interface(&self, index: u32) -> io::Result<Interface> {
        let link = self.0.link().get().match_index(index).execute().try_next().await;
        Ok(link.map_err(errno)?.ok_or(io::ErrorKind::NotFound)?.into())
    }

    /// The neighbours on `interfaces` that have not been heard from lately.
    pub async fn stale_neighbours(&self, interfaces: &[u32]) -> io::Result<Vec<(u32, IpAddr)>> {
        let stale = self.0.neighbours().get().execute().try_filter_map(async |message| {
            let is_stale = message.header.state == NeighbourState::Stale
                && interfaces.contains(&message.header.ifindex);
            let address = message.attributes.iter().find_map(|attribute| match *attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(address)) => {
                    Some(address.into())
                }
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(address)) => {
                    Some(address.into())
                }
                _ => None,
            });
            Ok(address.filter(|_| is_stale).map(|address| (message.header.ifindex, address)))
        });
        stale.try_collect().await.map_err(errno)
    }

    /// Has the kernel treat a neighbour as if it had a packet for it.
    pub async fn use_neighbour(&self, index: u32, address: IpAddr) -> io::Result<()> {
        let request = self.0.neighbours().add(index, address).state(NeighbourState::None);
        request.flags(NeighbourFlags::Use).replace().execute().await.map_err(errno)
    }

    /// The routes of the main table that [`Self::add_route`] would run into for `prefixes`, each
    /// with the index of its interface, or 0.
    pub async fn routes_for(&self, prefixes: &[IpNet]) -> Result<Vec<(IpNet, u32)>> {
        // One with a higher metric than ours, such as a blackhole, is only a fallback.
        self.routes(|prefix, _, metric| {
            prefixes.contains(&prefix) && metric <= if prefix.addr().is_ipv4() { 0 } else { 1024 }
        })
        .await
    }

    /// What the main table routes by an interface, but for any default route.
    pub async fn routes_by(&self, interface: u32) -> Result<Vec<IpNet>> {
        let routes =
            self.routes(|prefix, index, _| index == interface && prefix.prefix_len() > 0).await?;
        Ok(routes.into_iter().map(|(prefix, _)| prefix).collect())
    }

    /// `is_wanted` is given the prefix, the interface and the metric of each route of the main table.
    async fn routes(
        &self,
        is_wanted: impl Fn(IpNet, u32, u32) -> bool,
    ) -> Result<Vec<(IpNet, u32)>> {
        let mut found = Vec::new();
        for any in [
            RouteMessageBuilder::<Ipv4Addr>::new().build(),
            RouteMessageBuilder::<Ipv6Addr>::new().build(),
        ] {
            let mut routes = self.0.route().get(any).execute();
            while let Some(route) =
                routes.try_next().await.map_err(errno).context("cannot list the routes")?
            {
                let (mut address, mut index, mut metric) = (None, 0, 0);
                for attribute in &route.attributes {
                    match *attribute {
                        RouteAttribute::Destination(RouteAddress::Inet(to)) => {
                            address = Some(IpAddr::V4(to))
                        }
                        RouteAttribute::Destination(RouteAddress::Inet6(to)) => {
                            address = Some(IpAddr::V6(to))
                        }
                        RouteAttribute::Oif(out) => index = out,
                        RouteAttribute::Priority(priority) => metric = priority,
                        _ => {}
                    }
                }
                let prefix = address
                    .and_then(|to| IpNet::new(to, route.header.destination_prefix_length).ok());
                let prefix = prefix.filter(|&prefix| {
                    route.header.table == RouteHeader::RT_TABLE_MAIN
                        && is_wanted(prefix, index, metric)
                });
                found.extend(prefix.map(|prefix| (prefix, index)));
            }
        }
        Ok(found)
    }

    /// The host's own addresses, each with the index of its interface.
    pub async fn addresses(&self) -> Result<Vec<(u32, IpAddr)>> {
        let messages: Result<Vec<_>, _> = self.0.address().get().execute().try_collect().await;
        let messages = messages.map_err(errno).context("cannot list the addresses")?;
        let own = messages.iter().filter_map(|message| {
            // On a point-to-point link, `Address` is the far end's.
            let (mut local, mut address) = (None, None);
            for attribute in &message.attributes {
                match attribute {
                    AddressAttribute::Local(value) => local = Some(*value),
                    AddressAttribute::Address(value) => address = Some(*value),
                    _ => {}
                }
            }
            Some((message.header.index, local.or(address)?))
        });
        Ok(own.collect())
    }

    pub async fn set_alias(&self, index: u32, alias: &str) -> io::Result<()> {
        let message = LinkUnspec::new_with_index(index).alias(alias).build();
        self.0.link().set(message).execute().await.map_err(errno)
    }

    pub async fn delete_interface(&self, index: u32) -> io::Result<()> {
        self.0.link().del(index).execute().await.map_err(errno)
    }

    pub async fn add_address(&self, index: u32, address: IpAddr) -> io::Result<()> {
        let whole = IpNet::from(address).prefix_len();
        self.0.address().add(index, address, whole).execute().await.map_err(errno)
    }

    pub async fn add_route(&self, index: u32, prefix: IpNet) -> io::Result<()> {
        self.0.route().add(route(index, prefix)?).execute().await.map_err(errno)
    }

    pub async fn delete_route(&self, index: u32, prefix: IpNet) -> io::Result<()> {
        self.0.route().del(route(index, prefix)?).execute().await.map_err(errno)
    }
}

fn route(index: u32, prefix: IpNet) -> io::Result<RouteMessage> {
    let route =
        RouteMessageBuilder::<IpAddr>::new().destination_prefix(prefix.addr(), prefix.prefix_len());
    Ok(route.map_err(io::Error::other)?.output_interface(index).protocol(OWN_ROUTES).build())
}

fn errno(error: rtnetlink::Error) -> io::Error {
    match error {
        rtnetlink::Error::NetlinkError(message) => message.to_io(),
        other => io::Error::other(other),
    }
}
