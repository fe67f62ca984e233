//! The multicast mode: mobiles join, and SGSNs register.

use super::*;
use crate::operations::trace::{self, assert_in_order, trace};
use ggsn_tests::sgsn::{IPV4, IPV6, is_silent};

/// Subscriber `n` has an MBMS UE context, and its SGSN has registered. Returns the Diameter sessions of the context
/// and of the bearer, and the gateway's TEID for the context.
pub fn activate(net: &Network, n: u32) -> Result<(Avps, Avps, u32)> {
    let sgsn = &net.sgsns[0];
    let teid = accepted(sgsn, &create(sgsn, n, GROUP))?.number(ie::CONTROL).unwrap_or(0);
    let sessions = (net.bmsc.expect("AAR")?, net.bmsc.expect("AAR")?);
    accepted(sgsn, &registration(sgsn, GROUP))?;
    Ok((sessions.0, sessions.1, teid))
}

fn delete(sgsn: &Sgsn, label: u32) -> Message {
    Message { label, ..sgsn.message(1, gtp::DELETE_MBMS) }.and(ie::ENHANCED_NSAPI, [NSAPI])
}

#[test]
fn a_mobile_joins_gets_a_session_and_leaves() -> Result<()> {
    let net = Network::new("charging.file-interval = 1", "")?;
    let (Network { gateway, bmsc, .. }, sgsn) = (&net, &net.sgsns[0]);
    let (traced, context) = (trace(&net.lab, 1, "")?, sgsn.create(1, 1, IPV4)?);
    sgsn.send_up(&context, &ip(context.v4(), GROUP).igmp_report(GROUP))?;
    let user = json!({
        "Auth-Application-Id": 16777223,
        "Auth-Request-Type": 2,
        "Called-Station-Id": "internet",
        "Calling-Station-Id": "15550000001",
        "Framed-IP-Address": raw(GROUP),
        "3GPP-IMSI": imsi(1),
    });
    let join = bmsc.expect("AAR")?;
    join.assert_has(user.clone());
    let notification = accept(sgsn, gtp::MBMS_NOTIFICATION)?;
    assert_eq!((notification.label, notification.types()), (0, vec![2, 17, 20, 128, 131, 133]));

    let response = accepted(sgsn, &create(sgsn, 1, GROUP))?;
    assert_eq!((response.label, response.types()), (0x9001, vec![1, 14, 17, 127, 133]));
    let (own, bearer) = (bmsc.expect("AAR")?, bmsc.expect("AAR")?);
    own.assert_has(user).assert_has(json!({ "RAI": "00101123456" }));
    bearer.assert_has(
        json!({ "Framed-IP-Address": raw(GROUP), "3GPP-IMSI": null, "Calling-Station-Id": null }),
    );
    let registered = accepted(sgsn, &registration(sgsn, GROUP))?;
    assert_eq!((registered.label, registered.get(ie::TMGI)), (CONTROL, Some(&octets(TMGI)[..])));

    let answer = net.order(
        &bearer,
        start(json!({ "MBMS-Session-Identity": "0x04", "MBMS-2G-3G-Indicator": 1 })),
    )?;
    answer.assert_has(json!({ "MBMS-GGSN-Address": raw(GI), "MBMS-User-Data-Mode-Indication": 0 }));
    assert_eq!(accept(sgsn, gtp::SESSION_START)?.label, CONTROL);
    net.wait(json!({ "bearers": 1, "sessions": 1, "tunnels": 1, "ue_contexts": 1, "joins": 1 }))?;
    net.assert_streams((GROUP, true), 100, &net.sgsns[..1])?;

    // An SGSN that registers late gets the running session.
    accepted(&net.sgsns[1], &registration(&net.sgsns[1], GROUP))?;
    accept(&net.sgsns[1], gtp::SESSION_START)?;
    net.wait(json!({ "tunnels": 2 }))?;
    net.assert_streams((GROUP, true), 200, &net.sgsns)?;
    assert_in_order(
        &gateway.cli("mbms")?,
        &[
            "internet 232.1.2.3 multicast active",
            "232.1.2.3 192.0.2.3 active 192.0.2.3, TEID 0x00007001",
            &format!("{} 129 internet 232.1.2.3 192.0.2.2 00101123456", imsi(1)),
            "232.1.2.3 notified",
        ],
    );
    assert_eq!(gateway.json(&format!("mbms --imsi {}", imsi(2)))?["bearers"], json!([]));
    assert!(gateway.text("/metrics")?.contains("\nggsn_mbms_tunnels 2\n"));

    net.order(&bearer, json!({ "MBMS-StartStop-Indication": 2, "MBMS-Service-Area": "0x000007" }))?;
    for sgsn in &net.sgsns {
        assert_eq!(accept(sgsn, gtp::SESSION_UPDATE)?.get(ie::SERVICE_AREA), Some(&[0, 0, 7][..]));
    }
    net.order(&bearer, stop())?;
    net.sgsns.iter().try_for_each(|sgsn| accept(sgsn, gtp::SESSION_STOP).map(drop))?;
    net.send(&packet(GROUP, 100)[0], true)?;
    gateway.wait_for_counter("slow drop no-member", 1)?;

    sgsn.send_up(&context, &leave(context.v4()))?;
    assert_eq!(bmsc.expect("STR")?.session(), join.session());
    assert_eq!(accept(sgsn, gtp::DELETE_MBMS)?.label, 0x9001);
    accepted(sgsn, &delete(sgsn, response.number(ie::CONTROL).unwrap_or(0)))?;
    assert_eq!(bmsc.expect("STR")?.session(), own.session());
    for sgsn in &net.sgsns {
        accepted(sgsn, &about(sgsn, gtp::MBMS_DE_REGISTRATION, GROUP))?;
    }
    assert_eq!(bmsc.expect("STR")?.session(), bearer.session());
    net.wait(json!({ "bearers": 0, "ue_contexts": 0, "joins": 0 }))?;

    let records = gateway.records(2)?;
    let record = |kind: &str| {
        Avps(records.iter().find(|own| own["mbms"]["kind"] == kind).cloned().unwrap_or_default())
    };
    record("session").assert_has(json!({
        "imsi": null,
        "cause": "stopped",
        "downlink": { "packets": 2, "octets": 300 },
        "sgsn_addresses": [SGSN, OTHER_SGSN],
    }));
    record("ue-context")
        .assert_has(json!({ "imsi": imsi(1), "nsapi": NSAPI, "cause": "left", "final": true }));
    assert_in_order(
        &trace::stop(traced)?,
        &[
            "IGMP report",
            "mbms-notification-request",
            "create-mbms-context-response",
            "the MBMS session of",
            "has ended: left",
        ],
    );
    let (commands, gn) = net.checked()?;
    assert_eq!(commands, ["257", "258A", "265", "275"]);
    let start = gn.lines().find(|line| line.starts_with("MBMSSessionStartReq")).unwrap_or_default();
    for element in [
        "MBMSServiceArea=[1, [1, 2]]",
        "MBMSSessionIdent=4",
        "MBMS2G3GInd=1",
        "MBMSSessionDuration=[3600, 0]",
    ] {
        assert!(start.contains(element), "{element} in {start}");
    }
    Ok(())
}

#[test]
fn a_context_moves_is_traced_and_is_ended_by_the_bmsc() -> Result<()> {
    let net = Network::new("", "")?;
    let (bmsc, [old, new]) = (&net.bmsc, &net.sgsns);
    let (own, bearer, teid) = activate(&net, 1)?;
    let update = |trace: &str| {
        with_end(new, Message { label: teid, ..new.message(1, gtp::UPDATE_MBMS) }, 0xa001)
            .and(ie::ROUTEING_AREA, octets("00f110 4321 07"))
            .and(ie::RAT_TYPE, [2])
            .and(ie::ENHANCED_NSAPI, [NSAPI])
            .and(ie::MBMS_TRACE_INFO, octets(trace))
    };
    assert_eq!(accepted(new, &update("000001 0002 0100 01 01"))?.label, 0xa001);
    let moved =
        json!({ "Session-Id": own.session(), "RAI": "00101432107", "3GPP-RAT-Type": "0x02" });
    bmsc.expect("AAR")?.assert_has(moved);
    let trace = bmsc.expect("AAR")?;
    trace.assert_has(
        json!({ "3GPP-IMSI": imsi(1), "Additional-MBMS-Trace-Info": "0x000001000201000101" }),
    );
    accepted(new, &update("000001 0002 0100 01 00"))?;
    assert_eq!(bmsc.expect("STR")?.session(), trace.session());

    bmsc.ask("ASR", &own, json!({}))?.assert_has(json!({ "Result-Code": 2001 }));
    assert_eq!(accept(new, gtp::DELETE_MBMS)?.label, 0xa001);
    accepted(new, &delete(new, teid))?;
    assert_eq!(bmsc.expect("STR")?.session(), own.session());

    // The BM-SC ends the whole service, with a user and a session.
    accepted(old, &create(old, 2, GROUP))?;
    net.order(&bearer, start(json!({})))?;
    accept(old, gtp::SESSION_START)?;
    bmsc.ask("ASR", &bearer, json!({}))?.assert_has(json!({ "Result-Code": 2001 }));
    accept(old, gtp::SESSION_STOP)?;
    assert_eq!(accept(old, gtp::MBMS_DE_REGISTRATION)?.label, CONTROL);
    net.wait(json!({ "bearers": 0, "ue_contexts": 0 }))?;
    net.checked().map(drop)
}

#[test]
fn a_roaming_user_joins_by_mld_and_is_sent_to_another_apn() -> Result<()> {
    let net = Network::new("", "")?;
    let (bmsc, sgsn) = (&net.bmsc, &net.sgsns[0]);
    bmsc.answer("AAR", json!({ "Alternative-APN": "tv.mnc002.mcc001.gprs" }))?;
    let context = sgsn.create(1, 1, IPV6)?;
    let mobile = ggsn_tests::mobile::Mobile::attach(sgsn, &context)?;
    let member = crate::access::multicast::join(&mobile, GROUP_V6, None)?;
    let join = bmsc.expect("AAR")?;
    join.assert_has(json!({ "Framed-IPv6-Prefix": "0x0040ff3e000000000000", "Framed-Interface-Id": 0x8000_0123u32 }));
    assert_eq!(
        accept(sgsn, gtp::MBMS_NOTIFICATION)?.get(ie::APN),
        Some(&gtp::apn("tv.mnc002.mcc001.gprs")[..])
    );

    // Another GGSN has the MBMS UE context, so the SGSN has to be told which one is meant.
    drop(member);
    assert_eq!(bmsc.expect("STR")?.session(), join.session());
    assert_eq!(accept(sgsn, gtp::DELETE_MBMS)?.types(), [2, 17, 128, 131]);
    net.checked().map(drop)
}

#[test]
fn a_mobile_without_mbms_falls_back_to_ip_multicast() -> Result<()> {
    let net = Network::new("", "[apn.multicast]\ngroups = '239.0.0.0/8'")?;
    let (group, sgsn) = (Ipv4Addr::new(239, 1, 1, 1), &net.sgsns[0]);
    let settings = net.settings.replace("232.1.0.0/16\"", "232.1.0.0/16\", \"239.1.0.0/16\"");
    net.lab.write_config(&settings)?;
    net.gateway.cli("reload")?;
    let context = sgsn.create(1, 1, IPV4)?;
    for group in [group, GROUP] {
        sgsn.send_up(&context, &ip(context.v4(), group).igmp_report(group))?;
        let label = accept(sgsn, gtp::MBMS_NOTIFICATION)?.number(ie::CONTROL).unwrap_or(0);
        let reject = about(sgsn, gtp::MBMS_NOTIFICATION_REJECT, group)
            .and(ie::CAUSE, [4])
            .and(ie::NSAPI, [5]);
        accepted(sgsn, &Message { label, ..reject.and(ie::CONTROL, CONTROL.to_be_bytes()) })?;
    }
    assert!(net.gateway.wait_for_refusal("mbms-not-activated")?.contains("232.1.2.3"));
    assert_eq!(net.gateway.counter("mbms join-fallen-back")?, 1);
    while !is_silent(&sgsn.user)? {
        sgsn.receive_any(1)?;
    }
    let [sent, routed] = packet(group, 100);
    net.send(&sent, false)?;
    let copy = sgsn.receive_down(1)?;
    assert_eq!((copy.label, copy.payload), (context.own_data, routed));

    accepted(sgsn, &sgsn.delete_request(&context))?;
    net.bmsc.expect("STR").and(net.bmsc.expect("STR"))?;
    net.wait(json!({ "joins": 0 }))?;
    net.checked().map(drop)
}

#[test]
fn an_sgsn_gets_the_bearer_capabilities_and_a_trace_shows_gmb() -> Result<()> {
    let net = Network::new("", "")?;
    let avps =
        json!({ "TMGI": format!("0x{TMGI}"), "Required-MBMS-Bearer-Capabilities": "0x4000" });
    net.bmsc.answer("AAR", avps)?;
    let (traced, sgsn) = (trace(&net.lab, 1, "")?, &net.sgsns[0]);
    accepted(sgsn, &create(sgsn, 1, GROUP))?;
    let response = accepted(sgsn, &registration(sgsn, GROUP))?;
    assert_eq!(response.get(ie::BEARER_CAPABILITIES), Some(&[0x40, 0][..]));
    assert_in_order(&trace::stop(traced)?, &["AAR", "create-mbms-context-response"]);
    net.checked().map(drop)
}
