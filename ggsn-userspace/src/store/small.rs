//! The small TOML files of the state directory. Each has a `format`, and is replaced whole.

use std::{
    fs::{self, File},
    io::{ErrorKind, Write},
    path::Path,
};

use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{
    damage::Damaged,
    room::{Need, Room},
};

pub trait SmallFile: Serialize + DeserializeOwned {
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
pub fn read<T: SmallFile>(directory: &Path) -> Result<Option<T>> {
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
pub fn write<T: SmallFile>(directory: &Path, contents: T) -> Result<()> {
    let text = toml::to_string(&Versioned { format: T::FORMAT, contents })?;
    let (draft, path) = (directory.join(format!("{}.new", T::NAME)), directory.join(T::NAME));
    let write = || {
        let mut file = File::create(&draft)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, &path)?;
        File::open(directory)?.sync_all()
    };
    Room(directory.into())
        .make_for(Need::Start, || Ok(write()?))
        .map_err(|error| anyhow!("cannot write {}: {error:#}; check its disk", path.display()))
}
