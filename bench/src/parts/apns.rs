//! Many APNs: what the reload that adds them costs signalling, and how long a start with them takes.

use std::time::Instant;

use anyhow::{Result, ensure};
use ggsn_tests::{gtp::ECHO, sgsn::IPV4};
use nix::sys::signal::Signal;

use super::commands::time_with_echoes;
use crate::{
    harness::setup::{self, APN},
    report::{Report, Target, quantile},
};

const COUNT: usize = 250;

pub fn run(report: &mut Report) -> Result<()> {
    report.progress(format!("{COUNT} APNs"));
    let (lab, sgsn) = setup::lab()?;
    let mut gateway = setup::start(&lab, 0, APN)?;
    sgsn.create(1, 1, IPV4)?;
    let apn = |n| {
        format!(
            "[[apn]]\nname = 'a{n}'\nipv4-pool = '100.64.{n}.0/24'\nipv6-pool = '2001:db8:2000:{n:x}00::/56'\n"
        )
    };
    let all = APN.to_owned() + &(0..COUNT).map(apn).collect::<String>();

    for (verb, settings) in [("adds", &*all), ("removes", APN)] {
        lab.write_config(&setup::config(0, settings))?;
        let (seconds, waits) = time_with_echoes(&lab, &sgsn, "reload")?;
        report.note(format!("a reload that {verb} {COUNT} APNs"), seconds, "s");
        let name = "  longest wait for an Echo Response meanwhile";
        report.check(name, quantile(waits, 1.), "ms", Target::AtMost(50.));
    }
    for which in ["that makes their devices", "that finds their devices"] {
        gateway.end(Signal::SIGKILL)?;
        let start = Instant::now();
        gateway = setup::start(&lab, 0, &all)?;
        sgsn.request(&sgsn.message(1, ECHO))?;
        let name = format!("a start with {COUNT} APNs {which}");
        report.check(name, start.elapsed().as_secs_f64(), "s", Target::AtMost(2.));
    }
    ensure!(gateway.sessions()?.len() == 1, "the context is lost");
    Ok(())
}
