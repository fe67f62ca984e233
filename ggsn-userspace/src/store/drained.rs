//! The names of the drained APNs, which stay so across a restart.

use std::{collections::BTreeSet, path::Path};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::disk::toml_file::{self, TomlFile};

#[derive(Default, Deserialize, Serialize)]
struct Drained {
    apns: BTreeSet<String>,
}

impl TomlFile for Drained {
    const NAME: &str = "drained.toml";
    const FORMAT: u32 = 1;
}

pub fn read(state_dir: &Path) -> Result<BTreeSet<String>> {
    Ok(toml_file::read::<Drained>(state_dir)?.unwrap_or_default().apns)
}

pub fn write(state_dir: &Path, apns: BTreeSet<String>) -> Result<()> {
    toml_file::write(state_dir, Drained { apns })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_opens_and_a_later_one_is_named() {
        let directory = tempfile::tempdir().unwrap();
        let read_from = |text| {
            std::fs::write(directory.path().join(Drained::NAME), text).unwrap();
            read(directory.path()).map_err(|error| format!("{error:#}"))
        };
        assert_eq!(read_from("format = 1\napns = ['internet']"), Ok(["internet".into()].into()));
        assert!(read_from("format = 2").unwrap_err().contains("format 2"));
    }
}
