//! `cargo xtask build`.

use std::{env, path::PathBuf};

use anyhow::{Result, ensure};

use crate::{shell, toolchain};

/// Has every command use a debug build, which is quick to make and checks for overflows.
const DEBUG_VARIABLE: &str = "GGSN_DEBUG_BUILD";

/// Returns the path of the binary.
pub fn run() -> Result<PathBuf> {
    // The build script would say so too, but only after the dependencies are compiled.
    let ready = toolchain::Toolchain::find().is_some() && toolchain::has_linker();
    ensure!(ready, "the BPF compiler or bpf-linker is missing; run `cargo xtask setup`");
    binary("ggsn-userspace", "ggsn")
}

pub fn binary(package: &str, name: &str) -> Result<PathBuf> {
    if env::var_os(DEBUG_VARIABLE).is_some() {
        // With the tests' features, so that no dependency is compiled twice.
        shell::run(&mut shell::cargo(&format!("build --locked --workspace --tests --bin {name}")))?;
        return Ok(shell::target_dir().join("debug").join(name));
    }
    shell::run(&mut shell::cargo(&format!("build --release --locked --package {package}")))?;
    Ok(shell::target_dir().join("release").join(name))
}
