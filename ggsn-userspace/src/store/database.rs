//! The embedded store: sessions, open accounts, and the records that have not been handed over yet.
//!
//! Changes are gathered and committed together. A commit survives the end of the process at once,
//! and a loss of power after the next sync, which a thread does each second.

use std::{
    collections::BTreeMap,
    fs::{File, OpenOptions},
    io,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use rusqlite::{
    Connection, OptionalExtension, Row, Transaction, TransactionBehavior, config::DbConfig, params,
};

use super::{
    room::Room,
    sessions::Sessions,
    worker::{TICK, Worker},
};
use crate::{
    aaa::spool::{self, RecordId, Want},
    charging::{self, Account},
    config::Role,
    wire::{diameter::Message, gtp::ChargingId, identity::Imsi, radius::Attributes},
};

pub(super) const FILE: &str = "store.db";
const FORMAT: u32 = 2;
/// A store of format 1 lacks this table. Its sessions and accounts lack their last fields, and are read without.
const TUNNELS: &str = "CREATE TABLE tunnels (id INTEGER PRIMARY KEY, tunnel BLOB NOT NULL);";
const SCHEMA: &str = "
    CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL) WITHOUT ROWID;
    CREATE TABLE sessions (key INTEGER PRIMARY KEY, session BLOB NOT NULL);
    CREATE TABLE answers (id INTEGER PRIMARY KEY, expires INTEGER NOT NULL, answers BLOB NOT NULL);
    CREATE TABLE accounts (charging_id INTEGER PRIMARY KEY, account BLOB NOT NULL);
    CREATE TABLE records (sequence INTEGER PRIMARY KEY, line TEXT NOT NULL);
    CREATE TABLE spool (
        apn TEXT, role TEXT, id INTEGER,
        imsi BLOB, starts INTEGER, time_ms INTEGER NOT NULL, attributes BLOB NOT NULL,
        PRIMARY KEY (apn, role, id)
    ) WITHOUT ROWID;
";

/// For the other connection's transactions, which are short and never sync.
const PATIENCE: Duration = Duration::from_millis(200);

/// No charging ID beyond this one has been given out.
pub(super) const CHARGING_IDS: &str = "charging-ids";
/// The sequence number of the last charging record.
pub(super) const LAST_RECORD: &str = "last-record";

/// An APN's name, and that of a role of its servers.
pub type Destination = (String, String);

enum Change {
    Spool(Destination, RecordId, spool::Record),
    Unspool(Destination, RecordId),
    Record(Box<charging::Record>),
}

pub struct Database {
    pub path: PathBuf,
    pub(super) connection: Connection,
    /// It has been created just now.
    pub(super) is_new: bool,
    pub sessions: Sessions,
    /// Not yet committed. Only the last state of an account counts; `None` removes it.
    accounts: BTreeMap<ChargingId, Option<Account>>,
    changes: Vec<Change>,
    charging_ids: Option<ChargingId>,
    last_spooled: RecordId,
    last_record: u64,
    _syncer: Worker,
    room: Room,
}

pub(super) fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let connection = Connection::open(path)?;
    connection.busy_timeout(PATIENCE)?;
    // The log stays, with its blocks: on a full disk there might be none for a new one.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    Ok(connection)
}

/// Connects, to a new file if need be.
pub(super) fn create(path: &Path) -> Result<Connection> {
    // It holds who was online where.
    OpenOptions::new().create(true).append(true).mode(0o600).open(path)?;
    Ok(connect(path)?)
}

pub(super) fn write_schema(connection: &Connection) -> rusqlite::Result<()> {
    connection.execute_batch(&format!(
        "BEGIN; {SCHEMA} {TUNNELS} PRAGMA user_version = {FORMAT}; COMMIT;"
    ))
}

/// Makes all that is committed survive a loss of power, and holds no lock meanwhile. SQLite takes
/// none on its log either, so to close that releases none.
pub(super) fn sync(database: &Path) -> io::Result<()> {
    File::open(database.with_extension("db-wal"))?.sync_all()
}

/// Copies the log into the database. Under load it does so without a pause, so that little is left
/// when the log is full and a commit has to finish the job.
fn start_syncing(path: PathBuf) -> Result<Worker> {
    const MANY_PAGES: i64 = 1000;
    let (connection, mut last) = (connect(&path)?, 0);
    connection.execute_batch("PRAGMA synchronous = NORMAL")?;
    let round = move |_| {
        sync(&path)?;
        let pages: i64 =
            connection.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |row| row.get(1))?;
        let is_busy = std::mem::replace(&mut last, pages) != pages && pages > MANY_PAGES;
        Ok(if is_busy { TICK / 50 } else { TICK })
    };
    Ok(Worker::start("syncing the store", round)?)
}

pub(super) fn counter(connection: &Connection, name: &str) -> rusqlite::Result<u64> {
    let mut query = connection.prepare_cached("SELECT value FROM counters WHERE name = ?")?;
    Ok(query.query_row([name], |row| row.get(0)).optional()?.unwrap_or(0))
}

pub(super) fn set_counter(connection: &Connection, name: &str, value: u64) -> rusqlite::Result<()> {
    connection
        .prepare_cached("REPLACE INTO counters VALUES (?, ?)")?
        .execute(params![name, value])
        .map(drop)
}

impl Database {
    pub fn exists(state_dir: &Path) -> bool {
        state_dir.join(FILE).exists()
    }

    pub fn open(state_dir: &Path) -> Result<Self> {
        let path = state_dir.join(FILE);
        Self::open_file(path.clone()).with_context(|| format!("cannot open {}", path.display()))
    }

    fn open_file(path: PathBuf) -> Result<Self> {
        let connection = create(&path)?;
        let format: u32 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
        ensure!(
            format <= FORMAT,
            "it has format {format}, and this ggsn reads {FORMAT}; run a newer ggsn"
        );
        // This connection syncs only if the other cannot keep the log short.
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
             PRAGMA wal_autocheckpoint = 16384; PRAGMA journal_size_limit = 67108864;",
        )?;
        match format {
            0 => write_schema(&connection)?,
            1 => connection.execute_batch(&format!(
                "BEGIN; {TUNNELS} PRAGMA user_version = {FORMAT}; COMMIT;"
            ))?,
            _ => {}
        }
        let last_spooled =
            connection.query_row("SELECT coalesce(max(id), 0) FROM spool", [], |row| row.get(0))?;
        Ok(Self {
            last_spooled: RecordId(last_spooled),
            last_record: counter(&connection, LAST_RECORD)?,
            _syncer: start_syncing(path.clone())?,
            room: Room::new(&path)?,
            path,
            connection,
            is_new: format == 0,
            sessions: Sessions::default(),
            accounts: BTreeMap::new(),
            changes: Vec::new(),
            charging_ids: None,
        })
    }

    /// Whether the disk can take new contexts.
    pub fn has_room(&mut self) -> bool {
        self.room.is_left()
    }

    /// The last charging ID that an earlier run may have given out.
    pub fn reserved_charging_ids(&self) -> Result<ChargingId> {
        Ok(ChargingId(counter(&self.connection, CHARGING_IDS)? as u32))
    }

    pub fn reserve_charging_ids(&mut self, last: ChargingId) {
        self.charging_ids = Some(last);
    }

    pub fn save(&mut self, account: Account) {
        self.accounts.insert(account.facts.charging_id, Some(account));
    }

    pub fn forget(&mut self, id: ChargingId) {
        self.accounts.insert(id, None);
    }

    pub fn spool(&mut self, destination: Destination, record: spool::Record) {
        self.last_spooled.0 += 1;
        self.changes.push(Change::Spool(destination, self.last_spooled, record));
    }

    pub fn unspool(&mut self, destination: Destination, id: RecordId) {
        self.changes.push(Change::Unspool(destination, id));
    }

    pub fn add_record(&mut self, record: Box<charging::Record>) {
        self.changes.push(Change::Record(record));
    }

    /// The sequence number of the last charging record that is committed.
    pub fn last_record(&self) -> u64 {
        self.last_record
    }

    /// Whether there are changes, and all are of records that a server has acknowledged.
    pub fn has_only_acknowledgements(&self) -> bool {
        !self.changes.is_empty()
            && self.has_only_records()
            && self.changes.iter().all(|change| matches!(change, Change::Unspool(..)))
    }

    fn has_only_records(&self) -> bool {
        self.sessions.is_empty() && self.accounts.is_empty() && self.charging_ids.is_none()
    }

    /// If it fails, all the changes are kept for the next try.
    pub fn commit(&mut self) -> Result<()> {
        if self.has_only_records() && self.changes.is_empty() {
            return Ok(());
        }
        let committed = self.commit_once();
        // Signalling waits for this, so a lock that someone else holds is waited for only once.
        if committed.is_err() {
            self.sessions.drop_answers();
        }
        self.connection.busy_timeout(if committed.is_ok() { PATIENCE } else { Duration::ZERO })?;
        committed
    }

    fn commit_once(&mut self) -> Result<()> {
        let transaction =
            Transaction::new_unchecked(&self.connection, TransactionBehavior::Immediate)?;
        let last_record = self.write()?;
        transaction.commit()?;
        (self.last_record, self.charging_ids) = (last_record, None);
        (self.sessions, self.accounts, self.changes) = Default::default();
        Ok(())
    }

    /// Returns the sequence number of the last charging record.
    fn write(&self) -> Result<u64> {
        let (prepare, mut sequence) = (|sql| self.connection.prepare_cached(sql), self.last_record);
        self.sessions.write(&self.connection)?;
        for (ChargingId(id), account) in &self.accounts {
            match account {
                Some(account) => prepare("REPLACE INTO accounts VALUES (?, ?)")?
                    .execute(params![id, postcard::to_stdvec(account)?])?,
                None => prepare("DELETE FROM accounts WHERE charging_id = ?")?.execute([id])?,
            };
        }
        for change in &self.changes {
            match change {
                Change::Spool(
                    (apn, role),
                    id,
                    spool::Record { subscriber, starts, time, body },
                ) => {
                    let (imsi, starts) = (subscriber.map(Imsi::encode), starts.map(|id| id.0));
                    let row = params![apn, role, id.0, imsi, starts, time.as_millisecond(), body];
                    prepare("INSERT INTO spool VALUES (?, ?, ?, ?, ?, ?, ?)")?.execute(row)?
                }
                Change::Unspool((apn, role), id) => {
                    prepare("DELETE FROM spool WHERE apn = ? AND role = ? AND id = ?")?
                        .execute(params![apn, role, id.0])?
                }
                Change::Record(record) => {
                    sequence += 1;
                    prepare("INSERT INTO records VALUES (?, ?)")?
                        .execute(params![sequence, record.line(sequence)?])?
                }
            };
        }
        if sequence != self.last_record {
            set_counter(&self.connection, LAST_RECORD, sequence)?;
        }
        if let Some(ChargingId(last)) = self.charging_ids {
            set_counter(&self.connection, CHARGING_IDS, last.into())?;
        }
        Ok(sequence)
    }

    /// Makes all that is committed survive a loss of power.
    pub fn sync(&self) -> Result<()> {
        Ok(sync(&self.path)?)
    }

    /// Up to `most` open accounts, from the one after `after`.
    pub fn accounts(&self, after: ChargingId, most: usize) -> Result<Vec<Account>> {
        let sql = "SELECT account FROM accounts WHERE charging_id > ? ORDER BY charging_id";
        let mut query = self.connection.prepare_cached(sql)?;
        let (mut rows, mut accounts) = (query.query([after.0])?, Vec::new());
        while accounts.len() < most
            && let Some(row) = rows.next()?
        {
            accounts.push(Account::decode(row.get_ref(0)?.as_blob()?).context("an account")?);
        }
        Ok(accounts)
    }

    /// How many records wait for each destination.
    pub fn spool_lengths(&self) -> Result<Vec<(Destination, u64)>> {
        let mut query =
            self.connection.prepare("SELECT apn, role, count(*) FROM spool GROUP BY apn, role")?;
        query.query_and_then([], |row| Ok(((row.get(0)?, row.get(1)?), row.get(2)?)))?.collect()
    }

    pub fn spooled(
        &self,
        (apn, role): &Destination,
        want: Want,
    ) -> Result<Vec<(RecordId, spool::Record)>> {
        let mut query = self.connection.prepare_cached(
            "SELECT * FROM spool
             WHERE apn = ?1 AND role = ?2 AND id > ?3 AND (?4 IS NULL OR imsi = ?4) ORDER BY id LIMIT ?5",
        )?;
        let imsi = want.subscriber.map(Imsi::encode);
        query
            .query_and_then(params![apn, role, want.after.0, imsi, want.most], read_spooled)?
            .collect()
    }
}

/// From a whole row of its table.
pub(super) fn read_spooled(row: &Row) -> Result<(RecordId, spool::Record)> {
    let record = spool::Record {
        subscriber: row.get::<_, Option<[u8; 8]>>(3)?.map(Imsi::from_octets),
        starts: row.get::<_, Option<u32>>(4)?.map(ChargingId),
        time: Timestamp::from_millisecond(row.get(5)?)?,
        body: row.get(6)?,
    };
    let role = row.get_ref(1)?.as_str()?;
    let is_whole = match Role::DIAMETER.iter().any(|own| own.name() == role) {
        true => Message::decode(&record.body).is_some(),
        false => Attributes::decode(&record.body).is_some(),
    };
    ensure!(is_whole, "a record is damaged");
    Ok((RecordId(row.get(2)?), record))
}
