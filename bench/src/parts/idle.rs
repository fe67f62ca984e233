//! The cost of idle contexts, which carry no traffic but have Interim-Updates and Router
//! Advertisements.
//!
//! Contexts that are created within a minute have their timers fire in bursts, a whole interval
//! later. So a few stand-in contexts are created at an even pace, with intervals so short that they
//! produce as many events as all contexts would.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use ggsn_tests::{
    gtp::{self, ECHO, ie},
    sgsn::{IPV4, IPV4V6},
};

use crate::{
    harness::{
        accounting_server::AccountingServer,
        load, machine,
        setup::{self, APN},
    },
    report::{Report, Target, quantile},
};

const INTERIM_SECONDS: u32 = 900;
/// The default, which is that of TS 29.061 11.2.1.3.4.
const ADVERTISEMENT_SECONDS: u32 = 21_600;
/// The stand-ins' interval between Interims, and how long each measurement lasts.
const CYCLE_SECONDS: u32 = 15;

pub fn run(report: &mut Report, count: u32) -> Result<()> {
    report.progress(format!("activating {count} IPv4v6 contexts with accounting"));
    let (lab, sgsn) = setup::lab()?;
    let (server, accounting) = (AccountingServer::start(&lab)?, AccountingServer::setting());
    let (stand_ins, cycle) =
        (count * CYCLE_SECONDS / INTERIM_SECONDS, Duration::from_secs(CYCLE_SECONDS.into()));
    let advertisement = CYCLE_SECONDS * 4 / 3;
    // This many stand-ins have IPv6. Together they get as many advertisements as all contexts would
    // at the default interval.
    let ipv6_share = count * advertisement / ADVERTISEMENT_SECONDS;
    let settings = format!(
        "{APN}{accounting}radius.interim-interval = {INTERIM_SECONDS}
        [[apn]]
        name = 'stand-in'
        ipv4-pool = '172.16.0.0/16'
        ipv6-pool = '2001:db8:2000::/48'
        router-advertisements = {{ initial-count = 1, max-interval = {advertisement} }}
        {accounting}radius.interim-interval = {CYCLE_SECONDS}"
    );
    let gateway = setup::start(&lab, count, &settings)?;
    for subscribers in load::chunks(count) {
        let subscribers = subscribers.start.max(stand_ins)..subscribers.end;
        load::exchange(&lab, &load::creates(&sgsn, (1, IPV4V6), subscribers))?;
    }
    AccountingServer::wait_for_spool(&gateway)?;

    report.progress("letting them idle".into());
    let start = Instant::now();
    for n in 0..stand_ins {
        thread::sleep((cycle * n / stand_ins).saturating_sub(start.elapsed()));
        let pdp_type =
            if u64::from(n) * u64::from(ipv6_share) % u64::from(stand_ins) < ipv6_share.into() {
                IPV4V6
            } else {
                IPV4
            };
        sgsn.activate(&sgsn.create_request(1, n, pdp_type).with(ie::APN, gtp::apn("stand-in")))?;
    }
    thread::sleep(cycle / 3);
    let counts = || {
        anyhow::Ok((
            machine::cpu_time(&gateway.process)?,
            server.answered(),
            gateway.counter("link router-advertised")?,
        ))
    };
    let before = counts()?;
    thread::sleep(cycle);
    let (after, seconds) = (counts()?, cycle.as_secs_f64());
    report.check(
        format!("CPU for {count} idle contexts"),
        (after.0 - before.0).as_secs_f64() / seconds * 100.,
        "% of a core",
        Target::AtMost(5.),
    );
    report.note("  Interim-Updates meanwhile", (after.1 - before.1) as f64 / seconds, "a second");
    report.note(
        "  Router Advertisements meanwhile",
        (after.2 - before.2) as f64 / seconds,
        "a second",
    );

    let (start, mut pauses) = (Instant::now(), Vec::new());
    while start.elapsed() < cycle {
        let sent = Instant::now();
        sgsn.request(&sgsn.message(1, ECHO))?;
        pauses.push(sent.elapsed().as_secs_f64() * 1e3);
        thread::sleep(Duration::from_millis(1));
    }
    report.note(
        "  wait for an Echo Response, 99th percentile",
        quantile(pauses.clone(), 0.99),
        "ms",
    );
    report.check(
        "  wait for an Echo Response, the longest",
        quantile(pauses, 1.),
        "ms",
        Target::AtMost(10.),
    );
    let (daemon, maps) = machine::memory(&lab, &gateway.process)?;
    report.note(
        "  memory a context, IPv4v6 with accounting",
        (daemon + maps) / f64::from(count),
        "octets",
    );
    Ok(())
}
