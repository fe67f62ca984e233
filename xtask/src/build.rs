//! `cargo xtask build`.

use std::path::PathBuf;

use anyhow::Result;

use crate::{setup, shell};

/// Returns the path of the binary.
pub fn run() -> Result<PathBuf> {
    setup::for_build()?;
    binary("ggsn-userspace", "ggsn")
}

pub fn binary(package: &str, name: &str) -> Result<PathBuf> {
    shell::run(&mut shell::cargo(&format!("build --release --locked --package {package}")))?;
    Ok(shell::target_dir().join("release").join(name))
}
