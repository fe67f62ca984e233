//! Each row has a digest of its other columns. SQLite has none on its pages, so a wrong bit in a
//! bill or an address would go unnoticed. A row from before format 3 has null there.

use anyhow::{Result, ensure};
use rusqlite::{Connection, Row, params_from_iter, types::ValueRef};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::integrity::damage::Damaged;

pub fn number(value: u64) -> ValueRef<'static> {
    ValueRef::Integer(value as i64)
}

fn digest<'a>(values: impl Iterator<Item = ValueRef<'a>>) -> ValueRef<'static> {
    number(values.fold(0, |digest, value| match value {
        ValueRef::Integer(number) => xxh3_64_with_seed(&number.to_le_bytes(), digest),
        ValueRef::Text(octets) | ValueRef::Blob(octets) => xxh3_64_with_seed(octets, digest),
        ValueRef::Null | ValueRef::Real(_) => !digest,
    }))
}

/// `sql` inserts a whole row: `values`, and their digest.
pub fn put(connection: &Connection, sql: &str, values: &[ValueRef]) -> rusqlite::Result<()> {
    let all = values.iter().copied().chain([digest(values.iter().copied())]);
    connection.prepare_cached(sql)?.execute(params_from_iter(all)).map(drop)
}

/// For a row with all its columns, in their order. A column that was added after the digest counts unless it is null.
pub fn check(row: &Row) -> Result<()> {
    let mut values = (0..).map_while(|column| row.get_ref(column).ok());
    let is_digest = |&column: &usize| row.as_ref().column_name(column) == Ok("digest");
    let at = (0..row.as_ref().column_count()).rfind(is_digest).unwrap_or(0);
    let later = values.clone().skip(at + 1).filter(|&value| value != ValueRef::Null);
    let (computed, stored) = (digest(values.by_ref().take(at).chain(later)), values.next());
    ensure!(
        stored == Some(computed) || stored == Some(ValueRef::Null),
        Damaged("a row does not match its digest".into())
    );
    Ok(())
}
