//! Builds the kernel program, so that the binary can embed it.

mod toolchain;

use std::{env, fs, path::PathBuf, process::ExitCode};

use toolchain::{RUSTC_VARIABLE, TARGET, Toolchain};

/// Whoever runs `cargo install` has no checkout, and so no xtask.
const CURE: &str = "\
The XDP program needs a Rust compiler for BPF, and bpf-linker. In a checkout, `cargo xtask setup`
installs both. Without one, on Debian 12, where N is the LLVM version that `/usr/bin/rustc -Vv` tells:
    apt-get install rustc-web cargo-web libstd-rust-web-dev-bpf
    apt-get install llvm-N-dev
    PATH=$PATH:/usr/lib/llvm-N/bin LLVM_PREFIX=/usr/lib/llvm-N \\
        cargo install bpf-linker --version 0.13.0 --locked --no-default-features --features llvm-N
Elsewhere:
    rustup toolchain install nightly --component rust-src
    cargo install bpf-linker";

/// Lets all builds in a checkout share what they compile for BPF.
const TARGET_DIR_VARIABLE: &str = "GGSN_BPF_TARGET_DIR";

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
    let toolchain = Toolchain::find().ok_or(format!("no Rust compiler for BPF.\n{CURE}"))?;
    if !toolchain::has_linker() {
        return Err(format!("no bpf-linker.\n{CURE}"));
    }
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?);
    // The outer build holds the lock of its own target directory.
    let target_dir =
        env::var_os(TARGET_DIR_VARIABLE).map_or_else(|| out.join("target"), PathBuf::from);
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
