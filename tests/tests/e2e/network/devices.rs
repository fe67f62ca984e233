//! Bridges, macvlans, and what drivers do with XDP.

use std::{fs, net::UdpSocket};

use anyhow::{Context as _, Result};
use ggsn_tests::{
    fixtures::{Side, from_gi, tunnelled},
    lab::{GN, GN_MAC, INTERNET, Lab, OTHER_SGSN, SERVER, SGSN, SGSN_MAC, cable},
    namespace::Namespace,
    packet::{PORT, ip},
    process::Process,
    sgsn::{IPV4, Sgsn, is_silent},
    tap::checked_capture,
    wait_until,
};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{
    dataplane::{
        fixtures::{PROGRAM, Runner, egress_links, let_next_hops_expire},
        forwarding::carries_traffic,
    },
    doctor::{firewall::assert_findings, host::healthy_lab},
    network::{
        stacked_devices::on_masters,
        topologies::{in_the_kernel, wait_for_xdp},
    },
};

pub const APN: &str =
    "[[apn]]\nname = 'internet'\ntun-device = 'apn0'\nipv4-pool = '10.45.0.0/16'\n";
pub const PEERS: &str = "[gn]\npeers = '192.0.2.2'";

/// The identifier of the XDP program that a device has.
pub fn program_on(lab: &Lab, device: &str) -> Result<u64> {
    let link: Value =
        serde_json::from_str(&lab.gateway.run(&format!("ip -json link show {device}"))?)?;
    link[0]["xdp"]["prog"]["id"].as_u64().context("no program")
}

/// Gn and Gi are bridges, each with the veth `SIDE-port`, and with `more` ports that lead nowhere.
fn on_bridges(more: usize) -> Result<Lab> {
    let lab = on_masters("bridge mcast_snooping 0")?;
    for (side, n) in ["gn", "gi"].into_iter().flat_map(|side| (0..more).map(move |n| (side, n))) {
        lab.gateway.run(&format!("ip link add {side}{n} up master {side} type veth"))?;
    }
    Ok(lab)
}

#[test]
fn on_a_bridge_no_packets_are_merged_and_no_foreign_tag_is_claimed() -> Result<()> {
    for (more, wanted, datapath) in
        [(0, "auto", "native"), (0, "generic", "generic"), (1, "auto", "generic")]
    {
        let lab = on_bridges(more)?;
        // GRO holds a packet for so long, in case another of its flow follows.
        lab.gateway.run("ethtool -K gi-port gro on")?;
        lab.gateway
            .enter(|| Ok(fs::write("/sys/class/net/gi-port/gro_flush_timeout", "50000000")?))?;
        let gateway = lab.start(&format!("datapath = '{wanted}'{INTERNET}"))?;
        carries_traffic(&lab, &gateway, datapath)?;
        let (sgsn, gn, gi) = (Sgsn::new(&lab, OTHER_SGSN)?, lab.tap_gn()?, lab.tap_gi()?);
        let context = sgsn.create(1, 7, IPV4)?;

        let segment = |n: u16| {
            let header =
                etherparse::PacketBuilder::ipv4(SERVER.octets(), context.v4().octets(), 64);
            let mut packet = Vec::new();
            header
                .tcp(PORT, PORT, 500 * u32::from(n), 8192)
                .ack(1)
                .write(&mut packet, &[7; 500])?;
            anyhow::Ok(from_gi(&packet))
        };
        let tagged = [&segment(9)?[..12], &[0x81, 0, 0, 99], &segment(9)?[12..]].concat();
        [tagged, segment(0)?, segment(1)?].iter().try_for_each(|frame| gi.send(frame))?;
        for _ in 0..2 {
            assert_eq!(sgsn.receive_down(1)?.payload.len(), 540);
        }
        assert!(is_silent(&sgsn.user)?);
        assert_eq!(gateway.volumes(&context.imsi)?, [(0, 0), (2, 1080)]);
        let segments = checked_capture(&[&gn])?
            .fields("tcp && ip.dst == 192.0.2.3", &["tcp.checksum.status"])?;
        assert_eq!(segments, ["1", "1"]);
    }
    Ok(())
}

#[test]
fn a_bridges_port_stands_for_the_bridge() -> Result<()> {
    let lab = on_bridges(0)?;
    let links =
        format!("[gn]\ninterface = 'gn-port'\naddress = '{GN}'\n[gi]\ninterface = 'gi-port'");
    carries_traffic(&lab, &lab.start(&format!("{INTERNET}{links}"))?, "native")
}

#[test]
fn keepalived_brings_the_gn_address_on_its_macvlan() -> Result<()> {
    let lab = Lab::new()?;
    lab.gateway.script(&format!(
        "ip address delete {GN}/24 dev gn \n ip address add 192.0.2.10/24 dev gn"
    ))?;
    let file = lab.directory().join("keepalived.conf");
    let instance = format!(
        "vrrp_instance gn {{\ninterface gn\nuse_vmac\nversion 3\nadvert_int 0.1\nvirtual_router_id 7\nvirtual_ipaddress {{\n{GN}/32\n}}\n}}\n"
    );
    fs::write(&file, instance)?;
    let start = || {
        let mut keepalived = lab.gateway.command("keepalived");
        keepalived
            .args(["--dont-fork", "--log-console", "--no-syslog", "--vrrp", "--use-file"])
            .arg(&file);
        keepalived.arg("--pid").arg(lab.directory().join("pid"));
        let mut keepalived =
            Process::spawn(keepalived.arg("--vrrp_pid").arg(lab.directory().join("vrrp")))?;
        keepalived.wait_for_output("Entering MASTER STATE")?;
        wait_until("the address", || Ok(lab.gateway.run("ip address")?.contains("192.0.2.1/32")))?;
        anyhow::Ok(keepalived)
    };
    let mut keepalived = start()?;
    // The parent's own ARP requests would teach the SGSN the parent's Ethernet address.
    lab.sgsn.run(&format!("ip neighbour replace {GN} lladdr 00:00:5e:00:01:07 dev eth0"))?;
    let (gateway, sgsn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4)?;
    wait_for_xdp(&gateway, &sgsn, &context)?;
    assert_eq!(gateway.status()?["datapath"], "native");

    // The macvlan and the address go, and come again.
    keepalived.signal(Signal::SIGTERM)?;
    keepalived.wait()?;
    keepalived = start()?;
    wait_for_xdp(&gateway, &sgsn, &context)?;
    sgsn.create(1, 2, IPV4)?;
    keepalived.signal(Signal::SIGTERM)?;
    keepalived.wait().map(drop)
}

#[test]
fn native_xdp_is_tried_at_each_start_and_the_driver_says_why_not() -> Result<()> {
    let lab = Lab::unconnected()?;
    lab.connect("gn", GN_MAC, &lab.sgsn, SGSN_MAC)?;
    cable(
        (&lab.gateway, "gi numrxqueues 2 numtxqueues 2"),
        (&lab.net, "eth0 numrxqueues 2 numtxqueues 2"),
    )?;
    lab.gateway.run("ethtool -L gi rx 1")?;
    let lab = lab.address()?;
    let (mut gateway, sgsn) = (lab.start(APN)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4)?;
    for _ in 0..2 {
        assert_eq!(gateway.status()?["datapath"], "generic");
        assert!(
            gateway
                .process
                .output()
                .contains("XDP expects number of rx queues not less than peer tx queues")
        );
        assert_findings(
            &lab,
            "xdp",
            "warning: ...the driver of gi refuses...rx queues...ethtool -L gi",
        )?;
        gateway.end(Signal::SIGTERM)?;
        gateway = lab.start(APN)?;
    }
    gateway.end(Signal::SIGTERM)?;
    lab.gateway.run("ethtool -L gi rx 2")?;
    let gateway = lab.start(APN)?;
    assert_findings(&lab, "xdp", "ok: native")?;
    wait_for_xdp(&gateway, &sgsn, &context)
}

#[test]
fn a_restart_leaves_the_devices_program_in_place() -> Result<()> {
    let lab = Lab::new()?;
    let (mut gateway, sgsn) = (lab.start(APN)?, Sgsn::new(&lab, SGSN)?);
    let (context, program) = (sgsn.create(1, 1, IPV4)?, program_on(&lab, "gn")?);
    for top in ["", "max-contexts = 300000\n"] {
        gateway.end(Signal::SIGKILL)?;
        gateway = lab.start(&format!("{top}{APN}"))?;
        wait_for_xdp(&gateway, &sgsn, &context)?;
        assert_eq!([program_on(&lab, "gn")?, program_on(&lab, "gi")?], [program; 2]);
    }
    Ok(())
}

#[test]
fn frames_that_a_driver_does_not_send_are_counted() -> Result<()> {
    let lab = healthy_lab()?;
    lab.resolve_neighbours()?;
    let (gateway, sgsn) = (lab.start(APN)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4)?;
    // The count is of the whole machine, where other tests run.
    let errors = || gateway.status()?["xdp_transmit_errors"].as_u64().context("no count");
    let before = errors()?;
    lab.net.run("ethtool -K eth0 gro off")?;
    (0..25).try_for_each(|_| sgsn.send_up(&context, &ip(context.v4(), SERVER).udp(100)))?;
    wait_until("the errors", || Ok(errors()? >= before + 25))?;
    assert_eq!(in_the_kernel(&gateway)?, [25, 0]);
    Ok(())
}

#[test]
fn with_two_tags_no_packet_is_billed_and_lost() -> Result<()> {
    if !ggsn_tests::vm::kernel_has_vlans() {
        return ggsn_tests::vm::run_this_test();
    }
    let lab = Lab::on_vlans()?;
    // Gn gets a port of its own, so that frames are redirected; and Gi's port has room for one tag.
    lab.gateway.run("ip link delete gn")?;
    lab.sgsn.run("ip link delete eth0")?;
    lab.gateway.run("ip link set trunk mtu 1500")?;
    lab.connect("gn", GN_MAC, &lab.sgsn, SGSN_MAC)?;
    lab.gateway.script(&format!("ip link set gn mtu 1600 \n ip address add {GN}/24 dev gn"))?;
    lab.sgsn.script(&format!("ip link set eth0 mtu 1600 \n ip address add {SGSN}/24 dev eth0"))?;
    let (gateway, sgsn) = (lab.start(APN)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4)?;
    wait_for_xdp(&gateway, &sgsn, &context)?;
    let server = lab.net.enter(|| Ok(UdpSocket::bind((SERVER, PORT))?))?;
    server.set_read_timeout(Some(ggsn_tests::TIMEOUT))?;
    for len in 1495..=1500 {
        sgsn.send_up(&context, &ip(context.v4(), SERVER).udp(len))?;
        assert_eq!(server.recv(&mut [0; 2000])?, len - 28);
    }
    Ok(())
}

#[test]
fn a_device_that_is_made_anew_with_its_old_index_gets_the_program() -> Result<()> {
    let lab = Lab::new()?;
    lab.start(APN)?.end(Signal::SIGTERM)?;
    let index = lab.gateway.ifindex("gi")?;
    lab.gateway.run("ip link delete gi")?;
    cable((&lab.gateway, &format!("gi index {index}")), (&lab.net, "eth0"))?;
    let _gateway = lab.start(APN)?;
    program_on(&lab, "gi").map(drop)
}

#[test]
fn generic_xdp_gives_way_on_a_containers_macvlan() -> Result<()> {
    let (lab, host) = (Lab::unconnected()?, Namespace::new()?);
    lab.connect("gn", GN_MAC, &lab.sgsn, SGSN_MAC)?;
    cable((&host, "card"), (&lab.net, "eth0"))?;
    host.run(&format!("ip link add link card name gi netns {} type macvlan", lab.gateway.path()))?;
    lab.gateway.run("ip link set gi up")?;
    let lab = lab.address()?;
    let gateway = lab.start(&format!("datapath = 'generic'{INTERNET}"))?;
    assert_findings(&lab, "xdp", "warning: the slow path...the device under gi is in another")?;
    carries_traffic(&lab, &gateway, "userspace")
}

#[test]
fn a_short_frame_is_padded_for_a_driver_that_would_not() -> Result<()> {
    const PADS: u16 = 1 << 15;
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (mut gateway, sgsn) = (lab.start(APN)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4)?;
    let (gi, packet) = (lab.gateway.ifindex("gi")?, ip(context.v4(), SERVER).udp(30));
    gateway.end(Signal::SIGKILL)?;
    lab.gateway.enter(|| {
        let sent =
            || anyhow::Ok(Runner::new(PROGRAM)?.run(Side::Gn, &tunnelled(&context, &packet))?.1);
        let bare = sent()?;
        // As the daemon marks the link of such a driver.
        let mut links = egress_links()?;
        let [link, sides, low, high] = links.get(&gi, 0)?;
        links.insert(gi, [link | PADS, sides, low, high], 0)?;
        let_next_hops_expire();
        assert_eq!((bare.len(), sent()?), (44, [&bare[..], &[0; 16]].concat()));
        Ok(())
    })
}
