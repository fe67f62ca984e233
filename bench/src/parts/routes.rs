//! What a full routing table costs a start and a reload.

use std::{fmt::Write, fs, time::Instant};

use anyhow::Result;
use ggsn_tests::lab::{Lab, SERVER};
use nix::sys::signal::Signal;

use crate::{
    harness::setup::{self, APN},
    report::{Report, Target, median},
};

const TURNS: usize = 5;

/// The seconds that a start and a reload take.
fn seconds(lab: &Lab) -> Result<[f64; 2]> {
    let start = Instant::now();
    let mut gateway = setup::start(lab, 0, APN)?;
    let (started, start) = (start.elapsed(), Instant::now());
    gateway.cli("reload")?;
    let reloaded = start.elapsed();
    gateway.end(Signal::SIGTERM)?;
    Ok([started, reloaded].map(|time| time.as_secs_f64()))
}

pub fn run(report: &mut Report, count: u32) -> Result<()> {
    report.progress(format!("starting and reloading with {count} routes"));
    let labs = [setup::lab()?.0, setup::lab()?.0];
    let (path, mut commands) = (labs[0].directory().join("routes"), String::new());
    for n in 0..count {
        let network = std::net::Ipv4Addr::from_bits((32 << 24) + (n << 8));
        writeln!(commands, "route add {network}/24 via {SERVER}")?;
    }
    fs::write(&path, commands)?;
    labs[0].gateway.run(&format!("ip -batch {}", path.display()))?;
    let turns = (0..TURNS).map(|_| Ok([seconds(&labs[0])?, seconds(&labs[1])?]));
    let turns = turns.collect::<Result<Vec<_>>>()?;
    for (n, what) in ["a start", "a reload"].into_iter().enumerate() {
        let times = turns.iter().map(|[full, _]| full[n]).collect();
        report.note(format!("{what} with {count} routes"), median(times), "s");
        let ratios = turns.iter().map(|[full, empty]| full[n] / empty[n]).collect();
        report.check("  against one without them", median(ratios), "x", Target::AtMost(2.));
    }
    Ok(())
}
