//! Tells a damaged store from a sound one, and damage from other failures.

use std::path::Path;

use anyhow::{Result, bail, ensure};
use rusqlite::{Connection, ErrorCode, types::FromSqlError};

use super::salvage;
use crate::store::database::connect;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Damaged(pub String);

pub fn is_damage(error: &anyhow::Error) -> bool {
    let code = error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code);
    matches!(code, Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase))
        || error.is::<Damaged>()
        || error.is::<ggsn_core::journal::record::Error>()
        || error.is::<FromSqlError>()
        || matches!(
            error.downcast_ref(),
            Some(
                rusqlite::Error::InvalidColumnType(..)
                    | rusqlite::Error::IntegralValueOutOfRange(..)
                    | rusqlite::Error::Utf8Error(..)
            )
        )
}

/// Checks all of the store at `path`.
pub fn check(path: &Path) -> Result<()> {
    let connection = connect(path)?;
    check_pages(&connection)?;
    check_rows(&connection)?;
    check_table(&connection, "sessions")
}

pub(in crate::store) fn check_pages(connection: &Connection) -> Result<()> {
    let result: String = connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
    if result != "ok" {
        bail!(Damaged(result.replace('\n', " ")));
    }
    Ok(())
}

pub(in crate::store) fn check_rows(connection: &Connection) -> Result<()> {
    salvage::BILLING_TABLES.into_iter().try_for_each(|table| check_table(connection, table))
}

pub(in crate::store) fn check_table(connection: &Connection, table: &str) -> Result<()> {
    let mut query = connection.prepare(&format!("SELECT * FROM {table}"))?;
    let mut rows = query.query([])?;
    while let Some(row) = rows.next()? {
        ensure!(
            salvage::is_readable(table, row),
            Damaged(format!("a row of its {table} cannot be read"))
        );
    }
    Ok(())
}
