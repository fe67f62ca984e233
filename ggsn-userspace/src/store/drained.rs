//! The names of the drained APNs, which stay so across a restart.

use std::{collections::BTreeSet, fs, io::ErrorKind, path::Path};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::{Versioned, replace_file};

const FORMAT: u32 = 1;
const FILE: &str = "drained.toml";

#[derive(Deserialize, Serialize)]
struct Drained {
    format: u32,
    apns: BTreeSet<String>,
}

pub fn read(state_dir: &Path) -> Result<BTreeSet<String>> {
    let path = state_dir.join(FILE);
    let read = || {
        let text = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(BTreeSet::new()),
            other => other?,
        };
        let Versioned { format } = toml::from_slice(&text).ok().context("it is damaged")?;
        ensure!(format == FORMAT, "it has format {format}, and this ggsn reads {FORMAT}");
        Ok(toml::from_slice::<Drained>(&text).ok().context("it is damaged")?.apns)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

pub fn write(state_dir: &Path, apns: BTreeSet<String>) -> Result<()> {
    replace_file(state_dir, FILE, &toml::to_string(&Drained { format: FORMAT, apns })?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_opens_and_a_later_one_is_named() {
        let directory = tempfile::tempdir().unwrap();
        let read_from = |text| {
            fs::write(directory.path().join(FILE), text).unwrap();
            read(directory.path()).map_err(|error| format!("{error:#}"))
        };
        assert_eq!(read_from("format = 1\napns = ['internet']"), Ok(["internet".into()].into()));
        assert!(read_from("format = 2").unwrap_err().contains("format 2"));
    }
}
