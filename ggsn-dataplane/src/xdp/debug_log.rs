//! Carries the XDP program's debug events into the daemon's log.

use std::{
    sync::Mutex,
    time::{Duration, Instant},
};

use anyhow::Result;
use aya::Ebpf;
use aya_log::EbpfLogger;
use ggsn_common::outcome::Outcome;
use ggsn_core::{limit::LogLimit, sync};
use tracing::{Level, debug};

pub fn is_wanted() -> bool {
    tracing::enabled!(Level::DEBUG)
}

/// The value for the program's log level.
pub fn level() -> u8 {
    if is_wanted() { aya_log::Level::Debug as u8 } else { 0 }
}

/// Reads the program's events from now on. It must be loaded already.
pub fn forward(ebpf: &mut Ebpf) -> Result<()> {
    let mut logger = EbpfLogger::init_with_logger(ebpf, Events::default())?;
    tokio::spawn(async move {
        // Polled, so that a flood of events costs the daemon no more than its ring buffer holds.
        let mut ticks = tokio::time::interval(Duration::from_millis(100));
        loop {
            ticks.tick().await;
            logger.flush();
        }
    });
    Ok(())
}

#[derive(Default)]
struct Events(Mutex<LogLimit>);

impl log::Log for Events {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    /// An event starts with the number of an outcome.
    fn log(&self, record: &log::Record) {
        sync::lock(&self.0).log(Instant::now(), |suppressed| {
            let event = record.args().to_string();
            let (number, rest) = event.split_once(' ').unwrap_or_default();
            let outcome = number.parse().ok().and_then(|number: usize| Outcome::ALL.get(number));
            let action = outcome.and_then(|outcome| outcome.in_xdp()).map(|action| action.name());
            debug!(
                action,
                reason = outcome.map(|outcome| outcome.name()),
                suppressed,
                "XDP: {rest}"
            );
        });
    }

    fn flush(&self) {}
}
