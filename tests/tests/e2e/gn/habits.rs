//! What real SGSNs do, and the standard does not ask for.

use anyhow::Result;
use ggsn_tests::{
    freeradius::{ANYONE, FreeRadius},
    gtp::{self, Message, ie, octets},
    lab::{INTERNET, Lab, OTHER_SGSN, SERVER, SGSN},
    sgsn::{Context, IPV4, QOS, Sgsn, is_silent},
    tap::checked_capture,
    wait_until,
};

use crate::{
    gn::paths::error_indication,
    radius::{accounting::settings, authentication::detailed_request},
};

#[test]
fn a_radio_bearer_of_osmo_sgsn_gets_its_downlink_and_outlasts_its_rnc() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, gn) = (lab.start(INTERNET)?, lab.tap_gn()?);
    let (sgsn, rnc) = (Sgsn::new(&lab, SGSN)?, Sgsn::new(&lab, OTHER_SGSN)?);
    let context = sgsn.create(1, 1, IPV4)?;
    let direct = Context { own_data: 0x7000, own_address: rnc.address, ..context.clone() };
    let response = sgsn.request(&sgsn.radio_bearer_request(&direct))?;
    // libgtp reads no further than a TEID for signalling that is missing.
    assert_eq!((response.cause(), response.number(ie::CONTROL)), (128, Some(context.ggsn_control)));
    rnc.ping(&direct, SERVER, 100)?;
    assert_eq!(gateway.counter("event tolerated-order")?, 1);

    error_indication(&rnc, &direct)?;
    sgsn.accept_update(&context)?;
    wait_until("the SGSN's tunnel", || Ok(gateway.sessions()?[0]["direct_tunnel"] == false))?;
    sgsn.ping(&context, SERVER, 100)?;

    // Of the two addresses in a response, the second is for user traffic.
    sgsn.request(&sgsn.radio_bearer_request(&direct))?;
    error_indication(&rnc, &direct)?;
    let moved = Context { own_data: 0x7100, ..direct };
    sgsn.accept_update(&moved)?;
    gateway.wait_for_counter("v1 update-pdp-context-response accepted", 2)?;
    rnc.ping(&moved, SERVER, 100)?;
    checked_capture(&[&gn]).map(drop)
}

/// With the types of its elements falling. Those of one type keep their order, which gives them their meaning.
fn backward(mut message: Message) -> Message {
    message.elements.sort_by_key(|(kind, _)| std::cmp::Reverse(*kind));
    message
}

#[test]
fn elements_may_come_in_any_order_in_every_message() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, sgsn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?);
    for version in [0, 1] {
        let context = sgsn.activate(&backward(sgsn.create_request(version, 1, IPV4)))?;
        assert_eq!(sgsn.request(&backward(sgsn.update_request(&context, 9)))?.cause(), 128);
        let context = Context { own_data: 9, ..context };
        sgsn.ping(&context, SERVER, 100)?;
        if version == 1 {
            gateway.cli(&format!("disconnect --imsi {}", context.imsi))?;
            let response = sgsn.expect(1, gtp::DELETE)?.answer(128).and(ie::TIME_ZONE, [0x40, 0]);
            sgsn.respond(&backward(response))?;
            gateway.wait_for_counter("v1 delete-pdp-context-response accepted", 1)?;
        }
    }
    let context = sgsn.create(1, 2, IPV4)?;
    assert_eq!(sgsn.request(&backward(sgsn.delete_request(&context)))?.cause(), 128);
    assert_eq!((gateway.counter("event tolerated-order")?, gateway.sessions()?.len()), (6, 0));
    Ok(())
}

#[test]
fn a_request_whose_meaning_is_clear_is_served_and_counted() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, sgsn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?);
    let is_counted = |event: &str, request: &Message| {
        let name = format!("event tolerated-{event}");
        let (before, response) = (gateway.counter(&name)?, sgsn.request(request)?);
        assert_eq!(
            (response.cause(), gateway.counter(&name)?),
            (128, before + 1),
            "{request:02x?}"
        );
        anyhow::Ok(response)
    };
    let create = |version, n| sgsn.create_request(version, n, IPV4);
    for (event, request) in [
        ("empty-tft", create(1, 1).and(ie::TFT, [0])),
        ("empty-tft", create(1, 2).and(ie::TFT, [])),
        ("plain-apn", create(1, 3).with(ie::APN, *b"internet.mnc001.mcc001.gprs")),
        ("padding", Message { payload: vec![0; 3], ..create(1, 4) }),
        ("omission", create(0, 5).without(ie::SELECTION_MODE)),
    ] {
        sgsn.ping(&Context::new(&request, is_counted(event, &request)?)?, SERVER, 100)?;
    }

    let context = sgsn.create(1, 6, IPV4)?;
    let response = is_counted("omission", &sgsn.update_request(&context, 9).without(ie::QOS))?;
    assert_eq!(response.get(ie::QOS), Some(&QOS[..]));
    is_counted("omission", &sgsn.delete_request(&context).without(ie::NSAPI))?;

    // The first may have overtaken the Create of a secondary context. One that is sent again has not.
    let delete = sgsn.delete_request(&sgsn.create(1, 7, IPV4)?).without(ie::TEARDOWN);
    sgsn.send(1, &delete.encode())?;
    // A later request is answered first.
    assert_eq!(sgsn.request(&sgsn.delete_request(&context))?.cause(), 192);
    assert!(is_silent(&sgsn.control)? && gateway.sessions()?.len() == 6);
    is_counted("no-teardown", &delete)?;
    assert_eq!(gateway.sessions()?.len(), 5);
    Ok(())
}

#[test]
fn a_delayed_message_with_an_older_restart_counter_ends_nothing() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, sgsn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?);
    let create = |n, counter: u8| sgsn.create_request(1, n, IPV4).with(ie::RECOVERY, [counter]);
    let kept = sgsn.activate(&create(1, 7))?;
    for (n, current, left) in [(2, 7, 2), (3, 6, 1)] {
        sgsn.send(1, &create(n, 6).encode())?;
        let mut both = [sgsn.response(1)?, sgsn.response(1)?];
        both.sort_by_key(|message| message.kind);
        assert_eq!((both[0].kind, both[1].cause()), (gtp::ECHO, 128));
        sgsn.ping(&kept, SERVER, 100)?;
        // The second time, the Echo shows that the SGSN has really gone back.
        sgsn.respond(&both[0].answer(current))?;
        gateway.wait_for_counter("v1 echo-response accepted", u64::from(n) - 1)?;
        wait_until("what the SGSN has", || Ok(gateway.sessions()?.len() == left))?;
    }
    assert_eq!(gateway.sessions()?[0]["imsi"], "001010000000003");
    assert_eq!(gateway.counter("event restart-counter-doubted")?, 2);
    Ok(())
}

#[test]
fn a_delayed_create_replaces_no_context_unless_it_is_sent_again() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, sgsn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?);
    let create = |counter: u8| sgsn.create_request(1, 1, IPV4).with(ie::RECOVERY, [counter]);
    let (kept, delayed) = (sgsn.activate(&create(7))?, create(6));
    sgsn.send(1, &delayed.encode())?;
    let echo = sgsn.response(1)?;
    gateway.wait_for_counter("v1 create-pdp-context-request delayed", 1)?;
    sgsn.ping(&kept, SERVER, 100)?;

    sgsn.respond(&echo.answer(6))?;
    wait_until("the end of the context", || Ok(gateway.sessions()?.is_empty()))?;
    sgsn.ping(&sgsn.activate(&delayed)?, SERVER, 100)
}

#[test]
fn the_last_location_comes_with_the_delete() -> Result<()> {
    let lab = Lab::new()?;
    let radius = FreeRadius::start(&lab, ANYONE)?;
    let (gateway, sgsn) = (lab.start(&settings("", ""))?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.activate(&detailed_request(&sgsn, 1, IPV4))?;
    let delete = sgsn.delete_request(&context).and(ie::LOCATION, octets("01 130062 0009 0008"));
    sgsn.request(&delete.and(ie::TIME_ZONE, [0x80, 0]))?;
    radius.wait_for("Stop", 1)?[0]
        .assert_has("3GPP-User-Location-Info = 0x0113006200090008 \n 3GPP-MS-Time-Zone = 0x8000");
    let record = &gateway.records(1)?[0];
    let last = record["containers"].as_array().and_then(|all| all.last());
    assert_eq!(last.map(|own| &own["location"]), Some(&"0113006200090008".into()));
    Ok(())
}

#[test]
fn a_mobile_without_an_imsi_is_served_where_the_apn_allows_it() -> Result<()> {
    let lab = Lab::new()?;
    let sos = "[[apn]]\nname = 'sos'\nipv4-pool = '10.46.0.0/24'\nimei-access = true";
    let settings = format!("charging.file-interval = 1{INTERNET}{sos}");
    let (mut gateway, sgsn) = (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?);
    let create = |n, apn| {
        let imei = gtp::packed(&format!("3512345678901{n}01"), 8);
        let request = sgsn.create_request(1, n, IPV4).without(ie::IMSI).without(ie::MSISDN);
        request.and(ie::IMEI, imei).with(ie::APN, gtp::apn(apn))
    };
    assert_eq!(sgsn.request(&create(1, "internet"))?.cause(), 202);
    assert!(gateway.wait_for_refusal("no-imsi")?.contains("imei-access"));
    let [first, second] = [sgsn.activate(&create(1, "sos"))?, sgsn.activate(&create(2, "sos"))?];

    gateway.end(nix::sys::signal::Signal::SIGKILL)?;
    let gateway = lab.start(&settings)?;
    sgsn.ping(&first, SERVER, 100)?;
    sgsn.ping(&second, SERVER, 100)?;
    assert_eq!(sgsn.request(&sgsn.delete_request(&second))?.cause(), 128);
    let record = &gateway.records(1)?[0];
    assert!(record["imsi"].is_null() && record["imei"] == "3512345678901201", "{record}");
    Ok(())
}

#[test]
fn delivery_order_follows_the_profile() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let unordered =
        "[[apn]]\nname = 'plain'\nipv4-pool = '10.46.0.0/24'\nqos.delivery-order = false";
    let ordered = format!("{INTERNET}qos.delivery-order = true\n{unordered}");
    let (_gateway, sgsn) = (lab.start(&ordered)?, Sgsn::new(&lab, SGSN)?);
    // Bits 5 and 4 of this octet: 01 is with delivery order, and 10 without.
    let (with, without) = (0x6b, 0x73);
    for (n, apn, asked, granted) in [
        (1, "internet", with, with),
        (2, "internet", without, without),
        (3, "plain", with, without),
    ] {
        let qos = [&QOS[..4], &[asked], &QOS[5..]].concat();
        let request = sgsn.create_request(1, n, IPV4).with(ie::APN, gtp::apn(apn));
        let context = sgsn.activate(&request.with(ie::QOS, qos))?;
        let is_ordered = context.response.number(ie::REORDERING).map(|own| own & 1 == 1);
        assert_eq!(
            (context.response.get(ie::QOS).map(|qos| qos[4]), is_ordered),
            (Some(granted), Some(granted == with))
        );
        sgsn.ping(&context, SERVER, 100)?;
        sgsn.send_up(&context, &ggsn_tests::packet::ip(context.v4(), SERVER).ping(100))?;
        assert_eq!(sgsn.receive_down(1)?.sequence, u16::from(granted == with));
    }
    Ok(())
}

#[test]
fn a_host_that_replaces_another_has_another_restart_counter_and_other_charging_ids() -> Result<()> {
    let lab = Lab::new()?;
    let (sgsn, mut seen) = (Sgsn::new(&lab, SGSN)?, Vec::new());
    for _ in 0..2 {
        let gateway = lab.start(INTERNET)?;
        seen.push((sgsn.restart_counter()?, sgsn.create(1, 1, IPV4)?.charging_id()));
        gateway.cli("unload")?;
        sgsn.expect(1, gtp::DELETE)?;
        while !is_silent(&sgsn.control)? {
            sgsn.response(1)?;
        }
        drop(gateway);
        std::fs::remove_dir_all(lab.directory().join("state"))?;
    }
    // Nor are they those of a gateway that has counted from 1.
    assert!(seen[0].0 != seen[1].0 && seen[0].1 != seen[1].1, "{seen:?}");
    assert!(seen.iter().all(|&(counter, id)| counter >= 16 && id >= 1 << 24), "{seen:?}");
    Ok(())
}
