//! `cargo xtask fuzz`.

use std::fs;

use anyhow::Result;
use ggsn_tests::seeds::seeds;

use crate::{setup, shell, toolchain::output};

#[derive(clap::Args)]
pub struct Options {
    /// How long each target runs
    #[arg(long, default_value_t = 60)]
    seconds: u32,
    /// Only this one
    target: Option<String>,
}

pub fn run(options: &Options) -> Result<()> {
    setup::for_build()?;
    if output(&mut shell::cargo("fuzz --version")).is_none() {
        println!("Installing cargo-fuzz. It needs a C++ compiler, such as Debian's g++.");
        shell::run(&mut shell::cargo("install --locked cargo-fuzz"))?;
    }
    let root = shell::workspace();
    // The same versions of everything as the gateway has.
    fs::copy(root.join("Cargo.lock"), root.join("fuzz/Cargo.lock"))?;
    for (target, seeds) in seeds()?
        .into_iter()
        .filter(|(name, _)| options.target.as_ref().is_none_or(|only| only == name))
    {
        let corpus = root.join("fuzz/corpus").join(target);
        fs::create_dir_all(&corpus)?;
        seeds
            .iter()
            .enumerate()
            .try_for_each(|(n, seed)| fs::write(corpus.join(format!("seed-{n}")), seed))?;
        // The parsers are safe code, so no sanitizer is needed, and with that no nightly compiler.
        let mut fuzz =
            shell::cargo(&format!("fuzz run --sanitizer none --codegen-units 16 {target} --"));
        shell::run(
            fuzz.arg(format!("-max_total_time={}", options.seconds)).arg("-print_final_stats=1"),
        )?;
    }
    Ok(())
}
