//! Compares this binary with another. The two take turns, so that changes in the machine's speed
//! cancel out.

use std::{path::Path, time::Instant};

use anyhow::Result;
use ggsn_tests::{gateway::binary, sgsn::IPV4};
use nix::sys::signal::Signal;

use super::signalling::idle_memory;
use crate::{
    harness::{
        load, machine,
        setup::{self, APN, UNPOLICED_APN},
        testbed::{Direction, FEW, Testbed},
    },
    report::{Report, Target, median},
};

const TURNS: usize = 5;

/// `measure(0)` returns the costs of this binary, one for each of `figures`, and `measure(1)` those of the other.
fn compare<const N: usize>(
    report: &mut Report,
    figures: [(&str, &'static str); N],
    measure: impl Fn(usize) -> Result<[f64; N]>,
) -> Result<()> {
    report.progress(format!("comparing {}", figures[0].0));
    let turns = (0..TURNS).map(|_| Ok([measure(0)?, measure(1)?])).collect::<Result<Vec<_>>>()?;
    for (n, (name, unit)) in figures.into_iter().enumerate() {
        report.note(name, median(turns.iter().map(|[this, _]| this[n]).collect()), unit);
        let ratios = turns.iter().map(|[this, other]| this[n] / other[n]).collect();
        report.check("  against the other binary", median(ratios), "x", Target::AtMost(1.1));
    }
    Ok(())
}

/// The contexts are GTPv1 and IPv4.
pub fn run(report: &mut Report, baselines: &[u8], other: &Path, most: u32) -> Result<()> {
    let binaries = [binary(), other];
    compare(report, [("memory of an idle default gateway", "MiB")], |which| {
        Ok([idle_memory(binaries[which])?.0])
    })?;
    let activation = format!("an activation, up to {most}");
    let figures =
        [(&*activation, "us"), ("memory a context", "octets"), ("a start after a kill", "s")];
    compare(report, figures, |which| {
        let (lab, sgsn) = setup::lab()?;
        let mut gateway = setup::start_as(binaries[which], &lab, most, APN)?;
        let exchange = load::exchange(&lab, &load::creates(&sgsn, (1, IPV4), 0..most))?;
        let (daemon, maps) = machine::memory(&lab, &gateway.process)?;
        gateway.end(Signal::SIGKILL)?;
        let start = Instant::now();
        let _next = setup::start_as(binaries[which], &lab, most, APN)?;
        Ok([
            1e6 / exchange.rate(0..most as usize),
            (daemon + maps) / f64::from(most),
            start.elapsed().as_secs_f64(),
        ])
    })?;

    for (count, apn) in
        [(FEW, UNPOLICED_APN), (FEW, APN)].into_iter().chain((most > FEW).then_some((most, APN)))
    {
        let what = format!("{count} {}contexts", if apn == APN { "" } else { "unpoliced " });
        let testbed =
            |binary| Testbed::on(setup::lab()?, binary, baselines, (1, IPV4), (count, apn));
        let testbeds = [testbed(binaries[0])?, testbed(other)?];
        let mut time = |name: String, direction| {
            compare(report, [(&name, "x router")], |which| {
                Ok([testbeds[which].cost(direction)?.of_router])
            })
        };
        for direction in Direction::BOTH {
            time(format!("{}, {what}", direction.name()), direction)?;
        }
        if (count, apn) == (FEW, APN) {
            testbeds.iter().try_for_each(Testbed::add_templates)?;
            time(format!("downlink, {what} with a TFT"), Direction::Down)?;
        }
    }
    Ok(())
}
