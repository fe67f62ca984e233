//! `cargo xtask load`.

use std::{
    fs,
    net::Ipv4Addr,
    path::{self, Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::Result;

use crate::{build, shell};

#[derive(clap::Args)]
pub struct Options {
    /// A config file, instead of the options below
    #[arg(long, short, value_name = "FILE", conflicts_with_all = ["gn", "gi", "address", "apn", "pool"])]
    config: Option<PathBuf>,
    /// The interface toward the SGSNs
    #[arg(long, value_name = "INTERFACE", required_unless_present = "config")]
    gn: Option<String>,
    /// The interface toward the IP network [default: that of --gn]
    #[arg(long, value_name = "INTERFACE")]
    gi: Option<String>,
    /// The address for GTP [default: the first of --gn]
    #[arg(long)]
    address: Option<Ipv4Addr>,
    /// The APN, which also takes the requests for any other
    #[arg(long, default_value = "internet")]
    apn: String,
    /// An IPv4 or IPv6 prefix for the subscribers; may be repeated
    #[arg(long, value_name = "PREFIX", default_value = "10.45.0.0/16")]
    pool: Vec<String>,
}

/// A link to the config of the last `load`, for `unload`.
pub fn last_config() -> PathBuf {
    shell::target_dir().join("loaded.toml")
}

pub fn run(options: &Options) -> Result<()> {
    let binary = build::run()?;
    let mut config = match &options.config {
        Some(path) => path::absolute(path)?,
        None => write_draft(&binary, options)?,
    };
    // `unload` needs the last config that was good.
    shell::run(shell::as_root(&binary).arg("check").arg("--config").arg(&config))?;
    if options.config.is_none() {
        let kept = shell::target_dir().join("ggsn.toml");
        fs::rename(std::mem::replace(&mut config, kept), &config)?;
    }
    let _ = fs::remove_file(last_config());
    std::os::unix::fs::symlink(&config, last_config())?;
    println!(
        "Running with {}. Ctrl-C stops the daemon; `cargo xtask unload` detaches XDP too.",
        config.display()
    );
    Err(shell::become_command(shell::as_root(binary).arg("run").arg("--config").arg(config)))
}

fn write_draft(binary: &Path, options: &Options) -> Result<PathBuf> {
    let Options { gn, gi, address, apn, pool, .. } = options;
    let path = shell::target_dir().join("draft.toml");
    let mut init = Command::new(binary);
    init.args(["init", "--force", "--apn", apn, "--config"]).arg(&path).stdout(Stdio::null());
    let address = address.map(|address| address.to_string());
    for (option, value) in [
        ("--gn", gn.as_ref()),
        ("--gi", gi.as_ref().or(gn.as_ref())),
        ("--address", address.as_ref()),
    ] {
        init.args(value.into_iter().flat_map(|value| [option, value]));
    }
    shell::run(init.args(pool.iter().flat_map(|prefix| ["--pool", prefix]))).map(|()| path)
}
