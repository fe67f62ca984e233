//! The commands, the API, the metrics and the package.

mod api;
mod commands;
mod first_config;
mod live_changes;
mod monitoring;
mod package;
pub mod ping;
mod reload;
mod startup;
mod top;
pub mod trace;
