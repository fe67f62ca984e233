//! The host's links, addresses and neighbours, by netlink.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use ipnet::IpNet;
use rtnetlink::{
    AddressMessageBuilder, Handle, LinkUnspec, RouteMessageBuilder,
    packet_route::{
        address::AddressAttribute,
        link::{
            InfoData, InfoKind, InfoVlan, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType,
            LinkMessage, LinkXdp,
        },
        neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourState},
        route::{RouteMessage, RouteProtocol, RouteScope},
    },
};

use super::host_routes::Route;
use crate::config::Table;

/// Marks the routes and the rules that a gateway has added. No routing daemon is registered for it.
pub const OWN_ROUTES: RouteProtocol = RouteProtocol::Other(152);

#[derive(Clone, Debug, Default)]
pub struct Interface {
    pub name: String,
    pub index: u32,
    pub mtu: u32,
    pub is_up: bool,
    pub has_carrier: bool,
    pub is_ethernet: bool,
    pub is_veth: bool,
    /// Of a virtual device, such as "bridge".
    pub kind: Option<String>,
    /// Whose ever it is.
    pub has_xdp_program: bool,
    pub alias: String,
    pub mac: [u8; 6],
    /// Of a VLAN device: its tag, as in [`ggsn_common::layout::Attachment::tags`].
    pub tag: Option<u32>,
    /// The device under it, if that is in this network namespace.
    pub parent: Option<u32>,
    /// The bond or the bridge that it is a member or a port of.
    pub master: Option<u32>,
    /// Packets that found its transmit queue full.
    pub dropped: u64,
}

impl From<LinkMessage> for Interface {
    fn from(message: LinkMessage) -> Self {
        let mut interface = Self {
            index: message.header.index,
            is_up: message.header.flags.contains(LinkFlags::Up),
            has_carrier: message.header.flags.contains(LinkFlags::LowerUp),
            is_ethernet: message.header.link_layer_type == LinkLayerType::Ether,
            ..Self::default()
        };
        let mut parent_is_elsewhere = false;
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::Address(mac) => interface.mac = mac.try_into().unwrap_or_default(),
                LinkAttribute::Link(parent) => interface.parent = Some(parent),
                LinkAttribute::Controller(master) => interface.master = Some(master),
                LinkAttribute::LinkNetNsId(_) => parent_is_elsewhere = true,
                LinkAttribute::IfName(name) => interface.name = name,
                LinkAttribute::Mtu(mtu) => interface.mtu = mtu,
                LinkAttribute::IfAlias(alias) => interface.alias = alias,
                LinkAttribute::Stats64(statistics) => interface.dropped = statistics.tx_dropped,
                LinkAttribute::LinkInfo(info) => {
                    interface.is_veth = info.contains(&LinkInfo::Kind(InfoKind::Veth));
                    interface.tag = info.iter().find_map(vlan_tag);
                    interface.kind = info.iter().find_map(|info| {
                        if let LinkInfo::Kind(kind) = info { Some(kind.to_string()) } else { None }
                    });
                }
                LinkAttribute::Xdp(details) => {
                    interface.has_xdp_program =
                        details.iter().any(|detail| matches!(detail, LinkXdp::ProgId(1..)))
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

pub struct Neighbour {
    pub interface: u32,
    pub address: IpAddr,
    /// `None` until it is resolved.
    pub mac: Option<[u8; 6]>,
    /// It has not been heard from lately.
    pub is_stale: bool,
    /// The kernel is finding out whether it is still there.
    pub is_probed: bool,
}

#[derive(Clone)]
pub struct Host(pub(super) Handle);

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

    pub async fn neighbours(&self) -> io::Result<Vec<Neighbour>> {
        let all = self.0.neighbours().get().execute().try_filter_map(async |message| {
            let (mut address, mut mac) = (None, None);
            for attribute in message.attributes {
                match attribute {
                    NeighbourAttribute::Destination(NeighbourAddress::Inet(own)) => {
                        address = Some(own.into())
                    }
                    NeighbourAttribute::Destination(NeighbourAddress::Inet6(own)) => {
                        address = Some(own.into())
                    }
                    NeighbourAttribute::LinkLayerAddress(own) => mac = own.try_into().ok(),
                    _ => {}
                }
            }
            let (interface, is_stale) =
                (message.header.ifindex, message.header.state == NeighbourState::Stale);
            let is_probed =
                matches!(message.header.state, NeighbourState::Delay | NeighbourState::Probe);
            Ok(address.map(|address| Neighbour { interface, address, mac, is_stale, is_probed }))
        });
        all.try_collect().await.map_err(errno)
    }

    /// Has the kernel ask a neighbour at once whether it is still there.
    pub async fn probe_neighbour(&self, index: u32, address: IpAddr) -> io::Result<()> {
        self.0
            .neighbours()
            .add(index, address)
            .state(NeighbourState::Probe)
            .replace()
            .execute()
            .await
            .map_err(errno)
    }

    /// Has the kernel treat a neighbour as if it had a packet for it.
    pub async fn use_neighbour(&self, index: u32, address: IpAddr) -> io::Result<()> {
        let request = self.0.neighbours().add(index, address).state(NeighbourState::None);
        request.flags(NeighbourFlags::Use).replace().execute().await.map_err(errno)
    }

    /// The host's own addresses, each with the index of its interface.
    pub async fn addresses(&self) -> Result<Vec<(u32, IpAddr)>> {
        Ok(self.subnets().await?.into_iter().map(|(index, own)| (index, own.addr())).collect())
    }

    /// The same, with the lengths of their prefixes.
    pub async fn subnets(&self) -> Result<Vec<(u32, IpNet)>> {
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
            Some((
                message.header.index,
                IpNet::new(local.or(address)?, message.header.prefix_len).ok()?,
            ))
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

    pub async fn delete_address(&self, index: u32, address: IpAddr) -> io::Result<()> {
        let message = match address {
            IpAddr::V4(own) => {
                AddressMessageBuilder::<Ipv4Addr>::new().index(index).address(own, 32).build()
            }
            IpAddr::V6(own) => {
                AddressMessageBuilder::<Ipv6Addr>::new().index(index).address(own, 128).build()
            }
        };
        self.0.address().del(message).execute().await.map_err(errno)
    }

    pub async fn add_route(&self, route: &OwnRoute) -> io::Result<()> {
        self.0.route().add(route.message()?).execute().await.map_err(errno)
    }

    pub async fn delete_route(&self, route: &OwnRoute) -> io::Result<()> {
        self.0.route().del(route.message()?).execute().await.map_err(errno)
    }
}

/// One that a gateway adds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct OwnRoute {
    pub table: Table,
    pub prefix: IpNet,
    pub interface: u32,
    /// It is taken to be on the link.
    pub router: Option<IpAddr>,
}

impl From<&Route> for OwnRoute {
    fn from(&Route { table, prefix, interface, router, .. }: &Route) -> Self {
        Self { table, prefix, interface, router }
    }
}

impl OwnRoute {
    fn message(&self) -> io::Result<RouteMessage> {
        let route = RouteMessageBuilder::<IpAddr>::new()
            .destination_prefix(self.prefix.addr(), self.prefix.prefix_len());
        let route = match self.router {
            Some(router) => {
                route.and_then(|route| route.gateway(router)).map(RouteMessageBuilder::onlink)
            }
            // Only then does the kernel take a router in the subnet for another route of the table.
            None if self.table != Table::MAIN && self.prefix.addr().is_ipv4() => {
                route.map(|route| route.scope(RouteScope::Link))
            }
            None => route,
        };
        Ok(route
            .map_err(io::Error::other)?
            .output_interface(self.interface)
            .table_id(self.table.0)
            .protocol(OWN_ROUTES)
            .build())
    }
}

pub(super) fn errno(error: rtnetlink::Error) -> io::Error {
    match error {
        rtnetlink::Error::NetlinkError(message) => message.to_io(),
        other => io::Error::other(other),
    }
}
