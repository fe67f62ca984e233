//! The `ggsn` command.

mod change;
mod show;
mod unload;

use std::{
    io::{self, IsTerminal, Write},
    path::PathBuf,
    process::ExitCode,
};

use anyhow::Result;
use clap::{Parser, Subcommand, ValueEnum};
use tracing::Level;

use crate::{
    config::{self, Config},
    daemon,
};

/// A GGSN that forwards in XDP
#[derive(Parser)]
#[command(name = "ggsn", version)]
struct Arguments {
    /// The config file
    #[arg(long, short, global = true, value_name = "FILE", default_value = config::DEFAULT_PATH)]
    config: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway in the foreground
    Run {
        /// How much to log; debug adds each packet that XDP drops or passes up
        #[arg(long, value_enum, default_value_t = LogLevel::Info, env = "GGSN_LOG_LEVEL")]
        log_level: LogLevel,
    },
    /// Check the config file
    Check,
    /// Show the running gateway's APNs and counters
    Status {
        /// Print JSON, with the counters that are zero too
        #[arg(long)]
        json: bool,
    },
    /// List the running gateway's PDP contexts
    Sessions {
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
    },
    /// End a subscriber's contexts, and tell the SGSN
    Disconnect(change::Contexts),
    /// Ask the SGSN for new maximum bit rates for a subscriber's contexts
    Modify(change::Rates),
    /// Stop the gateway, and remove its XDP program, pins, devices and routes
    Unload,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}

/// Huge pages make large tables quicker. For small ones they would mostly lie empty.
const HUGE_PAGES_FROM: u32 = 200_000;

pub fn main() -> ExitCode {
    match execute(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader of a listing, such as `head`, has had enough.
        Err(error)
            if error
                .downcast_ref()
                .is_some_and(|e: &io::Error| e.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn execute(arguments: Arguments) -> Result<()> {
    let config = match arguments.command {
        Command::Run { .. } | Command::Check => Config::load_with_secrets(&arguments.config)?,
        _ => Config::load(&arguments.config)?,
    };
    // Signalling has a thread even if each queue of the slow path is busy both ways.
    let threads = 2 * config.slow_path_queues + 2;
    let runtime =
        || tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build();
    match arguments.command {
        Command::Run { log_level } => {
            start_logging(log_level);
            if config.max_contexts < HUGE_PAGES_FROM {
                // A kernel that refuses has none.
                let _ = nix::sys::prctl::set_thp_disable(true);
            }
            daemon::run(runtime()?, config)
        }
        Command::Check => show::config(&config),
        Command::Status { json } => runtime()?.block_on(show::status(&config, json)),
        Command::Sessions { json } => runtime()?.block_on(show::sessions(&config, json)),
        Command::Disconnect(contexts) => runtime()?.block_on(change::disconnect(&config, contexts)),
        Command::Modify(rates) => runtime()?.block_on(change::modify(&config, rates)),
        Command::Unload => runtime()?.block_on(unload::run(&config, &arguments.config)),
    }
}

fn start_logging(level: LogLevel) {
    let level = match level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let logger =
        tracing_subscriber::fmt().with_max_level(level).with_target(false).with_ansi(colour);
    // A log that cannot be written must not stop the gateway.
    logger.log_internal_errors(false).with_writer(io::stderr).init();
}
