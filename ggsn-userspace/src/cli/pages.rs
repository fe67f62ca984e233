//! What the binary tells of itself: completions, man pages and the description of the API.

use std::{
    fs,
    io::{self, Write},
    path::Path,
};

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

use super::arguments::Arguments;
use crate::manage::routes;

pub fn completions(shell: Shell) -> Result<()> {
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "ggsn", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

/// One page for the binary, and one for each command.
pub fn manual(directory: &Path) -> Result<()> {
    fs::create_dir_all(directory)
        .and_then(|()| {
            clap_mangen::generate_to(Arguments::command().disable_help_subcommand(true), directory)
        })
        .with_context(|| format!("cannot write to {}", directory.display()))
}

pub fn openapi() -> Result<()> {
    Ok(writeln!(io::stdout(), "{:#}", routes::description())?)
}
