//! Puts a damaged store aside, and takes over from it what is owed to others and can still be read.

use std::{fs, io, path::Path};

use rusqlite::{Connection, OpenFlags, params_from_iter, types::Value};

use super::database::FILE;

pub fn put_aside(state_dir: &Path, aside: &Path) -> io::Result<()> {
    fs::create_dir(aside)?;
    for name in ["-wal", "-shm", ""].map(|ending| format!("{FILE}{ending}")) {
        match fs::rename(state_dir.join(&name), aside.join(&name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            moved => moved?,
        }
    }
    Ok(())
}

/// Copies rows up to the first that cannot be read.
fn copy(old: &Connection, new: &Connection, table: &str) -> rusqlite::Result<()> {
    let mut query = old.prepare(&format!("SELECT * FROM {table}"))?;
    let columns = query.column_count();
    let mut insert =
        new.prepare(&format!("INSERT INTO {table} VALUES (?{})", ", ?".repeat(columns - 1)))?;
    let mut rows = query.query([])?;
    while let Some(row) = rows.next()? {
        let values =
            (0..columns).map(|column| row.get(column)).collect::<Result<Vec<Value>, _>>()?;
        insert.execute(params_from_iter(values))?;
    }
    Ok(())
}

/// Returns the tables that have been saved whole. `new` is empty.
pub fn salvage(aside: &Path, new: &Connection) -> rusqlite::Result<Vec<&'static str>> {
    let Ok(old) = Connection::open_with_flags(aside.join(FILE), OpenFlags::SQLITE_OPEN_READ_ONLY)
    else {
        return Ok(Vec::new());
    };
    let (transaction, mut whole) = (new.unchecked_transaction()?, Vec::new());
    for table in ["counters", "accounts", "spool", "records"] {
        // Without the counters, it is not known which records are in a file already.
        if (table != "records" || whole.contains(&"counters")) && copy(&old, new, table).is_ok() {
            whole.push(table);
        }
    }
    if !whole.contains(&"counters") {
        new.execute("DELETE FROM counters", [])?;
    }
    transaction.commit().map(|()| whole)
}
