//! The three zones, the peers, and who may use an APN.

use std::net::{IpAddr, UdpSocket};

use anyhow::Result;
use ggsn_tests::{
    gtp::{self, ie},
    lab::{GI, GN, GN_V6, INTERNET, Lab, OTHER_SGSN, SERVER, SERVER_V6, SGSN, SGSN_V6},
    packet::{PORT, ip},
    sgsn::{IPV4, IPV4V6, Sgsn, is_silent},
    wait_until,
};

#[test]
fn subscribers_reach_neither_the_host_nor_the_backbone() -> Result<()> {
    for datapath in ["native", "userspace"] {
        let lab = Lab::new()?;
        let other =
            "[[apn]]\nname = 'other'\nipv4-pool = '10.46.0.0/24'\ngateway-address = '10.46.0.1'";
        let (gateway, sgsn) = (
            lab.start(&format!("datapath = '{datapath}'{INTERNET}{other}"))?,
            Sgsn::new(&lab, SGSN)?,
        );
        let context = sgsn.create(1, 1, IPV4V6)?;
        let listen = || Ok(UdpSocket::bind(("::", PORT))?);
        let (host, backbone) = (lab.gateway.enter(listen)?, lab.sgsn.enter(listen)?);

        let hosts: [IpAddr; 5] =
            [GN.into(), GI.into(), [10, 46, 0, 1].into(), [198, 51, 100, 255].into(), GN_V6.into()];
        for destination in hosts.into_iter().chain([SGSN.into(), SGSN_V6.into()]) {
            let source = if destination.is_ipv4() {
                context.v4().into()
            } else {
                IpAddr::from(context.v6())
            };
            // As XDP takes it, with no hop left, and in fragments.
            let header = ip(source, destination);
            [header.udp(60), header.ttl(1).udp(60), header.udp(1500)]
                .iter()
                .try_for_each(|packet| sgsn.send_up(&context, packet))?;
        }
        gateway.wait_for_counter("slow drop to-host", 15)?;
        wait_until("the rest", || {
            Ok(gateway.counter("slow drop to-backbone")?
                + gateway.counter("xdp drop to-backbone")?
                == 6)
        })?;
        assert!(is_silent(&host)? && is_silent(&backbone)?);
        assert_eq!(gateway.volumes(&context.imsi)?, [(0, 0); 2]);

        sgsn.ping(&context, [10, 45, 0, 1], 100)?;
        sgsn.ping(&context, SERVER_V6, 100)?;
    }
    Ok(())
}

#[test]
fn on_one_interface_the_peers_are_the_backbone() -> Result<()> {
    let lab = Lab::on_one_interface()?;
    assert!(
        lab.start(INTERNET)?
            .process
            .output()
            .contains("subscribers can reach the SGSNs; list those in gn.peers")
    );
    let gateway = lab.start(&format!(
        "{INTERNET}allow-destinations = ['0.0.0.0/0', '192.0.2.2/32']\n[gn]\npeers = '192.0.2.0/24'"
    ))?;
    assert!(!gateway.process.output().contains("gn.peers"));
    let sgsn = Sgsn::new(&lab, SGSN)?;
    let context = sgsn.create(1, 1, IPV4)?;
    [100, 1500]
        .into_iter()
        .try_for_each(|len| sgsn.send_up(&context, &ip(context.v4(), SGSN).ping(len)))?;
    gateway.wait_for_counter("xdp drop to-backbone", 1)?;
    gateway.wait_for_counter("slow drop to-backbone", 1)?;
    sgsn.ping(&context, SERVER, 100)
}

#[test]
fn only_peers_are_heard_or_named() -> Result<()> {
    let lab = Lab::new()?;
    lab.sgsn.run("ip address add 192.0.2.77/24 dev eth0")?;
    let gateway = lab.start(&format!(
        "{INTERNET}[gn]\npeers = '{SGSN}/32'\nroaming-peers = ['{OTHER_SGSN}/32', '192.0.2.4/32']"
    ))?;
    let (home, roaming) = (Sgsn::new(&lab, SGSN)?, Sgsn::new(&lab, OTHER_SGSN)?);
    let stranger = Sgsn::new(&lab, [192, 0, 2, 77])?;

    // The second is too long for one frame, so XDP cannot judge it.
    let request = stranger.create_request(1, 1, IPV4);
    stranger.send(1, &request.encode())?;
    stranger.send(1, &request.and(255, [0; 2000]).encode())?;
    gateway.wait_for_counter("slow drop unknown-peer", 1)?;
    assert_eq!(gateway.counter("xdp drop unknown-peer")?, 1);
    assert!(is_silent(&stranger.control)?);

    let context = home.create(1, 1, IPV4)?;
    let naming = |request: gtp::Message, control: u8, user: u8| {
        request
            .with(ie::GSN_ADDRESS, [192, 0, 2, control])
            .and(ie::GSN_ADDRESS, [192, 0, 2, user])
            .with(ie::RECOVERY, [9])
    };
    for (sender, request) in [
        (&home, naming(home.create_request(1, 2, IPV4), 77, 2)),
        (&home, naming(home.update_request(&context, 9), 2, 77)),
        // A roaming partner claims that an SGSN of the home network, or of another partner, has restarted.
        (&roaming, naming(roaming.create_request(1, 2, IPV4), 2, 3)),
        (&roaming, naming(roaming.create_request(1, 2, IPV4), 4, 3)),
    ] {
        assert_eq!(sender.request(&request)?.cause(), 201);
    }
    assert!(
        gateway.process.output().contains("192.0.2.77 is in neither gn.peers nor gn.roaming-peers")
    );
    home.ping(&context, SERVER, 100)?;
    roaming.ping(&roaming.create(1, 2, IPV4)?, SERVER, 100)
}

#[test]
fn a_roaming_peer_is_held_to_its_rate_and_a_trusted_one_is_not() -> Result<()> {
    let lab = Lab::new()?;
    let gateway = lab.start(&format!(
        "{INTERNET}[gn]\npeers = '{SGSN}/32'\nroaming-peers = '192.0.2.0/24'\nroaming-peer-rate = 5"
    ))?;
    let (home, roaming) = (Sgsn::new(&lab, SGSN)?, Sgsn::new(&lab, OTHER_SGSN)?);
    lab.resolve_neighbours()?;
    (0..200).try_for_each(|n| roaming.send(0, &roaming.create_request(0, n, IPV4).encode()))?;
    (200..400).try_for_each(|n| home.create(1, n, IPV4).map(drop))?;
    assert_eq!(roaming.request(&roaming.message(1, gtp::ECHO))?.kind, 2);
    let limited = gateway.counter("slow drop peer-rate-limited")?;
    assert!((150..=195).contains(&limited), "{limited}");
    assert_eq!(gateway.status()?["contexts"], 400 - limited);
    Ok(())
}

#[test]
fn an_apn_lets_in_only_its_own() -> Result<()> {
    let lab = Lab::new()?;
    let gateway = lab.start(&format!(
        "{INTERNET}imsi-prefixes = ['99970', '00101000000000']\nselection-modes = ['verified']"
    ))?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    for (version, refused) in [(0, 200), (1, 222)] {
        for (n, mode, cause) in
            [(9, 0xfc, 128), (10, 0xfc, refused), (9, 0xfd, refused), (9, 0xff, refused)]
        {
            assert_eq!(
                sgsn.request(
                    &sgsn.create_request(version, n, IPV4).with(ie::SELECTION_MODE, [mode])
                )?
                .cause(),
                cause
            );
        }
    }
    assert!(gateway.process.output().contains("the IMSI has none of the APN's imsi-prefixes"));
    Ok(())
}

#[test]
fn a_spoofer_is_named_in_the_security_log_and_cannot_flood_it() -> Result<()> {
    for datapath in ["native", "userspace"] {
        let lab = Lab::new()?;
        let (mut gateway, sgsn) =
            (lab.start(&format!("datapath = '{datapath}'{INTERNET}"))?, Sgsn::new(&lab, SGSN)?);
        let (loud, quiet) = (sgsn.create(1, 1, IPV4)?, sgsn.create(1, 2, IPV4)?);
        (0..200).try_for_each(|_| sgsn.send_up(&loud, &ip([10, 9, 9, 9], SERVER).udp(60)))?;
        sgsn.send_up(&quiet, &ip([10, 8, 8, 8], SERVER).udp(60))?;
        gateway.process.wait_for_output(
            "imsi=001010000000002 msisdn=15550000002 apn=internet source=10.8.8.8",
        )?;
        wait_until("the count", || {
            Ok(gateway.counter("slow drop spoofed-source")?
                + gateway.counter("xdp drop spoofed-source")?
                == 201)
        })?;
        assert!((2..20).contains(&gateway.process.output().matches("log=\"security\"").count()));
    }
    Ok(())
}
