//! Moves charging records from the store into files, on a thread of its own.
//!
//! A file is written under a hidden name and synced; then the store notes that its records are
//! filed; then it is renamed. Wherever a crash falls, each record appears in exactly one file.

use std::{
    fs::{self, DirBuilder, File, OpenOptions},
    io::{BufWriter, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use jiff::Timestamp;
use nix::unistd::{AccessFlags, access};
use rusqlite::{Connection, params};

use super::{
    database::{self, LAST_RECORD},
    worker::{TICK, Worker},
};
use crate::config::Config;

/// The sequence number of the last record that is in a file.
const LAST_FILED: &str = "last-filed";
/// So few are deleted at once that the daemon's own commits do not wait long.
const DELETE_BATCH: u64 = 256;

/// How far filing has come: the sequence number of the last record that is in a file.
#[derive(Clone, Default)]
pub struct Filing(Arc<AtomicU64>);

impl Filing {
    pub fn last_filed(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// When it is dropped, it files what is left.
pub struct Filer {
    pub filing: Filing,
    _worker: Worker,
}

struct Clerk {
    connection: Connection,
    database: PathBuf,
    config: Arc<Config>,
    directory: PathBuf,
    filing: Filing,
    /// Since when records have been waiting.
    since: Option<Instant>,
}

fn unusable(directory: &Path) -> String {
    format!("cannot use {}; check charging.directory", directory.display())
}

impl Filer {
    /// Makes the directory if any APN has records, and returns whether one has.
    pub fn check_directory(config: &Config) -> Result<bool> {
        let (is_needed, directory) = (
            config.numbered_apns().any(|(id, _)| config.charging_of(id).is_some()),
            config.records_directory(),
        );
        if is_needed {
            let made = DirBuilder::new().recursive(true).mode(0o750).create(&directory);
            made.and_then(|()| Ok(access(&directory, AccessFlags::W_OK)?))
                .with_context(|| unusable(&directory))?;
        }
        Ok(is_needed)
    }

    pub fn start(config: Arc<Config>, database: &Path) -> Result<Self> {
        let mut clerk = Clerk::new(config, database)?;
        if Self::check_directory(&clerk.config)? {
            clerk.tidy().with_context(|| unusable(&clerk.directory))?;
        }
        let filing = clerk.filing.clone();
        let work = move |is_last_call| clerk.work(is_last_call).map(|()| TICK);
        Ok(Self { filing, _worker: Worker::start("filing charging records", work)? })
    }
}

impl Clerk {
    fn new(config: Arc<Config>, database: &Path) -> Result<Self> {
        let connection = database::connect(database)?;
        connection.busy_timeout(5 * TICK)?;
        connection.execute_batch("PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 0;")?;
        let filing = Filing(Arc::new(database::counter(&connection, LAST_FILED)?.into()));
        Ok(Self {
            connection,
            database: database.into(),
            directory: config.records_directory(),
            config,
            filing,
            since: None,
        })
    }

    fn work(&mut self, is_last_call: bool) -> Result<()> {
        let (last, charging) =
            (database::counter(&self.connection, LAST_RECORD)?, self.config.charging());
        let (most, interval) = (u64::from(charging.file_records.get()), charging.file_interval);
        while self.filing.last_filed() < last {
            let (filed, since) =
                (self.filing.last_filed(), *self.since.get_or_insert_with(Instant::now));
            // It is noticed up to one tick after it was made.
            if last - filed < most && since.elapsed() + TICK < interval && !is_last_call {
                return Ok(());
            }
            let filed = self.file(filed + 1, last.min(filed + most));
            filed.with_context(|| format!("cannot write to {}", self.directory.display()))?;
        }
        if self.since.is_some() {
            self.tidy()?;
            self.since = None;
        }
        Ok(())
    }

    /// Ends the name of a draft. Several gateways may share the directory.
    fn draft_suffix(&self) -> String {
        format!(".{}.part", self.config.gn.address()).replace(':', "_")
    }

    fn file(&mut self, first: u64, last: u64) -> Result<()> {
        self.tidy()?;
        self.write_draft(first, last)?;
        self.note_filed(last)?;
        self.tidy()
    }

    fn write_draft(&self, first: u64, last: u64) -> Result<()> {
        let draft = self.directory.join(format!(".{first}{}", self.draft_suffix()));
        let mut file = BufWriter::new(
            OpenOptions::new().write(true).create_new(true).mode(0o640).open(draft)?,
        );
        let sql = "SELECT line FROM records WHERE sequence BETWEEN ? AND ? ORDER BY sequence";
        let mut query = self.connection.prepare_cached(sql)?;
        let mut rows = query.query([first, last])?;
        while let Some(row) = rows.next()? {
            writeln!(file, "{}", row.get_ref(0)?.as_str()?)?;
        }
        file.into_inner()?.sync_all()?;
        Ok(File::open(&self.directory)?.sync_all()?)
    }

    fn note_filed(&self, last: u64) -> Result<()> {
        database::set_counter(&self.connection, LAST_FILED, last)?;
        self.filing.0.store(last, Relaxed);
        Ok(())
    }

    /// Publishes the drafts whose records are noted as filed, removes the others, and deletes those
    /// records from the store.
    fn tidy(&mut self) -> Result<()> {
        DirBuilder::new().recursive(true).mode(0o750).create(&self.directory)?;
        let (filed, suffix) = (self.filing.last_filed(), self.draft_suffix());
        for entry in fs::read_dir(&self.directory)? {
            let entry = entry?;
            let name = entry.file_name();
            let first = name.to_str().and_then(|name| {
                name.strip_prefix('.')?.strip_suffix(&suffix)?.parse::<u64>().ok()
            });
            match first {
                Some(first) if first <= filed => {
                    database::sync(&self.database)?;
                    let (gateway, time) =
                        (self.config.gn.address(), Timestamp::now().strftime("%Y%m%dT%H%M%SZ"));
                    let name = format!("gcdr-{gateway}-{first:012}-{time}.jsonl").replace(':', "_");
                    fs::rename(entry.path(), self.directory.join(name))?;
                    File::open(&self.directory)?.sync_all()?;
                }
                Some(_) => fs::remove_file(entry.path())?,
                None => {}
            }
        }
        let sql = "DELETE FROM records WHERE sequence IN (SELECT sequence FROM records WHERE sequence <= ? LIMIT ?)";
        while self.connection.prepare_cached(sql)?.execute(params![filed, DELETE_BATCH])? as u64
            == DELETE_BATCH
        {
            thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::{super::Database, *};

    #[test]
    fn wherever_a_crash_falls_each_record_is_filed_once() {
        for steps in 0..=3 {
            let directory = tempfile::tempdir().unwrap();
            let top = format!("state-dir = {:?}\ncharging.file-records = 2", directory.path());
            let (config, path) = (
                Arc::new(Config::example_with(&top, "")),
                Database::open(directory.path()).unwrap().path,
            );
            let mut clerk = Clerk::new(config.clone(), &path).unwrap();
            clerk
                .connection
                .execute_batch("INSERT INTO records VALUES (1, 'a'), (2, 'b'), (3, 'c')")
                .unwrap();
            database::set_counter(&clerk.connection, LAST_RECORD, 3).unwrap();
            clerk.tidy().unwrap();
            let all: [fn(&mut Clerk) -> Result<()>; 3] =
                [|c| c.write_draft(1, 2), |c| c.note_filed(2), Clerk::tidy];
            all[..steps].iter().for_each(|step| step(&mut clerk).unwrap());

            drop(Filer::start(config, &path).unwrap());
            let mut files: Vec<_> = fs::read_dir(&clerk.directory)
                .unwrap()
                .map(|entry| entry.unwrap().path())
                .collect();
            files.sort();
            let contents: Vec<_> =
                files.iter().map(|file| fs::read_to_string(file).unwrap()).collect();
            assert_eq!(contents, ["a\nb\n", "c\n"], "after {steps} steps");
            assert_eq!(
                clerk.connection.query_row("SELECT count(*) FROM records", [], |row| row.get(0)),
                Ok(0)
            );
        }
    }
}
