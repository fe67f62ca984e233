//! Large changes under live contexts: a dry run, billing that is switched, many APNs, and draining them all.

use std::time::{Duration, Instant};

use anyhow::Result;
use ggsn_tests::{
    freeradius::{ANYONE, FreeRadius},
    gateway::volumes_in,
    gtp::{self, ie},
    lab::{INTERNET, Lab, SERVER, SGSN},
    sgsn::{IPV4, Sgsn},
};
use nix::sys::signal::Signal;

use crate::radius::accounting::settings;

const IOT: &str = "[[apn]]\nname = 'iot'\nipv4-pool = '10.46.0.0/24'\n";

#[test]
fn a_dry_run_lists_every_obstacle_and_the_contexts_at_risk() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, sgsn) = (lab.start(&format!("{INTERNET}{IOT}"))?, Sgsn::new(&lab, SGSN)?);
    sgsn.create(1, 1, IPV4)?;
    sgsn.activate(&sgsn.create_request(1, 2, IPV4).with(ie::APN, gtp::apn("iot")))?;

    lab.write_config(&format!("max-contexts = 9{}", INTERNET.replace("10.45.0.1", "10.45.0.2")))?;
    let output = lab.ggsn("reload --dry-run").output()?;
    let said = String::from_utf8(output.stdout)?;
    for words in [
        "obstacle: max-contexts needs a restart",
        "a subscriber has gateway-address 10.45.0.2",
        "at risk: a restart would end up to 1 context of APN iot: it is not in the file",
        "a reload would be refused",
    ] {
        assert!(said.contains(words) && output.status.code() == Some(1), "{words} in {said}");
    }
    assert!(gateway.status()?["reload_error"].is_null());
    assert!(gateway.refusal("reload")?.contains("which would end up to 1 of the contexts"));

    lab.write_config(&format!("{INTERNET}{IOT}{}", IOT.replace("iot", "new").replace("46", "47")))?;
    let said = gateway.cli("reload --dry-run")?;
    assert!(said.contains("added APN new") && said.contains("would be applied"), "{said}");
    assert_eq!(gateway.json("apns")?["apns"].as_array().map(Vec::len), Some(2));
    Ok(())
}

#[test]
fn billing_is_switched_on_and_off_under_a_live_context() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let radius = FreeRadius::start(&lab, ANYONE)?;
    let (off, on) =
        (format!("charging.file-interval = 1{INTERNET}charging.records = false"), settings("", ""));
    let (mut gateway, sgsn) = (lab.start(&off)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4)?;
    sgsn.ping(&context, SERVER, 100)?;

    // Only what passes in between is billed.
    lab.write_config(&on)?;
    gateway.cli("reload")?;
    radius.wait_for("Start", 1)?;
    sgsn.ping(&context, SERVER, 200)?;
    lab.write_config(&off)?;
    gateway.cli("reload")?;
    assert_eq!(radius.wait_for("Stop", 1)?[0].volumes()?, [(1, 200); 2]);
    let record = &gateway.records(1)?[0];
    assert_eq!(
        (volumes_in(record), &record["cause"]),
        (Some([(1, 200); 2]), &"charging-off".into())
    );
    sgsn.ping(&context, SERVER, 400)?;

    // A restart does the same.
    gateway.end(Signal::SIGKILL)?;
    gateway = lab.start(&on)?;
    radius.wait_for("Start", 2)?;
    sgsn.ping(&context, SERVER, 800)?;
    gateway.end(Signal::SIGKILL)?;
    let gateway = lab.start(&format!("{on}[apn.charging]\nrecords = false"))?;
    assert_eq!(volumes_in(&gateway.records(2)?[1]), Some([(1, 800); 2]));
    sgsn.ping(&context, SERVER, 64)?;
    assert_eq!(sgsn.request(&sgsn.delete_request(&context))?.cause(), 128);
    assert_eq!(radius.wait_for("Stop", 2)?[1].volumes()?, [(2, 864); 2]);
    Ok(())
}

#[test]
fn a_reload_adds_250_apns_and_a_restart_keeps_them() -> Result<()> {
    let lab = Lab::new()?;
    let (mut gateway, sgsn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?);
    let mut contexts = vec![sgsn.create(1, 1000, IPV4)?];
    let apn = |n| format!("[[apn]]\nname = 'a{n}'\nipv4-pool = '10.64.{n}.0/24'\n");
    let all = INTERNET.to_owned() + &(0..250).map(apn).collect::<String>();
    lab.write_config(&all)?;
    gateway.cli("reload")?;
    for n in 0..250 {
        let request = sgsn.create_request(1, n, IPV4).with(ie::APN, gtp::apn(&format!("a{n}")));
        contexts.push(sgsn.activate(&request)?);
    }
    // These need the APN's own device.
    let ping = || contexts.iter().try_for_each(|context| sgsn.ping(context, SERVER, 1500));
    ping()?;
    gateway.end(Signal::SIGKILL)?;
    let _gateway = lab.start(&all)?;
    ping()
}

#[test]
fn all_apns_are_drained_at_once_and_at_a_pace() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, sgsn) = (lab.start(&format!("{INTERNET}{IOT}"))?, Sgsn::new(&lab, SGSN)?);
    let on = |n: u32| {
        let apn = ["internet", "iot"][n as usize % 2];
        sgsn.create_request(1, n, IPV4).with(ie::APN, gtp::apn(apn))
    };
    (0..300).try_for_each(|n| sgsn.activate(&on(n)).map(drop))?;
    let start = Instant::now();
    assert_eq!(gateway.json("drain --all --disconnect --rate 200")?["contexts"], 300);
    (0..300).try_for_each(|_| sgsn.respond(&sgsn.expect(1, gtp::DELETE)?.answer(128)))?;
    assert!(start.elapsed() > Duration::from_secs(1));
    assert_eq!([sgsn.request(&on(0))?.cause(), sgsn.request(&on(1))?.cause()], [199; 2]);
    assert_eq!(gateway.cli("resume --all")?, "every APN is open\n");
    (0..2).try_for_each(|n| sgsn.activate(&on(n)).map(drop))
}
