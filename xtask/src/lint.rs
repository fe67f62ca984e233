//! `cargo xtask lint`.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::Result;

use crate::{setup, shell};

pub fn run() -> Result<()> {
    let toolchain = setup::for_build()?;
    shell::run(&mut shell::cargo("fmt --all --check"))?;
    // rustfmt does not follow modules into `cfg_select!`, and the fuzz targets are outside the workspace.
    let mut sources = files_under(&shell::workspace().join("ggsn-ebpf/src"))?;
    sources.extend(files_under(&shell::workspace().join("fuzz/src/bin"))?);
    shell::run(shell::cargo("fmt --check --").args(sources))?;
    shell::run(&mut shell::cargo("clippy --workspace --all-targets --locked -- -D warnings"))?;
    // As the fuzz targets see the library.
    shell::run(&mut shell::cargo(
        "clippy --package ggsn-aaa --features testing --lib --locked -- -D warnings",
    ))?;

    // The kernel program is linted for its own target, by its own toolchain.
    let mut clippy = toolchain.command("cargo-clippy", "clippy", &shell::kernel_target_dir());
    shell::run(
        clippy
            .args(["--locked", "--bins", "--examples", "--", "-D", "warnings"])
            .current_dir(shell::workspace()),
    )
}

/// The files in `folder` and in its subfolders.
fn files_under(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        match entry?.path() {
            path if path.is_dir() => files.extend(files_under(&path)?),
            path => files.push(path),
        }
    }
    Ok(files)
}
