//! RADIUS accounting, against FreeRADIUS.

use std::collections::HashSet;

use anyhow::Result;
use ggsn_tests::{
    freeradius::{ANYONE, FreeRadius, servers},
    gateway::{Gateway, volumes_in},
    gtp::{self, ie, octets},
    lab::{INTERNET, Lab, OTHER_SGSN, SERVER, SGSN},
    mobile::Mobile,
    packet::ip,
    sgsn::{self, IPV4, IPV4V6, Sgsn},
    tap::checked_capture,
    transfer::{Connection, is_large},
    wait_until,
};
use nix::sys::signal::Signal;

use crate::radius::authentication::detailed_request;

/// Accounting alone, and charging records that are filed at once.
pub fn settings(top: &str, more: &str) -> String {
    let accounting = servers(&[(SERVER, 1813).into()]);
    format!(
        "charging.file-interval = 1\n{top}{INTERNET}[apn.radius]\naccounting = {accounting}\n{more}"
    )
}

fn start(lab: &Lab, more: &str) -> Result<(Gateway, Sgsn)> {
    lab.resolve_neighbours()?;
    Ok((lab.start(&settings("", more))?, Sgsn::new(lab, SGSN)?))
}

#[test]
fn a_session_is_accounted_from_on_to_off() -> Result<()> {
    let lab = Lab::new()?;
    let (radius, taps) = (FreeRadius::start(&lab, ANYONE)?, [lab.tap_gn()?, lab.tap_gi()?]);
    let ((gateway, sgsn), other) = (start(&lab, "")?, Sgsn::new(&lab, OTHER_SGSN)?);
    let mut first = sgsn.activate(&detailed_request(&sgsn, 1, IPV4V6))?;
    let second = sgsn.activate_secondary(
        &first,
        6,
        "21 03 07 13 10c6336402ffffffff 3011 401389 5100010009",
    )?;
    sgsn.ping(&first, SERVER, 100)?;
    sgsn.ping(&first, SERVER, 1500)?;
    // A direct tunnel is no news, and a move is.
    sgsn.request(&sgsn.update_request(&first, 0x700).and(ie::DIRECT_TUNNEL, [1]))?;
    sgsn.request(&sgsn.delete_request(&second).without(ie::TEARDOWN))?;
    radius.wait_for("Stop", 1)?;
    other.request(&other.update_request(&first, 0x800).and(ie::RAT_TYPE, [2]))?;
    first.own_data = 0x800;
    other.ping(&first, SERVER, 200)?;
    other.request(&other.delete_request(&first))?;
    radius.wait_for("Stop", 2)?;
    sgsn.create(0, 2, IPV4)?;
    gateway.cli("unload")?;
    sgsn.expect(0, gtp::DELETE)?;

    let all = [
        "Accounting-On",
        "Start",
        "Start",
        "Stop",
        "Interim-Update",
        "Stop",
        "Start",
        "Stop",
        "Accounting-Off",
    ];
    assert_eq!(radius.statuses(), all);
    let log = radius.accounted();
    log[0].assert_has("Called-Station-Id = internet \n NAS-IP-Address = 198.51.100.1");
    let ids = [&first, &second].map(|own| format!("C0000201{:08X}", own.charging_id()));
    assert_eq!([&log[1], &log[3]].map(|own| own.get("Acct-Session-Id")), ids);
    log[1].assert_has(
        "User-Name = 001010000000001
         Acct-Authentic = Local
         Framed-IP-Address = 10.45.0.2
         Framed-IPv6-Prefix = 2001:db8:45::/64
         Calling-Station-Id = 15550000001
         3GPP-IMEISV = 3512345678901201
         3GPP-Camel-Charging-Info = 0xb403810107
         Acct-Input-Octets =",
    );
    log[2].assert_has(
        "3GPP-NSAPI = 6 \n 3GPP-Packet-Filter = 0x0307130001c6336402ffffffff03110413890700010009",
    );
    log[3].assert_has("3GPP-Session-Stop-Indicator = \n 3GPP-IMEISV =");
    log[4].assert_has(
        "3GPP-SGSN-Address = 192.0.2.3 \n 3GPP-RAT-Type = GERAN \n 3GPP-SGSN-MCC-MNC =",
    );
    log[5].assert_has("Acct-Terminate-Cause = User-Request \n 3GPP-Session-Stop-Indicator = 255");
    log[7].assert_has(
        "Acct-Terminate-Cause = Admin-Reboot \n 3GPP-GPRS-Negotiated-QoS-profile = 98-0b921f",
    );
    assert_eq!(
        [log[3].volumes()?, log[4].volumes()?, log[5].volumes()?],
        [[(0, 0); 2], [(2, 1600); 2], [(3, 1800); 2]]
    );
    checked_capture(&[&taps[0], &taps[1]]).map(drop)
}

#[test]
fn a_transfer_is_counted_exactly() -> Result<()> {
    let len = if is_large() { 4400 << 20 } else { 16 << 20 };
    let lab = Lab::new()?;
    let radius = FreeRadius::start(&lab, ANYONE)?;
    let (gateway, sgsn) = start(&lab, "interim-interval = 1")?;
    let context = sgsn.create(1, 1, IPV4)?;
    let mobile = Mobile::attach(&sgsn, &context)?;
    mobile.host.set("ipv6/conf/tun0/disable_ipv6", "1")?;
    // These take the slow path.
    mobile.host.run(&format!("ping -c3 -i0.01 -s1472 {SERVER}"))?;
    Connection::open(&mobile.host, &lab.net, SERVER)?.download(len)?;
    wait_until("the last segments", || {
        Ok(mobile.host.run("ss -tH")?.is_empty()
            && gateway.volumes(&context.imsi)? == mobile.volumes()?)
    })?;
    sgsn.request(&sgsn.delete_request(&context))?;

    let delivered = mobile.volumes()?;
    println!("the mobile's device has sent and received {delivered:?}");
    assert!(delivered[1].1 > len && gateway.counter("slow forward downlink")? >= 3);
    assert_eq!(radius.wait_for("Stop", 1)?[0].volumes()?, delivered);
    assert_eq!(volumes_in(&gateway.records(1)?[0]), Some(delivered));
    Ok(())
}

#[test]
fn the_packets_that_race_a_delete_are_billed_if_they_are_delivered() -> Result<()> {
    let lab = Lab::new()?;
    let radius = FreeRadius::start(&lab, ANYONE)?;
    let ((_gateway, sgsn), gi) = (start(&lab, "")?, lab.tap_gi()?);
    let context = sgsn.create(0, 1, IPV4)?;
    let packet = ip(context.v4(), SERVER).udp(333);
    for n in 0..400 {
        sgsn.send_up(&context, &packet)?;
        if n == 200 {
            sgsn.send(0, &sgsn.delete_request(&context).encode())?;
        }
    }
    let [billed, _] = radius.wait_for("Stop", 1)?[0].volumes()?;
    let delivered =
        gi.drain()?.iter().filter(|frame| frame.ends_with(&packet[20..])).count() as u64;
    assert!(delivered > 200);
    assert_eq!(billed, (delivered, delivered * 333));
    Ok(())
}

#[test]
fn records_outlast_an_outage_and_kill_9_in_order() -> Result<()> {
    let lab = Lab::new()?;
    let (mut gateway, sgsn) = start(&lab, "timeout = 0.5")?;
    let contexts = (0..200).map(|n| sgsn.create(1, n, IPV4)).collect::<Result<Vec<_>>>()?;
    for context in &contexts[1..] {
        sgsn.request(&sgsn.update_request(context, 9))?;
        sgsn.request(&sgsn.delete_request(context))?;
    }
    gateway.records(199)?;
    sgsn.ping(&contexts[0], SERVER, 100)?;
    gateway.end(Signal::SIGKILL)?;
    // XDP goes on forwarding, and that is billed too.
    sgsn.ping(&contexts[0], SERVER, 500)?;
    // A second has to pass, for Acct-Delay-Time to show it.
    std::thread::sleep(std::time::Duration::from_secs(1));

    let radius = FreeRadius::start(&lab, ANYONE)?;
    let gateway = lab.start(&settings("", ""))?;
    sgsn.request(&sgsn.delete_request(&contexts[0]))?;
    let id = sgsn.create(1, 0, IPV4)?.response.number(ie::CHARGING_ID);
    assert!(id > contexts[199].response.number(ie::CHARGING_ID));
    radius.wait_for("Start", 201)?;
    radius.wait_for("Stop", 200)?;
    let log = radius.accounted();
    let of = |n| log.iter().filter(move |request| request.get("3GPP-IMSI") == sgsn::imsi(n));
    for n in 1..200 {
        assert_eq!(
            of(n).map(|request| request.status()).collect::<Vec<_>>(),
            ["Start", "Interim-Update", "Stop"]
        );
    }
    let first: Vec<_> = of(0).collect();
    assert_eq!(
        (first[1].volumes()?, first[1].get("Acct-Terminate-Cause")),
        ([(2, 600); 2], "User-Request")
    );
    assert!(first[0].get("Acct-Delay-Time").parse::<u32>()? >= 1);
    assert_eq!(log.iter().rposition(|request| request.status() == "Accounting-On"), Some(0));

    let records = gateway.records(200)?;
    assert!(records.iter().zip(1..).all(|(record, n)| record["sequence"] == n));
    assert_eq!(
        records.iter().map(|record| record["charging_id"].as_u64()).collect::<HashSet<_>>().len(),
        200
    );
    assert_eq!(
        (volumes_in(&records[199]), &records[199]["cause"]),
        (Some([(2, 600); 2]), &"deleted".into())
    );
    gateway.wait_for_empty_spools()
}

#[test]
fn a_full_spool_refuses_new_contexts_until_the_server_is_back() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, sgsn) = start(
        &lab,
        "max-spooled = 3\ntimeout = 0.5\n[[apn]]\nname = 'other'\nipv4-pool = '10.46.0.0/24'",
    )?;
    let contexts = [sgsn.create(1, 1, IPV4)?, sgsn.create(1, 2, IPV4)?];
    assert_eq!(sgsn.request(&sgsn.create_request(1, 3, IPV4))?.cause(), 199);
    assert_eq!(gateway.counter("v1 create-pdp-context-request not-billable")?, 1);
    sgsn.activate(&sgsn.create_request(1, 3, IPV4).with(ie::APN, gtp::apn("other")))?;
    sgsn.ping(&contexts[0], SERVER, 100)?;
    sgsn.request(&sgsn.delete_request(&contexts[0]))?;

    let radius = FreeRadius::start(&lab, ANYONE)?;
    assert_eq!(radius.wait_for("Stop", 1)?[0].volumes()?, [(1, 100); 2]);
    wait_until("room", || Ok(sgsn.request(&sgsn.create_request(1, 4, IPV4))?.cause() == 128))
}

#[test]
fn data_or_the_response_waits_for_the_start() -> Result<()> {
    let lab = Lab::new()?;
    let radius = FreeRadius::start(&lab, ANYONE)?;
    let other = format!(
        "[[apn]]\nname = 'other'\nipv4-pool = '10.46.0.0/24'\n[apn.radius]\naccounting = {}\nwait-for-start = 'response'\nattempts = 16",
        servers(&[(SERVER, 1813).into()])
    );
    let (gateway, sgsn) = start(&lab, &format!("wait-for-start = 'data'\nattempts = 16\n{other}"))?;
    radius.process.signal(Signal::SIGSTOP)?;
    let context = sgsn.create(1, 1, IPV4)?;
    sgsn.send_up(&context, &ip(context.v4(), SERVER).ping(100))?;
    gateway.wait_for_counter("xdp drop policed", 1)?;
    let request = sgsn.create_request(1, 2, IPV4).with(ie::APN, gtp::apn("other"));
    sgsn.send(1, &request.encode())?;
    sgsn.send(1, &request.encode())?;
    // A later request is answered first.
    sgsn.create(1, 3, IPV4)?;
    assert!(sgsn::is_silent(&sgsn.control)?);

    radius.process.signal(Signal::SIGCONT)?;
    sgsn.ping(&sgsn::Context::new(&request, sgsn.response(1)?)?, SERVER, 100)?;
    gateway.wait_for_empty_spools()?;
    sgsn.ping(&context, SERVER, 100)
}

#[test]
fn an_unanswered_start_ends_the_context_only_if_it_is_required() -> Result<()> {
    let lab = Lab::new()?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    let start = |wait, require| {
        lab.start(&settings(
            "",
            &format!("timeout = 0.1\nwait-for-start = '{wait}'\nrequire-start = {require}"),
        ))
    };
    let gateway = start("response", false)?;
    sgsn.ping(&sgsn.create(1, 1, IPV4)?, SERVER, 100)?;
    drop(gateway);
    let gateway = start("response", true)?;
    assert_eq!(sgsn.request(&sgsn.create_request(1, 1, IPV4))?.cause(), 199);
    assert_eq!(gateway.sessions()?.len(), 0);
    drop(gateway);
    let gateway = start("data", true)?;
    sgsn.create(1, 1, IPV4)?;
    sgsn.expect(1, gtp::DELETE)?;
    gateway.wait_for_counter("ended start-unanswered", 1)
}

#[test]
fn a_presence_agent_gets_start_and_stop_and_a_replaced_context_stops_first() -> Result<()> {
    let lab = Lab::new()?;
    let (radius, agent) = (
        FreeRadius::start(&lab, ANYONE)?,
        FreeRadius::start_at(&lab, SERVER.into(), 2812, ANYONE)?,
    );
    let (_gateway, sgsn) = start(
        &lab,
        &format!("send-msisdn = false\npresence = {}", servers(&[(SERVER, 2813).into()])),
    )?;
    let context = sgsn.create(1, 1, IPV4)?;
    sgsn.request(&sgsn.update_request(&context, 9))?;
    sgsn.activate(
        &sgsn.create_request(1, 1, IPV4).with(ie::END_USER_ADDRESS, octets("f121 0a2d0002")),
    )?;
    radius.wait_for("Start", 2)?[0].assert_has("Calling-Station-Id =");
    agent.wait_for("Start", 2)?[0].assert_has(
        "Calling-Station-Id = 15550000001 \n Framed-IP-Address = 10.45.0.2 \n 3GPP-IMSI =",
    );
    assert_eq!(radius.statuses(), ["Accounting-On", "Start", "Interim-Update", "Stop", "Start"]);
    assert_eq!(agent.statuses(), ["Start", "Stop", "Start"]);
    Ok(())
}
