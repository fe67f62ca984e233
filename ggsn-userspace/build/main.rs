//! Builds the kernel program, so that the binary can embed it.

mod toolchain;

use std::{env, fs, path::PathBuf, process::ExitCode};

use toolchain::{RUSTC_VARIABLE, TARGET, Toolchain};

fn main() -> ExitCode {
    for input in
        ["../ggsn-ebpf/src", "../ggsn-ebpf/Cargo.toml", "../ggsn-common", "../Cargo.toml", "build"]
    {
        println!("cargo::rerun-if-changed={input}");
    }
    println!("cargo::rerun-if-env-changed={RUSTC_VARIABLE}");
    match build() {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            eprintln!("{message}");
            ExitCode::FAILURE
        }
    }
}

fn build() -> Result<(), String> {
    let toolchain = Toolchain::find().ok_or(
        "no Rust compiler for BPF: on Debian run `cargo xtask setup`, elsewhere \
         `rustup toolchain install nightly --component rust-src`",
    )?;
    if !toolchain::has_linker() {
        return Err("no bpf-linker: run `cargo xtask setup` or `cargo install bpf-linker`".into());
    }
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?);
    // The outer build holds the lock of its own target directory.
    let target_dir = out.join("target");
    let mut command = toolchain.command("cargo", "build", &target_dir);
    match command.status() {
        Ok(status) if status.success() => {}
        Ok(status) => return Err(format!("{command:?}: {status}")),
        Err(error) => return Err(format!("{command:?}: {error}")),
    }
    let object = target_dir.join(TARGET).join("bpf/ggsn-ebpf");
    fs::copy(&object, out.join("ggsn-ebpf.o"))
        .map(drop)
        .map_err(|error| format!("{}: {error}", object.display()))
}
