//! Reserves disk space in a file, and releases it in chunks when the disk is full. That lets the
//! store go on recording its existing contexts, and lets the daemon start.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::Result;
use nix::{
    fcntl::{FallocateFlags, fallocate},
    sys::statvfs::statvfs,
    unistd::Uid,
};

use super::ownership;
use crate::store::database;

const FILE: &str = "reserve";
/// The reserve is this plus the size of the database, which is enough to end all its contexts. It
/// is capped at an eighth of the disk.
const MIN_SIZE: u64 = 16 << 20;
/// The size of a chunk. On a small disk it is less.
const CHUNK: u64 = 1 << 20;

/// What the space is needed for. Only a start may use the last four chunks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Start,
    Running,
}

/// The reserve on the disk that has this directory.
#[derive(Clone)]
pub struct DiskReserve(pub PathBuf);

/// In octets.
struct Disk {
    size: u64,
    free: u64,
    chunk: u64,
}

fn len(path: &Path) -> u64 {
    fs::symlink_metadata(path).map_or(0, |metadata| metadata.len())
}

impl DiskReserve {
    fn disk(&self) -> Option<Disk> {
        let disk = statvfs(&self.0).ok()?;
        let free =
            if Uid::effective().is_root() { disk.blocks_free() } else { disk.blocks_available() };
        let size = disk.blocks() * disk.fragment_size();
        Some(Disk { size, free: free * disk.fragment_size(), chunk: CHUNK.min(size / 128) })
    }

    /// Whether the disk has room beyond the reserve.
    pub fn has_free_space(&self) -> bool {
        self.disk().is_none_or(|disk| disk.free >= 2 * disk.chunk)
    }

    /// Refills the reserve as far as the disk allows. Not every file system supports that.
    pub fn replenish(&self) {
        let (Some(Disk { size, free, chunk }), path) = (self.disk(), self.0.join(FILE)) else {
            return;
        };
        let (has, wanted) =
            (len(&path), (MIN_SIZE + len(&self.0.join(database::FILE))).min(size / 8));
        let more = wanted.saturating_sub(has).min(free.saturating_sub(4 * chunk));
        if more >= chunk.max(1)
            && let Ok(file) = ownership::open(&path)
        {
            let _ = fallocate(file, FallocateFlags::empty(), has as i64, more as i64);
        }
    }

    /// Releases one chunk, and returns whether there was one.
    fn release(&self, purpose: Purpose) -> bool {
        let (Some(Disk { chunk, .. }), path) = (self.disk(), self.0.join(FILE)) else {
            return false;
        };
        let (has, kept) = (len(&path), if purpose == Purpose::Start { 0 } else { 4 * chunk });
        has > kept
            && ownership::open(&path)
                .and_then(|file| file.set_len(has.saturating_sub(chunk.max(1))))
                .is_ok()
    }

    /// Calls `write`, and retries it with one more chunk released for as long as it fails on a full
    /// disk.
    pub fn retry_with_space<T>(
        &self,
        purpose: Purpose,
        mut write: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        loop {
            match write() {
                Err(error) if self.is_out_of_space(&error) => {
                    if !self.release(purpose) {
                        return Err(error.context("the disk is full, and the reserve is used up"));
                    }
                }
                other => return other,
            }
        }
    }

    /// Whether a write has failed for lack of space. SQLite has many codes for that.
    pub fn is_out_of_space(&self, error: &anyhow::Error) -> bool {
        let code = error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code);
        let is_busy = code == Some(rusqlite::ErrorCode::DatabaseBusy);
        !is_busy && !crate::store::integrity::damage::is_damage(error) && !self.has_free_space()
    }
}
