//! What an operator's commands cost the signalling of a full gateway.

use std::{
    fs,
    process::Stdio,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use ggsn_tests::{gtp::ECHO, lab::Lab, sgsn::Sgsn};

use crate::report::{Report, quantile};

/// Runs `ggsn` with `arguments` while sending Echo Requests. Returns its duration in seconds, and
/// each Echo's round trip in milliseconds.
pub fn time_with_echoes(lab: &Lab, sgsn: &Sgsn, arguments: &str) -> Result<(f64, Vec<f64>)> {
    let (start, mut waits) = (Instant::now(), Vec::new());
    let mut command = lab.ggsn(arguments).stdout(Stdio::null()).spawn()?;
    loop {
        let sent = Instant::now();
        sgsn.request(&sgsn.message(1, ECHO))?;
        waits.push(sent.elapsed().as_secs_f64() * 1e3);
        if let Some(status) = command.try_wait()? {
            ensure!(status.success(), "ggsn {arguments} has failed");
            return Ok((start.elapsed().as_secs_f64(), waits));
        }
        thread::sleep(Duration::from_millis(1));
    }
}

/// The gateway runs with [`crate::harness::setup::APN`], and has `count` contexts.
pub fn run(report: &mut Report, lab: &Lab, sgsn: &Sgsn, count: u32) -> Result<()> {
    let path = lab.directory().join("ggsn.toml");
    let config = fs::read_to_string(&path)?;
    // Another APN, and another pool for the one that is full.
    let grown = config.replace("'10.0.0.0/8'", "['10.0.0.0/8', '100.64.0.0/16']");
    fs::write(&path, format!("{grown}\n[[apn]]\nname = 'b'\nipv4-pool = '100.65.0.0/16'"))?;
    for arguments in
        ["sessions --json", "sessions --msisdn 1", "status", "top --json -n 2", "reload"]
    {
        let (seconds, waits) = time_with_echoes(lab, sgsn, arguments)?;
        report.note(format!("ggsn {arguments}, {count} contexts"), seconds, "s");
        report.note(
            format!("  longest wait for an Echo Response during {arguments}"),
            quantile(waits, 1.),
            "ms",
        );
    }
    Ok(())
}
