//! The small TOML files of the state directory. Each has a `format`, and is replaced whole.

use std::{
    fs::{self, File},
    io::{ErrorKind, Write},
    path::Path,
};

use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::reserve::{DiskReserve, Purpose};
use crate::store::integrity::damage::Damaged;

pub trait TomlFile: Serialize + DeserializeOwned {
    const NAME: &str;
    const FORMAT: u32;
}

#[derive(Deserialize, Serialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    contents: T,
}

/// `None` if there is no such file.
pub fn read<T: TomlFile>(directory: &Path) -> Result<Option<T>> {
    let path = directory.join(T::NAME);
    let text = match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        other => other.with_context(|| format!("cannot read {}", path.display()))?,
    };
    let damaged = || Damaged(format!("{} is damaged", path.display()));
    let Versioned::<toml::Table> { format, contents } =
        toml::from_slice(&text).map_err(|_| damaged())?;
    ensure!(format != 0, damaged());
    ensure!(
        format == T::FORMAT,
        "{} has format {format}, and this ggsn reads {}; run a newer ggsn",
        path.display(),
        T::FORMAT
    );
    Ok(Some(contents.try_into().map_err(|_| damaged())?))
}

/// On return the file is on the disk. A crash before that leaves the old one whole.
pub fn write<T: TomlFile>(directory: &Path, contents: T) -> Result<()> {
    let text = toml::to_string(&Versioned { format: T::FORMAT, contents })?;
    let (temporary, path) = (directory.join(format!("{}.new", T::NAME)), directory.join(T::NAME));
    let write = || {
        let mut file = File::create(&temporary)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&temporary, &path)?;
        File::open(directory)?.sync_all()
    };
    DiskReserve(directory.into())
        .retry_with_space(Purpose::Start, || Ok(write()?))
        .map_err(|error| anyhow!("cannot write {}: {error:#}; check its disk", path.display()))
}
