//! Puts a damaged store aside, and takes over from it what is owed to others and can still be read.

use std::{
    fs::{self, File},
    io,
    path::Path,
};

use anyhow::Result;
use rusqlite::{Connection, ErrorCode, OpenFlags, Row, params_from_iter, types::Value};

use super::{
    database::{self, CHARGING_IDS, FILE, set_counter},
    succession::IDENTITY,
};
use crate::charging::Account;

/// A new store while it is being filled, and once it is whole. Wherever a crash falls, the next start
/// finds the damaged store as it was, or the whole one.
const DRAFT: &str = "draft.db";
const SALVAGED: &str = "salvaged.db";

/// The tables whose rows SQLite cannot judge, and that are not read at the start.
pub const ENCODED: [&str; 3] = ["accounts", "spool", "records"];

/// Whether the daemon could use a row of `table`.
pub fn is_readable(table: &str, row: &Row) -> bool {
    let blob = |column| row.get_ref(column).ok().and_then(|value| value.as_blob().ok());
    let is_text = |column| row.get_ref(column).is_ok_and(|value| value.as_str().is_ok());
    match table {
        "accounts" => blob(1).is_some_and(|account| Account::decode(account).is_ok()),
        "spool" => is_text(0) && is_text(1) && database::read_spooled(row).is_ok(),
        "records" => is_text(1),
        _ => true,
    }
}

/// If a salvaged store waits, puts it in place and the damaged one in `aside`. Returns whether so.
pub fn replace(state_dir: &Path, aside: &Path) -> io::Result<bool> {
    if !fs::exists(state_dir.join(SALVAGED))? {
        return Ok(false);
    }
    fs::create_dir(aside)?;
    for name in ["-wal", "-shm", ""].map(|ending| format!("{FILE}{ending}")) {
        unless_absent(fs::rename(state_dir.join(&name), aside.join(&name)))?;
    }
    fs::rename(state_dir.join(SALVAGED), state_dir.join(FILE))?;
    File::open(state_dir)?.sync_all().map(|()| true)
}

fn unless_absent(result: io::Result<()>) -> io::Result<()> {
    result
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// Copies the rows that can be read, up to the first damaged page. Returns whether there was none.
/// `Err` is a failure of the new store.
fn copy(old: &Connection, new: &Connection, table: &str, order: &str) -> rusqlite::Result<bool> {
    let Ok(mut query) = old.prepare(&format!("SELECT * FROM {table} {order}")) else {
        return Ok(false);
    };
    let columns = new.prepare(&format!("SELECT * FROM {table}"))?.column_count();
    let mut insert = new.prepare(&format!(
        "INSERT OR IGNORE INTO {table} VALUES (?{})",
        ", ?".repeat(columns - 1)
    ))?;
    let Ok(mut rows) = query.query([]) else { return Ok(false) };
    loop {
        let row = match rows.next() {
            Ok(Some(row)) => row,
            end => return Ok(end.is_ok()),
        };
        if is_readable(table, row)
            && let Ok(values) =
                (0..columns).map(|column| row.get(column)).collect::<Result<Vec<Value>, _>>()
        {
            match insert.execute(params_from_iter(values)) {
                // A key that is no number.
                Err(error) if error.sqlite_error_code() == Some(ErrorCode::TypeMismatch) => {}
                other => drop(other?),
            }
        }
    }
}

/// Makes a store for [`replace`] from the damaged one. Returns the tables that have been saved whole.
pub fn salvage(state_dir: &Path) -> Result<Vec<&'static str>> {
    let draft = state_dir.join(DRAFT);
    unless_absent(fs::remove_file(&draft))?;
    let new = database::create(&draft)?;
    new.execute_batch("PRAGMA journal_mode = MEMORY")?;
    database::write_schema(&new)?;
    let old = Connection::open_with_flags(state_dir.join(FILE), OpenFlags::SQLITE_OPEN_READ_ONLY);
    let (transaction, mut whole) = (new.unchecked_transaction()?, Vec::new());
    for table in ["counters", "accounts", "spool", "records"] {
        // Without the counters, it is not known which records are in a file already.
        let is_wanted = table != "records" || whole.contains(&"counters");
        let Some(old) = old.as_ref().ok().filter(|_| is_wanted) else { continue };
        if copy(old, &new, table, "")? {
            whole.push(table);
        } else {
            // Those beyond the damage.
            let key = if table == "spool" { "1 DESC, 2 DESC, 3" } else { "1" };
            copy(old, &new, table, &format!("ORDER BY {key} DESC"))?;
        }
    }
    if !whole.contains(&"counters") {
        new.execute("DELETE FROM counters", [])?;
        // Which have been used is lost.
        set_counter(&new, CHARGING_IDS, rand::random::<u32>().into())?;
    }
    set_counter(&new, IDENTITY, 0)?;
    transaction.commit()?;
    drop((old, new));
    fs::rename(draft, state_dir.join(SALVAGED))?;
    Ok(whole)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{config::Config, store::Store, wire::gtp::ChargingId};

    #[test]
    fn the_records_on_both_sides_of_a_damaged_page_are_saved() {
        let directory = tempfile::tempdir().unwrap();
        let (path, store) = (directory.path(), Store::open(directory.path()).unwrap().unwrap());
        let rows = "WITH RECURSIVE n(i) AS (VALUES (1) UNION SELECT i + 1 FROM n WHERE i < 1000)
            INSERT INTO records SELECT i, printf('%100d', i) FROM n;
            UPDATE records SET line = CAST(x'ff' AS TEXT) WHERE sequence = 2; PRAGMA wal_checkpoint(TRUNCATE)";
        database::Database::open(path).unwrap().connection.execute_batch(rows).unwrap();
        let mut octets = fs::read(path.join(FILE)).unwrap();
        octets[20 * 4096..][..100].fill(0x55);
        fs::write(path.join(FILE), octets).unwrap();
        let (database, _) = store.inherit(&Config::example("")).unwrap();
        let sql = "SELECT count(*), max(sequence), sum(sequence = 2) FROM records";
        let found =
            database.connection.query_row(sql, [], |row| <(u32, u32, u32)>::try_from(row)).unwrap();
        assert!(matches!(found, (950..999, 1000, 0)), "{found:?}");
    }

    #[test]
    fn a_store_of_format_1_is_converted_and_not_taken_for_damaged() {
        let directory = tempfile::tempdir().unwrap();
        let (path, store) = (directory.path(), Store::open(directory.path()).unwrap().unwrap());
        let older =
            "DROP TABLE tunnels; PRAGMA user_version = 1; INSERT INTO records VALUES (1, 'kept')";
        database::Database::open(path).unwrap().connection.execute_batch(older).unwrap();
        let (database, _) = store.inherit(&Config::example("")).unwrap();
        let sql = "SELECT line, (SELECT count(*) FROM tunnels), user_version FROM records, pragma_user_version";
        let found =
            database.connection.query_row(sql, [], |row| <(String, u32, u32)>::try_from(row));
        assert_eq!(found.unwrap(), ("kept".into(), 0, 2));
        assert!(
            fs::read_dir(path).unwrap().all(|file| !file
                .unwrap()
                .file_name()
                .to_string_lossy()
                .starts_with("damaged"))
        );
    }

    #[test]
    fn wherever_a_crash_falls_the_readable_accounts_are_saved() {
        for steps in 0..4 {
            let directory = tempfile::tempdir().unwrap();
            let (path, store) = (directory.path(), Store::open(directory.path()).unwrap().unwrap());
            let account = include_str!("../charging/account-1.hex").replace('\n', "");
            let rows = format!("INSERT INTO accounts VALUES (1, x'ff'), (7, x'{account}')");
            database::Database::open(path).unwrap().connection.execute_batch(&rows).unwrap();
            match steps {
                0 => {}
                1 => fs::write(path.join(DRAFT), "half").unwrap(),
                _ => drop(salvage(path).unwrap()),
            }
            if steps == 3 {
                fs::remove_file(path.join(FILE)).unwrap();
            }
            let (database, inheritance) = store.inherit(&Config::example("")).unwrap();
            let accounts = database.accounts(ChargingId(0), 9).unwrap();
            assert!(
                !inheritance.is_warm && accounts.len() == 1 && accounts[0].facts.charging_id.0 == 7
            );
        }
    }
}
