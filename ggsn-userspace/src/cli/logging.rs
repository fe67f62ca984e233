//! The daemon's log, as text or as JSON.

use std::{
    env,
    io::{self, IsTerminal},
    os::{fd::AsFd, unix::fs::MetadataExt},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use clap::{Args, ValueEnum};
use tracing::Level;

use crate::log_queue;

#[derive(Args)]
pub struct Options {
    /// How much to log; debug adds each packet that XDP drops or passes up
    #[arg(long, value_enum, default_value_t = LogLevel::Info, env = "GGSN_LOG_LEVEL")]
    log_level: LogLevel,
    /// Lines of text, or one JSON object a line
    #[arg(long, value_enum, default_value_t = LogFormat::Text, env = "GGSN_LOG_FORMAT")]
    log_format: LogFormat,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

static IS_JSON: AtomicBool = AtomicBool::new(false);

fn destination() -> io::Result<std::fs::Metadata> {
    std::fs::File::from(io::stderr().as_fd().try_clone_to_owned()?).metadata()
}

/// The journal has its own times.
fn goes_to_journal() -> bool {
    destination().is_ok_and(|metadata| {
        env::var("JOURNAL_STREAM") == Ok(format!("{}:{}", metadata.dev(), metadata.ino()))
    })
}

pub fn start(options: &Options) -> io::Result<()> {
    // A file has no reader to wait for, and so has every line even after a kill.
    if !destination().is_ok_and(|metadata| metadata.is_file()) {
        log_queue::start()?;
    }
    let level = match options.log_level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    let logger = tracing_subscriber::fmt().with_max_level(level).with_target(false);
    let colour = io::stderr().is_terminal() && env::var_os("NO_COLOR").is_none();
    // A log that cannot be written must not stop the gateway.
    let logger =
        logger.with_ansi(colour).log_internal_errors(false).with_writer(|| log_queue::Writer);
    match options.log_format {
        LogFormat::Text if goes_to_journal() => logger.without_time().init(),
        LogFormat::Text => logger.init(),
        LogFormat::Json => {
            IS_JSON.store(true, Relaxed);
            logger.json().flatten_event(true).init();
        }
    }
    Ok(())
}

/// Logs a fatal error if the log is JSON, which must not be mixed with plain text. Returns whether
/// it did.
pub fn log_fatal_error(error: &anyhow::Error) -> bool {
    let is_json = IS_JSON.load(Relaxed);
    if is_json {
        tracing::error!("{error:#}");
    }
    is_json
}
