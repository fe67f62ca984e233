//! Bonds and bridges other than those of the manual's topologies, and ports that become unfit for XDP.

use anyhow::Result;
use ggsn_tests::{
    lab::{GI_MAC, GN_MAC, INTERNET, Lab, SERVER, SERVER_MAC, SGSN, SGSN_MAC, cable, mac_text},
    sgsn::{IPV4, Sgsn},
    vm, wait_until,
};

use crate::{
    doctor::firewall::findings,
    network::topologies::{in_the_kernel, wait_for_xdp},
};

/// Gn and Gi are each a `kind` of device, with the veth `SIDE-port` under it.
pub fn on_masters(kind: &str) -> Result<Lab> {
    let lab = Lab::unconnected()?;
    for (side, mac, far, far_mac) in
        [("gn", GN_MAC, &lab.sgsn, SGSN_MAC), ("gi", GI_MAC, &lab.net, SERVER_MAC)]
    {
        lab.connect(&format!("{side}-port"), [2, 0, 0, 0, 7, mac[4]], far, far_mac)?;
        lab.gateway.run(&format!("ip link add {side} address {} up type {kind}", mac_text(mac)))?;
        // A bond takes only a member that is down.
        if kind.starts_with("bond") {
            lab.gateway.run(&format!("ip link set {side}-port down"))?;
        }
        lab.gateway.run(&format!("ip link set {side}-port master {side}"))?;
    }
    let lab = lab.address()?;
    lab.resolve_neighbours().map(|()| lab)
}

#[test]
fn bonds_without_vlans_two_vlans_on_one_bond_and_a_bridge_that_filters() -> Result<()> {
    if !vm::is_guest() {
        return vm::run_this_test();
    }
    for (kind, wanted, datapath) in [
        ("bond mode active-backup", "auto", "native"),
        ("bond mode active-backup", "generic", "generic"),
        ("bridge mcast_snooping 0 vlan_filtering 1", "auto", "generic"),
    ] {
        let lab = on_masters(kind)?;
        let gateway = lab.start(&format!("datapath = '{wanted}'{INTERNET}"))?;
        assert_eq!(gateway.status()?["datapath"], datapath, "{kind}");
        let sgsn = Sgsn::new(&lab, SGSN)?;
        wait_for_xdp(&gateway, &sgsn, &sgsn.create(1, 1, IPV4)?)?;
    }

    let lab = Lab::unconnected()?;
    cable((&lab.gateway, "card"), (&lab.sgsn, "trunk"))?;
    let [gn, gi, far_gn, far_gi] = [GN_MAC, GI_MAC, SGSN_MAC, SERVER_MAC].map(mac_text);
    lab.gateway.script(&format!(
        "ip link add bond up type bond mode active-backup
         ip link set card down
         ip link set card master bond
         ip link add link bond name gn address {gn} up type vlan id 100
         ip link add link bond name gi address {gi} up type vlan id 200"
    ))?;
    lab.sgsn.script(&format!(
        "ethtool -K trunk txvlan off
         ip link add link trunk name eth0 address {far_gn} up type vlan id 100
         ip link add link trunk name net address {far_gi} type vlan id 200
         ip link set net netns {} name eth0",
        lab.net.path()
    ))?;
    lab.net.run("ip link set eth0 up")?;
    let lab = lab.address()?;
    let (gateway, sgsn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?);
    assert_eq!(gateway.status()?["datapath"], "native");
    let context = sgsn.create(1, 1, IPV4)?;
    wait_for_xdp(&gateway, &sgsn, &context)
}

#[test]
fn a_member_that_would_drop_xdp_frames_sends_its_bond_to_the_slow_path() -> Result<()> {
    if !vm::is_guest() {
        return vm::run_this_test();
    }
    let lab = on_masters("bond mode active-backup")?;
    let (gateway, sgsn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4)?;
    wait_for_xdp(&gateway, &sgsn, &context)?;

    lab.gateway.script(
        "ip link add late type veth peer name far \n ip link set far up \n ip link set late master gi",
    )?;
    wait_until("the finding", || {
        let found = findings(&mut lab.ggsn("doctor --json"), "xdp")?;
        Ok(found.iter().any(|one| one.contains("the far end of late")))
    })?;
    let before = in_the_kernel(&gateway)?;
    sgsn.ping(&context, SERVER, 100)?;
    assert_eq!(in_the_kernel(&gateway)?, before);

    lab.gateway.run("ethtool -K far gro on")?;
    wait_for_xdp(&gateway, &sgsn, &context)
}

#[test]
fn no_subscriber_leaves_by_a_macvlan_of_gn() -> Result<()> {
    let lab = Lab::new()?;
    lab.gateway.script(
        "ip link add side link gn up type macvlan \n ip address add 172.29.0.1/24 dev side",
    )?;
    lab.sgsn.run("ip address add 172.29.0.2/24 dev eth0")?;
    lab.gateway.run("ping -c1 -W5 172.29.0.2")?;
    let gateway = lab.start(&format!("{INTERNET}[gn]\npeers = '192.0.2.2'"))?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    let context = sgsn.create(1, 1, IPV4)?;
    assert!(!sgsn.pings_soon(&context, [172, 29, 0, 2])?);
    gateway.wait_for_counter("xdp drop to-backbone", 1)
}
