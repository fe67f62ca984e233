//! Compares this binary with another. The two take turns, so that changes in the machine's speed
//! cancel out.

use std::path::Path;

use anyhow::Result;
use ggsn_tests::{gateway::binary, sgsn::IPV4};

use super::signalling::idle_memory;
use crate::{
    harness::{
        load,
        setup::{self, APN, RATES},
        testbed::{Direction, FEW, Testbed},
    },
    report::{Report, Target, median},
};

const TURNS: usize = 5;

/// `measure(0)` returns the cost of this binary, and `measure(1)` that of the other.
fn compare(
    report: &mut Report,
    (name, unit): (&str, &'static str),
    measure: impl Fn(usize) -> Result<f64>,
) -> Result<()> {
    report.progress(format!("comparing {name}"));
    let turns = (0..TURNS).map(|_| Ok([measure(0)?, measure(1)?])).collect::<Result<Vec<_>>>()?;
    report.note(name, median(turns.iter().map(|[this, _]| *this).collect()), unit);
    let ratios = turns.iter().map(|[this, other]| this / other).collect();
    report.check("  against the other binary", median(ratios), "x", Target::AtMost(1.1));
    Ok(())
}

/// The contexts are GTPv1 and IPv4.
pub fn run(report: &mut Report, baselines: &[u8], other: &Path, most: u32) -> Result<()> {
    let binaries = [binary(), other];
    compare(report, ("memory of an idle default gateway", "MiB"), |which| {
        Ok(idle_memory(binaries[which])?.0)
    })?;
    compare(report, (&format!("an activation, up to {most}"), "us"), |which| {
        let (lab, sgsn) = setup::lab()?;
        let _gateway = setup::start_as(binaries[which], &lab, most, APN)?;
        let exchange = load::exchange(&lab, &load::creates(&sgsn, (1, IPV4), 0..most))?;
        Ok(1e6 / exchange.rate(0..most as usize))
    })?;

    for (count, more) in
        [(FEW, ""), (FEW, RATES)].into_iter().chain((most > FEW).then_some((most, "")))
    {
        let what = format!("{count} {}contexts", if more.is_empty() { "" } else { "policed " });
        let testbed = |binary| Testbed::of(binary, baselines, (1, IPV4), (count, more));
        let testbeds = [testbed(binaries[0])?, testbed(other)?];
        let mut time = |name: String, direction| {
            compare(report, (&name, "x router"), |which| testbeds[which].cost(direction))
        };
        for direction in Direction::BOTH {
            time(format!("{}, {what}", direction.name()), direction)?;
        }
        if (count, more) == (FEW, "") {
            testbeds.iter().try_for_each(Testbed::add_templates)?;
            time(format!("downlink, {what} with a TFT"), Direction::Down)?;
        }
    }
    Ok(())
}
