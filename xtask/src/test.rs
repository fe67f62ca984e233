//! `cargo xtask test`.

use anyhow::{Context, Result};
use ggsn_tests::{gateway::BINARY_VARIABLE, transfer::LARGE_VARIABLE};

use crate::{build, guest, shell};

#[derive(clap::Args)]
pub struct Options {
    /// Run only the tests that boot the oldest supported kernel in QEMU
    #[arg(long)]
    vm: bool,
    /// Carry more than 4 GiB in the test of exact accounting, and kill the daemon 100 times in that of chaos
    #[arg(long)]
    large: bool,
    /// For the test harness, such as a part of a test's name
    #[arg(allow_hyphen_values = true, trailing_var_arg = true)]
    arguments: Vec<String>,
}

pub fn run(options: &Options) -> Result<()> {
    guest::prepare()?;
    let binary = build::run()?;
    let binary = binary.to_str().context("the path of the workspace is not UTF-8")?;
    let mut test = shell::cargo("test --workspace --locked --no-fail-fast");
    let large = if options.large { "1" } else { "" };
    if !shell::is_root() {
        // Cargo builds as the user, and only the tests run as root.
        let runner =
            format!("['sudo', 'env', '{BINARY_VARIABLE}={binary}', '{LARGE_VARIABLE}={large}']");
        test.arg("--config").arg(format!("target.'cfg(all())'.runner = {runner}"));
    }
    shell::run(
        test.env(BINARY_VARIABLE, binary)
            .env(LARGE_VARIABLE, large)
            .arg("--")
            .args(options.vm.then_some("oldest_kernel::"))
            .args(&options.arguments),
    )
}
