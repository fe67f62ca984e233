//! Running other programs.

use std::{env, ffi::OsStr, os::unix::process::CommandExt, process::Command};

use anyhow::{Context, Error, Result, ensure};
pub use ggsn_tests::gateway::{target_dir, workspace};

/// The cargo that runs xtask, in the workspace. `line` has words set apart by spaces.
pub fn cargo(line: &str) -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    command.args(line.split(' ')).current_dir(workspace());
    // These describe xtask. Build scripts that watch them would run again under a plain cargo.
    for (name, _) in env::vars_os() {
        if ["CARGO_PKG_", "CARGO_MANIFEST_"]
            .iter()
            .any(|own| name.to_string_lossy().starts_with(own))
        {
            command.env_remove(name);
        }
    }
    command
}

pub fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

pub fn as_root(program: impl AsRef<OsStr>) -> Command {
    if is_root() {
        return Command::new(program);
    }
    let mut sudo = Command::new("sudo");
    sudo.arg(program);
    sudo
}

/// A failure shows the whole command.
pub fn run(command: &mut Command) -> Result<()> {
    let status = command.status().with_context(|| cannot_run(command))?;
    ensure!(status.success(), "{command:?} failed: {status}");
    Ok(())
}

/// Becomes `command`, so that signals reach it. Returns only if that fails.
pub fn become_command(command: &mut Command) -> Error {
    Error::from(command.exec()).context(cannot_run(command))
}

fn cannot_run(command: &Command) -> String {
    let cure = if command.get_program() == "sudo" { " (install sudo, or run as root)" } else { "" };
    format!("cannot run {command:?}{cure}")
}

/// Where the kernel programs are built. `.cargo/config.toml` tells the build script the same.
pub fn kernel_target_dir() -> std::path::PathBuf {
    workspace().join("target/kernel")
}
