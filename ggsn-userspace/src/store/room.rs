//! Keeps a little of the disk for the store, so that on a full one it can still open, and note what
//! becomes of the contexts that it has.

use std::{
    fs::{File, OpenOptions},
    io,
    path::Path,
};

use nix::{
    errno::Errno,
    fcntl::{FallocateFlags, fallocate},
    sys::statvfs::fstatvfs,
    unistd::Uid,
};

/// For each file: the ends of about ten thousand contexts. On a small disk it is less.
const RESERVE: u64 = 8 << 20;

/// To close a file releases all of the process's locks on it, so this has to outlive the connections.
pub struct Room {
    /// The database and its log, each with the length that it had when its reserve was last made.
    files: [(File, Option<u64>); 2],
    reserve: u64,
}

impl Room {
    pub fn new(database: &Path) -> io::Result<Self> {
        let open = |path: &Path| OpenOptions::new().write(true).open(path).map(|file| (file, None));
        let files = [open(database)?, open(&database.with_extension("db-wal"))?];
        let disk = fstatvfs(&files[0].0)?;
        let reserve = RESERVE.min(disk.blocks() * disk.fragment_size() / 16);
        Ok(Self { files, reserve })
    }

    /// Whether the disk has room beyond the reserves. If so, it makes them whole.
    pub fn is_left(&mut self) -> bool {
        let Ok(disk) = fstatvfs(&self.files[0].0) else { return true };
        let free =
            if Uid::effective().is_root() { disk.blocks_free() } else { disk.blocks_available() };
        if free * disk.fragment_size() < self.reserve / 4 {
            return false;
        }
        for (file, then) in &mut self.files {
            let len = file.metadata().map_or(0, |metadata| metadata.len());
            if then.is_none_or(|then| then.abs_diff(len) > self.reserve / 4) {
                // The blocks lie beyond the end, where SQLite does not see them. Not every file system can.
                let made = fallocate(
                    &*file,
                    FallocateFlags::FALLOC_FL_KEEP_SIZE,
                    len as i64,
                    self.reserve as i64,
                );
                *then = Some(len).filter(|_| made != Err(Errno::ENOSPC));
            }
        }
        true
    }
}
