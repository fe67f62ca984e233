//! Bridges, macvlans, routing daemons and the other things that real hosts have.

use std::{
    fs,
    net::{Ipv4Addr, UdpSocket},
};

use anyhow::{Context as _, Result};
use ggsn_tests::{
    fixtures::{from_gi, tunnelled},
    lab::{
        GI, GI_MAC, GN, GN_MAC, GN_V6, INTERNET, Lab, OTHER_SGSN, SERVER, SGSN, SGSN_MAC, SGSN_V6,
        cable, mac_text,
    },
    namespace::Namespace,
    packet::{Ip, PORT, frame, ip},
    process::Process,
    sgsn::{IPV4, Sgsn, is_silent},
    tap::checked_capture,
    wait_until,
};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{
    doctor::{assert_troubles, sound_lab},
    doctor_firewall::{assert_findings, follow_cures},
    forwarding::carries_traffic,
    topologies::{in_the_kernel, wait_for_xdp},
};

const APN: &str = "[[apn]]\nname = 'internet'\ntun-device = 'apn0'\nipv4-pool = '10.45.0.0/16'\n";
const PEERS: &str = "[gn]\npeers = '192.0.2.2'";

/// The identifier of the XDP program that a device has.
pub fn program_on(lab: &Lab, device: &str) -> Result<u64> {
    let link: Value =
        serde_json::from_str(&lab.gateway.run(&format!("ip -json link show {device}"))?)?;
    link[0]["xdp"]["prog"]["id"].as_u64().context("no program")
}

/// Gn and Gi are bridges, each with the veth `SIDE-port`, and with `more` ports that lead nowhere.
fn on_bridges(more: usize) -> Result<Lab> {
    let lab = Lab::unconnected()?;
    for (side, mac, far, far_mac) in
        [("gn", GN_MAC, &lab.sgsn, SGSN_MAC), ("gi", GI_MAC, &lab.net, ggsn_tests::lab::SERVER_MAC)]
    {
        lab.connect(&format!("{side}-port"), [2, 0, 0, 0, 7, mac[4]], far, far_mac)?;
        lab.gateway.script(&format!(
            "ip link add {side} address {} up type bridge mcast_snooping 0 \n ip link set {side}-port master {side}",
            mac_text(mac)
        ))?;
        for n in 0..more {
            lab.gateway.run(&format!("ip link add {side}{n} up master {side} type veth"))?;
        }
    }
    let lab = lab.address()?;
    lab.resolve_neighbours().map(|()| lab)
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
fn no_subscriber_reaches_a_peer_that_another_link_leads_to() -> Result<()> {
    for datapath in ["native", "userspace"] {
        let lab = sound_lab()?;
        let gateway =
            lab.start(&format!("datapath = '{datapath}'\n{APN}[gn]\npeers = '192.0.2.0/24'"))?;
        let (sgsn, partner) = (Sgsn::new(&lab, SGSN)?, Namespace::new()?);
        let context = sgsn.create(1, 1, IPV4)?;
        cable((&lab.gateway, "third"), (&partner, "eth0"))?;
        lab.gateway.run("ip address add 192.0.2.129/25 dev third")?;
        partner.script(
            "ip address add 192.0.2.130/25 dev eth0 \n ip route add default via 192.0.2.129",
        )?;
        // This one is routed by Gi.
        lab.net.run("ip address add 192.0.2.77/32 dev lo")?;
        lab.gateway.script(&format!("ip route add 192.0.2.77 via {SERVER} \n ping -c1 -W5 192.0.2.130 \n ping -c1 -W5 192.0.2.77"))?;
        for (host, peer) in [(&partner, [192, 0, 2, 130]), (&lab.net, [192, 0, 2, 77])] {
            let socket = host.enter(|| Ok(UdpSocket::bind((Ipv4Addr::from(peer), 2123))?))?;
            sgsn.send_up(&context, &ip(context.v4(), peer).udp_between(2123, 2123, b"no"))?;
            assert!(is_silent(&socket)?, "{datapath}: {peer:?}");
        }
        let path = if datapath == "native" { "xdp" } else { "slow" };
        gateway.wait_for_counter(&format!("{path} drop to-backbone"), 2)?;

        // Its GTP is not taken there, and that is said.
        let socket = partner.enter(|| Ok(UdpSocket::bind("192.0.2.130:2123")?))?;
        socket.send_to(&sgsn.create_request(1, 2, IPV4).encode(), (GN, 2123))?;
        assert!(gateway.wait_for_refusal("not-from-gn")?.contains("third"));
        assert_findings(&lab, "peers", "warning...192.0.2.130...third")?;
    }
    Ok(())
}

#[test]
fn an_sgsn_that_is_not_listed_is_named_once() -> Result<()> {
    for datapath in ["native", "userspace"] {
        let lab = sound_lab()?;
        let gateway = lab.start(&format!("datapath = '{datapath}'\n{APN}{PEERS}"))?;
        let stranger = Sgsn::new(&lab, OTHER_SGSN)?;
        (0..50)
            .try_for_each(|n| stranger.send(1, &stranger.create_request(1, n, IPV4).encode()))?;
        assert!(gateway.wait_for_refusal("unknown-peer")?.contains("192.0.2.3"));
        assert_findings(&lab, "peers", "warning...192.0.2.3...add it to gn.peers")?;
        assert_eq!(
            gateway.process.output().lines().filter(|line| line.contains("192.0.2.3")).count(),
            1
        );
        assert_eq!(
            gateway.cli("refusals")?.lines().filter(|line| line.contains("192.0.2.3")).count(),
            1
        );

        lab.write_config(&format!("datapath = '{datapath}'\n{APN}[gn]\npeers = '192.0.2.0/24'"))?;
        gateway.cli("reload")?;
        assert_findings(&lab, "peers", "")?;
        stranger.create(1, 99, IPV4)?;
    }
    Ok(())
}

#[test]
fn a_management_network_is_named_until_gi_is_exclusive() -> Result<()> {
    for datapath in ["native", "userspace"] {
        let (lab, office) = (sound_lab()?, Namespace::new()?);
        cable((&lab.gateway, "office"), (&office, "eth0"))?;
        lab.gateway.run("ip address add 172.20.0.1/24 dev office")?;
        office.script(
            "ip address add 172.20.0.2/24 dev eth0 \n ip route add default via 172.20.0.1",
        )?;
        let config = format!(
            "datapath = '{datapath}'\n{APN}[gn]\ninterface = 'gn'\naddress = '{GN}'\n[gi]\ninterface = 'gi'\n"
        );
        let (gateway, sgsn) = (lab.start(&config)?, Sgsn::new(&lab, SGSN)?);
        let context = sgsn.create(1, 1, IPV4)?;
        sgsn.ping(&context, [172, 20, 0, 2], 100)?;
        assert_findings(&lab, "zones", "warning...172.20.0.0/24 by office...exclusive = true")?;

        lab.write_config(&format!("{config}exclusive = true"))?;
        gateway.cli("reload")?;
        assert_findings(&lab, "zones", "ok")?;
        assert!(!sgsn.pings_soon(&context, [172, 20, 0, 2])?);
        assert_eq!(
            gateway.counter("xdp drop not-by-gi")? + gateway.counter("slow drop not-by-gi")?,
            1
        );
        sgsn.ping(&context, SERVER, 100)?;
    }
    Ok(())
}

#[test]
fn the_name_server_may_be_on_the_gn_address() -> Result<()> {
    let lab = sound_lab()?;
    let _server = crate::ping::NameServer::start(&lab.gateway, GN)?;
    let (_gateway, sgsn) =
        (lab.start(&format!("{APN}dns = '{GN}'\n{PEERS}"))?, Sgsn::new(&lab, SGSN)?);
    assert_troubles(&lab, "")?;
    let context = sgsn.create(1, 1, IPV4)?;
    sgsn.send_up(
        &context,
        &ip(context.v4(), GN).udp_between(53, 2123, &sgsn.message(1, 1).encode()),
    )?;
    sgsn.send_up(&context, &ip(context.v4(), GN).udp_between(PORT, 53, b"a query"))?;
    assert_eq!(sgsn.receive_down(1)?.payload[20..22], [0, 53]);
    assert!(is_silent(&sgsn.user)?);
    Ok(())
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
fn what_a_tun_device_loses_is_put_back() -> Result<()> {
    let lab = sound_lab()?;
    let _gateway = lab.start(&format!("{INTERNET}tun-device = 'apn0'"))?;
    let state = || {
        let routes = lab.gateway.run("ip -4 route show dev apn0")?
            + &lab.gateway.run("ip -6 route show dev apn0 proto 152")?;
        anyhow::Ok(routes + &lab.gateway.run("ip -4 -brief address show apn0")?)
    };
    let before = state()?;
    assert!(before.contains("10.45.0.0/16") && before.contains("2001:db8:45::/48"), "{before}");
    for harm in [
        "ip link set apn0 down \n ip link set apn0 up",
        "ip link set apn0 down",
        "ip route delete 10.45.0.0/16 dev apn0",
        "ip -4 address flush dev apn0",
    ] {
        lab.gateway.script(harm)?;
        wait_until(harm, || Ok(state()? == before))?;
    }
    Ok(())
}

#[test]
fn bird_goes_on_announcing_the_pool_while_xdp_forwards() -> Result<()> {
    let lab = Lab::new()?;
    lab.net.run("ip route delete 10.0.0.0/8")?;
    let bird = |host: &Namespace, [own, other]: [Ipv4Addr; 2], kernel: &str| {
        let file = lab.directory().join(format!("bird-{own}"));
        let [as_own, as_other] = [own, other].map(|address| 64512 + u32::from(address.octets()[3]));
        let text = format!(
            "router id {own}; protocol device {{ scan time 1; }}
             protocol kernel {{ learn; scan time 1; ipv4 {{ {kernel} }}; }}
             protocol bgp {{ local {own} as {as_own}; neighbor {other} as {as_other}; connect delay time 1;
               ipv4 {{ import all; export where net = 10.45.0.0/16; }}; }}"
        );
        fs::write(&file, text)?;
        Process::spawn(
            host.command("bird")
                .args(["-f", "-c"])
                .arg(&file)
                .arg("-s")
                .arg(file.with_extension(own.octets()[3].to_string() + "ctl")),
        )
    };
    let _birds = [
        bird(&lab.gateway, [GI, SERVER], "import all;")?,
        bird(&lab.net, [SERVER, GI], "export all;")?,
    ];
    let is_announced = || anyhow::Ok(lab.net.run("ip route show 10.45.0.0/16")?.contains("bird"));
    let (mut gateway, sgsn) = (lab.start(APN)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4)?;
    wait_until("the pool's route", is_announced)?;
    wait_for_xdp(&gateway, &sgsn, &context)?;

    gateway.end(Signal::SIGTERM)?;
    // Three scans of the kernel's table.
    std::thread::sleep(std::time::Duration::from_secs(3));
    sgsn.ping(&context, SERVER, 100)?;
    gateway.cli("unload")?;
    wait_until("the withdrawal", || Ok(!is_announced()?))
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
    let lab = sound_lab()?;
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
fn a_pool_that_overlaps_a_route_is_named() -> Result<()> {
    for (route, expected) in [
        ("ip route add 10.45.7.0/24 dev gi", "10.45.7.0/24"),
        ("ip route add 10.45.8.0/22 via 198.51.100.2", "10.45.8.0/22"),
        ("ip address add 10.0.0.1/8 dev gi", "10.0.0.0/8"),
    ] {
        let lab = sound_lab()?;
        lab.gateway.run(route)?;
        let gateway = lab.start(APN)?;
        assert!(
            gateway
                .process
                .output()
                .lines()
                .any(|line| line.contains("WARN") && line.contains(expected))
        );
        assert_findings(&lab, "pools", &format!("warning...10.45.0.0/16...{expected}"))?;
    }
    Ok(())
}

#[test]
fn a_g_pdu_without_a_udp_checksum_over_ipv6_is_taken_on_both_paths() -> Result<()> {
    for datapath in ["native", "userspace"] {
        let lab = Lab::new()?;
        lab.resolve_neighbours()?;
        let gateway =
            lab.start(&format!("datapath = '{datapath}'\n{APN}[gn]\naddress = '{GN_V6}'"))?;
        let (sgsn, gn) = (Sgsn::new(&lab, SGSN_V6)?, lab.tap_gn()?);
        for version in [0, 1] {
            let context = sgsn.create(version, version.into(), IPV4)?;
            // Its options take the second out of XDP.
            for options in [Vec::new(), vec![1; 4]] {
                let mut g_pdu =
                    tunnelled(&context, &Ip { options, ..ip(context.v4(), SERVER) }.ping(60));
                g_pdu[60..62].fill(0);
                gn.send(&g_pdu)?;
                sgsn.receive_down(version)?;
            }
            assert_eq!(gateway.volumes(&context.imsi)?[0].0, 2);
        }
        // Signalling has to have one.
        let mut echo = ip(SGSN_V6, GN_V6).udp_between(2123, 2123, &sgsn.message(1, 1).encode());
        echo[46..48].fill(0);
        gn.send(&frame(SGSN_MAC, GN_MAC, &echo))?;
        assert!(is_silent(&sgsn.control)?);
    }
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
    server.set_read_timeout(Some(ggsn_tests::PATIENCE))?;
    for len in 1495..=1500 {
        sgsn.send_up(&context, &ip(context.v4(), SERVER).udp(len))?;
        assert_eq!(server.recv(&mut [0; 2000])?, len - 28);
    }
    Ok(())
}

#[test]
fn the_cures_for_ecmp_can_be_followed() -> Result<()> {
    let lab = sound_lab()?;
    cable((&lab.gateway, "second"), (&lab.sgsn, "eth1"))?;
    lab.sgsn.run("ip address add 172.16.0.2/30 dev eth1")?;
    lab.gateway.script(&format!(
        "ip address add 172.16.0.1/30 dev second \n ip route add 203.0.113.0/24 nexthop via {SGSN} nexthop via 172.16.0.2"
    ))?;
    lab.write_config(&format!(
        "{APN}[gn]\ninterface = ['gn', 'second']\naddress = '{GN}'\npeers = '203.0.113.0/24'\n[gi]\ninterface = 'gi'"
    ))?;
    follow_cures(
        &lab,
        &assert_findings(&lab, "ecmp", "warning...hash_policy=1\nwarning...linkdown=1")?,
    )?;
    assert_troubles(&lab, "")
}
