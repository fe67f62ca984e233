//! The host's links, addresses and routes, by netlink.

use std::{io, net::IpAddr};

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use ipnet::IpNet;
use rtnetlink::{
    Handle, LinkUnspec, RouteMessageBuilder,
    packet_route::{
        address::AddressAttribute,
        link::{InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage},
    },
};

#[derive(Clone, Debug, Default)]
pub struct Interface {
    pub name: String,
    pub index: u32,
    pub mtu: u32,
    pub is_up: bool,
    pub is_ethernet: bool,
    pub is_veth: bool,
    pub alias: String,
    /// Packets that found its transmit queue full.
    dropped: u64,
}

impl From<LinkMessage> for Interface {
    fn from(message: LinkMessage) -> Self {
        let mut interface = Self {
            index: message.header.index,
            is_up: message.header.flags.contains(LinkFlags::Up),
            is_ethernet: message.header.link_layer_type == LinkLayerType::Ether,
            ..Self::default()
        };
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => interface.name = name,
                LinkAttribute::Mtu(mtu) => interface.mtu = mtu,
                LinkAttribute::IfAlias(alias) => interface.alias = alias,
                LinkAttribute::Stats64(statistics) => interface.dropped = statistics.tx_dropped,
                LinkAttribute::LinkInfo(info) => {
                    interface.is_veth = info.contains(&LinkInfo::Kind(InfoKind::Veth));
                }
                _ => {}
            }
        }
        interface
    }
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

    /// The packets that a device could not queue. A device that is gone has none.
    pub async fn dropped(&self, index: u32) -> u64 {
        let link = self.0.link().get().match_index(index).execute().try_next().await;
        link.ok().flatten().map_or(0, |link| Interface::from(link).dropped)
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
        let route = RouteMessageBuilder::<IpAddr>::new()
            .destination_prefix(prefix.addr(), prefix.prefix_len())
            .map_err(io::Error::other)?;
        self.0.route().add(route.output_interface(index).build()).execute().await.map_err(errno)
    }
}

fn errno(error: rtnetlink::Error) -> io::Error {
    match error {
        rtnetlink::Error::NetlinkError(message) => message.to_io(),
        other => io::Error::other(other),
    }
}
