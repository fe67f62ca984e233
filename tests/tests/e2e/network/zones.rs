//! Who may be reached, and who is heard, on a host with more networks than Gn and Gi.

use std::net::{Ipv4Addr, UdpSocket};

use anyhow::Result;
use ggsn_tests::{
    fixtures::tunnelled,
    gtp,
    lab::{GI, GN, GN_MAC, GN_V6, Lab, OTHER_SGSN, SERVER, SGSN, SGSN_MAC, SGSN_V6, cable},
    namespace::Namespace,
    packet::{Ip, PORT, frame, ip},
    sgsn::{IPV4, Sgsn, is_silent},
    wait_until,
};

use crate::{
    doctor::{
        firewall::assert_findings,
        host::{assert_problems, healthy_lab},
    },
    network::devices::{APN, PEERS},
};

#[test]
fn no_subscriber_reaches_a_peer_that_another_link_leads_to() -> Result<()> {
    for datapath in ["native", "userspace"] {
        let lab = healthy_lab()?;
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
        let path = if datapath == "native" { "xdp" } else { "slow" };
        for (drops, host, peer) in [(1, &partner, [192, 0, 2, 130]), (2, &lab.net, [192, 0, 2, 77])]
        {
            let socket = host.enter(|| Ok(UdpSocket::bind((Ipv4Addr::from(peer), 2123))?))?;
            sgsn.send_up(&context, &ip(context.v4(), peer).udp_between(2123, 2123, b"no"))?;
            gateway.wait_for_counter(&format!("{path} drop to-backbone"), drops)?;
            assert!(is_silent(&socket)?, "{datapath}: {peer:?}");
        }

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
        let lab = healthy_lab()?;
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
        let (lab, office) = (healthy_lab()?, Namespace::new()?);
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
    let lab = healthy_lab()?;
    let _server = crate::operations::ping::NameServer::start(&lab.gateway, GN)?;
    let (gateway, sgsn) =
        (lab.start(&format!("{APN}dns = '{GN}'\n{PEERS}"))?, Sgsn::new(&lab, SGSN)?);
    assert_problems(&lab, "")?;
    let context = sgsn.create(1, 1, IPV4)?;
    sgsn.send_up(
        &context,
        &ip(context.v4(), GN).udp_between(53, 2123, &sgsn.message(1, 1).encode()),
    )?;
    sgsn.send_up(&context, &ip(context.v4(), GN).udp_between(PORT, 53, b"a query"))?;
    assert_eq!(sgsn.receive_down(1)?.payload[20..22], [0, 53]);
    gateway.wait_for_counter("slow drop to-host", 1)?;
    assert!(is_silent(&sgsn.user)?);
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
        // A later Echo is answered first.
        sgsn.restart_counter()?;
        assert!(is_silent(&sgsn.control)?);
    }
    Ok(())
}

#[test]
fn a_name_server_on_the_host_serves_only_its_own_domain() -> Result<()> {
    let (lab, intranet) = (Lab::new()?, Namespace::new()?);
    cable((&lab.gateway, "corp"), (&intranet, "eth0"))?;
    lab.gateway.run("ip address add 172.30.0.1/24 dev corp")?;
    let servers = [GI, [172, 30, 0, 1].into(), [10, 46, 0, 1].into()];
    let dns = format!("dns = {:?}", servers.map(|server| server.to_string()));
    let corp = "[[apn]]\nname = 'corp'\nipv4-pool = '10.46.0.0/24'\ngateway-address = '10.46.0.1'\ndomain = { table = 7, interface = 'corp' }";
    let (gateway, sgsn) =
        (lab.start(&format!("{APN}{dns}\n{corp}\n{dns}"))?, Sgsn::new(&lab, SGSN)?);
    let server = lab.gateway.enter(|| Ok(UdpSocket::bind("0.0.0.0:53")?))?;
    server.set_read_timeout(Some(ggsn_tests::TIMEOUT))?;
    let drops = || {
        let counters = gateway.counters()?.into_iter();
        anyhow::Ok(
            counters
                .filter(|(name, _)| name.contains(" drop "))
                .map(|(_, count)| count)
                .sum::<u64>(),
        )
    };
    for (n, apn, expected) in
        [(1, "internet", [true, false, false]), (2, "corp", [false, true, true])]
    {
        let context =
            sgsn.activate(&sgsn.create_request(1, n, IPV4).with(gtp::ie::APN, gtp::apn(apn)))?;
        for (address, is_reached) in servers.into_iter().zip(expected) {
            let before = drops()?;
            sgsn.send_up(&context, &ip(context.v4(), address).udp_between(PORT, 53, b"a query"))?;
            if is_reached {
                server.recv(&mut [0; 100])?;
            } else {
                wait_until("the query to be dropped", || Ok(drops()? > before))?;
            }
            assert!(is_silent(&server)?, "{apn} reaches {address}");
        }
    }
    Ok(())
}

#[test]
fn gtp_on_a_link_that_is_not_listed_is_named_until_it_is() -> Result<()> {
    let lab = healthy_lab()?;
    cable((&lab.gateway, "second"), (&lab.sgsn, "eth1"))?;
    lab.gateway.run("ip address add 172.16.0.1/24 dev second")?;
    lab.sgsn
        .script("ip address add 172.16.0.2/24 dev eth1 \n ip route add 192.0.2.1 via 172.16.0.1")?;
    let (mut gateway, sgsn) = (lab.start(APN)?, Sgsn::new(&lab, [172, 16, 0, 2])?);
    sgsn.send(1, &sgsn.create_request(1, 1, IPV4).encode())?;
    gateway.wait_for_refusal("not-from-gn")?;
    assert_findings(&lab, "peers", "warning...172.16.0.2...second...add that interface")?;

    gateway.end(nix::sys::signal::Signal::SIGTERM)?;
    let _gateway = lab.start(&format!(
        "{APN}[gn]\ninterface = ['gn', 'second']\naddress = '192.0.2.1'\n[gi]\ninterface = 'gi'"
    ))?;
    sgsn.ping(&sgsn.create(1, 1, IPV4)?, SERVER, 100)?;
    assert_findings(&lab, "peers", "").map(drop)
}

#[test]
fn lo_is_refused_as_gn_and_the_uplink_serves_its_address() -> Result<()> {
    let lab = healthy_lab()?;
    lab.gateway.script("ip address delete 192.0.2.1/24 dev gn \n ip address add 192.0.2.9/24 dev gn \n ip address add 192.0.2.1/32 dev lo")?;
    let gn = |interface| {
        format!(
            "{APN}{PEERS}\ninterface = '{interface}'\naddress = '192.0.2.1'\n[gi]\ninterface = 'gi'"
        )
    };
    lab.write_config(&gn("lo"))?;
    assert_findings(&lab, "interfaces", "blocks...lo...gn")?;

    let (_gateway, sgsn) = (lab.start(&gn("gn"))?, Sgsn::new(&lab, SGSN)?);
    assert_findings(&lab, "interfaces", "ok")?;
    sgsn.ping(&sgsn.create(1, 1, IPV4)?, SERVER, 100)
}
