//! Installs Debian's packages, and says so first. It removes nothing.

use std::{
    path::Path,
    process::Command,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use anyhow::Result;

use crate::{shell, toolchain::output};

#[derive(Clone, Copy)]
pub struct Package<'a> {
    pub name: &'a str,
    purpose: &'a str,
    /// The service that it starts when it is installed.
    service: Option<&'a str>,
}

impl<'a> Package<'a> {
    pub const fn new(name: &'a str, purpose: &'a str) -> Self {
        Self { name, purpose, service: None }
    }

    pub const fn with_service(self, service: &'a str) -> Self {
        Self { service: Some(service), ..self }
    }

    fn is_installed(&self) -> bool {
        let query = ["--show", "--showformat=${db:Status-Status}", self.name];
        output(Command::new("dpkg-query").args(query)).as_deref() == Some("installed")
    }
}

pub fn is_available() -> bool {
    output(Command::new("apt-get").arg("--version")).is_some()
}

/// Needs neither root nor the network if nothing is missing. Without apt it does nothing, and a
/// missing program shows when it is run.
pub fn install(packages: &[Package]) -> Result<()> {
    let missing: Vec<_> = packages.iter().filter(|package| !package.is_installed()).collect();
    if missing.is_empty() || !is_available() {
        return Ok(());
    }
    println!("Installing with apt:");
    for Package { name, purpose, .. } in &missing {
        println!("  {name:<26}{purpose}");
    }
    update()?;
    let options = ["install", "--yes", "--no-install-recommends", "--no-remove"];
    shell::run(apt_get().args(options).args(missing.iter().map(|package| package.name)))?;
    if Path::new("/run/systemd/system").exists() {
        missing.iter().filter_map(|package| package.service).try_for_each(switch_off)?;
    }
    Ok(())
}

fn switch_off(service: &str) -> Result<()> {
    println!(
        "Switching off the {service} service that came with its package: the lab starts its own."
    );
    shell::run(shell::as_root("systemctl").args(["disable", "--now", service]))
}

/// Fetches the lists of packages, once in a run.
pub fn update() -> Result<()> {
    static IS_UPDATED: AtomicBool = AtomicBool::new(false);
    if IS_UPDATED.swap(true, Relaxed) { Ok(()) } else { shell::run(apt_get().arg("update")) }
}

fn apt_get() -> Command {
    let mut command = shell::as_root("env");
    command.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "--quiet"]);
    command
}
