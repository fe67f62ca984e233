//! Activations a second, the memory of a context, and the pause of a restart.

use std::{
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use ggsn_tests::{
    freeradius::{self, ANYONE, FreeRadius},
    gateway::binary,
    lab::Lab,
    sgsn::{IPV4, Sgsn},
};
use nix::sys::signal::Signal;

use super::commands;
use crate::{
    harness::{
        accounting_server::AccountingServer,
        load, machine,
        setup::{self, APN},
    },
    report::{Report, Target, median, quantile},
};

const MIB: f64 = (1 << 20) as f64;
const MAX_LOADING: Duration = Duration::from_secs(600);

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

    for billing in [Billing::None, Billing::Charging, Billing::ChargingAndAccounting] {
        report.progress(format!("activating {count} contexts{}", billing.suffix()));
        fill_and_restart(report, count, billing, baseline)?;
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

#[derive(Clone, Copy, PartialEq, Eq)]
enum Billing {
    None,
    Charging,
    ChargingAndAccounting,
}

impl Billing {
    /// For the names of the figures.
    fn suffix(self) -> &'static str {
        match self {
            Self::None => "",
            Self::Charging => ", with charging records",
            Self::ChargingAndAccounting => ", with accounting too",
        }
    }

    fn settings(self) -> String {
        match self {
            Self::None => APN.into(),
            Self::Charging => format!(
                "charging = {{}}
{APN}"
            ),
            Self::ChargingAndAccounting => format!(
                "charging = {{}}
{APN}{}",
                AccountingServer::setting()
            ),
        }
    }
}

/// The seconds that all activations take and that the last tenth take, and their latencies.
fn fill((lab, sgsn): (&Lab, &Sgsn), count: u32) -> Result<([f64; 2], Vec<f64>)> {
    let (mut all, mut last, mut latencies) = (0., 0., Vec::new());
    for subscribers in load::chunks(count) {
        let exchange = load::exchange(lab, &load::creates(sgsn, (1, IPV4), subscribers.clone()))?;
        let seconds = |from: u32| {
            let part = (from.saturating_sub(subscribers.start) as usize)..subscribers.len();
            if part.is_empty() { 0. } else { part.len() as f64 / exchange.rate(part) }
        };
        (all, last) = (all + seconds(0), last + seconds(count - count / 10));
        latencies.extend(exchange.latencies);
    }
    Ok(([all, last], latencies))
}

fn fill_and_restart(
    report: &mut Report,
    count: u32,
    billing: Billing,
    baseline: f64,
) -> Result<()> {
    let ((lab, sgsn), settings, with) = (setup::lab()?, billing.settings(), billing.suffix());
    let _server = AccountingServer::start(&lab)?;
    let aim = |wanted, target| (billing == wanted && count >= 1_000_000).then_some(target);
    let mut gateway = setup::start(&lab, count, &settings)?;
    let ([all, last], latencies) = fill((&lab, &sgsn), count)?;
    let (rate, last) = (f64::from(count) / all, f64::from(count / 10) / last);
    report.note(format!("activations up to {count}{with}"), rate, "a second");
    for (name, rate) in [("all of them", rate), ("the last tenth", last)] {
        report.check(
            format!("  {name}{with}"),
            rate / baseline,
            "x osmo-ggsn",
            aim(Billing::Charging, Target::AtLeast(8.)),
        );
    }
    report.note(
        format!("  their latency, 99th percentile{with}"),
        quantile(latencies, 0.99) * 1e3,
        "ms",
    );

    if billing == Billing::ChargingAndAccounting {
        AccountingServer::wait_for_spool(&gateway)?;
    }
    let (daemon, maps) = machine::memory(&lab, &gateway.process)?;
    report.check(
        format!("memory a context{with}"),
        (daemon + maps) / f64::from(count),
        "octets",
        aim(Billing::ChargingAndAccounting, Target::AtMost(768.)),
    );
    report.note(format!("  of which in the maps{with}"), maps / f64::from(count), "octets");

    match billing {
        Billing::None => {
            commands::run(report, &lab, &sgsn, count)?;
            // Their reload has added an APN, which this start takes away again.
            gateway.end(Signal::SIGKILL)?;
            let start = Instant::now();
            gateway = setup::start(&lab, count, &settings)?;
            report.note("a start that fills new maps", start.elapsed().as_secs_f64(), "s");
        }
        Billing::Charging => {}
        Billing::ChargingAndAccounting => return Ok(()),
    }
    // It takes the place of the last context, and is the last that a start would load unasked.
    let context = sgsn.create(1, count - 1, IPV4)?;
    let (mut pauses, mut loadings, mut waits) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..3 {
        gateway.end(Signal::SIGKILL)?;
        let start = Instant::now();
        gateway = setup::start(&lab, count, &settings)?;
        let update = || {
            let (sent, response) =
                (Instant::now(), sgsn.request(&sgsn.update_request(&context, 9))?);
            ensure!(response.cause() == 128, "the restart has lost a context");
            Ok(sent.elapsed().as_secs_f64())
        };
        update()?;
        pauses.push(start.elapsed().as_secs_f64());
        while !gateway.process.output().contains("all sessions are loaded") {
            ensure!(!gateway.process.output().contains("to_load=0"), "the start has loaded all");
            ensure!(start.elapsed() < MAX_LOADING, "the sessions are not loaded");
            waits.push(update()?);
            thread::sleep(Duration::from_millis(10));
        }
        loadings.push(start.elapsed().as_secs_f64());
        ensure!(gateway.status()?["contexts"] == count, "the restart has lost contexts");
    }
    report.check(
        format!("from a start after a kill to the response to an Update{with}"),
        median(pauses),
        "s",
        aim(Billing::Charging, Target::AtMost(f64::from(count) / 1e6)),
    );
    report.note(format!("  until all sessions are loaded{with}"), median(loadings), "s");
    let longest = waits.into_iter().fold(0., f64::max);
    report.note(format!("  the longest wait for an Update meanwhile{with}"), longest * 1e3, "ms");
    Ok(())
}
