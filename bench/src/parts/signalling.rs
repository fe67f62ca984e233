//! Activations a second, the memory of a context, and the pause of a restart.

use std::{path::Path, time::Instant};

use anyhow::Result;
use ggsn_tests::{
    freeradius::{self, ANYONE, FreeRadius},
    gateway::binary,
    gtp::ECHO,
    lab::Lab,
    sgsn::{IPV4, Sgsn},
};
use nix::sys::signal::Signal;

use super::commands;
use crate::{
    harness::{
        load, machine,
        setup::{self, APN},
    },
    report::{Report, Target, median, quantile},
};

const MIB: f64 = (1 << 20) as f64;

/// Activations a second from none to a thousand contexts, and the 99th percentile of their latency.
fn osmo() -> Result<(f64, f64)> {
    let (mut rates, mut latencies) = (Vec::new(), Vec::new());
    for _ in 0..7 {
        let (lab, sgsn) = setup::lab()?;
        let _osmo = setup::start_osmo(&lab)?;
        let exchange = load::exchange(&lab, &load::creates(&sgsn, (1, IPV4), 0..1000))?;
        rates.push(exchange.rate(0..1000));
        latencies.extend(exchange.latencies);
    }
    Ok((median(rates), quantile(latencies, 0.99)))
}

/// The MiB of an idle default gateway, and how many of them are in the maps.
pub fn idle_memory(binary: &Path) -> Result<(f64, f64)> {
    let (lab, _) = setup::lab()?;
    let (daemon, maps) = machine::memory(&lab, &setup::start_as(binary, &lab, 0, APN)?.process)?;
    Ok(((daemon + maps) / MIB, maps / MIB))
}

pub fn run(report: &mut Report, count: u32) -> Result<()> {
    report.progress("activating contexts at osmo-ggsn".into());
    let (baseline, latency) = osmo()?;
    report.note("activations of osmo-ggsn, up to 1000", baseline, "a second");
    report.note("  their latency, 99th percentile", latency * 1e3, "ms");

    let (all, maps) = idle_memory(binary())?;
    report.check("memory of an idle default gateway", all, "MiB", Target::AtMost(50.));
    report.note("  of which in the maps", maps, "MiB");

    for (top, with) in [("", ""), ("charging = {}\n", ", with charging records")] {
        report.progress(format!("activating {count} contexts{with}"));
        let (lab, sgsn) = setup::lab()?;
        fill_and_restart(report, (&lab, &sgsn), count, (&format!("{top}{APN}"), with), baseline)?;
    }

    report.progress("activating contexts with FreeRADIUS".into());
    let (lab, sgsn) = setup::lab()?;
    let (_radius, count) = (FreeRadius::start(&lab, ANYONE)?, count.min(20_000));
    let _gateway = setup::start(&lab, count, &format!("{APN}{}", freeradius::settings()))?;
    let exchange = load::exchange(&lab, &load::creates(&sgsn, (1, IPV4), 0..count))?;
    report.note(
        "activations with FreeRADIUS, which shares the CPUs",
        exchange.rate(0..count as usize),
        "a second",
    );
    report.note("  their latency, 99th percentile", quantile(exchange.latencies, 0.99) * 1e3, "ms");
    Ok(())
}

/// `with` is a suffix for the names of the figures. The targets apply only when it is empty.
fn fill_and_restart(
    report: &mut Report,
    (lab, sgsn): (&Lab, &Sgsn),
    count: u32,
    (settings, with): (&str, &str),
    baseline: f64,
) -> Result<()> {
    let aim = |target| with.is_empty().then_some(target);
    let mut gateway = setup::start(lab, count, settings)?;
    let exchange = load::exchange(lab, &load::creates(sgsn, (1, IPV4), 0..count))?;
    let (all, tenth) = (count as usize, count as usize / 10);
    let (rate, last) = (exchange.rate(0..all), exchange.rate(all - tenth..all));
    report.note(format!("activations up to {count}{with}"), rate, "a second");
    report.check(
        format!("  all of them{with}"),
        rate / baseline,
        "x osmo-ggsn",
        aim(Target::AtLeast(4.)),
    );
    report.check(
        format!("  the last tenth{with}"),
        last / baseline,
        "x osmo-ggsn",
        aim(Target::AtLeast(4.)),
    );
    report.note(
        format!("  their latency, 99th percentile{with}"),
        quantile(exchange.latencies, 0.99) * 1e3,
        "ms",
    );

    let (daemon, maps) = machine::memory(lab, &gateway.process)?;
    let is_full = count == 1_000_000;
    report.check(
        format!("memory a context{with}"),
        (daemon + maps) / f64::from(count),
        "octets",
        aim(Target::AtMost(1024.)).filter(|_| is_full),
    );
    report.note(format!("  of which in the maps{with}"), maps / f64::from(count), "octets");

    if with.is_empty() {
        commands::run(report, lab, sgsn, count)?;
    }

    let mut pauses = Vec::new();
    for _ in 0..3 {
        gateway.end(Signal::SIGKILL)?;
        let start = Instant::now();
        gateway = setup::start(lab, count, settings)?;
        sgsn.request(&sgsn.message(1, ECHO))?;
        pauses.push(start.elapsed().as_secs_f64());
        anyhow::ensure!(gateway.status()?["contexts"] == count, "the restart has lost contexts");
    }
    report.check(
        format!("from a start after a kill to an Echo Response{with}"),
        median(pauses),
        "s",
        aim(Target::AtMost(5.)),
    );
    Ok(())
}
