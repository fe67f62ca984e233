//! Real hosts on both sides, in each mode and topology.

use std::net::{IpAddr, UdpSocket};

use anyhow::Result;
use ggsn_tests::{
    TIMEOUT,
    gateway::Gateway,
    gtp::{self, ie},
    lab::{GI, GN, GN_V6, INTERNET, Lab, OTHER_SGSN, SERVER, SERVER_V6, SGSN, SGSN_V6},
    mobile::Mobile,
    packet::{PORT, icmp_type, ip},
    sgsn::{self, IPV4, IPV4V6, Sgsn, is_silent},
    tap::checked_capture,
    transfer::{Connection, file},
    vm, wait_until,
};
use nix::sys::signal::Signal;

/// TCP and 1500-octet pings in both IP versions, billed as the mobile's own device counts them.
pub fn carries_traffic(lab: &Lab, gateway: &Gateway, datapath: &str) -> Result<()> {
    carries_traffic_from(SGSN.into(), lab, gateway, datapath)
}

fn carries_traffic_from(sgsn: IpAddr, lab: &Lab, gateway: &Gateway, datapath: &str) -> Result<()> {
    assert_eq!(gateway.status()?["datapath"], datapath);
    let sgsn = Sgsn::new(lab, sgsn)?;
    let context = sgsn.create(1, 1, IPV4V6)?;
    sgsn.ping(&context, SERVER_V6, 1500)?;
    sgsn.ping(&context, SERVER, 1500)?;
    assert_eq!(gateway.volumes(&context.imsi)?, [(2, 3000); 2]);

    let context = sgsn.create(0, 2, IPV4)?;
    let mobile = Mobile::attach(&sgsn, &context)?;
    mobile.host.set("ipv6/conf/tun0/disable_ipv6", "1")?;
    Connection::open(&mobile.host, &lab.net, SERVER)?.send_both_ways(&file(2 << 20))?;
    Connection::open(&lab.net, &mobile.host, context.v4())?.send_both_ways(&file(100_000))?;
    wait_until("the counts to agree", || Ok(gateway.volumes(&context.imsi)? == mobile.volumes()?))?;
    let path = if datapath == "userspace" { "slow" } else { "xdp" };
    assert!(gateway.counter(&format!("{path} forward uplink"))? > 1400);
    assert!(gateway.counter(&format!("{path} forward downlink"))? > 1400);
    Ok(())
}

#[test]
fn native_xdp_on_two_interfaces() -> Result<()> {
    let lab = Lab::new()?;
    // As most distributions have it.
    lab.gateway.set("ipv4/conf/all/rp_filter", "1")?;
    carries_traffic(&lab, &lab.start(INTERNET)?, "native")
}

#[test]
fn native_xdp_on_one_interface() -> Result<()> {
    let lab = Lab::on_one_interface()?;
    carries_traffic(&lab, &lab.start(INTERNET)?, "native")
}

#[test]
fn generic_xdp_on_one_interface() -> Result<()> {
    let lab = Lab::on_one_interface()?;
    carries_traffic(&lab, &lab.start(&format!("datapath = 'generic'{INTERNET}"))?, "generic")
}

#[test]
fn falls_back_to_generic_where_a_veth_would_lose_the_frames() -> Result<()> {
    let lab = Lab::new()?;
    lab.net.run("ethtool -K eth0 gro off")?;
    let gateway = lab.start(INTERNET)?;
    assert!(gateway.process.output().contains("far end of gi would drop XDP frames; run `ethtool"));
    carries_traffic(&lab, &gateway, "generic")
}

#[test]
fn falls_back_to_user_space_without_the_right_to_load_bpf() -> Result<()> {
    let lab = Lab::new()?;
    let config = lab.write_config(INTERNET)?;
    let mut command = lab.gateway.command("setpriv");
    command
        .args(["--bounding-set", "-all,+net_admin,+dac_override"])
        .arg(ggsn_tests::gateway::binary());
    let gateway = Gateway::start_with(
        &lab.gateway,
        config.clone(),
        command.arg("run").arg("-c").arg(config),
    )?;
    assert!(
        gateway
            .process
            .output()
            .contains("forwarding in user space, which is slower: not permitted")
    );
    carries_traffic(&lab, &gateway, "userspace")
}

#[test]
fn a_missing_neighbour_delays_a_packet_that_is_counted_once() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, sgsn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(0, 1, IPV4)?;
    let server = lab.net.enter(|| Ok(UdpSocket::bind((SERVER, PORT))?))?;
    server.set_read_timeout(Some(TIMEOUT))?;

    for round in 0..2 {
        sgsn.send_up(&context, &ip(context.v4(), SERVER).udp(128))?;
        assert_eq!(server.recv(&mut [0; 200])?, 100);
        if round == 0 {
            lab.gateway.run("ip neighbour flush dev gn")?;
        }
        server.send_to(&[0; 72], (context.v4(), PORT))?;
        // One series of numbers, over both paths.
        assert_eq!(sgsn.receive_down(0)?.sequence, round);
    }
    assert_eq!(gateway.volumes(&context.imsi)?, [(2, 256), (2, 200)]);
    let counters = gateway.counters()?;
    assert_eq!(counters["xdp pass no-neighbour"], 2);
    for name in [
        "slow forward uplink",
        "slow forward downlink",
        "xdp forward uplink",
        "xdp forward downlink",
    ] {
        assert_eq!(counters[name], 1, "{name}");
    }
    Ok(())
}

#[test]
fn expired_ttls_get_icmp_both_ways() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, sgsn, gn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?, lab.tap_gn()?);
    let context = sgsn.create(1, 1, IPV4V6)?;
    for (header, kind) in [(ip(context.v4(), SERVER), 11), (ip(context.v6(), SERVER_V6), 3)] {
        sgsn.send_up(&context, &header.ttl(1).udp(60))?;
        assert_eq!(icmp_type(&sgsn.receive_down(1)?.payload), Some(kind));
        let ping = lab.net.run(&format!("ping -c1 -t1 -W5 {}", header.source)).unwrap_err();
        assert!(ping.to_string().contains("exceeded"), "{ping}");
    }
    assert_eq!(gateway.volumes(&context.imsi)?[0], (0, 0));
    assert_eq!(gateway.counter("slow drop ttl-expired")?, 2);

    // The gateway's own address is no hop away.
    sgsn.send_up(&context, &ip(context.v4(), [10, 45, 0, 1]).ttl(1).ping(60))?;
    assert_eq!(icmp_type(&sgsn.receive_down(1)?.payload), Some(0));
    checked_capture(&[&gn]).map(drop)
}

#[test]
fn mobiles_reach_each_other_across_sgsns_and_versions() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let gateway = lab.start(INTERNET)?;
    let sgsns = [Sgsn::new(&lab, SGSN)?, Sgsn::new(&lab, OTHER_SGSN)?];
    let contexts = [sgsns[0].create(0, 1, IPV4)?, sgsns[1].create(1, 2, IPV4)?];
    let (a, b) =
        (Mobile::attach(&sgsns[0], &contexts[0])?, Mobile::attach(&sgsns[1], &contexts[1])?);
    assert!(a.host.run(&format!("ping -c1 -W5 {}", contexts[1].v4()))?.contains("ttl=63"));
    assert!(
        b.host.run(&format!("ping -c1 -W5 -M do -s 1472 {}", contexts[0].v4()))?.contains("ttl=63")
    );
    assert_eq!(gateway.counter("xdp forward mobile-to-mobile")?, 2);
    assert_eq!(gateway.counter("slow forward mobile-to-mobile")?, 2);
    for context in &contexts {
        assert_eq!(gateway.volumes(&context.imsi)?, [(2, 1584); 2]);
    }
    Connection::open(&a.host, &b.host, contexts[1].v4())?.send_both_ways(&file(500_000))
}

#[test]
fn the_hosts_own_traffic_passes() -> Result<()> {
    let lab = Lab::new()?;
    let _gateway = lab.start(INTERNET)?;
    // From empty neighbour tables, so ARP and ND have to work.
    Connection::open(&lab.sgsn, &lab.gateway, GN)?.send_both_ways(&file(200_000))?;
    Connection::open(&lab.gateway, &lab.net, SERVER_V6)?.send_both_ways(&file(200_000))
}

#[test]
fn gtp_is_taken_from_gn_only() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, sgsn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4)?;
    let request = sgsn.create_request(1, 2, IPV4).encode();

    lab.net.run(&format!("ip route add {GN} via {GI}"))?;
    let stranger = lab.net.enter(|| Ok(UdpSocket::bind((SERVER, 2123))?))?;
    stranger.send_to(&request, (GN, 2123))?;
    stranger.send_to(&context.g_pdu(&ip(context.v4(), SERVER).udp(60)), (GN, 2152))?;
    gateway.wait_for_counter("slow drop not-from-gn", 2)?;
    assert!(is_silent(&stranger)?);
    assert_eq!(gateway.status()?["contexts"], 1);
    Ok(())
}

#[test]
fn gtp_is_carried_over_ipv6() -> Result<()> {
    for datapath in ["native", "userspace"] {
        let lab = Lab::new()?;
        let gateway =
            lab.start(&format!("datapath = '{datapath}'{INTERNET}[gn]\naddress = '{GN_V6}'"))?;
        let gn = lab.tap_gn()?;
        carries_traffic_from(SGSN_V6.into(), &lab, &gateway, datapath)?;
        assert_eq!(gateway.status()?["apns"][0]["mtu"], 1432);
        // The SGSN's kernel has checked the UDP checksums too.
        checked_capture(&[&gn])?;
    }
    Ok(())
}

#[test]
fn gn_and_gi_are_vlans_of_one_device() -> Result<()> {
    if !vm::kernel_has_vlans() {
        return vm::run_this_test();
    }
    let lab = Lab::on_vlans()?;
    let gateway = lab.start(INTERNET)?;
    assert!(lab.gateway.run("ethtool -k trunk")?.contains("rx-vlan-offload: off"));
    carries_traffic(&lab, &gateway, "native")
}

#[test]
fn user_traffic_has_an_address_of_its_own() -> Result<()> {
    let lab = Lab::new()?;
    lab.gateway.run("ip address add 192.0.2.9/24 dev gn")?;
    lab.resolve_neighbours()?;
    let (gateway, sgsn) = (
        lab.start(&format!("{INTERNET}[gn]\nuser-address = '192.0.2.9'"))?,
        Sgsn::new(&lab, SGSN)?,
    );
    for version in [0, 1] {
        let context = sgsn.create(version, version.into(), IPV4)?;
        assert_eq!(context.response.get(ie::GSN_ADDRESS), Some(&GN.octets()[..]));
        for len in [100, 1500] {
            sgsn.send_up(&context, &ip(context.v4(), SERVER).ping(len))?;
            let (reply, from) = sgsn::receive(sgsn.user_plane(version).0)?;
            assert_eq!((reply.payload.len(), from.ip().to_string()), (len, "192.0.2.9".into()));
        }
    }
    assert_eq!(
        (gateway.counter("xdp forward uplink")?, gateway.counter("slow forward uplink")?),
        (2, 2)
    );
    Ok(())
}

#[test]
fn new_link_addresses_are_followed() -> Result<()> {
    let lab = Lab::new()?;
    for (name, value) in [
        ("base_reachable_time_ms", "200"),
        ("delay_first_probe_time", "1"),
        ("retrans_time_ms", "100"),
    ] {
        lab.gateway.set(&format!("ipv4/neigh/gi/{name}"), value)?;
    }
    let (gateway, sgsn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4)?;
    let server = lab.net.enter(|| Ok(UdpSocket::bind((SERVER, PORT))?))?;
    let gets_through_xdp = || {
        let before = gateway.counter("xdp forward uplink")?;
        sgsn.send_up(&context, &ip(context.v4(), SERVER).udp(60))?;
        let has_come = !is_silent(&server)? && server.recv(&mut [0; 64]).is_ok();
        Ok(has_come && gateway.counter("xdp forward uplink")? > before)
    };
    wait_until("the first next hop", gets_through_xdp)?;
    // Neither change is announced.
    lab.net.run("ip link set eth0 address 02:00:00:00:02:77")?;
    wait_until("the new next hop", gets_through_xdp)?;
    lab.gateway.run("ip link set gn address 02:00:00:00:01:77")?;
    lab.sgsn.run("ip neighbour flush dev eth0")?;
    wait_until("the gateway's new address", gets_through_xdp)
}

#[test]
fn the_uplink_is_put_in_order_where_that_is_required() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (gateway, sgsn) =
        (lab.start(&format!("{INTERNET}reordering-required = true"))?, Sgsn::new(&lab, SGSN)?);
    let server = lab.net.enter(|| Ok(UdpSocket::bind((SERVER, PORT))?))?;
    server.set_read_timeout(Some(TIMEOUT))?;
    for version in [0, 1] {
        let context = sgsn.create(version, version.into(), IPV4)?;
        assert_eq!(context.response.get(ie::REORDERING), Some(&[0xff][..]));
        // While the daemon is stopped, so that they reach it together. Number 4 is lost.
        gateway.process.signal(Signal::SIGSTOP)?;
        for number in [1u8, 0, 0, 3, 2, 6, 5, 1] {
            let packet = ip(context.v4(), SERVER).udp_between(PORT, PORT, &[number]);
            let mut g_pdu = gtp::v1(
                0x32,
                gtp::G_PDU,
                context.ggsn_data,
                &[&[0, number, 0, 0][..], &packet].concat(),
            );
            if version == 0 {
                g_pdu = context.g_pdu(&packet);
                g_pdu[5] = number;
            }
            let (socket, to) = sgsn.user_plane(version);
            socket.send_to(&g_pdu, to)?;
        }
        gateway.process.signal(Signal::SIGCONT)?;
        for (expected, sequence) in [0, 1, 2, 3, 5, 6].into_iter().zip(0..) {
            let mut number = [0];
            let (_, mobile) = server.recv_from(&mut number)?;
            assert_eq!(number, [expected]);
            server.send_to(&number, mobile)?;
            assert_eq!(sgsn.receive_down(version)?.sequence, sequence);
        }
        assert_eq!(gateway.volumes(&context.imsi)?, [(6, 6 * 29); 2]);
    }
    assert_eq!(gateway.counter("slow drop out-of-sequence")?, 4);
    Ok(())
}
