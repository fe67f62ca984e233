//! The relay, between real clients behind the tunnel and real servers.

use std::net::{Ipv4Addr, Ipv6Addr};

use anyhow::Result;
use ggsn_tests::{
    dhcp::{Client, Server},
    freeradius::{self, ANYONE, FreeRadius},
    gtp::{self, ie},
    lab::{Lab, OTHER_SGSN, SERVER, SERVER_V6, SGSN},
    manual,
    mobile::Mobile,
    packet::ip,
    sgsn::{Context, IPV4, IPV6, Sgsn},
    tap::checked_capture,
};
use nix::sys::signal::Signal;

use crate::access::dhcp_client::RANGE;

/// Takes the gateway's Update, and returns the address in it.
fn announced(sgsn: &Sgsn) -> Result<Vec<u8>> {
    let update = sgsn.expect(1, gtp::UPDATE)?;
    sgsn.respond(&update.answer(128))?;
    Ok(update.get(ie::END_USER_ADDRESS).unwrap_or_default()[2..].into())
}

fn ping(mobile: &Mobile, arguments: &str) -> Result<()> {
    mobile.host.run(&format!("ping -c1 -W5 {arguments}")).map(drop)
}

#[test]
fn udhcpc_gets_renews_and_releases_its_own_lease_and_no_other() -> Result<()> {
    for datapath in ["native", "userspace"] {
        let lab = Lab::new()?;
        let (server, radius) =
            (Server::dnsmasq(&lab.net, RANGE)?, FreeRadius::start(&lab, ANYONE)?);
        let settings = format!(
            "datapath = '{datapath}'\ncharging.file-interval = 1{}{}",
            manual::config("dhcp-relay.md", 0)?,
            freeradius::settings()
        );
        let (mut gateway, sgsns) =
            (lab.start(&settings)?, [Sgsn::new(&lab, SGSN)?, Sgsn::new(&lab, OTHER_SGSN)?]);
        let taps = [&lab.tap_gn()?, &lab.tap_gi()?];
        let [first, second] = [sgsns[0].create(1, 1, IPV4)?, sgsns[1].create(1, 2, IPV4)?];
        assert_eq!(first.v4(), Ipv4Addr::UNSPECIFIED);
        assert!(
            gateway.cli(&format!("context --imsi {}", first.imsi))?.contains("awaiting-address")
        );
        let mobiles = [
            Mobile::attach_as_ethernet(&sgsns[0], &first)?,
            Mobile::attach_as_ethernet(&sgsns[1], &second)?,
        ];

        let mut client = Client::udhcpc(&mobiles[0].host, "")?;
        let bound = client.event("bound")?;
        let address: Ipv4Addr = bound[1].parse()?;
        assert_eq!(
            (announced(&sgsns[0])?, &bound[2][..]),
            (address.octets().into(), "198.51.100.67")
        );
        ping(&mobiles[0], &SERVER.to_string())?;
        radius.wait_for("Start", 1)?[0].assert_has(&format!("Framed-IP-Address = {address}"));

        // The second has the same hardware address and client identifier, and asks for the same address.
        let mut rival = Client::udhcpc(&mobiles[1].host, &format!("-r {address}"))?;
        let other: Ipv4Addr = rival.event("bound")?[1].parse()?;
        assert!(other != address && announced(&sgsns[1])? == other.octets());
        let release = [
            &[1, 1, 6, 0, 0, 0, 0, 9, 0, 0, 0, 0][..],
            &address.octets(),
            &[0; 220],
            &gtp::octets("63825363 350107 3604c6336402 ff"),
        ]
        .concat();
        sgsns[1].send_up(&second, &ip(other, SERVER).udp_between(68, 67, &release))?;
        gateway.wait_for_counter("link dhcp-refused", 1)?;
        assert_eq!(gateway.counter("xdp pass dhcp")? > 0, datapath == "native");

        // This one goes to the server's own address.
        gateway.end(Signal::SIGKILL)?;
        let gateway = lab.start(&settings)?;
        client.process.signal(Signal::SIGUSR1)?;
        client.event("event: renew")?;
        assert_eq!((gateway.counter("link dhcp-renewed")?, server.leases().len()), (1, 2));

        client.process.signal(Signal::SIGUSR2)?;
        sgsns[0].expect(1, gtp::DELETE)?;
        server.wait_for_leases(1)?;
        sgsns[1].request(&sgsns[1].delete_request(&second))?;
        server.wait_for_leases(0)?;
        let record = &gateway.records(2)?[0];
        assert_eq!(
            [&record["ipv4"], &record["cause"]],
            [&address.to_string()[..], "lease-released"]
        );
        checked_capture(&taps)?;
    }
    Ok(())
}

#[test]
fn a_discover_with_the_address_of_an_earlier_context_gets_an_offer() -> Result<()> {
    let lab = Lab::new()?;
    let _server = Server::dnsmasq(&lab.net, RANGE)?;
    let (gateway, sgsn) =
        (lab.start(&manual::config("dhcp-relay.md", 0)?)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4)?;
    let mut discover = gtp::octets("01010600 00000007 0000 0000 0a430063");
    discover.resize(236, 0);
    discover.extend(gtp::octets("63825363 350101 ff"));
    let everyone = ip(Ipv4Addr::UNSPECIFIED, Ipv4Addr::BROADCAST);
    sgsn.send_up(&context, &everyone.udp_between(68, 67, &discover))?;
    let offer = sgsn.receive_down(1)?.payload;
    assert!(offer[28 + 240..].windows(3).any(|option| option == [53, 1, 2]), "{offer:x?}");
    gateway.wait_for_counter("link dhcp-tolerated", 1)
}

#[test]
fn an_address_that_the_sgsn_refuses_ends_the_context() -> Result<()> {
    let lab = Lab::new()?;
    let server = Server::dnsmasq(&lab.net, RANGE)?;
    let (gateway, sgsn) =
        (lab.start(&manual::config("dhcp-relay.md", 0)?)?, Sgsn::new(&lab, SGSN)?);
    let mobile = Mobile::attach_as_ethernet(&sgsn, &sgsn.create(1, 1, IPV4)?)?;
    let _client = Client::udhcpc(&mobile.host, "")?;
    sgsn.respond(&sgsn.expect(1, gtp::UPDATE)?.answer(201))?;
    sgsn.expect(1, gtp::DELETE)?;
    assert_eq!(gateway.counter("ended address-refused")?, 1);
    server.wait_for_leases(0)
}

#[test]
fn dhclient_gets_an_address_in_a_shared_subnet_and_a_router_its_prefix() -> Result<()> {
    for datapath in ["native", "userspace"] {
        let lab = Lab::new()?;
        let (server, radius) = (Server::kea(&lab, 60, 600)?, FreeRadius::start(&lab, ANYONE)?);
        let settings = format!(
            "datapath = '{datapath}'{}{}",
            manual::config("dhcp-relay.md", 0)?,
            freeradius::settings()
        );
        let (mut gateway, sgsns) =
            (lab.start(&settings)?, [Sgsn::new(&lab, SGSN)?, Sgsn::new(&lab, OTHER_SGSN)?]);
        let taps = [&lab.tap_gn()?, &lab.tap_gi()?];
        let contexts = [sgsns[0].create(1, 1, IPV6)?, sgsns[1].create(1, 2, IPV6)?];
        assert!(contexts[0].v6().is_unicast_link_local());
        let mobiles = [
            Mobile::attach_as_ethernet(&sgsns[0], &contexts[0])?,
            Mobile::attach_as_ethernet(&sgsns[1], &contexts[1])?,
        ];
        let mut clients = [
            Client::dhclient(&mobiles[0].host, "-N -P")?,
            Client::dhclient(&mobiles[1].host, "-N")?,
        ];
        let mut addresses = Vec::new();
        for n in 0..2 {
            let bound = clients[n].event("BOUND6 2001:db8:67::1")?;
            let address: Ipv6Addr = bound[1].parse()?;
            assert_eq!(
                (announced(&sgsns[n])?, &bound[2][..]),
                (address.octets().into(), "2001:db8::6753")
            );
            mobiles[n].host.run("ip -6 route replace default dev tun0")?;
            ping(&mobiles[n], &SERVER_V6.to_string())?;
            addresses.push(address);
        }
        clients[0].event("BOUND6 2001:db8:67:100::/60")?;
        mobiles[0].host.run("ip address add 2001:db8:67:10a::1 dev lo")?;
        radius.wait_for("Interim-Update", 1)?[0]
            .assert_has("Delegated-IPv6-Prefix = 2001:db8:67:100::/60");

        gateway.end(Signal::SIGKILL)?;
        let gateway = lab.start(&settings)?;
        ping(&mobiles[0], &format!("-I 2001:db8:67:10a::1 {SERVER_V6}"))?;
        ping(&mobiles[1], &addresses[0].to_string())?;
        // Its neighbour's address is in the same /64, and is not its own.
        sgsns[1].send_up(&contexts[1], &ip(addresses[0], SERVER_V6).ping(100))?;
        gateway.wait_for_counter("slow drop spoofed-source", 1)?;
        assert_eq!(
            gateway.counter("xdp forward mobile-to-mobile")?,
            if datapath == "native" { 2 } else { 0 }
        );

        drop((clients, mobiles));
        let link_local = contexts[1].v6();
        let ask = |message: &str| {
            sgsns[1].send_up(
                &contexts[1],
                &ip(link_local, "ff02::1:2".parse::<Ipv6Addr>()?).udp_between(
                    546,
                    547,
                    &gtp::octets(message),
                ),
            )?;
            Ok::<_, anyhow::Error>(hex::encode(sgsns[1].receive_down(1)?.payload))
        };
        let association = |id| format!("0003000c 0000000{id} 00000000 00000000");
        let others = format!(
            "00030028 00000001 00000000 00000000 00050018 {} 0000000000000000",
            hex::encode(addresses[0].octets())
        );
        for message in [
            format!("01000001 {} {}", association(1), association(2)),
            format!("03000002 {}", association(1)),
            format!("08000003 {others}"),
        ] {
            assert!(ask(&message)?.contains("000d00"), "{message}");
        }
        assert_eq!((gateway.counter("link dhcp-refused")?, server.leases().len()), (3, 3));

        let capture = checked_capture(&taps)?;
        assert_eq!(
            capture.fields("gtp && dhcpv6.status_code == 1", &["dhcpv6.msgtype"])?,
            ["2", "7", "7"]
        );
        let flags =
            capture.fields("icmpv6.type == 134", &["icmpv6.nd.ra.flag", "icmpv6.opt.prefix"])?;
        assert!(!flags.is_empty() && flags.iter().all(|flags| flags == "0xc0|"), "{flags:?}");
        gateway.cli("unload")?;
        server.wait_for_leases(0)?;
    }
    Ok(())
}

#[test]
fn a_mobile_with_its_own_prefix_asks_for_settings_and_for_a_delegation_that_ends_alone()
-> Result<()> {
    let lab = Lab::new()?;
    let server = Server::kea(&lab, 62, 3)?;
    let settings = manual::config("dhcp-relay.md", 0)?
        .replace("gateway-address", "ipv6-pool = '2001:db8:45::/48'\ngateway-address");
    let (gateway, sgsn) =
        (lab.start(&(settings + "stateful = false\ntimeout = 0.2"))?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(0, 1, IPV6)?;
    let advertisement = sgsn.receive_any(0)?.payload;
    assert_eq!((advertisement[45], &advertisement[72..78]), (0x40, &context.v6().octets()[..6]));
    let mobile = Mobile::attach_as_ethernet(&sgsn, &context)?;
    Client::dhclient(&mobile.host, "-S")?.event("2001:db8::6753")?;
    let mut router = Client::dhclient(&mobile.host, "-P")?;
    router.event("BOUND6 2001:db8:67:100::/62")?;
    router.event("RENEW6")?;
    assert_eq!(gateway.sessions()?[0]["networks"][0], "2001:db8:67:100::/62");

    drop(server);
    gateway.wait_for_refusal("dhcp-silent")?;
    ggsn_tests::wait_until("the prefix to go", || {
        Ok(gateway.sessions()?[0]["networks"][0].is_null())
    })?;
    drop((router, mobile));
    let behind = Context { ipv6: Some("2001:db8:67:100::1".parse()?), ..context.clone() };
    sgsn.send_up(&behind, &ip(behind.v6(), SERVER_V6).ping(100))?;
    gateway.wait_for_counter("slow drop spoofed-source", 1)?;
    assert_eq!(gateway.sessions()?.len(), 1);
    Ok(())
}
