//! The topologies of the manual, with links, members, addresses and routes that come and go.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv4Addr, UdpSocket},
};

use anyhow::{Context as _, Result};
use ggsn_tests::{
    gateway::Gateway,
    lab::{GN, GN_V6, Lab, SERVER, SERVER_V6, SGSN, SGSN_V6},
    namespace::Namespace,
    packet::ip,
    sgsn::{Context, IPV4, IPV4V6, Sgsn},
    sgsnemu::Sgsnemu,
    tap::Tap,
    topologies::{Site, Topology, cable_to_bond},
    transfer::{Connection, file},
    vm, wait_until,
};
use nix::sys::signal::Signal;

use crate::{
    dataplane::fixtures::{Global, global, let_next_hops_expire},
    doctor::{
        firewall::{assert_findings, follow_cures},
        host::assert_problems,
    },
    network::devices::program_on,
    operations::ping::NameServer,
};

/// Packets that XDP, or TC in its place, has forwarded: up and down.
pub fn in_the_kernel(gateway: &Gateway) -> Result<[u64; 2]> {
    let counts = gateway.counters()?;
    let count = |name: &str| counts.get(name).copied().unwrap_or(0);
    Ok([count("xdp forward uplink"), count("xdp forward downlink") + count("tc forward downlink")])
}

/// Pings until an answer has come by XDP both ways: the first may find no neighbour, or a link that is still changing.
pub fn wait_for_xdp(gateway: &Gateway, sgsn: &Sgsn, context: &Context) -> Result<()> {
    wait_until("a ping by XDP", || {
        let before = in_the_kernel(gateway)?;
        let is_answered = sgsn.pings_soon(context, SERVER)?;
        let after = in_the_kernel(gateway)?;
        Ok(is_answered && after[0] > before[0] && after[1] > before[1])
    })
}

/// sgsnemu gets online by native XDP, and the doctor finds nothing wrong.
fn serves(topology: Topology) -> Result<(Site, Gateway)> {
    let site = topology.build()?;
    let (Site { lab, config, .. }, (host, address)) = (&site, site.name_server());
    let _server = NameServer::start(host, address)?;
    let gateway = lab.start(config)?;
    assert_eq!(gateway.status()?["datapath"], "native");
    assert_problems(lab, "")?;
    let before = in_the_kernel(&gateway)?;
    // With the same NSAPI, a later sgsnemu's request would be this one's over again, and get its response.
    let mut sgsnemu = Sgsnemu::start(
        lab,
        1,
        &format!("--pinghost {SERVER} --pingcount 5 --pingrate 20 --nsapi 7"),
    )?;
    sgsnemu.process.wait_for_output("5 packets received, 0% packet loss")?;
    assert_eq!(in_the_kernel(&gateway)?, before.map(|count| count + 5));
    sgsnemu.process.wait_for_output("Received delete PDP context response")?;
    Ok((site, gateway))
}

#[test]
fn one_card() -> Result<()> {
    serves(Topology::OneCard).map(drop)
}

#[test]
fn separate_gn_and_gi_with_peers_of_both_ip_versions() -> Result<()> {
    let (Site { lab, config, .. }, mut gateway) = serves(Topology::Separate)?;
    lab.gateway.script(&format!("ping -c1 -W5 {SGSN_V6} \n ping -c1 -W5 {SERVER_V6}"))?;
    let sgsns = [Sgsn::new(&lab, SGSN)?, Sgsn::new(&lab, SGSN_V6)?];
    let contexts = [sgsns[0].create(1, 11, IPV4V6)?, sgsns[1].create(1, 12, IPV4V6)?];
    assert_eq!(contexts.each_ref().map(|one| one.ggsn_address), [IpAddr::from(GN), GN_V6.into()]);
    for _ in 0..2 {
        let before = in_the_kernel(&gateway)?;
        for (sgsn, context) in sgsns.iter().zip(&contexts) {
            sgsn.ping(context, SERVER, 100)?;
            sgsn.ping(context, SERVER_V6, 100)?;
        }
        assert_eq!(in_the_kernel(&gateway)?, before.map(|count| count + 4));
        gateway.end(Signal::SIGKILL)?;
        gateway = lab.start(&config)?;
    }
    // The subscriber moves from the one to the other.
    let request = sgsns[1].update_request(&contexts[0], 77);
    let ggsn_address = sgsns[1].request(&request)?.user_address().context("no GSN Address")?;
    assert_eq!(ggsn_address, GN_V6);
    let moved = Context { own_data: 77, ggsn_address, ..contexts[0].clone() };
    sgsns[1].ping(&moved, SERVER, 100)
}

#[test]
fn a_second_ip_version_on_gn_costs_no_context() -> Result<()> {
    let Site { lab, config, .. } = Topology::Separate.build()?;
    let single = config.replace(", \"2001:db8:200::1\"", "").replace(", \"2001:db8:200::/64\"", "");
    let (mut gateway, sgsn) = (lab.start(&single)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4)?;
    gateway.end(Signal::SIGTERM)?;
    wait_for_xdp(&lab.start(&config)?, &sgsn, &context)
}

#[test]
fn a_cloud_vm_tells_its_public_address() -> Result<()> {
    let (Site { lab, third: _nat, .. }, gateway) = serves(Topology::Cloud)?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    for version in [0, 1] {
        let context = sgsn.create(version, 10 + u32::from(version), IPV4)?;
        assert_eq!(context.ggsn_address, GN);
        wait_for_xdp(&gateway, &sgsn, &context)?;
    }
    Ok(())
}

/// The links of `host` that each of 64 flows arrives on, as `send` makes four packets of each.
/// `flow` is where a frame has the flow's number.
fn spread<const N: usize>(
    host: &Namespace,
    links: [&str; N],
    flow: usize,
    send: impl Fn(u16) -> Result<()>,
) -> Result<[usize; N]> {
    let taps = links.iter().map(|link| Tap::open(host, link)).collect::<Result<Vec<_>>>()?;
    (0..4 * 64).try_for_each(|n| send(0x7700 + n % 64))?;
    let (mut ways, mut count) = (BTreeMap::<u8, BTreeSet<usize>>::new(), 0);
    wait_until("every packet", || {
        for (link, tap) in taps.iter().enumerate() {
            for frame in tap.drain_all()?.iter().filter(|frame| frame.ends_with(b"flow")) {
                ways.entry(frame[flow + 1]).or_default().insert(link);
                count += 1;
            }
        }
        Ok(count == 4 * 64)
    })?;
    assert!(ways.values().all(|links| links.len() == 1), "a flow has taken both links: {ways:?}");
    Ok(std::array::from_fn(|link| ways.values().filter(|links| links.contains(&link)).count()))
}

/// A host beyond the routers on Gi.
const FAR: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);

#[test]
fn a_roaming_link_and_ecmp_on_both_sides() -> Result<()> {
    let (Site { lab, .. }, gateway) = serves(Topology::Roaming)?;
    lab.gateway.script("ping -c1 -W5 172.16.1.2 \n ping -c1 -W5 198.51.100.130")?;
    let (home, partner) = (Sgsn::new(&lab, SGSN)?, Sgsn::new(&lab, [203, 0, 113, 2])?);
    let (context, roamer) = (home.create(1, 11, IPV4)?, partner.create(1, 12, IPV4)?);
    wait_for_xdp(&gateway, &partner, &roamer)?;

    lab.gateway
        .run("ip route replace 192.0.2.0/25 nexthop via 172.16.0.2 nexthop via 172.16.1.2")?;
    let server = lab.net.enter(|| Ok(UdpSocket::bind((SERVER, 0))?))?;
    let up = |port| home.send_up(&context, &ip(context.v4(), FAR).udp_between(9, port, b"flow"));
    let down = |port| Ok(server.send_to(b"flow", (context.v4(), port)).map(drop)?);
    wait_until("XDP to spread flows", || Ok(global(&lab, Global::HasMultipath)? != 0))?;
    let_next_hops_expire();
    let before = in_the_kernel(&gateway)?;
    let flows = [
        spread(&lab.net, ["eth2", "eth3"], 36, up)?,
        spread(&lab.sgsn, ["eth0", "eth1"], 72, down)?,
    ];
    assert!(flows.as_flattened().iter().all(|&count| count >= 8), "{flows:?}");
    assert_eq!(in_the_kernel(&gateway)?, before.map(|count| count + 256));

    // A link of each side loses its carrier.
    lab.sgsn.run("ip link set eth1 down")?;
    lab.net.run("ip link set eth3 down")?;
    wait_until("the routes", || Ok(lab.gateway.run("ip route")?.matches("dead").count() >= 3))?;
    let_next_hops_expire();
    assert_eq!(
        [spread(&lab.net, ["eth2"], 36, up)?, spread(&lab.sgsn, ["eth0"], 72, down)?],
        [[64]; 2]
    );
    Ok(())
}

#[test]
fn a_link_that_is_missing_at_the_start_is_taken_up_when_it_comes() -> Result<()> {
    let Site { lab, config, .. } = Topology::Roaming.build()?;
    lab.gateway.script("ip link set eth1 down \n ip link set eth1 name spare")?;
    let mut gateway = lab.start(&config)?;
    assert!(gateway.process.output().contains("gn.interface \"eth1\" does not exist"));
    lab.gateway.script(
        "ip link set spare name eth1 \n ip link set eth1 up \n ip route add 203.0.113.0/24 via 172.16.1.2",
    )?;
    gateway.process.wait_for_output("an interface of Gn or Gi is back")?;
    wait_until("the link", || Ok(lab.gateway.run("ping -c1 -W1 172.16.1.2").is_ok()))?;
    let partner = Sgsn::new(&lab, [203, 0, 113, 2])?;
    wait_for_xdp(&gateway, &partner, &partner.create(1, 1, IPV4)?)
}

fn received(lab: &Lab, device: &str) -> Result<u64> {
    let link = lab.sgsn.run(&format!("ip -json -stats link show {device}"))?;
    serde_json::from_str::<serde_json::Value>(&link)?[0]["stats64"]["rx"]["packets"]
        .as_u64()
        .context("no count")
}

#[test]
fn sgsnemu_is_online_by_native_xdp_over_vlans_on_bonds_under_debians_kernel() -> Result<()> {
    if !vm::is_guest() {
        return vm::run_this_test();
    }
    let (Site { lab, config, .. }, mut gateway) = serves(Topology::Bonds)?;
    let (_sgsnemu, mobile) = Sgsnemu::attach(&lab, 1)?;
    let is_online = |gateway: &Gateway| {
        wait_until("a ping by XDP", || {
            let before = in_the_kernel(gateway)?;
            let is_answered = mobile.run(&format!("ping -c3 -i0.05 -W2 {SERVER}")).is_ok();
            Ok(is_answered && in_the_kernel(gateway)? == before.map(|count| count + 3))
        })
    };
    Connection::open(&mobile, &lab.net, SERVER)?.send_both_ways(&file(300_000))?;
    assert_eq!(gateway.counter("slow forward uplink")?, 0);
    assert_eq!(gateway.counter("slow forward downlink")?, 0);

    // One SGSN's downlink takes both members of the 802.3ad bond.
    let address = gateway.sessions()?.pop().context("no context")?["ipv4"].clone();
    let address: Ipv4Addr = address.as_str().context("no address")?.parse()?;
    let server = lab.net.enter(|| Ok(UdpSocket::bind((SERVER, 0))?))?;
    let before = [received(&lab, "eth0")?, received(&lab, "eth1")?];
    (1..=200).try_for_each(|port| server.send_to(b"flow", (address, port)).map(drop))?;
    wait_until("both members", || {
        Ok(received(&lab, "eth0")? > before[0] + 40 && received(&lab, "eth1")? > before[1] + 40)
    })?;

    // A bond fails over without a daemon, and a restart leaves the program on the bonds alone.
    let program = program_on(&lab, "bond0")?;
    gateway.end(Signal::SIGKILL)?;
    lab.net.run("ip link set eth2 down")?;
    wait_until("the failover", || {
        let is_active =
            lab.gateway.run("ip -details link show bond1")?.contains("active_slave eth3");
        Ok(is_active && mobile.run(&format!("ping -c1 -W1 {SERVER}")).is_ok())
    })?;
    gateway = lab.start(&config)?;
    assert_eq!(program_on(&lab, "bond0")?, program);

    // Each bond loses its members one by one, and gets a new one, whose card strips VLAN tags.
    for (bond, far, [first, second, new]) in [
        ("bond0", &lab.sgsn, ["eth0", "eth1", "eth4"]),
        ("bond1", &lab.net, ["eth2", "eth3", "eth5"]),
    ] {
        far.run(&format!("ip link set {first} down"))?;
        is_online(&gateway)?;
        cable_to_bond(&lab, new, far)?;
        lab.gateway.script(&format!(
            "ip link set {new} down \n ip link set {new} master {bond} \n ip link delete {second}"
        ))?;
        is_online(&gateway)?;
        assert!(lab.gateway.run(&format!("ethtool -k {new}"))?.contains("rx-vlan-offload: off"));
    }

    lab.gateway.run("ip link set bond0 type bond xmit_hash_policy layer3+4")?;
    let advice = assert_findings(&lab, "bonds", "warning...encap3+4")?;
    follow_cures(&lab, &advice)?;
    assert_findings(&lab, "bonds", "").map(drop)
}
