use ggsn_common::link::{Tag, Tags};

use super::*;
use crate::host::interface::BridgeVlan;

/// Builds devices, each with the name of its parent or, after `>`, of its master. Their indexes
/// count from 1.
fn host(devices: &[(&str, Stacking, &str)]) -> Vec<Interface> {
    let index = |name: &str| Some(devices.iter().position(|device| device.0 == name)? as u32 + 1);
    let device = |&(name, stacking, relation): &(&str, Stacking, &str)| {
        let (parent, master) = relation.split_once('>').unwrap_or((relation, ""));
        Interface {
            name: name.into(),
            index: index(name).unwrap(),
            is_up: true,
            is_ethernet: true,
            kind: (stacking != Stacking::None || name.starts_with("vx")).then(|| "vxlan".into()),
            stacking,
            parent: index(parent),
            master: index(master),
            ..Interface::default()
        }
    };
    devices.iter().map(device).collect()
}

const CARD: Stacking = Stacking::None;
const BOND: Stacking = Stacking::Bond { hash_policy: None };
const BRIDGE: Stacking = Stacking::Bridge { filters_vlans: false };

fn vlan(id: u16) -> Stacking {
    Stacking::Vlan(Tag::new(Tag::CUSTOMER, id).unwrap())
}

/// Describes the ingress devices and the egress device of the last interface.
fn describe(all: &[Interface]) -> String {
    let describe_port = |&(index, tags): &(u32, Tags)| {
        let ids = std::iter::successors(tags.pop(), |(_, rest)| rest.pop());
        ids.fold(all[index as usize - 1].name.clone(), |text, (tag, _)| {
            format!("{text}.{}", tag.vlan())
        })
    };
    match Stack::of(&all[all.len() - 1], all) {
        Ok(Stack { ingress, egress: (device, tags), .. }) => {
            let ingress: Vec<_> = ingress.iter().map(describe_port).collect();
            format!("{} -> {}", ingress.join(" "), describe_port(&(device.index, tags)))
        }
        Err(why) => why,
    }
}

#[test]
fn frames_come_in_at_the_lowest_devices_and_leave_by_the_lowest_common_one() {
    let bond = [("a", CARD, ">bond"), ("b", CARD, ">bond")];
    for (more, expected) in [
        (&[("bond", BOND, ""), ("v", vlan(7), "bond")][..], "a.7 b.7 -> bond.7"),
        (&[("bond", BOND, ""), ("v", vlan(7), "bond>br"), ("br", BRIDGE, "")], "a.7 b.7 -> bond.7"),
        (
            &[("bond", BOND, ">br"), ("c", CARD, ">br"), ("br", BRIDGE, ""), ("v", vlan(7), "br")],
            "a.7 b.7 c.7 -> br.7",
        ),
        (&[("bond", BOND, ">br"), ("vx", CARD, ">br"), ("br", BRIDGE, "")], "a b -> br"),
        (
            &[
                ("u", vlan(1), "a"),
                ("v", vlan(2), "u"),
                ("m", Stacking::Macvlan { is_bridged: false }, "v"),
            ],
            "a.1.2 -> a.1.2",
        ),
        (&[("m", Stacking::Macvlan { is_bridged: true }, "a")], "a -> m"),
        (
            &[("u", vlan(1), "a"), ("v", vlan(2), "u"), ("w", vlan(3), "v")],
            "u makes a third VLAN tag",
        ),
        (&[("v", vlan(2), "")], "the device under v is in another network namespace"),
        (&[("vx", CARD, ">bond"), ("bond", BOND, "")], "vx is a vxlan device"),
    ] {
        let found = describe(&host(&[&bond[..], more].concat()));
        assert!(
            found == expected || (!expected.contains("->") && found.starts_with(expected)),
            "{found}"
        );
    }
}

#[test]
fn a_bridge_is_entered_only_by_the_ports_that_it_would_take_the_frame_from() {
    let bridge = Stacking::Bridge { filters_vlans: true };
    let mut all = host(&[
        ("a", CARD, ">br"),
        ("b", CARD, ">br"),
        ("c", CARD, ">br"),
        ("br", bridge, ""),
        ("v", vlan(7), "br"),
    ]);
    let [one, seven] = [1, 7].map(|id| BridgeVlan { id, is_pvid: true });
    let tagged = BridgeVlan { is_pvid: false, ..seven };
    for (device, vlans) in
        all.iter_mut().zip([vec![one, tagged], vec![seven], vec![one], vec![one, tagged]])
    {
        device.bridge_vlans = vlans;
    }
    assert_eq!(describe(&all), "a.7 b.7 b -> br.7");
    all[0].is_blocked = true;
    assert_eq!(describe(&all[..4]), "c.1 c -> br");
}
