//! An SGSN that we did not write gets online.

use anyhow::Result;
use ggsn_tests::{
    lab::{INTERNET, Lab, SERVER},
    mobile::device_volumes,
    sgsnemu::{IMSI, Sgsnemu},
    tap::{Capture, checked_capture},
    transfer::{Connection, file},
    wait_until,
};
use nix::sys::signal::Signal;

fn pings(version: u8) -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (gateway, gn, gi) = (lab.start(INTERNET)?, lab.tap_gn()?, lab.tap_gi()?);
    let mut sgsnemu =
        Sgsnemu::start(&lab, version, &format!("--pinghost {SERVER} --pingcount 5 --pingrate 20"))?;
    sgsnemu.process.wait_for_output("5 packets received, 0% packet loss")?;
    assert_eq!(gateway.status()?["datapath"], "native");
    assert_eq!(gateway.counter("xdp forward uplink")?, 5);
    assert_eq!(gateway.counter("xdp forward downlink")?, 5);
    let capture = checked_capture(&[&gn, &gi])?;
    assert_eq!(
        capture.fields("gtp.message == 0x11", &["gtp.cause", "gtp.user_ipv4"])?,
        ["128|10.45.0.2"]
    );
    Ok(())
}

#[test]
fn pings_over_gtpv0() -> Result<()> {
    pings(0)
}

#[test]
fn pings_over_gtpv1() -> Result<()> {
    pings(1)
}

/// Every link has an MTU of 1500, the mobile's too.
fn transfers(version: u8) -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (mut gateway, gn, gi) = (lab.start(INTERNET)?, lab.tap_gn()?, lab.tap_gi()?);
    let (mut sgsnemu, mobile) = Sgsnemu::attach(&lab, version)?;

    let connection = Connection::open(&mobile, &lab.net, SERVER)?;
    connection.send_both_ways(&file(1 << 20))?;
    // The MSS was clamped, so all of it was XDP's work.
    assert_eq!(
        gateway.counter("slow forward uplink")? + gateway.counter("slow forward downlink")?,
        0
    );
    mobile.run(&format!("ping -c3 -i0.05 -W5 -M do -s 1472 {SERVER}"))?;
    assert_eq!(gateway.counter("slow forward uplink")?, 3);
    assert_eq!(gateway.counter("slow forward downlink")?, 3);

    // What the mobile's own device has sent is what is billed. Downlink packets may be lost
    // beyond the gateway, in sgsnemu's small socket buffer.
    let imsi = gateway.sessions()?[0]["imsi"].as_str().unwrap().to_owned();
    wait_until("the counts to agree", || {
        Ok(gateway.volumes(&imsi)?[0] == device_volumes(&mobile, "tun0")?[0])
    })?;
    sgsnemu.detach()?;
    gateway.process.wait_for_output("context ended")?;
    assert_eq!(gateway.status()?["contexts"], 0);
    // A tap sees what its host's GRO has merged, and that has no checksum. The lab has to keep it from that.
    let frames = [gn.drain()?, gi.drain()?];
    assert_eq!(
        frames.each_ref().map(|all| all.iter().filter(|frame| frame.len() > 1514).count()),
        [0, 0]
    );
    Capture::new(&frames.concat())?.check()
}

#[test]
fn runs_tcp_both_ways_over_gtpv0() -> Result<()> {
    transfers(0)
}

#[test]
fn runs_tcp_both_ways_over_gtpv1() -> Result<()> {
    transfers(1)
}

#[test]
fn traffic_flows_while_the_daemon_is_stopped_or_dead() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let mut gateway = lab.start(INTERNET)?;
    let (_sgsnemu, mobile) = Sgsnemu::attach(&lab, 1)?;

    gateway.process.signal(Signal::SIGSTOP)?;
    let state = format!("/proc/{}/status", gateway.process.id());
    wait_until("the daemon to stop", || {
        Ok(std::fs::read_to_string(&state)?.contains("T (stopped)"))
    })?;
    assert!(mobile.run(&format!("ping -c10 -i0.02 -W5 {SERVER}"))?.contains("10 received"));
    gateway.process.signal(Signal::SIGCONT)?;
    assert_eq!(gateway.volumes(IMSI)?, [(10, 840), (10, 840)]);

    gateway.process.signal(Signal::SIGSTOP)?;
    Connection::open(&mobile, &lab.net, SERVER)?.send_both_ways(&file(1 << 20))?;
    gateway.process.signal(Signal::SIGKILL)?;
    gateway.process.wait()?;
    assert!(mobile.run(&format!("ping -c3 -i0.02 -W5 {SERVER}"))?.contains("3 received"));
    Ok(())
}
