//! Connections, relays and fail-over, against freediameterd and python-diameter.

use std::{io::Write, net::TcpListener};

use anyhow::Result;
use ggsn_tests::{
    diameter::{FreeDiameter, SPARE, Server, certify, checked_commands, wait_for_peer},
    gtp::octets,
    lab::{Lab, SERVER, SGSN},
    manual,
    sgsn::{IPV4, Sgsn},
    wait_until,
};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::diameter::nasreq::{confirm_delete, start};

/// The manual's, with freediameterd as its peer and `more` in `[diameter]`.
fn by_relay(more: &str) -> Result<String> {
    Ok(manual::config("diameter.md", 0)?
        .replace("aaa.example.net", "relay.example.net")
        .replace("[diameter]", &format!("[diameter]\n{more}")))
}

#[test]
fn freediameterd_is_greeted_watched_left_and_found_again() -> Result<()> {
    let lab = Lab::new()?;
    let (mut peer, gi) = (FreeDiameter::start(&lab, false, false)?, lab.tap_gi()?);
    let (mut gateway, sgsn) =
        (start(&lab, &by_relay("watchdog = 1\nreconnect = 0.5")?)?, Sgsn::new(&lab, SGSN)?);
    assert_eq!(sgsn.request(&sgsn.create_request(1, 1, IPV4))?.cause(), 209);
    assert!(gateway.wait_for_refusal("aaa-silent")?.contains("3002"));

    peer.0.signal(Signal::SIGSTOP)?;
    wait_for_peer(&gateway, 0, "suspect")?;
    peer.0.signal(Signal::SIGCONT)?;
    wait_for_peer(&gateway, 0, "open")?;

    peer.0.signal(Signal::SIGTERM)?;
    gateway.process.wait_for_output("it has disconnected")?;
    peer.0.wait()?;
    assert!(
        gateway.refusal("doctor").is_ok() && gateway.cli("status")?.contains("relay.example.net")
    );
    let mut peer = FreeDiameter::start(&lab, false, false)?;
    wait_for_peer(&gateway, 0, "open")?;
    gateway.end(Signal::SIGTERM)?;
    peer.0.wait_for_output("REBOOTING")?;
    assert_eq!(checked_commands(&gi)?, ["257", "265", "280", "282", "282A"]);
    Ok(())
}

#[test]
fn all_goes_through_a_relay_by_tls() -> Result<()> {
    let lab = Lab::new()?;
    let server = Server::start_at(&lab, "aaa.example.net", SPARE)?;
    let (_relay, tls) = (FreeDiameter::start(&lab, true, true)?, lab.directory().join("tls"));
    let files = manual::config("diameter.md", 1)?.replace("/etc/ggsn", &tls.display().to_string());
    let settings = by_relay("")?.replace(":3868", ":5868") + "gx = true\n" + &files;
    let (mut gateway, sgsn) = (start(&lab, &settings)?, Sgsn::new(&lab, SGSN)?);
    assert_eq!(wait_for_peer(&gateway, 0, "open")?["tls"], true);
    sgsn.create(1, 1, IPV4)?;
    let (aar, ccr) = (server.expect("AAR")?, server.expect("CCR-I")?);
    aar.assert_has(json!({ "Route-Record": "ggsn.example.net" }));
    server.expect("ACR")?;
    gateway.wait_for_empty_spools()?;

    gateway.end(Signal::SIGTERM)?;
    let mut gateway = start(&lab, &settings)?;
    // The relay takes a moment to believe in a peer that has come back.
    wait_until("the relay", || Ok(server.ask("RAR", &ccr, json!({}))?.0["Result-Code"] == 2001))?;
    server.ask("ASR", &aar, json!({}))?.assert_has(json!({ "Result-Code": 2001 }));
    confirm_delete(&sgsn)?;
    server.expect("STR")?.assert_has(json!({ "Destination-Host": "aaa.example.net" }));
    server
        .expect("CCR-T")?
        .assert_has(json!({ "Session-Id": ccr.session(), "CC-Request-Number": 1 }));
    gateway.end(Signal::SIGTERM)?;

    certify(&lab, &tls.join("other"), &[])?;
    let mut gateway = lab.start(&settings.replace("/ca.pem", "/other/ca.pem"))?;
    gateway.process.wait_for_output("an issuer in ca-file")
}

#[test]
fn a_request_goes_to_the_next_peer_and_a_reload_keeps_the_connections() -> Result<()> {
    let lab = Lab::new()?;
    let (first, second) =
        (Server::start(&lab)?, Server::start_at(&lab, "spare.example.net", SPARE)?);
    let one = manual::config("diameter.md", 0)?.replace("[diameter]", "[diameter]\ntimeout = 2");
    let (gateway, sgsn) = (start(&lab, &one)?, Sgsn::new(&lab, SGSN)?);
    lab.write_config(&one.replace(
        "}]",
        &format!("}}, {{ address = '{SPARE}:3868', host = 'spare.example.net' }}]"),
    ))?;
    gateway.cli("reload")?;
    wait_for_peer(&gateway, 1, "open")?;
    assert!(
        wait_for_peer(&gateway, 0, "open")?["events"]
            .to_string()
            .contains(r#"{"count":1,"name":"opened"}"#)
    );

    for (n, answer) in (1..).zip([json!({ "Result-Code": 3004 }), json!(null)]) {
        first.answer("AAR", answer)?;
        let context = sgsn.create(1, n, IPV4)?;
        let session = first.expect("AAR")?.session().clone();
        second.expect("AAR")?.assert_has(json!({ "Session-Id": session, "retransmitted": true }));
        sgsn.request(&sgsn.delete_request(&context))?;
        second.expect("STR")?.assert_has(json!({ "Session-Id": session }));
    }
    drop(first);
    wait_for_peer(&gateway, 0, "down")?;
    sgsn.create(1, 3, IPV4)?;
    second.expect("AAR")?.assert_has(json!({ "retransmitted": false }));
    Ok(())
}

#[test]
fn a_peer_that_speaks_no_diameter_is_dropped_with_the_reason() -> Result<()> {
    let lab = Lab::new()?;
    let listener = lab.net.enter(|| Ok(TcpListener::bind((SERVER, 3868))?))?;
    let mut gateway = lab.start(&manual::config("diameter.md", 0)?)?;
    let too_long = octets("01ffffff 00000101 00000000 00000000 00000000");
    let watchdog = octets("01000014 80000118 00000000 00000001 00000001");
    for (sent, words) in [(&too_long, "65000"), (&watchdog, "instead of a CEA")] {
        let mut stream = listener.accept()?.0;
        stream.write_all(sent)?;
        gateway.process.wait_for_output(words)?;
    }
    Ok(())
}
