//! What a restart, a reboot, a reload and the operator do to MBMS.

use nix::sys::signal::Signal;

use super::{broadcast::start_at_both, multicast::activate, *};

const RECORDS: &str = "charging.file-interval = 1";

fn start_cold(net: &mut Network) -> Result<()> {
    net.gateway.end(Signal::SIGTERM)?;
    std::fs::write(net.lab.directory().join("state/state.toml"), "damaged")?;
    net.start_again()
}

#[test]
fn the_streams_go_on_while_the_daemon_is_down_and_are_billed() -> Result<()> {
    let mut net = Network::new(RECORDS, "")?;
    start_at_both(&net, &own_session(1), GROUP_V6, by_multicast())?;
    let (own, bearer, _) = activate(&net, 1)?;
    net.order(&bearer, start(json!({})))?;
    accept(&net.sgsns[0], gtp::SESSION_START)?;
    net.wait(json!({ "tunnels": 3 }))?;
    let both = |net: &Network| {
        assert!(net.lab.gateway.run("ip maddress show gi")?.contains(&GROUP_V6.to_string()));
        net.assert_streams((GROUP_V6, false), 100, &net.sgsns)?;
        net.assert_streams((GROUP, true), 200, &net.sgsns[..1])
    };
    both(&net)?;
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        let before = net.gateway.get("/v1/mbms")?;
        net.gateway.end(signal)?;
        both(&net)?;
        net.start_again()?;
        both(&net)?;
        assert_eq!(net.gateway.get("/v1/mbms")?["ue_contexts"], before["ue_contexts"]);
    }

    // The Diameter sessions and the control tunnels have lasted too.
    net.order(&own_session(1), stop())?;
    net.sgsns.iter().try_for_each(|sgsn| accept(sgsn, gtp::SESSION_STOP).map(drop))?;
    wait_until("the leave", || {
        Ok(!net.lab.gateway.run("ip maddress show gi")?.contains(&GROUP_V6.to_string()))
    })?;
    net.order(&bearer, stop())?;
    assert_eq!(accept(&net.sgsns[0], gtp::SESSION_STOP)?.label, CONTROL);
    net.gateway.cli(&format!("disconnect --imsi {}", imsi(1)))?;
    assert_eq!(accept(&net.sgsns[0], gtp::DELETE_MBMS)?.label, 0x9001);
    assert_eq!(net.bmsc.expect("STR")?.session(), own.session());
    let mut billed: Vec<_> = net
        .gateway
        .records(3)?
        .iter()
        .map(|own| format!("{} {}", own["cause"], own["downlink"]["octets"]))
        .collect();
    billed.sort();
    assert_eq!(billed, [r#""disconnected" 0"#, r#""stopped" 1000"#, r#""stopped" 500"#]);
    Ok(())
}

#[test]
fn a_cold_start_a_reload_and_unload_each_close_the_bills() -> Result<()> {
    let mut net = Network::new(RECORDS, "")?;
    let cause = |net: &Network, count: usize| {
        let last = net.gateway.records(count)?.remove(count - 1);
        anyhow::Ok(format!("{} {}", last["cause"], last["downlink"]["octets"]))
    };
    let run = |net: &Network, number| {
        start_at_both(net, &own_session(number), GROUP, by_multicast())?;
        net.assert_streams((GROUP, false), 100, &net.sgsns)
    };
    run(&net, 1)?;
    net.gateway.end(Signal::SIGTERM)?;
    net.lab.reboot()?;
    net.start_again()?;
    net.assert_streams((GROUP, false), 50, &net.sgsns)?;
    start_cold(&mut net)?;
    assert_eq!(cause(&net, 1)?, r#""restarted" 150"#);
    net.wait(json!({ "bearers": 0 }))?;

    run(&net, 2)?;
    net.lab.write_config(&net.settings.replace("232.1.0.0", "232.2.0.0"))?;
    net.gateway.cli("reload")?;
    net.sgsns.iter().try_for_each(|sgsn| accept(sgsn, gtp::SESSION_STOP).map(drop))?;
    assert_eq!(cause(&net, 2)?, r#""not-configured" 100"#);

    net.lab.write_config(&net.settings)?;
    net.gateway.cli("reload")?;
    run(&net, 3)?;
    let mut unload = ggsn_tests::process::Process::spawn(&mut net.lab.ggsn("unload"))?;
    net.sgsns.iter().try_for_each(|sgsn| accept(sgsn, gtp::SESSION_STOP).map(drop))?;
    assert!(unload.wait()?.success());
    assert_eq!(cause(&net, 3)?, r#""unloaded" 100"#);
    wait_until("the leave", || {
        Ok(!net.lab.gateway.run("ip maddress show gi")?.contains(&GROUP.to_string()))
    })?;
    assert_eq!(net.lab.gateway.run("tc filter show dev gi ingress")?, "");
    Ok(())
}

#[test]
fn a_restart_finishes_a_join_and_a_leave_and_a_cold_start_bills_a_contexts_time() -> Result<()> {
    let mut net = Network::new(RECORDS, "")?;
    let context = net.sgsns[0].create(1, 1, ggsn_tests::sgsn::IPV4)?;
    net.sgsns[0].send_up(&context, &ip(context.v4(), GROUP).igmp_report(GROUP))?;
    net.sgsns[0].expect(1, gtp::MBMS_NOTIFICATION)?;
    net.gateway.end(Signal::SIGKILL)?;
    net.start_again()?;
    accept(&net.sgsns[0], gtp::MBMS_NOTIFICATION)?;
    (1..=2)
        .try_for_each(|n| accepted(&net.sgsns[0], &create(&net.sgsns[0], n, GROUP)).map(drop))?;

    net.bmsc.answer("STR", Value::Null)?;
    net.sgsns[0].send_up(&context, &leave(context.v4()))?;
    net.bmsc.expect("STR")?;
    net.gateway.end(Signal::SIGTERM)?;
    net.start_again()?;
    let delete = net.sgsns[0].expect(1, gtp::DELETE_MBMS)?;
    net.sgsns[0].respond(&delete.answer(192))?;
    assert_eq!(net.gateway.records(1)?[0]["cause"], "left");

    start_cold(&mut net)?;
    let records = net.gateway.records(3)?;
    let own = records.iter().find(|record| record["imsi"] == imsi(2));
    assert!(own.is_some_and(|own| own["cause"] == "restarted"
        && own["duration_ms"].as_u64() >= records[0]["duration_ms"].as_u64().map(|ms| ms / 2)));
    Ok(())
}
