//! What a full routing table costs a start and a reload.

use std::{fmt::Write, fs, net::Ipv4Addr, time::Instant};

use anyhow::Result;
use ggsn_tests::lab::Lab;
use nix::sys::signal::Signal;
use rand::{SeedableRng, rngs::StdRng};

use crate::{
    harness::setup::{self, APN, ROUTERS},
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

/// Adds /24s all over the addresses that the benchmark's packets go to, each by one of two routers.
pub fn add_routes(lab: &Lab, count: u32) -> Result<()> {
    let (path, mut commands) = (lab.directory().join("routes"), String::new());
    let mut rng = StdRng::seed_from_u64(6);
    for n in rand::seq::index::sample(&mut rng, (127 - 11) << 16, count as usize) {
        let network = Ipv4Addr::from_bits((11 << 24) + ((n as u32) << 8));
        writeln!(commands, "route add {network}/24 via {}", ROUTERS[n.count_ones() as usize % 2])?;
    }
    fs::write(&path, commands)?;
    lab.gateway.run(&format!("ip -batch {}", path.display())).map(drop)
}

pub fn run(report: &mut Report, count: u32) -> Result<()> {
    report.progress(format!("starting and reloading with {count} routes"));
    let labs = [setup::lab()?.0, setup::lab()?.0];
    add_routes(&labs[0], count)?;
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
