//! The examples of the manual, so that tests run just what it says.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result};

use crate::gateway::workspace;

pub fn file(name: &str) -> PathBuf {
    workspace().join("docs").join(name)
}

/// A page's block of TOML, counted from 0. More keys for its last table may follow it.
pub fn config(page: &str, number: usize) -> Result<String> {
    block(&fs::read_to_string(file(page))?, "toml", number)
}

/// The first block in `language` under a page's `heading`.
pub fn example(page: &str, heading: &str, language: &str) -> Result<String> {
    let text = fs::read_to_string(file(page))?;
    let section = text.split("\n## ").find(|section| section.starts_with(heading));
    block(section.with_context(|| format!("{page} has no {heading:?}"))?, language, 0)
}

fn block(text: &str, language: &str, number: usize) -> Result<String> {
    let start = format!("```{language}\n");
    let block = text.split(&start).nth(1 + number).and_then(|rest| rest.split_once("```"));
    Ok(format!(
        "\n{}",
        block.with_context(|| format!("the page has no such block of {language}"))?.0
    ))
}
