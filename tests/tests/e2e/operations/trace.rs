//! `ggsn trace`, and what tshark makes of its captures.

use std::{fs, os::unix::fs::PermissionsExt};

use anyhow::{Context, Result};
use ggsn_tests::{
    freeradius::{self, ANYONE, FreeRadius, SECRET, radclient},
    gtp::{self, ie},
    lab::{INTERNET, Lab, OTHER_SGSN, SERVER, SGSN},
    packet::ip,
    process::Process,
    sgsn::{IPV4, IPV6, Sgsn, imsi},
    tap::Capture,
    vm, wait_until,
};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{
    dataplane::fixtures::{Global, global},
    radius::authentication::pap,
};

/// It is armed on return.
pub fn trace(lab: &Lab, n: u32, options: &str) -> Result<Process> {
    let mut process =
        Process::spawn(&mut lab.ggsn(format!("trace --imsi {} {options}", imsi(n)).trim()))?;
    process.wait_for_output("tracing ").map(|()| process)
}

pub fn stop(mut trace: Process) -> Result<String> {
    trace.signal(Signal::SIGINT)?;
    assert!(trace.wait()?.success());
    Ok(trace.output())
}

/// Each of `parts` is in a line of its own, in this order.
#[track_caller]
pub fn assert_in_order(text: &str, parts: &[impl AsRef<str>]) {
    let mut lines = text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "));
    for part in parts.iter().map(AsRef::as_ref) {
        assert!(lines.any(|line| line.contains(part)), "no {part:?} at its place in\n{text}");
    }
}

#[test]
fn a_subscribers_whole_life_and_no_one_elses() -> Result<()> {
    for (datapath, path, version) in
        [("native", "xdp", 1), ("generic", "xdp", 0), ("userspace", "slow", 1)]
    {
        let lab = Lab::new()?;
        lab.resolve_neighbours()?;
        let radius = FreeRadius::start(&lab, ANYONE)?;
        let settings = format!(
            "datapath = '{datapath}'{INTERNET}deny-destinations = '203.0.113.0/24'\n{}",
            freeradius::settings()
        );
        let (_gateway, sgsn) = (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?);
        let file = lab.directory().join("trace.pcapng");
        let (mut text, capture) =
            (trace(&lab, 1, "")?, trace(&lab, 1, &format!("-w {}", file.display()))?);

        sgsn.request(&sgsn.create_request(version, 1, IPV4).with(ie::APN, gtp::apn("no\x1b[2J")))?;
        let context = sgsn.activate(
            &sgsn.create_request(version, 1, IPV4).and(ie::PCO, pap("alice", "sesame")),
        )?;
        radius.wait_for("Start", 1)?;
        let other = sgsn.create(version, 2, IPV4)?;
        sgsn.ping(&other, SERVER, 77)?;
        sgsn.ping(&context, SERVER, 100)?;
        sgsn.send_up(&context, &ip(context.v4(), [203, 0, 113, 9]).udp(60))?;
        text.wait_for_output("DROP denied")?;
        sgsn.send_up(&other, &ip(other.v4(), context.v4()).udp(88))?;
        sgsn.receive_down(version)?;
        radclient(&lab, "disconnect", SECRET, &format!("3GPP-IMSI = {}", context.imsi))?;
        sgsn.respond(&sgsn.expect(version, gtp::DELETE)?.answer(128))?;
        text.wait_for_output("delete-pdp-context-response")?;
        wait_until("the Stop's answer", || {
            Ok(text.output().matches("Accounting-Response").count() == 2)
        })?;
        wait_until("the file", || {
            let answers =
                Capture::of_file(&fs::read(&file)?)?.fields("radius.code == 5", &["frame.number"]);
            Ok(answers.is_ok_and(|answers| answers.len() == 2))
        })?;

        let text = stop(text)?;
        let expected = format!(
            "who has no context yet|gn in 192.0.2.2:|no APN is named|create-pdp-context-response|APN \"internet\"\
             |Access-Request, id|Access-Accept|context 5 created on APN internet with 10.45.0.2/32|cause 128 (accepted)\
             |gn in {path} 10.45.0.2 > 198.51.100.2 ICMP echo request, 100 octets, in|gi out {path} 10.45.0.2 >\
             |gn out {path} 198.51.100.2 > 10.45.0.2 ICMP echo reply, 100 octets, in|gn in {path} DROP denied: 10.45.0.2:\
             |gn out {path} 10.45.0.3:|Disconnect-Request|context 5 ended: disconnect-request|delete-pdp-context-request\
             |Accounting-Request Stop"
        );
        assert_in_order(&text, &expected.split('|').map(String::from).collect::<Vec<_>>());
        assert!(
            text.contains("The APN's lists rule the destination out.")
                && text.contains(&format!("gi  in  {path}"))
        );
        assert!(
            !text.contains("77 octets") && !text.contains(&other.imsi) && !text.contains('\x1b'),
            "{text}"
        );

        let packets = text.lines().filter(|line| !line.contains("-------")).count();
        assert!(stop(capture)?.ends_with(&format!("{packets} packets, 0 lost\n")));
        let (octets, mode) = (fs::read(&file)?, file.metadata()?.permissions().mode() & 0o777);
        assert!(mode == 0o600 && !octets.windows(6).any(|window| window == b"sesame"));
        let capture = Capture::of_file(&octets)?;
        assert_eq!(
            capture.fields("_ws.malformed || _ws.expert.severity == error", &["frame.number"])?,
            [""; 0]
        );
        assert_eq!(capture.fields("radius.code == 1", &["radius.User_Name"])?, ["alice"]);
        assert_eq!(capture.fields("pap.password", &["pap.password"])?, ["******"]);
        assert_eq!(capture.fields("icmp", &["frame.number"])?.len(), 4);
        let comments = capture.fields("ip.dst == 203.0.113.9", &["frame.comment"])?;
        assert!(
            comments.len() == 1 && comments[0].starts_with(&format!("{path} drop denied: ")),
            "{comments:?}"
        );
        assert_eq!(
            capture.fields("syslog.msg contains \"created\"", &["frame.interface_name"])?,
            ["notes"]
        );
    }
    Ok(())
}

#[test]
fn what_is_dropped_before_its_tunnel_is_looked_up_is_shown_too() -> Result<()> {
    for (datapath, path) in [("native", "xdp "), ("userspace", "slow")] {
        let lab = Lab::new()?;
        let _gateway =
            lab.start(&format!("datapath = '{datapath}'{INTERNET}[gn]\npeers = '{SGSN}'"))?;
        let (sgsn, stranger) = (Sgsn::new(&lab, SGSN)?, Sgsn::new(&lab, OTHER_SGSN)?);
        let context = sgsn.create(1, 1, IPV4)?;
        let mut text = trace(&lab, 1, "")?;
        for n in [2, 1] {
            stranger.send(1, &stranger.create_request(1, n, IPV4).encode())?;
        }
        text.wait_for_output("dropped create-pdp-context-request from 192.0.2.3 as unknown-peer")?;
        stranger.send_up(&context, &ip(context.v4(), SERVER).udp(60))?;
        text.wait_for_output(&format!("gn  in  {path} DROP unknown-peer: 10.45.0.2:"))?;
        assert_eq!(stop(text)?.lines().count(), 3);
    }
    Ok(())
}

#[test]
fn tshark_follows_a_pipe_and_the_last_trace_leaves_no_mark() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (mut gateway, sgsn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?);
    let mut writer = lab
        .ggsn(&format!("trace --imsi {} -w -", imsi(1)))
        .stdout(std::process::Stdio::piped())
        .spawn()?;
    let mut tshark = lab.gateway.command("tshark");
    let mut tshark =
        Process::spawn(tshark.args(["-lnr", "-"]).stdin(writer.stdout.take().context("no pipe")?))?;
    gateway.process.wait_for_output("a trace has begun")?;
    sgsn.create(1, 1, IPV6)?;
    tshark.wait_for_output("Router Advertisement")?;
    writer.kill().and_then(|()| writer.wait())?;
    gateway.process.wait_for_output("a trace has ended")?;
    wait_until("XDP to be told", || Ok(global(&lab, Global::Tracing)? == 0))?;

    let _traces = (0..8).map(|n| trace(&lab, n, "")).collect::<Result<Vec<_>>>()?;
    assert!(
        gateway.refusal(&format!("trace --imsi {}", imsi(9)))?.contains("8 traces are running")
    );
    Ok(())
}

#[test]
fn a_reader_that_stalls_is_told_what_it_has_lost_and_holds_nothing_up() -> Result<()> {
    const PACKETS: u64 = 20_000;
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (gateway, sgsn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4)?;
    let (mut all, mut quiet) = (trace(&lab, 1, "--json")?, trace(&lab, 1, "--signalling-only")?);
    all.signal(Signal::SIGSTOP)?;
    for round in 1..=PACKETS / 100 {
        (0..100)
            .try_for_each(|_| sgsn.send_up(&context, &ip(context.v4(), [127, 0, 0, 1]).udp(200)))?;
        gateway.wait_for_counter("xdp drop martian-address", 100 * round)?;
    }
    sgsn.request(&sgsn.delete_request(&context))?;
    quiet.wait_for_output("delete-pdp-context-response")?;
    assert_eq!(quiet.output().lines().count(), 4);

    all.signal(Signal::SIGCONT)?;
    all.wait_for_output("delete-pdp-context-response")?;
    wait_until("every packet to be shown or owned up to", || {
        let events: Vec<Value> =
            all.output().lines().filter_map(|line| serde_json::from_str(line).ok()).collect();
        let lost: u64 = events.iter().filter_map(|event| event["lost"].as_u64()).sum();
        Ok(lost > 0
            && lost + events.iter().filter(|event| event["kind"] == "user").count() as u64
                == PACKETS)
    })
}

#[test]
fn on_the_oldest_kernel_and_from_another_cpu() -> Result<()> {
    if !vm::is_guest() {
        return vm::run_this_test();
    }
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (_gateway, sgsn) = (
        lab.start(&format!("datapath = 'native'{INTERNET}[gn]\nuplink-cpus = 0"))?,
        Sgsn::new(&lab, SGSN)?,
    );
    let (mut text, context) = (trace(&lab, 1, "")?, sgsn.create(1, 1, IPV4)?);
    sgsn.ping(&context, SERVER, 1400)?;
    text.wait_for_output("gn  out xdp")?;
    assert_eq!(stop(text)?.matches("1400 octets").count(), 4);
    Ok(())
}
