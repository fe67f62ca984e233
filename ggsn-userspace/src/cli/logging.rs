//! The daemon's log, as text or as JSON.

use std::{
    env,
    io::{self, IsTerminal},
    os::{fd::AsFd, unix::fs::MetadataExt},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use clap::{Args, ValueEnum};
use tracing::Level;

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

/// The journal has its own times.
fn goes_to_journal() -> bool {
    let own = io::stderr()
        .as_fd()
        .try_clone_to_owned()
        .and_then(|own| std::fs::File::from(own).metadata());
    own.is_ok_and(|own| env::var("JOURNAL_STREAM") == Ok(format!("{}:{}", own.dev(), own.ino())))
}

pub fn start(options: &Options) {
    let level = match options.log_level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    let logger = tracing_subscriber::fmt().with_max_level(level).with_target(false);
    let colour = io::stderr().is_terminal() && env::var_os("NO_COLOR").is_none();
    // A log that cannot be written must not stop the gateway.
    let logger = logger.with_ansi(colour).log_internal_errors(false).with_writer(io::stderr);
    match options.log_format {
        LogFormat::Text if goes_to_journal() => logger.without_time().init(),
        LogFormat::Text => logger.init(),
        LogFormat::Json => {
            IS_JSON.store(true, Relaxed);
            logger.json().flatten_event(true).init();
        }
    }
}

/// A log of JSON has nothing else in it. Returns whether the error has gone there.
pub fn log_last_words(error: &anyhow::Error) -> bool {
    let is_json = IS_JSON.load(Relaxed);
    if is_json {
        tracing::error!("{error:#}");
    }
    is_json
}
