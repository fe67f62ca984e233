//! The devices under an interface.
//!
//! XDP runs on the lowest devices. Higher up, the kernel has taken the VLAN tags out of a frame,
//! and GRO has merged several packets into one, which no longer has a checksum of its own.

use ggsn_common::link::{Tag, Tags};

use crate::host::interface::{Interface, Stacking};

/// A device that takes a native XDP program: a NIC, or a bond, which hands it to its members.
#[derive(Clone, Debug)]
pub struct Port {
    pub device: Interface,
    /// The devices that XDP sees frames come in on: the bond's members, or else the device itself.
    pub members: Vec<Interface>,
}

#[derive(Debug)]
pub struct Stack {
    pub ports: Vec<Port>,
    /// Each device that the interface's frames come in on, with the tags that they have there.
    pub ingress: Vec<(u32, Tags)>,
    /// The lowest device that all its frames leave by, and their tags there.
    pub egress: (Interface, Tags),
}

impl Stack {
    /// `Err` is why XDP cannot serve `interface`, and the fix.
    pub fn of(interface: &Interface, all: &[Interface]) -> Result<Self, String> {
        Self::under(interface, Tags::NONE, all)
    }

    /// Whether all frames leave by one port. Otherwise only the kernel can choose the port, and
    /// only generic XDP can hand frames to the kernel for that.
    pub fn is_direct(&self) -> bool {
        self.ports.iter().any(|port| port.device.index == self.egress.0.index)
    }

    /// The stack under `device`, for frames that have `tags` there. The recursion ends, since the
    /// kernel allows no loop of devices.
    fn under(device: &Interface, tags: Tags, all: &[Interface]) -> Result<Self, String> {
        let name = &device.name;
        let parent = || {
            all.iter().find(|other| Some(other.index) == device.parent).ok_or_else(|| {
                format!(
                    "the device under {name} is in another network namespace, where XDP cannot run \
                     before GRO; move that device here, or use a veth"
                )
            })
        };
        let parts = || all.iter().filter(|other| other.master == Some(device.index));
        let egress = (device.clone(), tags);
        let port = |members: Vec<Interface>| Self {
            ingress: members.iter().map(|member| (member.index, tags)).collect(),
            ports: vec![Port { device: device.clone(), members }],
            egress: egress.clone(),
        };
        match device.stacking {
            Stacking::Vlan(tag) => {
                let too_many = || format!("{name} makes a third VLAN tag; use at most two");
                Self::under(parent()?, tags.push(tag).ok_or_else(too_many)?, all)
            }
            Stacking::Macvlan { is_bridged: false } => Self::under(parent()?, tags, all),
            Stacking::Macvlan { .. } => Ok(Self { egress, ..Self::under(parent()?, tags, all)? }),
            Stacking::Bond { .. } => match parts().find(|member| !member.is_lowest()) {
                Some(member) => Err(not_lowest(member)),
                None => Ok(port(parts().cloned().collect())),
            },
            Stacking::Bridge { filters_vlans } => {
                let mut stack = Self { ports: Vec::new(), ingress: Vec::new(), egress };
                for part in parts() {
                    let all_tags =
                        if filters_vlans { tags_at(part, device, tags) } else { vec![tags] };
                    for below in all_tags.into_iter().flat_map(|tags| Self::under(part, tags, all))
                    {
                        stack.ports.extend(below.ports);
                        stack.ingress.extend(below.ingress.iter().filter(|_| !part.is_blocked));
                        if parts().count() == 1 && !filters_vlans && !part.is_blocked {
                            stack.egress = below.egress;
                        }
                    }
                }
                Ok(stack)
            }
            Stacking::None if device.is_lowest() => Ok(port(vec![device.clone()])),
            Stacking::None => Err(not_lowest(device)),
        }
    }
}

fn not_lowest(Interface { name, kind, is_ethernet, .. }: &Interface) -> String {
    let what = match kind {
        Some(kind) if *is_ethernet => {
            format!("is a {kind} device, whose packets GRO may have merged")
        }
        _ => "is not an Ethernet interface".into(),
    };
    format!("{name} {what}; for XDP, use a card, or a VLAN, a bond or a bridge on cards")
}

/// The tags with which frames come in on `port`, if a bridge that filters VLANs hands them up with `tags`.
fn tags_at(port: &Interface, bridge: &Interface, tags: Tags) -> Vec<Tags> {
    let pvid = bridge.bridge_vlans.iter().find(|vlan| vlan.is_pvid);
    let untagged = || Some((Tag::new(Tag::CUSTOMER, pvid?.id)?, tags));
    let Some((tag, rest)) = tags.pop().or_else(untagged) else { return Vec::new() };
    let vlans = port.bridge_vlans.iter().filter(|vlan| vlan.id == tag.vlan());
    vlans.flat_map(|vlan| [rest.push(tag), vlan.is_pvid.then_some(rest)]).flatten().collect()
}
