//! Requests that are malformed or not allowed, and SGSNs that fail.

use super::{broadcast::start_at_both, multicast::activate, *};
use ggsn_tests::sgsn::{IPV4, is_silent};

#[test]
fn a_bad_request_of_the_bmsc_gets_its_result() -> Result<()> {
    let net = Network::new("", "[gn]\npeers = '192.0.2.0/24'")?;
    let result = |session, avps| {
        let Avps(answer) = net.bmsc.ask("RAR", &own_session(session), avps)?;
        anyhow::Ok([
            answer["Result-Code"].as_u64(),
            answer["Experimental-Result"]["Experimental-Result-Code"].as_u64(),
        ])
    };
    for (more, expected) in [
        (json!({ "MBMS-Required-QoS": null }), [None, Some(5120)]),
        (json!({ "TMGI": null }), [None, Some(5120)]),
        (json!({ "3GPP-SGSN-Address": null }), [None, Some(5120)]),
        (json!({ "Framed-IP-Address": "0xef010101" }), [None, Some(5122)]),
        (json!({ "Called-Station-Id": "other" }), [None, Some(5122)]),
        (json!({ "MBMS-Service-Area": "0x050001" }), [None, Some(5123)]),
        (json!({ "MBMS-StartStop-Indication": null }), [Some(5005), None]),
        (json!({ "MBMS-StartStop-Indication": 9 }), [Some(5004), None]),
        (json!({ "MBMS-StartStop-Indication": 1 }), [Some(5002), None]),
        (json!({ "MBMS-Service-Type": 0 }), [Some(5002), None]),
        (json!({ "MBMS-Session-Duration": "0xffffff" }), [Some(5004), None]),
        (json!({ "3GPP-SGSN-Address": raw(SERVER) }), [Some(5004), None]),
    ] {
        assert_eq!(result(1, broadcast(GROUP, &[SGSN], more.clone()))?, expected, "{more}");
    }
    assert!(is_silent(&net.sgsns[0].control)?);
    start_at_both(&net, &own_session(2), GROUP, json!({}))?;
    assert_eq!([result(2, stop())?, result(2, stop())?], [[Some(2001), None], [None, Some(5121)]]);
    net.gateway.cli("drain internet")?;
    assert_eq!(result(2, broadcast(GROUP, &[SGSN], json!({})))?, [None, Some(4121)]);
    assert!(
        net.gateway
            .text("/metrics")?
            .contains("ggsn_diameter_orders_total{result=\"refused\"} 5\n")
    );
    net.checked()?;
    // tshark does not know the AVP that this answer quotes.
    assert_eq!(
        result(1, broadcast(GROUP, &[SGSN], json!({ "Unknown": "mandatory" })))?,
        [Some(5001), None]
    );
    Ok(())
}

#[test]
fn a_bad_request_of_an_sgsn_gets_its_cause() -> Result<()> {
    let net = Network::new("", "")?;
    let (Network { gateway, bmsc, .. }, sgsn) = (&net, &net.sgsns[0]);
    for (request, cause) in [
        (create(sgsn, 1, GROUP).without(ie::ROUTEING_AREA), 202),
        (create(sgsn, 1, GROUP).without(ie::IMSI), 202),
        (create(sgsn, 1, GROUP).with(ie::ENHANCED_NSAPI, [5]), 201),
        (create(sgsn, 1, GROUP).with(ie::APN, gtp::apn("other")), 219),
        (create(sgsn, 1, [239, 1, 1, 1]), 220),
        (registration(sgsn, GROUP).without(ie::CONTROL), 202),
        (about(sgsn, gtp::MBMS_DE_REGISTRATION, GROUP), 192),
        (
            Message { label: 7, ..sgsn.message(1, gtp::DELETE_MBMS) }
                .and(ie::ENHANCED_NSAPI, [NSAPI]),
            192,
        ),
    ] {
        assert_eq!(sgsn.request(&request)?.cause(), cause, "{request:02x?}");
    }
    assert_eq!(gateway.counter("v1 create-mbms-context-request mbms-unknown-service")?, 1);
    assert_eq!(bmsc.count("AAR")?, 0);

    bmsc.answer("AAR", json!({ "Result-Code": 5003 }))?;
    assert_eq!(sgsn.request(&create(sgsn, 1, GROUP))?.cause(), 209);
    let context = sgsn.create(1, 1, IPV4)?;
    (0..3).try_for_each(|_| sgsn.send_up(&context, &ip(context.v4(), GROUP).igmp_report(GROUP)))?;
    gateway.wait_for_counter("mbms join-refused", 1)?;
    assert!(is_silent(&sgsn.control)? && bmsc.count("AAR")? == 2);
    assert!(gateway.wait_for_refusal("bmsc-refused")?.contains("5003"));

    // Without a TMGI the registration is of no use, so both Diameter sessions are closed again.
    bmsc.answer("AAR", json!({}))?;
    assert_eq!(sgsn.request(&create(sgsn, 1, GROUP))?.cause(), 199);
    bmsc.expect("STR").and(bmsc.expect("STR"))?;

    // A request that is sent again is served once.
    bmsc.answer("AAR", json!({ "TMGI": format!("0x{TMGI}") }))?;
    let request = create(sgsn, 1, GROUP);
    assert_eq!(accepted(sgsn, &request)?, accepted(sgsn, &request)?);
    assert_eq!(gateway.counter("mbms ue-context-created")?, 1);
    net.checked().map(drop)
}

#[test]
fn a_session_is_started_again_at_an_sgsn_that_has_lost_it() -> Result<()> {
    let net = Network::new("", "[gn]\npaths.t3-response = 1")?;
    let sgsn = &net.sgsns[0];
    net.order(&own_session(1), broadcast(GROUP_V6, &[SGSN], json!({})))?;
    assert_eq!(sgsn.expect(1, gtp::SESSION_START)?, accept(sgsn, gtp::SESSION_START)?);
    net.wait(json!({ "tunnels": 1 }))?;

    let error = sgsn.message(1, gtp::ERROR_INDICATION).and(ie::DATA, DATA.to_be_bytes());
    sgsn.user
        .send_to(&error.and(ie::GSN_ADDRESS, gtp::address(SGSN)).encode(), sgsn.user_plane(1).1)?;
    accept(sgsn, gtp::SESSION_START)?;
    assert_eq!(net.gateway.counter("mbms sgsn-lost-tunnel")?, 1);

    // Its restart takes its MBMS UE contexts and registrations away, and its broadcasts are started again.
    let (own, bearer, _) = activate(&net, 1)?;
    sgsn.send(1, &sgsn.create_request(1, 2, IPV4).with(ie::RECOVERY, [2]).encode())?;
    let mut sent = [sgsn.response(1)?, sgsn.response(1)?];
    sent.sort_by_key(|message| message.kind);
    assert_eq!(sent.each_ref().map(|message| message.kind), [gtp::CREATE + 1, gtp::SESSION_START]);
    accept(sgsn, gtp::SESSION_START)?;
    for session in [own, bearer] {
        assert_eq!(net.bmsc.expect("STR")?.session(), session.session());
    }
    net.wait(json!({ "bearers": 1, "ue_contexts": 0, "tunnels": 1 }))?;
    net.assert_streams((GROUP_V6, true), 100, &net.sgsns[..1])?;
    net.checked().map(drop)
}

#[test]
fn a_join_fails_with_its_context_and_a_context_is_its_own_networks() -> Result<()> {
    let peers = format!("[gn]\npeers = '{SGSN}'\nroaming-peers = '{OTHER_SGSN}'");
    let net = Network::new("", &peers)?;
    let (bmsc, [sgsn, partner]) = (&net.bmsc, &net.sgsns);
    let context = sgsn.create(1, 1, IPV4)?;
    sgsn.send_up(&context, &ip(context.v4(), GROUP).igmp_report(GROUP))?;
    accept(sgsn, gtp::MBMS_NOTIFICATION)?;
    bmsc.answer("AAR", json!({ "Result-Code": 5003 }))?;
    assert_eq!(sgsn.request(&create(sgsn, 1, GROUP))?.cause(), 209);
    assert_eq!(bmsc.expect("STR")?.session(), bmsc.expect("AAR")?.session());
    assert_eq!(sgsn.request(&registration(sgsn, GROUP))?.cause(), 220);

    bmsc.answer("AAR", json!({ "TMGI": format!("0x{TMGI}") }))?;
    accepted(sgsn, &create(sgsn, 1, GROUP))?;
    let own = accepted(partner, &create(partner, 1, GROUP_V6).with(ie::ENHANCED_NSAPI, [200]))?;
    let delete = Message {
        label: own.number(ie::CONTROL).unwrap_or(0),
        ..partner.message(1, gtp::DELETE_MBMS)
    };
    assert_eq!(partner.request(&delete.and(ie::ENHANCED_NSAPI, [NSAPI]))?.cause(), 192);
    net.lab.write_config(&net.settings.replace("roaming-peers", "# "))?;
    net.gateway.cli("reload")?;
    net.wait(json!({ "ue_contexts": 1, "bearers": 1 }))
}
