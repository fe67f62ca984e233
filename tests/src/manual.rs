//! The examples of the manual, so that tests run just what it says.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result};

use crate::gateway::workspace;

pub fn file(name: &str) -> PathBuf {
    workspace().join("docs").join(name)
}

/// A page's block of TOML, counted from 0. More keys for its last table may follow it.
pub fn config(page: &str, number: usize) -> Result<String> {
    let text = fs::read_to_string(file(page))?;
    let block = text.split("```toml").nth(1 + number).and_then(|rest| rest.split_once("```"));
    Ok(block.with_context(|| format!("{page} has no such config"))?.0.into())
}
