//! Makes commits survive a loss of power, and copies SQLite's log into the database.

use std::{
    fs::File,
    io,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use anyhow::Result;
use ggsn_core::sync::lock;
use rusqlite::Connection;

use super::{
    database::connect,
    disk::reserve::{DiskReserve, Purpose},
    worker::{TICK, Worker},
};

/// The least time between two syncs that are asked for.
const PAUSE: Duration = Duration::from_millis(10);

/// Syncs the write-ahead log without holding a lock. SQLite takes no POSIX lock on that file, so
/// closing it releases none.
pub fn sync(database: &Path) -> io::Result<()> {
    File::open(database.with_extension("db-wal"))?.sync_all()
}

struct Shared {
    path: PathBuf,
    reserve: DiskReserve,
    /// For checkpoints, one at a time.
    connection: Mutex<Connection>,
    /// The numbers of the last commit, and of the last that is synced.
    committed: AtomicU64,
    synced: AtomicU64,
    failures: AtomicU64,
}

impl Shared {
    fn counting<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|_| _ = self.failures.fetch_add(1, SeqCst))
    }

    fn sync(&self) -> Result<()> {
        let last = self.committed.load(SeqCst);
        self.counting(sync(&self.path).map_err(Into::into))?;
        self.synced.fetch_max(last, SeqCst);
        Ok(())
    }

    /// Returns how many pages the log has.
    fn checkpoint(&self, purpose: Purpose) -> Result<i64> {
        let connection = lock(&self.connection);
        let checkpoint =
            || Ok(connection.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |row| row.get(1))?);
        self.counting(self.reserve.retry_with_space(purpose, checkpoint))
    }
}

pub struct Syncing {
    syncer: Worker,
    _checkpointer: Worker,
    shared: Arc<Shared>,
}

impl Syncing {
    pub fn start(path: &Path, reserve: DiskReserve, commits: u64) -> Result<Self> {
        const MANY_PAGES: i64 = 1000;
        let connection = connect(path)?;
        connection.execute_batch("PRAGMA synchronous = NORMAL")?;
        let (synced, failures) = Default::default();
        let shared = Arc::new(Shared {
            path: path.into(),
            reserve,
            connection: connection.into(),
            committed: commits.into(),
            synced,
            failures,
        });

        let state = shared.clone();
        let syncer = Worker::start("syncing the store", move |is_last| {
            let synced = state.sync();
            if !is_last {
                thread::sleep(if synced.is_ok() { PAUSE } else { TICK / 10 });
            }
            synced.map(|()| TICK)
        })?;
        // Under load it goes on without a pause, so that little is left when the log is full and a commit
        // has to finish the job.
        let (state, mut last) = (shared.clone(), 0);
        let checkpointer = Worker::start("copying the store's log", move |_| {
            let pages = state.checkpoint(Purpose::Running)?;
            state.reserve.replenish();
            let is_busy = std::mem::replace(&mut last, pages) != pages && pages > MANY_PAGES;
            Ok(if is_busy { TICK / 50 } else { TICK })
        })?;
        Ok(Self { syncer, _checkpointer: checkpointer, shared })
    }

    pub fn note_commit(&self, number: u64) {
        self.shared.committed.store(number, SeqCst);
    }

    /// The number of the last commit that would survive a loss of power.
    pub fn synced(&self) -> u64 {
        self.shared.synced.load(SeqCst)
    }

    pub fn failures(&self) -> u64 {
        self.shared.failures.load(SeqCst)
    }

    /// Starts the next sync at once, and does not wait for it.
    pub fn request_sync(&self) {
        self.syncer.wake();
    }

    pub fn sync(&self) -> Result<()> {
        self.shared.sync()
    }

    /// After this, the next commit writes the log from its start.
    pub(super) fn checkpoint(&self, purpose: Purpose) -> Result<()> {
        self.shared.checkpoint(purpose).map(drop)
    }
}
