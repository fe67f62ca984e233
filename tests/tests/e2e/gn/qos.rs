//! Negotiation and policing. The policer's accuracy over its whole range is tested in virtual time,
//! in `ggsn-common`; here it meets the kernel's clock and real TCP.

use std::time::{Duration, Instant};

use anyhow::Result;
use ggsn_tests::{
    fixtures::{HOST, Side, Testbed, from_gi, tunnelled},
    gateway::Gateway,
    gtp::{self, ie, octets},
    lab::{INTERNET, Lab, SERVER, SGSN},
    mobile::Mobile,
    packet::ip,
    process::Process,
    sgsn::{IPV4, QOS, Sgsn},
    tap::checked_capture,
    transfer::{Connection, file},
};

use crate::dataplane::fixtures::{PROGRAM, Runner};

/// Conversational, with 10 Gbit/s as the maximum and the guaranteed rate both ways.
const GREEDY: &str = "02 0b921f 2396 fefe 7448 fefe 00 fafafafa f6f6f6f6";

#[test]
fn a_profile_is_negotiated_down_to_the_limits() -> Result<()> {
    let lab = Lab::new()?;
    let limits = "[apn.qos]\nmax-uplink-kbit = 500\nmax-downlink-kbit = 1234567\nmax-traffic-class = 'streaming'";
    let (gateway, sgsn, gn) =
        (lab.start(&format!("{INTERNET}{limits}"))?, Sgsn::new(&lab, SGSN)?, lab.tap_gn()?);
    let context = sgsn.activate(&sgsn.create_request(1, 1, IPV4).with(ie::QOS, octets(GREEDY)))?;
    // 496 kbit/s and 1230 Mbit/s are the nearest steps of the scale.
    assert_eq!(
        context.response.get(ie::QOS),
        Some(&octets("02 0b921f 4396 76fe 7448 76fe 00 fafa0000 86860000")[..])
    );
    let row = &gateway.sessions()?[0];
    assert_eq!(
        (&row["max_uplink_kbit"], &row["max_downlink_kbit"]),
        (&500.into(), &1_234_567.into())
    );

    let update = sgsn
        .update_request(&context, 9)
        .with(ie::QOS, octets(GREEDY))
        .and(ie::COMMON_FLAGS, [0x10]);
    assert_eq!(sgsn.request(&update)?.get(ie::QOS), Some(&octets(GREEDY)[..]));
    assert_eq!(gateway.sessions()?[0]["max_uplink_kbit"], 500);

    // tshark files the second extension of the downlink rates under the uplink fields.
    let fields = ["gtp.qos_traf_class", "gtp.qos_max_ul", "gtp.qos_guar_ul"];
    assert_eq!(
        checked_capture(&[&gn])?.fields("gtp.message == 0x11", &fields)?,
        ["2|496,1230|496,1230"]
    );
    Ok(())
}

#[test]
fn the_operator_changes_the_rates_of_a_live_context() -> Result<()> {
    let lab = Lab::new()?;
    let (mut gateway, sgsn, gn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?, lab.tap_gn()?);
    let context = sgsn.create(1, 1, IPV4)?;
    let rates = |gateway: &Gateway| {
        let row = &gateway.sessions()?[0];
        anyhow::Ok(
            ["max_uplink_kbit", "max_downlink_kbit"].map(|key| row[key].as_u64().unwrap_or(0)),
        )
    };
    let modify = |down: u32| {
        let rates = format!("--max-uplink-kbit 100 --max-downlink-kbit {down}");
        Process::spawn(&mut lab.ggsn(&format!("modify --imsi {} {rates}", context.imsi)))
    };

    // They are in force before the SGSN answers, and whatever it says.
    let (mut command, update) = (modify(2000)?, sgsn.expect(1, gtp::UPDATE)?);
    assert_eq!(
        (update.get(ie::QOS).map(|qos| &qos[6..8]), rates(&gateway)?),
        (Some(&[0x44, 0x96][..]), [100, 2000])
    );
    sgsn.respond(&update.answer(200))?;
    command.wait_for_output("the SGSN has refused them, with cause 200")?;
    gateway.process.wait_for_output("the SGSN refused the new bit rates")?;
    assert_eq!(rates(&gateway)?, [100, 2000]);

    let mut command = modify(1000)?;
    sgsn.accept_update(&context)?;
    command.wait_for_output("the SGSN has accepted them")?;
    assert_eq!(rates(&gateway)?, [100, 1000]);

    let (mut command, update) = (modify(2000)?, sgsn.expect(1, gtp::UPDATE)?);
    let mut qos = update.get(ie::QOS).unwrap().to_vec();
    // The SGSN grants only 64 kbit/s down.
    qos[7] = 0x40;
    sgsn.respond(&update.answer(128).and(ie::QOS, qos))?;
    command.wait_for_output("the SGSN has lowered them")?;
    assert_eq!(rates(&gateway)?, [100, 64]);

    modify(32)?.wait_for_output("the SGSN has not answered yet")?;
    assert_eq!(rates(&gateway)?, [100, 32]);
    checked_capture(&[&gn]).map(drop)
}

#[test]
fn xdp_holds_both_directions_to_the_rate() -> Result<()> {
    let testbed = Testbed::new("datapath = 'native'")?;
    for (n, code, kbit) in [(100, 0x08, 8.0), (101, 0x40, 64.0), (102, 0xfe, 8640.0)] {
        let qos = [&QOS[..6], &[code; 2], &QOS[8..]].concat();
        let context =
            testbed.sgsn.activate(&testbed.sgsn.create_request(1, n, IPV4).with(ie::QOS, qos))?;
        let len = if kbit < 100.0 { 28 } else { 1000 };
        let frames = [
            tunnelled(&context, &ip(context.v4(), HOST).udp(len)),
            from_gi(&ip(HOST, context.v4()).udp(len)),
        ];
        let elapsed = testbed.lab.gateway.enter(|| {
            let (runner, start) = (Runner::new(PROGRAM)?, Instant::now());
            let flood = || {
                (0..400).try_for_each(|_| {
                    runner.run(Side::Gn, &frames[0]).and(runner.run(Side::Gi, &frames[1])).map(drop)
                })
            };
            while start.elapsed() < Duration::from_secs(1) {
                flood()?;
            }
            flood().map(|()| start.elapsed().as_secs_f64())
        })?;
        let rate: f64 = kbit * 1000.0 / 8.0;
        let burst = (rate / 4.0).max(3000.0);
        for (_, octets) in testbed.gateway.volumes(&context.imsi)? {
            let after_burst = octets as f64 - burst;
            assert!(
                (0.95 * rate..=1.05 * rate * elapsed).contains(&after_burst),
                "{kbit} kbit/s: {after_burst} in {elapsed} s"
            );
        }
    }
    assert!(testbed.gateway.counter("xdp drop policed")? > 1000);
    Ok(())
}

#[test]
fn tcp_gets_through_the_policer_on_both_paths_and_no_faster() -> Result<()> {
    for datapath in ["native", "userspace"] {
        let lab = Lab::new()?;
        let limits = "qos = { max-uplink-kbit = 8000, max-downlink-kbit = 8000 }";
        let gateway = lab.start(&format!("datapath = '{datapath}'{INTERNET}{limits}"))?;
        let sgsn = Sgsn::new(&lab, SGSN)?;
        let (mobile, start) = (Mobile::attach(&sgsn, &sgsn.create(1, 1, IPV4)?)?, Instant::now());
        Connection::open(&mobile.host, &lab.net, SERVER)?.send_both_ways(&file(1_250_000))?;
        // A second each way, after the burst of a quarter.
        assert!(start.elapsed() > Duration::from_secs(2));
        assert!(
            gateway.counter(if datapath == "native" {
                "xdp drop policed"
            } else {
                "slow drop policed"
            })? > 0
        );
    }
    Ok(())
}
