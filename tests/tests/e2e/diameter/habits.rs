//! What real PCRFs and accounting servers do. The lab's server itself refuses a CCR that Open5GS, PyHSS or
//! magma would.

use anyhow::Result;
use ggsn_tests::{
    diameter::{SPARE, Server, wait_for_peer},
    gateway::Gateway,
    gtp::ie,
    lab::{INTERNET, Lab, SERVER, SGSN},
    manual,
    sgsn::{IPV4, Sgsn, imsi},
    wait_for, wait_until,
};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::diameter::{
    gx::{Probe, install},
    nasreq::{confirm_delete, start},
};

#[test]
fn a_rule_may_name_its_protocol_and_every_filter_is_written_for_the_downlink() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (pcrf, sgsn) = (Server::start(&lab)?, Sgsn::new(&lab, SGSN)?);
    let gateway = start(&lab, &(manual::config("gx.md", 0)? + "gx-unmatched = 'drop'"))?;
    let flows = [1, 2].map(|way| json!({ "Flow-Description": "permit out icmp from any to assigned", "Flow-Direction": way }));
    pcrf.answer(
        "CCR-I",
        install(&[json!({ "Charging-Rule-Name": "ping", "Flow-Information": flows })]),
    )?;
    let context = sgsn.create(1, 1, IPV4)?;
    sgsn.ping(&context, SERVER, 100)?;
    Probe::new(&lab, &sgsn).is_dropped(&gateway, &context, 6000, "xdp drop no-filter")?;

    // For the uplink alone.
    sgsn.activate_secondary(&context, 6, "21 20 0a 05 3011 50 1771")?;
    pcrf.expect("CCR-U")?.assert_has(json!({
        "TFT-Packet-Filter-Information": { "Precedence": 10, "TFT-Filter": "permit out 17 from any 6001 to assigned", "Flow-Direction": 2 },
    }));
    sgsn.request(&sgsn.delete_request(&context))?;
    pcrf.expect("CCR-T")?.assert_has(json!({ "Called-Station-Id": "internet" }));
    assert_eq!(gateway.counter("event rule-failed")?, 0);
    Ok(())
}

#[test]
fn only_its_own_pcrf_can_disown_a_session() -> Result<()> {
    let lab = Lab::new()?;
    let (own, other) = (Server::start(&lab)?, Server::start_at(&lab, "spare.example.net", SPARE)?);
    let spare =
        format!("}}, {{ address = '{SPARE}:3868', host = 'spare.example.net' }}]\ntimeout = 1");
    let gateway = start(&lab, &manual::config("gx.md", 0)?.replace("}]", &spare))?;
    wait_for_peer(&gateway, 1, "open")?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    own.answer("CCR-I", json!({ "Event-Trigger": 2 }))?;
    let [slow, forgotten] = [sgsn.create(1, 1, IPV4)?, sgsn.create(1, 2, IPV4)?];

    own.answer("CCR-U", Value::Null)?;
    other.answer("CCR-U", json!({ "Result-Code": 5002 }))?;
    sgsn.request(&sgsn.update_request(&slow, slow.own_data).and(ie::RAT_TYPE, [2]))?;
    other.expect("CCR-U")?;
    gateway.wait_for_counter("event policy-update-failed", 1)?;
    sgsn.ping(&slow, SERVER, 100)?;

    own.answer("CCR-U", json!({ "Result-Code": 5002 }))?;
    sgsn.request(&sgsn.update_request(&forgotten, 9).and(ie::RAT_TYPE, [2]))?;
    confirm_delete(&sgsn)?;
    assert_eq!(gateway.counter("ended policy-lost")?, 1);
    Ok(())
}

fn accounting_alone() -> Result<String> {
    Ok(manual::config("diameter.md", 0)?.replace("auth = true", ""))
}

#[test]
fn a_server_that_only_accounts_gets_no_str_and_every_bill() -> Result<()> {
    let lab = Lab::new()?;
    let server = Server::for_accounting(&lab)?;
    let (gateway, sgsn) = (start(&lab, &accounting_alone()?)?, Sgsn::new(&lab, SGSN)?);
    for _ in 0..2 {
        sgsn.request(&sgsn.delete_request(&sgsn.create(1, 1, IPV4)?))?;
        for kind in [2, 4] {
            server.expect("ACR")?.assert_has(json!({ "Accounting-Record-Type": kind }));
        }
    }
    gateway.wait_for_empty_spools()?;
    let events = wait_for_peer(&gateway, 0, "open")?["events"].to_string();
    assert!(events.contains(r#"{"count":4,"name":"sent"}"#), "{events}");
    Ok(())
}

/// Waits until there are `count` of them.
pub fn set_aside(gateway: &Gateway, count: usize) -> Result<Vec<Value>> {
    wait_for("records to be set aside", || {
        let text = gateway.cli("set-aside --json")?;
        let rows = text.lines().map(serde_json::from_str).collect::<Result<Vec<_>, _>>()?;
        Ok((rows.len() == count).then_some(rows))
    })
}

#[test]
fn a_bill_that_is_refused_is_set_aside_until_it_is_sent_again() -> Result<()> {
    // CGRateS has no processor for it; a server has forgotten the sessions of the last run.
    for result in [5012, 5002] {
        let lab = Lab::new()?;
        lab.resolve_neighbours()?;
        let (server, settings) = (Server::start(&lab)?, accounting_alone()?);
        let (mut gateway, sgsn) = (start(&lab, &settings)?, Sgsn::new(&lab, SGSN)?);
        let contexts = [sgsn.create(1, 1, IPV4)?, sgsn.create(1, 2, IPV4)?];
        gateway.wait_for_empty_spools()?;
        server.answer("ACR", json!({ "Result-Code": result }))?;
        for context in &contexts {
            sgsn.ping(context, SERVER, 123)?;
            sgsn.request(&sgsn.delete_request(context))?;
        }
        let rows = set_aside(&gateway, 2)?;
        assert_eq!(
            json!([rows[0]["imsi"], rows[0]["status"], rows[0]["uplink_octets"]]),
            json!([imsi(1), "stop", 123])
        );
        assert!(gateway.cli("set-aside")?.contains(&result.to_string()));

        // They outlast a kill, and hold up nothing.
        gateway.wait_for_empty_spools()?;
        gateway.end(Signal::SIGKILL)?;
        server.answer("ACR", json!({}))?;
        (0..server.count("ACR")?).try_for_each(|_| server.expect("ACR").map(drop))?;
        let gateway = start(&lab, &settings)?;
        sgsn.create(1, 1, IPV4)?;
        server.expect("ACR")?.assert_has(json!({ "Accounting-Record-Type": 2 }));
        let metric = "ggsn_spool_set_aside{apn=\"internet\",role=\"nasreq\"}";
        assert!(gateway.text("/metrics")?.contains(&format!("{metric} 2\n")));

        gateway.cli(&format!("discard --id {}", rows[1]["id"]))?;
        assert!(gateway.refusal("resend --id 7")?.contains("no such record"));
        assert_eq!(gateway.cli("resend --all")?, "sending 1 record again\n");
        server
            .expect("ACR")?
            .assert_has(json!({ "3GPP-IMSI": imsi(1), "Accounting-Input-Octets": 123 }));
        gateway.wait_for_empty_spools()?;
        assert_eq!((set_aside(&gateway, 0)?.len(), server.count("ACR")?), (0, 0));
        assert!(gateway.text("/metrics")?.contains(&format!("{metric} 0\n")));
    }
    Ok(())
}

#[test]
fn nothing_is_sent_again_after_its_stop_or_to_no_server() -> Result<()> {
    let lab = Lab::new()?;
    let (server, settings) = (Server::start(&lab)?, accounting_alone()?);
    let (mut gateway, sgsn) = (start(&lab, &settings)?, Sgsn::new(&lab, SGSN)?);
    server.answer("ACR", json!({ "Result-Code": 5012 }))?;
    let contexts = [sgsn.create(1, 1, IPV4)?, sgsn.create(1, 2, IPV4)?, sgsn.create(1, 3, IPV4)?];
    sgsn.request(&sgsn.delete_request(&contexts[0]))?;
    set_aside(&gateway, 3)?;
    set_aside(&gateway, 4)?;
    server.answer("ACR", json!({}))?;
    sgsn.request(&sgsn.delete_request(&contexts[1]))?;
    (0..20).try_for_each(|_| server.expect("ACR").map(drop))?;
    server.expect("ACR")?.assert_has(json!({ "3GPP-IMSI": imsi(2), "Accounting-Record-Type": 4 }));
    gateway.wait_for_empty_spools()?;

    // The third context ends for want of Diameter, and its Stop is kept.
    gateway.end(Signal::SIGKILL)?;
    let gateway = lab.start(INTERNET)?;
    assert_eq!(
        gateway.json("resend --all")?,
        json!({ "records": 0, "superseded": 1, "without_server": 3 })
    );
    set_aside(&gateway, 3)?;

    lab.write_config(&settings)?;
    gateway.cli("reload")?;
    server.expect("ACR")?.assert_has(json!({ "3GPP-IMSI": imsi(3), "Accounting-Record-Type": 4 }));
    let said = gateway.cli("resend --all")?;
    assert!(said.starts_with("sending 2 records again\ndeleted 1 record: the Stop"), "{said}");
    for kind in [2, 4] {
        let wanted = json!({ "3GPP-IMSI": imsi(1), "Accounting-Record-Type": kind });
        server.expect("ACR")?.assert_has(wanted);
    }
    set_aside(&gateway, 0).map(drop)
}

#[test]
fn a_record_keeps_its_end_to_end_identifier_in_each_try_and_each_run() -> Result<()> {
    let lab = Lab::new()?;
    let server = Server::start(&lab)?;
    let settings = accounting_alone()?.replace("[diameter]", "[diameter]\ntimeout = 0.5");
    let (mut gateway, sgsn) = (start(&lab, &settings)?, Sgsn::new(&lab, SGSN)?);
    server.answer("ACR", Value::Null)?;
    sgsn.create(1, 1, IPV4)?;
    let first = server.expect("ACR")?;
    let again = json!({ "end-to-end": first.0["end-to-end"], "retransmitted": true });
    server.expect("ACR")?.assert_has(again.clone());
    gateway.end(Signal::SIGKILL)?;
    server.answer("ACR", json!({}))?;
    let gateway = start(&lab, &settings)?;
    gateway.wait_for_empty_spools()?;
    server.expect("ACR")?.assert_has(again.clone());
    while server.count("ACR")? > 0 {
        server.expect("ACR")?.assert_has(again.clone());
    }

    // An answer that comes after the timeout settles its record.
    server.process.signal(Signal::SIGSTOP)?;
    sgsn.create(1, 2, IPV4)?;
    let unanswered =
        || anyhow::Ok(gateway.status()?["diameter"].to_string().contains("unanswered"));
    wait_until("the timeout", unanswered)?;
    server.process.signal(Signal::SIGCONT)?;
    assert_ne!(server.expect("ACR")?.0["end-to-end"], first.0["end-to-end"]);
    gateway.wait_for_empty_spools()
}
