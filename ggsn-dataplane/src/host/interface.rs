//! A network device, as netlink describes it.

use ggsn_common::link::Tag;
use rtnetlink::packet_route::link::{
    AfSpecBridge, BondMode, BondPortState, BondXmitHashPolicy, BridgePortState,
    BridgeVlanInfoFlags, InfoBond, InfoBondPort, InfoBridge, InfoBridgePort, InfoData, InfoMacVlan,
    InfoPortData, InfoVlan, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage,
    LinkXdp, MacVlanMode,
};

#[derive(Clone, Debug, Default)]
pub struct Interface {
    pub name: String,
    pub index: u32,
    pub mtu: u32,
    pub is_up: bool,
    pub has_carrier: bool,
    pub is_ethernet: bool,
    pub is_loopback: bool,
    pub is_veth: bool,
    /// The kind of a virtual device, such as "bridge".
    pub kind: Option<String>,
    /// An XDP program is attached, by the gateway or by anyone else.
    pub has_xdp_program: bool,
    pub alias: String,
    pub mac: [u8; 6],
    pub stacking: Stacking,
    /// The device under it, if that is in this network namespace.
    pub parent: Option<u32>,
    /// The bond or the bridge that it is a member or a port of.
    pub master: Option<u32>,
    /// The device is a bridge port that the spanning tree has blocked.
    pub is_blocked: bool,
    /// The device is a backup member of a bond.
    pub is_backup: bool,
    /// The VLANs of a bridge that filters them, or of one of its ports.
    pub bridge_vlans: Vec<BridgeVlan>,
    /// Packets that found its transmit queue full.
    pub dropped: u64,
}

/// How a device is stacked on others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stacking {
    #[default]
    None,
    Vlan(Tag),
    /// In bridge mode, a macvlan reaches its siblings without using the wire.
    Macvlan {
        is_bridged: bool,
    },
    /// `hash_policy` is set only in the modes that choose a member by hash.
    Bond {
        hash_policy: Option<BondXmitHashPolicy>,
    },
    Bridge {
        filters_vlans: bool,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct BridgeVlan {
    pub id: u16,
    /// Frames without a tag belong to it.
    pub is_pvid: bool,
}

impl Interface {
    /// Whether its frames come from a wire, or from a peer that sends them one by one.
    pub fn is_lowest(&self) -> bool {
        self.is_ethernet && matches!(self.kind.as_deref(), None | Some("veth" | "tun" | "dsa"))
    }

    /// Whether it only holds addresses: no other host's packets come in by it.
    pub fn is_virtual_only(&self) -> bool {
        self.is_loopback || self.kind.as_deref() == Some("dummy")
    }

    fn read_info(&mut self, info: LinkInfo) {
        match info {
            LinkInfo::Kind(kind) => {
                self.kind = Some(kind.to_string());
                self.is_veth = self.kind.as_deref() == Some("veth");
            }
            LinkInfo::Data(data) => self.stacking = stacking(&data).unwrap_or_default(),
            LinkInfo::PortData(InfoPortData::BondPort(port)) => {
                self.is_backup = port.contains(&InfoBondPort::BondPortState(BondPortState::Backup))
            }
            LinkInfo::PortData(InfoPortData::BridgePort(port)) => {
                self.is_blocked =
                    !port.contains(&InfoBridgePort::State(BridgePortState::Forwarding))
            }
            _ => {}
        }
    }
}

impl From<LinkMessage> for Interface {
    fn from(message: LinkMessage) -> Self {
        let mut interface = Self {
            index: message.header.index,
            is_up: message.header.flags.contains(LinkFlags::Up),
            has_carrier: message.header.flags.contains(LinkFlags::LowerUp),
            is_ethernet: message.header.link_layer_type == LinkLayerType::Ether,
            is_loopback: message.header.flags.contains(LinkFlags::Loopback),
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
                LinkAttribute::LinkInfo(all) => {
                    all.into_iter().for_each(|info| interface.read_info(info))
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

/// The value of the first of `$details` that is a `$variant`.
macro_rules! detail {
    ($details:expr, $variant:path) => {
        $details
            .iter()
            .find_map(|detail| if let $variant(value) = detail { Some(*value) } else { None })
    };
}

fn stacking(data: &InfoData) -> Option<Stacking> {
    Some(match data {
        InfoData::Vlan(details) => {
            let protocol = detail!(details, InfoVlan::Protocol)?;
            Stacking::Vlan(Tag::new(protocol.into(), detail!(details, InfoVlan::Id)?)?)
        }
        InfoData::MacVlan(details) => Stacking::Macvlan {
            is_bridged: detail!(details, InfoMacVlan::Mode) == Some(MacVlanMode::Bridge),
        },
        InfoData::Bond(details) => {
            let mode = detail!(details, InfoBond::Mode);
            let hashes = matches!(mode, Some(BondMode::Ieee8023Ad | BondMode::BalanceXor));
            Stacking::Bond {
                hash_policy: detail!(details, InfoBond::XmitHashPolicy).filter(|_| hashes),
            }
        }
        InfoData::Bridge(details) => {
            Stacking::Bridge { filters_vlans: details.contains(&InfoBridge::VlanFiltering(true)) }
        }
        _ => return None,
    })
}

/// The VLANs in an `AF_BRIDGE` link message.
pub(crate) fn bridge_vlans(message: &LinkMessage) -> impl Iterator<Item = BridgeVlan> {
    let details = message.attributes.iter().flat_map(|attribute| match attribute {
        LinkAttribute::AfSpecBridge(details) => &details[..],
        _ => &[],
    });
    details.filter_map(|detail| match detail {
        AfSpecBridge::VlanInfo(vlan) => Some(BridgeVlan {
            id: vlan.vid,
            is_pvid: vlan.flags.contains(BridgeVlanInfoFlags::Pvid),
        }),
        _ => None,
    })
}
