//! `cargo xtask lint`.

use std::fs;

use anyhow::Result;

use crate::{setup, shell};

pub fn run() -> Result<()> {
    let toolchain = setup::for_build()?;
    shell::run(&mut shell::cargo("fmt --all --check"))?;
    // rustfmt does not follow modules into `cfg_select!`, and the fuzz targets are outside the workspace.
    let sources = fs::read_dir(shell::workspace().join("ggsn-ebpf/src"))?;
    let sources = sources.chain(fs::read_dir(shell::workspace().join("fuzz/src/bin"))?);
    let sources = sources.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    shell::run(shell::cargo("fmt --check --").args(sources))?;
    shell::run(&mut shell::cargo("clippy --workspace --all-targets --locked -- -D warnings"))?;
    // As the fuzz targets see the library.
    shell::run(&mut shell::cargo(
        "clippy --package ggsn-userspace --lib --locked -- --cfg fuzzing -D warnings",
    ))?;

    // The kernel program is linted for its own target, by its own toolchain.
    let mut clippy = toolchain.command("cargo-clippy", "clippy", &shell::kernel_target_dir());
    shell::run(
        clippy
            .args(["--locked", "--bins", "--examples", "--", "-D", "warnings"])
            .current_dir(shell::workspace()),
    )
}
