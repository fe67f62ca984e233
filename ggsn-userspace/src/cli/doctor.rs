//! `ggsn doctor`.

use std::{
    io::{self, IsTerminal, Write},
    path::Path,
};

use anyhow::Result;
use ratatui::crossterm::style::Stylize;
use serde_json::json;

use super::{Reported, arguments::Output, print};
use crate::doctor::{self, Finding, Level};

pub async fn run(path: &Path, Output { json }: Output) -> Result<()> {
    let (findings, mut out) = (doctor::check(path).await, io::stdout());
    let count = |level| findings.iter().filter(|finding| finding.level == level).count() as u64;
    let (blocks, warnings) = (count(Level::Blocks), count(Level::Warning));
    let printed = match json {
        true => print::json(&mut out, &json!({ "ok": blocks == 0, "findings": findings })),
        false => findings.iter().try_for_each(|finding| show(&mut out, finding)).and_then(|()| {
            let summary = match blocks {
                0 => "Nothing blocks traffic".into(),
                1 => "1 finding blocks traffic".into(),
                more => format!("{more} findings block traffic"),
            };
            writeln!(out, "\n{summary}; {}.", print::counted(warnings, "warning"))
        }),
    };
    if blocks > 0 { Err(Reported.into()) } else { Ok(printed?) }
}

fn show(out: &mut io::Stdout, Finding { check, level, finding, cure }: &Finding) -> io::Result<()> {
    let word = match level {
        Level::Ok => "ok     ".green(),
        Level::Note => "note   ".cyan(),
        Level::Warning => "warning".yellow(),
        Level::Blocks => "BLOCKS ".red().bold(),
    };
    let is_coloured = out.is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let word = if is_coloured { word.to_string() } else { word.content().to_string() };
    writeln!(out, "{word}  {check:11} {}", print::plain(finding))?;
    cure.iter().try_for_each(|cure| writeln!(out, "{:21}cure: {}", "", print::plain(cure)))
}
