//! Stateless autoconfiguration (TS 29.061 11.2.1.3).

use std::net::Ipv6Addr;

use anyhow::Result;
use ggsn_tests::{
    lab::{INTERNET, Lab, SERVER_V6, SGSN},
    mobile::Mobile,
    packet::{icmp_type, ip},
    sgsn::{IPV4, IPV6, Sgsn, is_silent},
    tap::checked_capture,
    transfer::{Connection, file},
    wait_until,
};

const ROUTER: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1);
const MOBILE: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0x77);
const ALL_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 2);

fn linux_configures_itself(version: u8) -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (gateway, sgsn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?);
    let (gn, gi) = (lab.tap_gn()?, lab.tap_gi()?);
    let context = sgsn.create(version, 1, IPV6)?;
    let mobile = Mobile::attach(&sgsn, &context)?;

    wait_until("an address", || {
        Ok(mobile.host.run("ip -6 address show tun0")?.contains("inet6 2001:db8:45:0:"))
    })?;
    let route = mobile.host.run("ip -6 route show default")?;
    assert!(
        route.contains("via fe80::1 dev tun0 proto ra") && route.contains("mtu 1452"),
        "{route}"
    );
    mobile.host.run("ping -c1 -W5 fe80::1%tun0")?;
    mobile.host.run(&format!("ping -c1 -W5 {SERVER_V6}"))?;
    // The link's own traffic is not billed.
    assert_eq!(gateway.volumes(&context.imsi)?, [(1, 104); 2]);
    Connection::open(&mobile.host, &lab.net, SERVER_V6)?.send_both_ways(&file(500_000))?;
    assert_eq!(
        gateway.counter("slow forward uplink")? + gateway.counter("slow forward downlink")?,
        0
    );
    checked_capture(&[&gn, &gi]).map(drop)
}

#[test]
fn linux_configures_itself_over_gtpv0() -> Result<()> {
    linux_configures_itself(0)
}

#[test]
fn linux_configures_itself_over_gtpv1() -> Result<()> {
    linux_configures_itself(1)
}

#[test]
fn an_advertisement_has_the_3gpp_defaults() -> Result<()> {
    let lab = Lab::new()?;
    let (_gateway, sgsn, gn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?, lab.tap_gn()?);
    sgsn.create(0, 1, IPV6)?;
    assert_eq!(sgsn.receive_any(0)?.sequence, 0);
    let fields = [
        ("ipv6.src", "fe80::1"),
        ("ipv6.dst", "ff02::1"),
        ("ipv6.hlim", "255"),
        ("icmpv6.nd.ra.flag", "0x00"),
        ("icmpv6.nd.ra.router_lifetime", "64800"),
        ("icmpv6.opt.prefix", "2001:db8:45::"),
        ("icmpv6.opt.prefix.length", "64"),
        ("icmpv6.opt.prefix.flag", "0x40"),
        ("icmpv6.opt.prefix.valid_lifetime", "4294967295"),
        ("icmpv6.opt.prefix.preferred_lifetime", "4294967295"),
        ("icmpv6.opt.mtu", "1452"),
        ("icmpv6.opt.rdnss", "2001:db8::53"),
    ];
    let capture = checked_capture(&[&gn])?;
    let seen = capture.fields("gtp && icmpv6.type == 134", &fields.map(|(name, _)| name))?;
    assert_eq!(seen[0], fields.map(|(_, value)| value).join("|"));
    Ok(())
}

#[test]
fn advertisements_repeat_as_the_apn_says() -> Result<()> {
    let lab = Lab::new()?;
    let settings = "mtu = 1400\n[apn.router-advertisements]\ninitial-count = 2\ninitial-interval = 1\nmax-interval = 4";
    let (_gateway, sgsn) = (lab.start(&format!("{INTERNET}{settings}"))?, Sgsn::new(&lab, SGSN)?);
    sgsn.create(1, 1, IPV6)?;
    // Two initial ones and a periodic one, each with its router lifetime and MTU.
    for _ in 0..3 {
        let advertisement = sgsn.receive_any(1)?.payload;
        assert_eq!(
            (&advertisement[46..48], &advertisement[94..96]),
            (&[0, 12][..], &1400u16.to_be_bytes()[..])
        );
    }
    Ok(())
}

#[test]
fn solicitations_are_answered() -> Result<()> {
    let lab = Lab::new()?;
    let gateway = lab.start(&format!("{INTERNET}router-advertisements.initial-count = 1"))?;
    let (sgsn, gn) = (Sgsn::new(&lab, SGSN)?, lab.tap_gn()?);
    let (context, ipv4_only) = (sgsn.create(1, 1, IPV6)?, sgsn.create(1, 2, IPV4)?);
    sgsn.receive_any(1)?;
    let router = |source| ip(source, ALL_ROUTERS).ttl(255).icmp(133, &[0; 4]);
    let neighbour = |source, target: Ipv6Addr| {
        ip(source, target).ttl(255).icmp(135, &[&[0; 4][..], &target.octets()].concat())
    };

    for (packet, answer) in [
        (router(Ipv6Addr::UNSPECIFIED), 134),
        (router(MOBILE), 134),
        (neighbour(MOBILE, ROUTER), 136),
        (neighbour(Ipv6Addr::UNSPECIFIED, ROUTER), 136),
    ] {
        sgsn.send_up(&context, &packet)?;
        let reply = sgsn.receive_any(1)?.payload;
        assert_eq!((icmp_type(&reply), &reply[8..24]), (Some(answer), &ROUTER.octets()[..]));
    }

    // Duplicate address detection; from beyond the link; damaged; on an IPv4 context.
    sgsn.send_up(&context, &neighbour(Ipv6Addr::UNSPECIFIED, MOBILE))?;
    sgsn.send_up(&context, &ip(MOBILE, ALL_ROUTERS).icmp(133, &[0; 4]))?;
    sgsn.send_up(
        &context,
        &ip(MOBILE, ALL_ROUTERS).ttl(255).icmp(133, &[0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0]),
    )?;
    sgsn.send_up(&ipv4_only, &router(MOBILE))?;
    gateway.wait_for_counter("link invalid", 2)?;
    assert_eq!(gateway.counter("link not-for-gateway")?, 1);
    assert_eq!(gateway.counter("xdp drop wrong-family")?, 1);
    assert!(is_silent(&sgsn.user)?);

    (0..100).try_for_each(|_| sgsn.send_up(&context, &router(MOBILE)))?;
    wait_until("the limit", || Ok(gateway.counter("link rate-limited")? > 50))?;
    let advertisements = checked_capture(&[&gn])?
        .fields("gtp && icmpv6.type == 136", &["ipv6.dst", "icmpv6.nd.na.flag"])?;
    assert_eq!(advertisements, ["fe80::77|0xe0000000", "ff02::1|0xa0000000"]);
    Ok(())
}
