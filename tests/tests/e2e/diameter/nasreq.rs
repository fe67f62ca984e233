//! NASREQ, against a server on python-diameter.

use anyhow::Result;
use ggsn_tests::{
    diameter::{Server, checked_commands, wait_for_peer},
    gateway::Gateway,
    gtp::{self, ie},
    lab::{Lab, SERVER, SGSN},
    manual,
    ppp::Terminal,
    sgsn::{IPV4, IPV4V6, Sgsn, imsi},
};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::{
    operations::trace::{assert_in_order, stop, trace},
    radius::authentication::pap,
};

/// Starts the gateway, and waits for its first peer.
pub fn start(lab: &Lab, settings: &str) -> Result<Gateway> {
    let gateway = lab.start(settings)?;
    wait_for_peer(&gateway, 0, "open").map(|_| gateway)
}

pub fn confirm_delete(sgsn: &Sgsn) -> Result<gtp::Message> {
    let request = sgsn.expect(1, gtp::DELETE)?;
    sgsn.respond(&request.answer(128)).map(|()| request)
}

#[test]
fn a_session_from_its_aar_to_its_str_through_a_kill() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (server, gi, settings) =
        (Server::start(&lab)?, lab.tap_gi()?, manual::config("diameter.md", 0)?);
    let (mut gateway, sgsn) = (start(&lab, &settings)?, Sgsn::new(&lab, SGSN)?);
    let traced = trace(&lab, 1, "")?;
    let given = json!({ "Framed-IP-Address": "0x0a2d0707", "Class": "gold", "Session-Timeout": 900, "Unknown": "optional" });
    server.answer("AAR", given)?;

    let context =
        sgsn.activate(&sgsn.create_request(1, 1, IPV4V6).and(ie::PCO, pap("alice", "sesame")))?;
    assert_eq!(context.v4().octets(), [10, 45, 7, 7]);
    let aar = server.expect("AAR")?;
    aar.assert_has(json!({
        "Auth-Application-Id": 1, "Auth-Request-Type": 3, "Destination-Realm": "example.net", "User-Name": "alice",
        "User-Password": "sesame", "Called-Station-Id": "internet", "Calling-Station-Id": "15550000001",
        "3GPP-IMSI": imsi(1), "3GPP-NSAPI": "5", "3GPP-SGSN-Address": "0xc0000202", "3GPP-GGSN-Address": "0xc0000201",
    }));
    let first = server.expect("ACR")?;
    first.assert_has(json!({
        "Session-Id": aar.session(), "Accounting-Record-Type": 2, "Accounting-Record-Number": 0,
        "Class": "gold", "Framed-IP-Address": "0x0a2d0707", "Acct-Authentic": 4,
    }));
    sgsn.ping(&context, SERVER, 100)?;
    let second = sgsn.activate_secondary(&context, 6, "21 01 01 02 303a")?;
    server.expect("ACR")?.assert_has(json!({
        "Session-Id": aar.session(), "Accounting-Record-Type": 2, "Accounting-Record-Number": 1 << 17, "3GPP-NSAPI": "6",
    }));
    gateway.wait_for_empty_spools()?;
    let text = stop(traced)?;
    assert_in_order(&text, &["create-pdp-context-request", "AAR", "AAA", "ACR"]);
    assert!(!text.contains("sesame"));

    gateway.end(Signal::SIGKILL)?;
    let mut gateway = start(&lab, &settings)?;
    assert!(gateway.cli(&format!("context --imsi {}", context.imsi))?.contains("aaa.example.net"));
    sgsn.ping(&context, SERVER, 200)?;
    sgsn.request(&sgsn.update_request(&context, context.own_data).and(ie::RAT_TYPE, [2]))?;
    server.expect("ACR")?.assert_has(json!({
        "Accounting-Record-Type": 3, "Accounting-Record-Number": 1, "Origin-State-Id": aar.0["Origin-State-Id"],
    }));

    // TS 29.061 16a.4.7: one context, and then the rest.
    server
        .ask("ASR", &aar, json!({ "3GPP-NSAPI": "7" }))?
        .assert_has(json!({ "Result-Code": 5002 }));
    server
        .ask("ASR", &aar, json!({ "Unknown": "mandatory" }))?
        .assert_has(json!({ "Result-Code": 5001 }));
    server
        .ask("ASR", &aar, json!({ "3GPP-NSAPI": "6" }))?
        .assert_has(json!({ "Result-Code": 2001 }));
    assert_eq!(confirm_delete(&sgsn)?.get(ie::NSAPI), Some(&[second.nsapi][..]));
    server.expect("ACR")?.assert_has(json!({ "Accounting-Record-Type": 4, "3GPP-NSAPI": "6" }));
    assert_eq!(server.count("STR")?, 0);
    server.ask("ASR", &aar, json!({}))?.assert_has(json!({ "Result-Code": 2001 }));
    confirm_delete(&sgsn)?;
    server.expect("ACR")?.assert_has(json!({
        "Accounting-Record-Type": 4, "Accounting-Record-Number": 2, "Termination-Cause": 4,
        "Accounting-Input-Octets": 300, "Accounting-Output-Octets": 300, "Accounting-Input-Packets": 2,
    }));
    server.expect("STR")?.assert_has(json!({ "Session-Id": aar.session(), "Class": "gold", "Destination-Host": "aaa.example.net" }));
    server.ask("ASR", &aar, json!({}))?.assert_has(json!({ "Result-Code": 5002 }));
    assert_eq!(gateway.counter("ended disconnect-request")?, 2);
    assert!(gateway.end(Signal::SIGTERM)?.success());
    // The answer that names the unknown AVP has it, which tshark warns of.
    let complaint = checked_commands(&gi).err().map(|error| error.to_string()).unwrap_or_default();
    assert!(complaint.lines().count() == 2 && complaint.contains("Unknown AVP 7"), "{complaint}");
    Ok(())
}

#[test]
fn each_refusal_has_its_reason_and_leaves_nothing_behind() -> Result<()> {
    let lab = Lab::new()?;
    let server = Server::start(&lab)?;
    let settings =
        manual::config("diameter.md", 0)?.replace("[diameter]", "[diameter]\ntimeout = 2");
    let (gateway, sgsn) = (start(&lab, &settings)?, Sgsn::new(&lab, SGSN)?);
    for (n, (answer, cause, reason, words, has_session)) in (1..).zip([
        (json!({ "Result-Code": 4001 }), 209, "aaa-rejected", "4001", false),
        (json!({ "Result-Code": 1001 }), 209, "aaa-challenged", "", false),
        (json!({ "Unknown": "mandatory" }), 209, "aaa-unusable", "AVP 7 of vendor 9", true),
        (
            json!({ "Framed-IP-Address": "0xcb007101" }),
            220,
            "address-not-allowed",
            "203.0.113.1",
            true,
        ),
        (Value::Null, 209, "aaa-silent", "in time", false),
    ]) {
        server.answer("AAR", answer)?;
        assert_eq!(sgsn.request(&sgsn.create_request(1, n, IPV4))?.cause(), cause, "{reason}");
        let (aar, said) = (server.expect("AAR")?, gateway.wait_for_refusal(reason)?);
        assert!(said.contains(words), "{said}");
        if has_session {
            server.expect("STR")?.assert_has(json!({ "Session-Id": aar.session() }));
        }
    }
    assert_eq!((server.count("STR")?, server.count("ACR")?), (0, 0));
    assert_eq!(gateway.status()?["apns"][0]["ipv4_pool"]["used"], 0);

    // An answer that comes too late has opened a session all the same.
    server.answer("AAR", json!({}))?;
    server.process.signal(Signal::SIGSTOP)?;
    assert_eq!(sgsn.request(&sgsn.create_request(1, 9, IPV4))?.cause(), 209);
    server.process.signal(Signal::SIGCONT)?;
    server.expect("STR")?.assert_has(json!({ "Session-Id": server.expect("AAR")?.session() }));
    Ok(())
}

#[test]
fn records_outlast_the_server_and_the_daemon() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (gi, settings) =
        (lab.tap_gi()?, manual::config("diameter.md", 0)?.replace("auth = true", ""));
    let (mut gateway, sgsn) = (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(0, 1, IPV4)?;
    sgsn.ping(&context, SERVER, 123)?;
    sgsn.request(&sgsn.delete_request(&context))?;
    gateway.end(Signal::SIGKILL)?;

    let server = Server::start(&lab)?;
    server.answer("ACR", json!({ "Result-Code": 4002 }))?;
    let mut gateway = start(&lab, &settings)?;
    server.expect("ACR")?.assert_has(json!({ "Accounting-Record-Type": 2, "retransmitted": true }));
    server.answer("ACR", json!({}))?;
    server.expect("STR")?;
    let mut records = Vec::new();
    while server.count("ACR")? > 0 {
        let record = server.expect("ACR")?.0;
        records.push((
            record["Accounting-Record-Type"].clone(),
            record["Accounting-Input-Octets"].clone(),
        ));
    }
    records.dedup();
    assert_eq!(records, [(json!(2), Value::Null), (json!(4), json!(123))]);
    gateway.wait_for_empty_spools()?;
    gateway.end(Signal::SIGTERM)?;
    assert_eq!(checked_commands(&gi)?, ["257", "271", "275", "282"]);
    Ok(())
}

#[test]
fn ppp_is_authenticated_after_the_response() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (server, gi) = (Server::start(&lab)?, lab.tap_gi()?);
    let settings = manual::config("diameter.md", 0)? + "[apn.ppp]\nmode = 'terminate'";
    let (_gateway, sgsn) = (start(&lab, &settings)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.activate(&sgsn.ppp_request(1, 1))?;
    assert_eq!(server.count("AAR")?, 0);
    server.answer("AAR", json!({ "Framed-IP-Address": "0x0a2d0707" }))?;
    let mut terminal = Terminal::new(&sgsn, context.clone(), ("alice", "sesame"), false);
    assert_eq!(terminal.dial()?.0.octets(), [10, 45, 7, 7]);
    terminal.ping(SERVER, 100)?;
    let aar = server.expect("AAR")?;
    aar.assert_has(json!({ "User-Name": "alice", "User-Password": "sesame", "3GPP-PDP-Type": 1 }));
    server
        .expect("ACR")?
        .assert_has(json!({ "Framed-IP-Address": "0x0a2d0707", "User-Name": "alice" }));
    sgsn.request(&sgsn.delete_request(&context))?;
    server.expect("ACR")?.assert_has(json!({ "Accounting-Input-Octets": 100 }));
    server
        .expect("STR")?
        .assert_has(json!({ "Session-Id": aar.session(), "Termination-Cause": 1 }));

    // CHAP, from the PCO.
    let chap =
        "80 c22309 0101000904aabbccdd c22318 0201001810 00112233445566778899aabbccddeeff 626f62";
    sgsn.activate(&sgsn.create_request(1, 2, IPV4).and(ie::PCO, gtp::octets(chap)))?;
    server.expect("AAR")?.assert_has(json!({
        "User-Name": "bob", "CHAP-Challenge": "0xaabbccdd",
        "CHAP-Auth": { "CHAP-Algorithm": 5, "CHAP-Ident": "0x01", "CHAP-Response": "0x00112233445566778899aabbccddeeff" },
    }));
    assert_eq!(checked_commands(&gi)?, ["257", "265", "271", "275"]);
    Ok(())
}
