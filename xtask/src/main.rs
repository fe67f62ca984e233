//! `cargo xtask`: one module for each command.

mod apt;
mod bench;
mod build;
mod demo;
mod fuzz;
mod guest;
mod install;
mod lint;
mod load;
mod package;
mod release;
mod setup;
mod shell;
mod test;
#[path = "../../ggsn-dataplane/build/toolchain.rs"]
mod toolchain;
mod unload;

use std::process::ExitCode;

use clap::Parser;

/// Sets up, builds, runs and tests the GGSN. Steps that need root use sudo.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Command {
    /// Install the BPF toolchain and the programs of the demo and the tests, ahead of their first run
    Setup(setup::Options),
    /// Build target/release/ggsn, with the XDP program inside
    Build,
    /// Build a .deb, with a systemd unit, man pages and completions
    Package,
    /// Build the gateway, attach it to interfaces of this machine and run it
    Load(load::Options),
    /// Stop a loaded gateway, and remove its XDP program, pins, devices and routes
    Unload(unload::Options),
    /// Put a subscriber online in a lab of network namespaces
    Demo(demo::Options),
    /// Run every test
    Test(test::Options),
    /// Measure the gateway beside a plain router and osmo-ggsn
    Bench(bench::Options),
    /// Fuzz the parsers
    Fuzz(fuzz::Options),
    /// Check the format, and run clippy on all code
    Lint,
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Setup(options) => setup::run(&options),
        Command::Build => build::run().map(|binary| println!("{}", binary.display())),
        Command::Package => package::run().map(|package| println!("{}", package.display())),
        Command::Load(options) => load::run(&options),
        Command::Unload(options) => unload::run(&options),
        Command::Demo(options) => demo::run(options),
        Command::Test(options) => test::run(&options),
        Command::Bench(options) => bench::run(&options),
        Command::Fuzz(options) => fuzz::run(&options),
        Command::Lint => lint::run(),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
