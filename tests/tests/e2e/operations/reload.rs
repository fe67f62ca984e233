//! `ggsn reload`, SIGHUP, and draining.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use anyhow::Result;
use ggsn_tests::{
    freeradius::{self, ANYONE, FreeRadius, SECRET, radclient, servers},
    gateway::Gateway,
    gtp::{self, Message, ie},
    lab::{GI, INTERNET, Lab, OTHER_SGSN, SERVER, SERVER_V6, SGSN},
    packet::{PORT, ip},
    sgsn::{self, Context, IPV4, IPV4V6, Sgsn},
    wait_until,
};
use nix::sys::signal::Signal;

const IOT: &str = "[[apn]]\nname = 'iot'\nipv4-pool = '10.46.0.0/24'\ntun-device = 'iot'\n";

const DIAMETER: &str = "diameter.accounting = true\n[diameter]\norigin-host = 'a.b'\norigin-realm = 'b'\n\
                        peers = { address = '198.51.100.2:3868', host = 'c.b' }";

fn on(apn: &str, sgsn: &Sgsn, n: u32) -> Message {
    sgsn.create_request(1, n, IPV4).with(ie::APN, gtp::apn(apn))
}

fn reload(lab: &Lab, gateway: &Gateway, settings: &str) -> Result<String> {
    lab.write_config(settings)?;
    gateway.cli("reload")
}

fn delete(sgsn: &Sgsn, context: &Context) -> Result<()> {
    assert_eq!(sgsn.request(&sgsn.delete_request(context))?.cause(), 128);
    Ok(())
}

#[test]
fn apns_and_pools_come_and_go_under_live_contexts() -> Result<()> {
    for datapath in ["native", "userspace"] {
        let (lab, top) = (Lab::new()?, format!("datapath = '{datapath}'"));
        lab.resolve_neighbours()?;
        let (mut gateway, sgsn) = (lab.start(&format!("{top}{INTERNET}"))?, Sgsn::new(&lab, SGSN)?);
        let first = sgsn.create(1, 1, IPV4V6)?;
        sgsn.ping(&first, SERVER, 100)?;
        assert!(gateway.cli("reload")?.ends_with(": nothing is new\n"));

        // The new APN comes first in the file, and the old one gets other addresses.
        let renumbered = INTERNET.replace("10.45.0", "10.47.0");
        let said = reload(&lab, &gateway, &format!("{top}\n{IOT}{renumbered}"))?;
        assert!(
            said.contains(
                "added APN iot, changed APN internet\nwarning: 10.45.0.0/16 stays routed"
            ),
            "{said}"
        );
        let (second, meter) = (sgsn.create(1, 2, IPV4)?, sgsn.activate(&on("iot", &sgsn, 3))?);
        assert_eq!(
            [second.v4(), meter.v4()].map(|address| address.octets()),
            [[10, 47, 0, 2], [10, 46, 0, 1]]
        );
        for context in [&first, &second, &meter] {
            sgsn.ping(context, SERVER, 100)?;
        }
        sgsn.ping(&first, SERVER_V6, 100)?;
        sgsn.ping(&second, Ipv4Addr::new(10, 47, 0, 1), 100)?;
        assert!(!lab.gateway.run("ip address")?.contains("10.45.0.1"));
        assert_eq!(gateway.volumes(&first.imsi)?, [(3, 300); 2]);

        // Without any address, the device would lose its routes.
        lab.write_config(&format!("{top}{}", renumbered.replace("gateway-address", "#")))?;
        gateway.process.signal(Signal::SIGHUP)?;
        gateway.process.wait_for_output("APN \"iot\" stays for its contexts")?;
        assert_eq!(sgsn.request(&on("iot", &sgsn, 4))?.cause(), 219);
        assert_eq!(gateway.json("apns")?["apns"][1]["state"], "retiring");
        for context in [&first, &meter] {
            sgsn.ping(context, SERVER, 1500)?;
            delete(&sgsn, context)?;
        }
        wait_until("the remnants to go", || {
            let kernel = lab.gateway.run("ip route")? + &lab.gateway.run("ip link")?;
            Ok(!kernel.contains("10.45.0.0") && !kernel.contains("iot"))
        })?;

        // Another APN gets the free number and the free prefix, and none of the old counts.
        reload(
            &lab,
            &gateway,
            &format!("{top}{renumbered}{}", IOT.replace("iot", "new").replace("10.46", "10.45")),
        )?;
        let late = sgsn.activate(&on("new", &sgsn, 5))?;
        sgsn.ping(&late, SERVER, 100)?;
        let apns = gateway.json("apns")?;
        assert_eq!(
            (&apns["apns"][1]["name"], &apns["apns"][1]["uplink"]["octets"]),
            (&"new".into(), &100.into())
        );
        gateway.end(Signal::SIGKILL)?;
        let gateway = Gateway::start(&lab.gateway, lab.directory().join("ggsn.toml"), &[])?;
        sgsn.ping(&late, SERVER, 100)?;
        assert_eq!(gateway.sessions()?.len(), 2);
        assert_eq!(gateway.json("apns")?["apns"][1]["uplink"]["octets"], 100);
    }
    Ok(())
}

#[test]
fn lists_and_rules_take_effect_on_live_contexts() -> Result<()> {
    for (datapath, path) in [("native", "xdp"), ("userspace", "slow")] {
        let (lab, base) = (Lab::new()?, format!("datapath = '{datapath}'{INTERNET}"));
        lab.resolve_neighbours()?;
        let (gateway, sgsn) = (lab.start(&base)?, Sgsn::new(&lab, SGSN)?);
        let context = sgsn.create(1, 1, IPV4)?;
        for (more, reason, count) in [
            (format!("deny-destinations = '{SERVER}'"), "denied", 1),
            ("allow-destinations = '203.0.113.0/24'".into(), "denied", 2),
            (format!("[gn]\npeers = '{OTHER_SGSN}'"), "unknown-peer", 1),
        ] {
            let said = reload(&lab, &gateway, &format!("{base}{more}"))?;
            assert_eq!(
                said.contains("192.0.2.2 has contexts and is no longer a peer"),
                reason == "unknown-peer"
            );
            sgsn.send_up(&context, &ip(context.v4(), SERVER).ping(100))?;
            gateway.wait_for_counter(&format!("{path} drop {reason}"), count)?;
        }
        for more in [
            format!("allow-destinations = '198.51.100.0/24'\n[gn]\npeers = '{SGSN}'"),
            String::new(),
        ] {
            reload(&lab, &gateway, &format!("{base}{more}"))?;
            sgsn.ping(&context, SERVER, 100)?;
        }
        assert_eq!(gateway.counter(&format!("{path} forward uplink"))?, 2);

        let listed = |n, address| {
            let (imsi, sgsn) = (sgsn::imsi(n), format!("{{ address = '{SGSN}' }}"));
            format!(
                "[[apn.subscriber]]\nimsi = '{imsi}'\nipv4-address = '{address}'\nnetwork-activation = true\nsgsn = {sgsn}\n"
            )
        };
        let said = reload(
            &lab,
            &gateway,
            &format!("{base}{}{}", listed(7, "10.45.0.7"), listed(8, "10.45.0.2")),
        )?;
        assert!(said.contains("001010000000008 gets 10.45.0.2 only once"), "{said}");
        let server = lab.net.enter(|| Ok(UdpSocket::bind((SERVER, PORT))?))?;
        server.send_to(b"wake", ("10.45.0.7", PORT))?;
        let notification = sgsn.expect(1, gtp::PDU_NOTIFICATION)?;
        // The answer comes for a subscriber who is no longer listed.
        reload(&lab, &gateway, &base)?;
        sgsn.respond(&notification.answer(128))?;
        gateway.wait_for_counter("v1 pdu-notification-response accepted", 1)?;
        assert_eq!(gateway.counter("event held-packet-unreachable")?, 1);
    }
    Ok(())
}

#[test]
fn a_reload_that_cannot_be_done_whole_changes_nothing() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, sgsn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4)?;
    let _taken = lab.gateway.enter(|| Ok(UdpSocket::bind((GI, 3799))?))?;
    lab.gateway.run("ip route add 10.99.0.0/16 dev gi")?;
    let state = || {
        let kernel = lab.gateway.run("ip route")? + &lab.gateway.run("ip -brief address")?;
        anyhow::Ok((kernel, gateway.json("apns")?))
    };
    let (before, moved) = (state()?, INTERNET.replace("10.45.0", "10.47.0"));
    for (settings, words) in [
        (format!("{INTERNET}{IOT}dsn = 1"), "unknown key `dsn`; did you mean `dns`?"),
        (format!("{INTERNET}{IOT}= ["), "ggsn.toml:"),
        (
            format!("max-contexts = 9{INTERNET}{IOT}[gn]\nvary-source-port = false"),
            "max-contexts, gn.vary-source-port need a restart",
        ),
        (
            format!("{INTERNET}tun-device = 'x'\n{IOT}"),
            "tun-device of APN \"internet\" needs a restart",
        ),
        (
            format!("{moved}{}", IOT.replace("10.46", "10.45")),
            "while contexts of APN \"internet\" have addresses there",
        ),
        (INTERNET.replace("10.45.0.1", "10.45.0.2"), "a subscriber has gateway-address 10.45.0.2"),
        (format!("{INTERNET}{DIAMETER}"), "`ggsn drain internet --disconnect`"),
        (format!("{moved}{IOT}{}", freeradius::settings()), "cannot listen on 198.51.100.1:3799"),
        (
            format!("{moved}{}", IOT.replace("10.46.0.0/24", "10.99.0.0/16")),
            "10.99.0.0/16 is routed elsewhere",
        ),
        (format!("{moved}{}", IOT.replace("'iot'\n", "'all'\n")), "cannot create TUN device all"),
    ] {
        lab.write_config(&settings)?;
        let said = gateway.refusal("reload")?;
        assert!(
            said.contains("reload refused, the old config stays in force: ")
                && said.contains(words),
            "{said}"
        );
        assert_eq!(state()?, before, "{settings}");
        assert!(gateway.cli("status")?.contains(words));
    }
    // The kernel refuses the second address only when it has the first, and the new device.
    lab.write_config(&format!("{}{IOT}", moved.replace("\"10.47.0.1\"", "'10.47.0.1', '::1'")))?;
    assert!(gateway.refusal("reload")?.contains("cannot add gateway-address ::1"));
    assert_eq!(state()?, before);

    sgsn.ping(&context, SERVER, 100)?;
    reload(&lab, &gateway, INTERNET)?;
    assert!(gateway.status()?["reload_error"].is_null());
    Ok(())
}

#[test]
fn servers_are_replaced_under_requests_and_records() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let users = "001010000000002 Auth-Type := Accept\n\tFramed-Route = \"10.200.0.0/24\"\nDEFAULT Auth-Type := Accept";
    let (first, second) =
        (FreeRadius::start(&lab, ANYONE)?, FreeRadius::start_at(&lab, SERVER.into(), 2812, users)?);
    let with = |auth: u16, accounting: u16, more: &str| {
        let [auth, accounting] =
            [auth, accounting].map(|port| servers(&[SocketAddr::from((SERVER, port))]));
        format!(
            "{INTERNET}[apn.radius]\nauth = {auth}\naccounting = {accounting}\ntimeout = 60\n{more}"
        )
    };
    let (gateway, sgsn) = (lab.start(&with(1812, 1813, ""))?, Sgsn::new(&lab, SGSN)?);
    let old = sgsn.create(1, 1, IPV4)?;
    sgsn.ping(&old, SERVER, 100)?;
    first.wait_for("Start", 1)?;

    // A request and a Stop go to ports where no one listens, and would wait there for minutes.
    reload(&lab, &gateway, &with(9, 9, ""))?;
    delete(&sgsn, &old)?;
    let request = sgsn.create_request(1, 2, IPV4);
    sgsn.send(1, &request.encode())?;
    wait_until("both to be sent", || Ok(gateway.cli("status")?.matches("1 sent").count() == 2))?;
    reload(&lab, &gateway, &with(2812, 2813, &format!("disconnect-listen = '{GI}:3799'")))?;
    let new = Context::new(&request, sgsn.response(1)?)?;
    assert_eq!(second.wait_for("Stop", 1)?[0].volumes()?, [(1, 100); 2]);
    sgsn.send_up(&new, &ip([10, 200, 0, 9], SERVER).ping(60))?;
    assert_eq!(sgsn.receive_down(1)?.payload.len(), 60);
    assert_eq!(gateway.counter("xdp forward downlink")?, 2);

    // An APN that is gone from the file still takes Disconnect-Requests, and still delivers its last Stop.
    reload(&lab, &gateway, IOT)?;
    assert_eq!(
        radclient(&lab, "disconnect", SECRET, &format!("3GPP-IMSI = {}", new.imsi))?,
        "Disconnect-ACK"
    );
    assert_eq!(second.wait_for("Stop", 2)?[1].volumes()?, [(1, 60); 2]);
    wait_until("its socket to close", || Ok(!lab.gateway.run("ss -uln")?.contains(":3799")))?;
    assert_eq!(
        (first.statuses(), second.statuses().len()),
        (["Accounting-On", "Start"].map(String::from).into(), 3)
    );
    Ok(())
}

#[test]
fn a_drained_apn_keeps_its_contexts_and_stays_closed_across_a_restart() -> Result<()> {
    let (lab, settings) = (Lab::new()?, format!("{INTERNET}{IOT}"));
    let (mut gateway, sgsn) = (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4)?;
    assert!(gateway.cli("drain Internet")?.ends_with("keeping 1 context\n"));
    assert!(gateway.cli("reload")?.ends_with("is drained until `ggsn resume internet`\n"));
    assert!(gateway.refusal("drain web")?.contains("no APN is named \"web\""));
    gateway.end(Signal::SIGKILL)?;

    let gateway = lab.start(&settings)?;
    assert_eq!(sgsn.request(&sgsn.create_request(1, 2, IPV4))?.cause(), 199);
    assert!(gateway.cli("refusals")?.contains("the APN is drained; `ggsn resume` opens it again"));
    sgsn.ping(&context, SERVER, 100)?;
    let other = sgsn.activate(&on("iot", &sgsn, 3))?;

    assert_eq!(gateway.json("drain internet --disconnect")?["contexts"], 1);
    sgsn.respond(&sgsn.expect(1, gtp::DELETE)?.answer(128))?;
    assert_eq!(
        gateway.sessions()?.iter().map(|row| &row["imsi"]).collect::<Vec<_>>(),
        [&other.imsi]
    );
    assert_eq!(gateway.cli("resume internet")?, "APN internet is open\n");
    sgsn.ping(&sgsn.create(1, 2, IPV4)?, SERVER, 100)
}
