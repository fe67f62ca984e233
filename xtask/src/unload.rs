//! `cargo xtask unload`.

use std::path::PathBuf;

use anyhow::Result;

use crate::{build, load, shell};

#[derive(clap::Args)]
pub struct Options {
    /// The config file of the gateway [default: that of the last `load`, else the system's]
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub fn run(options: &Options) -> Result<()> {
    let mut unload = shell::as_root(build::run()?);
    unload.arg("unload");
    if let Some(config) = options.config.clone().or_else(|| load::last_config().read_link().ok()) {
        unload.arg("--config").arg(config);
    }
    shell::run(&mut unload)
}
