//! What `init` and `import-osmo` share: the writing of a config file.

use std::{
    fs::{self, OpenOptions},
    io::{ErrorKind, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use anyhow::{Result, anyhow};

use crate::cli::print;

/// As a string of TOML.
pub fn quoted(text: impl ToString) -> String {
    toml::Value::from(text.to_string()).to_string()
}

pub fn array(items: impl IntoIterator<Item = impl ToString>) -> String {
    format!("[{}]", print::list(items.into_iter().map(quoted)))
}

/// A string for one, and an array for several.
pub fn one_or_array(items: &[String]) -> String {
    if let [one] = items { quoted(one) } else { array(items) }
}

/// Only the owner and the group can read it, since it may get secrets.
pub fn save(path: &Path, text: &str, may_replace: bool) -> Result<()> {
    let write = || {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(true).create_new(!may_replace).mode(0o640);
        options.open(path)?.write_all(text.as_bytes())
    };
    write().map_err(|error| match (error.kind(), path.display()) {
        (ErrorKind::AlreadyExists, name) => anyhow!("{name} exists; --force replaces it"),
        (_, name) => {
            anyhow!("cannot write {name}: {error}; run as root, or name another file with --config")
        }
    })
}

/// What a command has to be given to read `path`.
pub fn option_for(path: &Path) -> String {
    if path == Path::new(ggsn_config::DEFAULT_PATH) {
        String::new()
    } else {
        format!(" --config {}", path.display())
    }
}
