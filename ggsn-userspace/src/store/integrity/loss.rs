//! Detects that the store has lost acknowledged commits, and limits the harm.

use std::path::Path;

use anyhow::{Result, ensure};
use rusqlite::{Connection, OpenFlags};
use tracing::error;

use super::{damage::Damaged, high_water::HighWater};
use crate::store::{
    Database, database,
    schema::{
        CHARGING_IDS, COMMITS, HAS_LOST, IDENTITY, LAST_FILED, LAST_RECORD, counter, set_counter,
    },
};

/// The database as of its last checkpoint. No other connection may be open.
pub fn without_log(path: &Path) -> rusqlite::Result<Connection> {
    let escaped =
        path.to_string_lossy().replace('%', "%25").replace('?', "%3f").replace('#', "%23");
    Connection::open_with_flags(
        format!("file:{escaped}?immutable=1"),
        OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI,
    )
}

/// Compares the store with its high-water mark. After a loss the next run is cold, and no charging
/// ID or sequence number is reused. Call it before any checkpoint.
pub fn check_high_water(
    mut connection: Connection,
    path: &Path,
    high_water: &HighWater,
) -> Result<Connection> {
    let (mark, commits) = (high_water.get(), counter(&connection, COMMITS)?);
    let is_behind = commits < mark.commits;
    if is_behind {
        // A checkpoint of a damaged log would overwrite newer pages in the database with older
        // ones.
        drop(connection);
        let copied = without_log(path).and_then(|view| counter(&view, COMMITS)).unwrap_or(0);
        ensure!(copied <= commits, Damaged("its log is damaged or cut short".into()));
        connection = database::prepare(path)?.0;
        error!(
            "starting cold, with a new restart counter: {} has lost changes that were acknowledged; it has {commits} commits of {}. \
             Its log is damaged or cut short, or its disk took nothing at the end of the last run",
            path.display(),
            mark.commits
        );
    }

    let get = |name| counter(&connection, name);
    let highest: u64 =
        connection
            .query_row("SELECT coalesce(max(sequence), 0) FROM records", [], |row| row.get(0))?;
    let last_filed = get(LAST_FILED)?.max(mark.last_filed);
    let mut values = vec![
        (LAST_FILED, last_filed),
        (LAST_RECORD, get(LAST_RECORD)?.max(highest).max(last_filed)),
    ];
    if is_behind {
        values.extend([(IDENTITY, 0), (HAS_LOST, 1), (COMMITS, mark.commits)]);
    }
    let charging_ids = match get(CHARGING_IDS)? {
        stored if stored == 0 || is_behind && mark.charging_ids != 0 => mark.charging_ids,
        stored => stored,
    };
    values.push((CHARGING_IDS, charging_ids));
    values.retain(|&(name, value)| get(name) != Ok(value));
    if !values.is_empty() {
        let transaction = connection.unchecked_transaction()?;
        values.into_iter().try_for_each(|(name, value)| set_counter(&connection, name, value))?;
        transaction.commit()?;
    }
    high_water.update(|mark| (mark.last_filed, mark.charging_ids) = (last_filed, charging_ids));
    Ok(connection)
}

impl Database {
    /// Whether the pinned maps and the files of records may know of more than the accounts do.
    pub fn has_lost(&self) -> Result<bool> {
        Ok(counter(&self.connection, HAS_LOST)? != 0)
    }

    /// Clears the loss flag with the next commit.
    pub fn note_recovery(&mut self) {
        self.counters.insert(HAS_LOST, 0);
    }
}
