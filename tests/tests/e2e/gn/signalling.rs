//! Create, Update, Delete and Echo, on the wire.

use anyhow::Result;
use ggsn_tests::{
    gtp::{self, Message, ie, octets},
    lab::{GN, INTERNET, Lab, OTHER_SGSN, SERVER, SGSN},
    packet::ip,
    sgsn::{self, Context, IPV4, IPV4V6, IPV6, QOS, Sgsn, is_silent},
    tap::checked_capture,
};
use nix::sys::signal::Signal;

#[test]
fn the_restart_counter_goes_up_only_after_an_unload() -> Result<()> {
    let lab = Lab::new()?;
    let (sgsn, gn) = (Sgsn::new(&lab, SGSN)?, lab.tap_gn()?);
    let mut first = None;
    for (step, signal) in
        [(0, Signal::SIGTERM), (0, Signal::SIGKILL), (0, Signal::SIGINT), (1, Signal::SIGTERM)]
    {
        let mut gateway = lab.start(INTERNET)?;
        let counter = first.get_or_insert(sgsn.restart_counter()?).wrapping_add(step);
        for version in [0, 1] {
            let response = sgsn.request(&sgsn.message(version, gtp::ECHO))?;
            assert_eq!(response.elements, [(ie::RECOVERY, vec![counter])]);
        }
        sgsn.user.send_to(&sgsn.message(1, gtp::ECHO).encode(), (GN, 2152))?;
        assert_eq!(sgsn.receive_any(1)?.elements, [(ie::RECOVERY, vec![0])]);

        // Each start takes over the interfaces from the one before.
        let context = sgsn.create(1, counter.into(), IPV4)?;
        assert_eq!(context.response.get(ie::RECOVERY), Some(&[counter][..]));
        sgsn.ping(&context, SERVER, 100)?;
        assert_eq!(gateway.status()?["datapath"], "native");
        gateway.process.signal(signal)?;
        assert_eq!(gateway.process.wait()?.success(), signal != Signal::SIGKILL);
        if signal == Signal::SIGINT {
            gateway.cli("unload")?;
            sgsn.expect(1, gtp::DELETE)?;
        }
    }
    checked_capture(&[&gn]).map(drop)
}

fn life_of_a_context(version: u8) -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (mut gateway, gn) = (lab.start(INTERNET)?, lab.tap_gn()?);
    let (old, new) = (Sgsn::new(&lab, SGSN)?, Sgsn::new(&lab, OTHER_SGSN)?);

    let create = old.create_request(version, 1, IPV4);
    let context = old.activate(&create)?;
    let response = &context.response;
    assert_eq!((response.label, response.tid), (0x103, create.tid));
    let types: &[u8] = match version {
        0 => &[1, 6, 8, 14, 16, 17, 127, 128, 133, 133],
        _ => &[1, 8, 14, 16, 17, 127, 128, 133, 133, 135],
    };
    assert_eq!(response.types(), types);
    assert_eq!(&old.request(&create)?, response);
    old.ping(&context, SERVER, 100)?;

    let update = new.update_request(&context, 0x7000);
    let updated = new.request(&update)?;
    assert_eq!((updated.cause(), updated.label), (128, 0x7001));
    for unchanged in [ie::DATA, ie::CHARGING_ID, ie::GSN_ADDRESS] {
        assert_eq!(updated.get(unchanged), response.get(unchanged));
    }
    assert_eq!(new.request(&update)?, updated);
    // The very next packet follows.
    let context = Context { own_data: 0x7000, ..context };
    new.ping(&context, SERVER, 100)?;
    assert!(is_silent(old.user_plane(version).0)?);
    assert_eq!(gateway.counter("xdp forward downlink")?, 2);

    let delete = new.delete_request(&context);
    let deleted = new.request(&delete)?;
    assert_eq!((deleted.label, &deleted.elements[..]), (0x7001, &[(ie::CAUSE, vec![128])][..]));
    assert_eq!(new.request(&delete)?, deleted);
    gateway.process.wait_for_output(
        "uplink_packets=2 uplink_octets=200 downlink_packets=2 downlink_octets=200",
    )?;

    let again = new.request(&new.delete_request(&context))?;
    assert_eq!((again.cause(), again.label), (if version == 0 { 128 } else { 192 }, 0));
    assert_eq!(new.request(&new.update_request(&context, 0x7000))?.cause(), 192);
    new.send_up(&context, &ip(context.v4(), SERVER).ping(100))?;
    gateway.wait_for_counter("slow drop unknown-tunnel", 1)?;
    let indication = new.receive_any(version)?;
    let named = if version == 0 { (context.tid, None) } else { ([0; 8], Some(context.ggsn_data)) };
    assert_eq!(
        (indication.kind, (indication.tid, indication.number(ie::DATA))),
        (gtp::ERROR_INDICATION, named)
    );
    assert!(lab.net.run(&format!("ping -c1 -W0.1 {}", context.v4())).is_err());
    gateway.wait_for_counter("slow drop no-context", 1)?;
    assert_eq!(
        gateway.counter(&format!("v{version} create-pdp-context-request retransmission"))?,
        1
    );
    assert_eq!(gateway.status()?["apns"][0]["ipv4_pool"]["used"], 0);
    checked_capture(&[&gn]).map(drop)
}

#[test]
fn life_of_a_gtpv0_context() -> Result<()> {
    life_of_a_context(0)
}

#[test]
fn life_of_a_gtpv1_context() -> Result<()> {
    life_of_a_context(1)
}

#[test]
fn tshark_reads_the_configuration_options() -> Result<()> {
    let lab = Lab::new()?;
    let (_gateway, sgsn, gn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?, lab.tap_gn()?);
    let pco = "80 c02309 01010009 03616263 00  802116 01070016 030600000000 810600000000 830600000000 \
               000d00 000300 001000";
    let context = sgsn.activate(&sgsn.create_request(1, 1, IPV4V6).and(ie::PCO, octets(pco)))?;
    assert_eq!(context.response.get(ie::QOS), Some(&QOS[..]));
    let fields = [
        ("gtp.user_ipv4", "10.45.0.2"),
        ("pap.code", "2"),
        ("ppp.code", "4,3"),
        ("ppp.identifier", "7,7"),
        ("ipcp.opt.ip_address", "10.45.0.2"),
        ("ipcp.opt.pri_dns_address", "198.51.100.53"),
        ("gsm_a.gm.sm.pco.dns.ipv4", "198.51.100.53"),
        ("gsm_a.gm.sm.pco.dns.ipv6", "2001:db8::53"),
        ("gsm_a.gm.sm.pco.ipv4_link_mtu_size", "1452"),
    ];
    let seen =
        checked_capture(&[&gn])?.fields("gtp.message == 0x11", &fields.map(|(name, _)| name))?;
    assert_eq!(seen, [fields.map(|(_, value)| value).join("|")]);
    Ok(())
}

#[test]
fn addresses_come_from_pools_requests_and_the_config() -> Result<()> {
    let lab = Lab::new()?;
    let gateway = lab.start(
        r#"default-apn = "small"
        [[apn]]
        name = "small"
        ipv4-pool = ["10.50.0.0/30"]
        static-prefixes = ["10.51.0.0/24", "2001:db8:51::/56"]
        [[apn.subscriber]]
        imsi = "001010000000007"
        ipv4-address = "10.51.0.7"
        ipv6-prefix = "2001:db8:51:7::/64""#,
    )?;
    let (sgsn, gn) = (Sgsn::new(&lab, SGSN)?, lab.tap_gn()?);
    let asking = |n, address: &str| {
        sgsn.create_request(1, n, IPV4).with(ie::END_USER_ADDRESS, octets(address))
    };

    assert_eq!(sgsn.create(1, 1, IPV4)?.v4().to_string(), "10.50.0.1");
    let second = sgsn.create(1, 2, IPV4V6)?;
    assert_eq!(
        (second.response.cause(), second.v4().to_string(), second.ipv6),
        (129, "10.50.0.2".into(), None)
    );
    let (listed, asked) = (sgsn.create(1, 7, IPV4V6)?, sgsn.activate(&asking(8, "f121 0a330008"))?);
    assert_eq!((listed.v4().to_string(), listed.v6().segments()[3]), ("10.51.0.7".into(), 7));
    assert_eq!(asked.v4().to_string(), "10.51.0.8");
    sgsn.ping(&asked, SERVER, 100)?;

    for (request, cause) in [
        (sgsn.create_request(1, 3, IPV4), 211),
        (sgsn.create_request(0, 3, IPV4), 199),
        (sgsn.create_request(1, 3, IPV6), 220),
        (sgsn.create_request(0, 3, IPV6), 200),
        (asking(3, "f121 0a330008"), 220),
        (asking(3, "f121 0a340001"), 220),
    ] {
        let refusal = sgsn.request(&request)?;
        assert_eq!((refusal.cause(), refusal.label, refusal.types()), (cause, 0x107, vec![1, 14]));
    }
    let log = gateway.process.output();
    assert!(
        log.contains("the APN's ipv4-pool is used up") && log.contains("imsi=001010000000003"),
        "{log}"
    );
    assert!(log.contains("address 10.51.0.8 is in use"));
    checked_capture(&[&gn]).map(drop)
}

#[test]
fn an_apn_from_the_network_stays_text_in_the_log() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, sgsn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?);
    for (version, cause) in [(0, 200), (1, 219)] {
        let request = sgsn.create_request(version, 1, IPV4).with(ie::APN, gtp::apn("a\n\x1b[2Jb"));
        assert_eq!(sgsn.request(&request)?.cause(), cause);
    }
    assert!(gateway.process.output().contains(r#"no APN is named "a\n\x1b[2jb""#));
    Ok(())
}

#[test]
fn thousands_of_contexts_come_and_go() -> Result<()> {
    const COUNT: u32 = 3000;
    let lab = Lab::new()?;
    let (gateway, sgsn) =
        (lab.start(&format!("max-contexts = {COUNT}{INTERNET}"))?, Sgsn::new(&lab, SGSN)?);
    let contexts =
        (0..COUNT).map(|n| sgsn.create((n % 2) as u8, n, IPV4)).collect::<Result<Vec<_>>>()?;
    assert_eq!(sgsn.request(&sgsn.create_request(1, COUNT, IPV4))?.cause(), 199);
    contexts.iter().try_for_each(|context| sgsn.ping(context, SERVER, 64))?;
    let volumes = gateway.all_volumes()?;
    assert_eq!(volumes.len(), COUNT as usize);
    assert!(volumes.values().all(|volumes| *volumes == [(1, 64); 2]));

    // The SGSN has restarted: its older contexts go, and the new one stays.
    let context = sgsn.activate(&sgsn.create_request(1, COUNT, IPV4).with(ie::RECOVERY, [2]))?;
    gateway.wait_for_counter("ended peer-restarted", COUNT.into())?;
    sgsn.ping(&context, SERVER, 64)?;
    assert_eq!(
        gateway.sessions()?.iter().map(|row| &row["imsi"]).collect::<Vec<_>>(),
        [&sgsn::imsi(COUNT)]
    );
    // The log of 6,000 events is cut down.
    assert!(gateway.process.output().lines().count() < 1500);
    Ok(())
}

#[test]
fn other_versions_are_told_which_one_to_use() -> Result<()> {
    let lab = Lab::new()?;
    let (_gateway, sgsn, gn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?, lab.tap_gn()?);
    for version in [0, 1] {
        sgsn.send(version, &octets("40 01 0009 000001 00 0300010007"))?;
        assert_eq!(sgsn.response(version)?, Message::new(1, 3));
    }
    checked_capture(&[&gn]).map(drop)
}

#[test]
fn a_context_moves_between_the_versions() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (gateway, gn) = (lab.start(INTERNET)?, lab.tap_gn()?);
    let (old, new) = (Sgsn::new(&lab, SGSN)?, Sgsn::new(&lab, OTHER_SGSN)?);
    let v0 = old.create(0, 1, IPV4)?;
    old.ping(&v0, SERVER, 100)?;

    let update = new.update_request(&Context { version: 1, ggsn_control: 0, ..v0.clone() }, 0x7000);
    let response = new.request(&update.and(ie::IMSI, gtp::packed(&v0.imsi, 8)))?;
    assert_eq!(response.get(ie::CHARGING_ID), v0.response.get(ie::CHARGING_ID));
    let (ggsn_data, ggsn_control) =
        (response.number(ie::DATA).unwrap(), response.number(ie::CONTROL).unwrap());
    let v1 = Context { version: 1, own_data: 0x7000, ggsn_data, ggsn_control, ..v0.clone() };
    new.ping(&v1, SERVER, 100)?;

    // GTPv0 has no secondary contexts.
    new.activate_secondary(&v1, 6, "21 000102 3001")?;
    assert_eq!(old.request(&old.update_request(&v0, v0.own_data))?.cause(), 128);
    old.ping(&v0, SERVER, 100)?;
    assert_eq!(gateway.all_volumes()?.into_values().collect::<Vec<_>>(), [[(3, 300); 2]]);
    assert_eq!(gateway.counter("xdp forward downlink")?, 3);
    checked_capture(&[&gn]).map(drop)
}

#[test]
fn anonymous_access_gets_online() -> Result<()> {
    let lab = Lab::new()?;
    let settings = format!(
        "{INTERNET}[[apn]]\nname = 'named'\nipv4-pool = '10.46.0.0/24'\nanonymous-access = false"
    );
    let (gateway, sgsn, gn) = (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?, lab.tap_gn()?);
    let create =
        |n| Message { kind: gtp::CREATE_AA, ..sgsn.create_request(0, n, IPV4).without(ie::MSISDN) };
    assert_eq!(sgsn.request(&create(1).with(ie::APN, gtp::apn("named")))?.cause(), 200);

    let context = sgsn.activate(&create(1))?;
    sgsn.ping(&context, SERVER, 100)?;
    assert_eq!(gateway.sessions()?[0]["anonymous"], true);
    assert_eq!(
        sgsn.request(&sgsn.about(&context, gtp::DELETE_AA).and(ie::CAUSE, [3]))?.cause(),
        128
    );

    let context = sgsn.activate(&create(2))?;
    gateway.cli(&format!("disconnect --imsi {}", context.imsi))?;
    assert_eq!(sgsn.expect(0, gtp::DELETE_AA)?.cause(), 3);
    assert_eq!(gateway.status()?["contexts"], 0);
    checked_capture(&[&gn]).map(drop)
}

#[test]
fn faulty_and_foreign_messages_get_what_they_are_owed() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, sgsn, gn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?, lab.tap_gn()?);
    for version in [0, 1] {
        let create = || sgsn.create_request(version, 1, IPV4);
        for (request, cause) in [
            (create().without(ie::END_USER_ADDRESS), 202),
            (create().with(ie::END_USER_ADDRESS, [0xf1, IPV4, 1]), 201),
            (create().and(100, [0]), 193),
            (create().and(230, [1]).and(ie::APN, [9]), 128),
        ] {
            let response = sgsn.request(&request)?;
            assert_eq!((response.cause(), response.label), (cause, 0x103));
        }
        for (kind, counter) in [
            (50, "sgsn-context-request unexpected"),
            (17, "create-pdp-context-response unexpected"),
            (9, "unknown unknown-type"),
        ] {
            sgsn.send(version, &sgsn.message(version, kind).encode())?;
            gateway.wait_for_counter(&format!("v{version} {counter}"), 1)?;
        }
    }
    assert!(is_silent(&sgsn.control)?);

    let extension = octets("0063 00 ee 01 ffff 00");
    sgsn.send(
        1,
        &gtp::v1(
            0x36,
            gtp::CREATE,
            0,
            &[&extension, &sgsn.create_request(1, 2, IPV4).encode()[12..]].concat(),
        ),
    )?;
    let notification = sgsn.expect(1, gtp::SUPPORTED_EXTENSIONS)?;
    assert!(notification.get(ie::EXTENSION_TYPES).unwrap().contains(&0xc0));
    assert_eq!(sgsn.response(1)?.cause(), 214);
    sgsn.user.send_to(&gtp::v1(0x34, gtp::G_PDU, 1, &extension), (GN, 2152))?;
    assert_eq!(sgsn.receive_any(1)?, notification);
    checked_capture(&[&gn]).map(drop)
}
