//! `cargo xtask load`.

use std::{
    fs,
    net::Ipv4Addr,
    path::{self, PathBuf},
};

use anyhow::{Context, Result, ensure};
use nix::ifaddrs::getifaddrs;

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
    let mut config = match (&options.config, &options.gn) {
        (Some(path), _) => path::absolute(path)?,
        (None, gn) => write_draft(options, gn.as_deref().context("name --gn or --config")?)?,
    };
    let binary = build::run()?;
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

fn write_draft(Options { gi, address, apn, pool, .. }: &Options, gn: &str) -> Result<PathBuf> {
    let address = address.map_or_else(|| first_address(gn), Ok)?;
    let gi = gi.as_deref().unwrap_or(gn);
    let (ipv6, ipv4): (Vec<_>, Vec<_>) = pool.iter().partition(|prefix| prefix.contains(':'));
    let text = format!(
        "default-apn = {apn:?}\n\n[gn]\ninterface = {gn:?}\naddress = \"{address}\"\n\n[gi]\ninterface = {gi:?}\n\n\
         [[apn]]\nname = {apn:?}\nipv4-pool = {ipv4:?}\nipv6-pool = {ipv6:?}\n"
    );
    let path = shell::target_dir().join("draft.toml");
    fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
    Ok(path)
}

fn first_address(interface: &str) -> Result<Ipv4Addr> {
    let entries: Vec<_> = getifaddrs()?.filter(|entry| entry.interface_name == interface).collect();
    ensure!(!entries.is_empty(), "interface \"{interface}\" does not exist; `ip link` lists them");
    let address = entries.iter().find_map(|entry| Some(entry.address?.as_sockaddr_in()?.ip()));
    address.with_context(|| {
        format!("{interface} has no IPv4 address; add one, or name one with --address")
    })
}
