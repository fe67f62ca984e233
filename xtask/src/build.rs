//! `cargo xtask build`.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::{shell, toolchain};

/// Returns the path of the binary.
pub fn run() -> Result<PathBuf> {
    // The build script would say so too, but only after the dependencies are compiled.
    let ready = toolchain::Toolchain::find().is_some() && toolchain::has_linker();
    ensure!(ready, "the BPF compiler or bpf-linker is missing; run `cargo xtask setup`");
    shell::run(&mut shell::cargo("build --release --locked --package ggsn-userspace"))?;
    Ok(shell::target_dir().join("release/ggsn"))
}
