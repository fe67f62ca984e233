//! The broadcast mode, and the ways of a stream through the gateway.

use ggsn_tests::{
    diameter::SPARE,
    lab::{GN, GN_V6, SGSN_V6},
    sgsn::is_silent,
    vm,
};

use super::*;

const GI_V6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0x100, 0, 0, 0, 0, 1);

/// Starts a broadcast at both SGSNs, and returns the answer.
pub fn start_at_both(
    net: &Network,
    session: &Avps,
    group: impl Into<IpAddr>,
    more: Value,
) -> Result<Avps> {
    let answer = net.order(session, broadcast(group, &[SGSN, OTHER_SGSN], more))?;
    net.sgsns.iter().try_for_each(|sgsn| accept(sgsn, gtp::SESSION_START).map(drop))?;
    net.wait(json!({ "tunnels": 2 })).map(|()| answer)
}

fn every_kind_of_stream(datapath: &str) -> Result<()> {
    let net = Network::new(&format!("datapath = '{datapath}'"), "")?;
    let (path, mut copies) = (if datapath == "userspace" { "slow" } else { "tc" }, 0);
    for (group, is_unicast) in [GROUP.into(), IpAddr::V6(GROUP_V6)]
        .into_iter()
        .flat_map(|group| [(group, true), (group, false)])
    {
        let session = own_session(copies as u32);
        let answer = start_at_both(
            &net,
            &session,
            group,
            if is_unicast { json!({}) } else { by_multicast() },
        )?;
        answer.assert_has(json!({ "MBMS-User-Data-Mode-Indication": u8::from(!is_unicast) }));
        let is_joined =
            || Ok(net.lab.gateway.run("ip maddress show gi")?.contains(&group.to_string()));
        wait_until("the join", || Ok(is_joined()? != is_unicast))?;
        // The first copy has the host look for the SGSN's Ethernet address.
        net.assert_streams((group, is_unicast), 60, &net.sgsns)?;
        let before = net.gateway.counter(&format!("{path} forward mbms"))?;
        net.assert_streams((group, is_unicast), 1000, &net.sgsns)?;
        net.gateway.wait_for_counter(&format!("{path} forward mbms"), before + 2)?;
        // Its copies are too long for Gn.
        net.assert_streams((group, is_unicast), 1480, &net.sgsns)?;
        net.send(&packet(group, 100)[0], !is_unicast)?;
        assert!(is_silent(&net.sgsns[0].user)?);
        let listed = net.gateway.get("/v1/mbms")?;
        assert_eq!(
            listed["bearers"][0]["session"]["downlink"],
            json!({ "packets": 3, "octets": 2540 })
        );

        net.bmsc.ask("ASR", &session, json!({}))?.assert_has(json!({ "Result-Code": 2001 }));
        net.sgsns.iter().try_for_each(|sgsn| accept(sgsn, gtp::SESSION_STOP).map(drop))?;
        wait_until("the leave", || is_joined().map(|is_joined: bool| !is_joined))?;
        copies += 6;
    }
    assert_eq!(
        net.gateway.counter("tc forward mbms")? + net.gateway.counter("slow forward mbms")?,
        copies
    );
    net.checked().map(drop)
}

#[test]
fn each_sgsn_gets_one_copy_of_every_kind_of_stream() -> Result<()> {
    ["native", "generic", "userspace"].into_iter().try_for_each(every_kind_of_stream)
}

#[test]
fn the_oldest_kernel_copies_too() -> Result<()> {
    if !vm::is_guest() {
        return vm::run_this_test();
    }
    every_kind_of_stream("native")
}

#[test]
fn gn_and_the_outer_header_may_each_be_ipv6() -> Result<()> {
    for datapath in ["native", "userspace"] {
        let keys = format!("address = ['{GI}', '{GI_V6}']\n[gn]\naddress = ['{GN}', '{GN_V6}']");
        let net = Network::new(&format!("datapath = '{datapath}'"), &keys)?;
        let sgsns = [Sgsn::new(&net.lab, SGSN_V6)?];
        let more = json!({ "3GPP-SGSN-IPv6-Address": raw(SGSN_V6) });
        let answer = net.order(&own_session(1), broadcast(GROUP, &[SGSN], more))?;
        answer.assert_has(
            json!({ "MBMS-GGSN-Address": raw(GI), "MBMS-GGSN-IPv6-Address": raw(GI_V6) }),
        );
        accept(&sgsns[0], gtp::SESSION_START).and(accept(&net.sgsns[0], gtp::SESSION_START))?;
        net.wait(json!({ "tunnels": 2 }))?;
        let [sent, routed] = packet(GROUP, 333);
        for outer in [ip(SERVER, GI), ip(SERVER_V6, GI_V6)].iter().cycle().take(4) {
            net.gi.send(&frame(SERVER_MAC, GI_MAC, &outer.raw(4, &sent)))?;
            assert_eq!(
                [&sgsns[0].receive_down(1)?.payload, &net.sgsns[0].receive_down(1)?.payload],
                [&routed; 2]
            );
        }
        assert_eq!(net.gateway.counter("tc forward mbms")? >= 4, datapath == "native");
        net.checked()?;
    }
    Ok(())
}

#[test]
fn a_stream_is_held_to_its_rate_and_its_sender() -> Result<()> {
    for (datapath, path) in [("native", "tc"), ("userspace", "slow")] {
        let net =
            Network::new(&format!("datapath = '{datapath}'"), &format!("senders = '{SERVER}'"))?;
        // 8 kbit/s.
        start_at_both(
            &net,
            &own_session(1),
            GROUP,
            json!({ "MBMS-Required-QoS": QOS.replace("fefe", "0808") }),
        )?;
        let [sent, _] = packet(GROUP, 1000);
        net.gi.send(&frame(SERVER_MAC, GI_MAC, &ip(SPARE, GI).raw(4, &sent)))?;
        net.gateway.wait_for_counter("slow drop no-member", 1)?;
        (0..20).try_for_each(|_| net.send(&sent, true))?;
        let passed = || {
            anyhow::Ok(
                net.gateway.get("/v1/mbms")?["bearers"][0]["session"]["downlink"]["packets"]
                    .as_u64()
                    .unwrap_or(0),
            )
        };
        wait_until("all packets", || {
            Ok(passed()? + net.gateway.counter(&format!("{path} drop policed"))? == 20)
        })?;
        assert!((1..10).contains(&passed()?));
        for sgsn in &net.sgsns {
            (0..passed()?).try_for_each(|_| sgsn.receive_down(1).map(drop))?;
            assert!(is_silent(&sgsn.user)?);
        }
    }
    Ok(())
}

#[test]
fn an_update_changes_the_sgsns_and_a_silent_session_ends() -> Result<()> {
    let net = Network::new("", "idle-timeout = 1")?;
    let (session, [first, second]) = (own_session(1), &net.sgsns);
    net.order(&session, broadcast(GROUP, &[SGSN], json!({ "MBMS-Counting-Information": 1 })))?;
    let request = accept(first, gtp::SESSION_START)?;
    assert_eq!((request.label, request.get(ie::COMMON_FLAGS)), (0, Some(&[0x0a][..])));
    net.wait(json!({ "tunnels": 1 }))?;
    let update = |more| {
        merged(json!({ "MBMS-StartStop-Indication": 2, "MBMS-Service-Area": "0x000007" }), more)
    };
    net.order(&session, update(json!({ "3GPP-SGSN-Address": raw(OTHER_SGSN) })))?;
    assert_eq!(accept(first, gtp::SESSION_STOP)?.label, CONTROL);
    accept(second, gtp::SESSION_START)?;
    net.gateway.wait_for_counter("mbms sgsn-started", 2)?;
    net.assert_streams((GROUP, true), 100, &net.sgsns[1..])?;
    assert!(is_silent(&first.user)?);

    net.order(&session, update(json!({ "MBMS-Session-Duration": "0x000080" })))?;
    assert_eq!(
        accept(second, gtp::SESSION_UPDATE)?.get(ie::SESSION_DURATION),
        Some(&[0, 0, 0x80][..])
    );
    accept(second, gtp::SESSION_STOP)?;
    net.bmsc
        .expect("STR")?
        .assert_has(json!({ "Session-Id": session.session(), "Termination-Cause": 8 }));
    net.checked().map(drop)
}

#[test]
fn unicast_only_declines_ip_multicast_and_an_sgsn_may_stop_its_own_copy() -> Result<()> {
    let net = Network::new("", "unicast-only = true")?;
    start_at_both(&net, &own_session(1), GROUP, by_multicast())?
        .assert_has(json!({ "MBMS-User-Data-Mode-Indication": 0, "MBMS-GGSN-Address": raw(GI) }));
    accepted(&net.sgsns[0], &about(&net.sgsns[0], gtp::SESSION_STOP, GROUP))?;
    net.assert_streams((GROUP, true), 100, &net.sgsns[1..])?;
    assert!(is_silent(&net.sgsns[0].user)?);
    net.checked().map(drop)
}
