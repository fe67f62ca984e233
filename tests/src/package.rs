//! The .deb that `cargo xtask package` has built.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result};

use crate::gateway::target_dir;

pub fn directory() -> PathBuf {
    target_dir().join("package")
}

pub fn path() -> Result<PathBuf> {
    let files = fs::read_dir(directory()).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut packages =
        files.filter(|path| path.extension().is_some_and(|extension| extension == "deb"));
    packages.next().context("there is no package yet: run the tests with `cargo xtask test`")
}
