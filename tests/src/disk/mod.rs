//! A disk that fails at a chosen moment.
//!
//! The kernel shows each write and each sync of a process to a thread of the test (see
//! `seccomp_unotify(2)`), which lets it pass, fails it, or carries it out wrongly. So the binary under
//! test is the one that users get, and SQLite's own writes are covered too.

mod seccomp;

use std::{
    collections::HashMap,
    fs::{self, File},
    io::Write,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    process::Command,
    sync::{Arc, Mutex, MutexGuard},
    thread,
};

use anyhow::Result;
use nix::errno::Errno;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use self::seccomp::{Call, Listener, Spawner};
use crate::process::Process;

const PAGE: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// From then on, no file can grow.
    NoSpace,
    /// One write or sync fails.
    IoError,
    /// From then on, all of them fail.
    LastingIoError,
    /// From then on, all syncs fail.
    SyncError,
    /// From then on, none returns.
    Stall,
    /// The process is killed in the middle of a write.
    TornWrite,
    /// The process is killed, and any part of what it has not synced is gone.
    LostTail,
    /// A write seems to succeed, with one bit wrong. Files of charging records are spared: nothing reads them again.
    WrongBit,
}

struct State {
    directory: PathBuf,
    /// With the number of the write or sync that it begins at.
    plan: Option<(Fault, u64)>,
    calls: u64,
    /// The first call that has met the fault.
    failed_call: Option<String>,
    stalled: Vec<Call>,
    /// What each file has had at its last sync, by inode.
    synced: HashMap<u64, Vec<u8>>,
    rng: StdRng,
}

pub struct Disk {
    spawner: Spawner,
    state: Arc<Mutex<State>>,
}

impl Disk {
    /// It has the files under `directory`, which is empty so far.
    pub fn new(directory: &Path, seed: u64) -> Result<Self> {
        let (spawner, listener) = Spawner::new()?;
        let state = Arc::new(Mutex::new(State {
            directory: directory.into(),
            plan: None,
            calls: 0,
            failed_call: None,
            stalled: Vec::new(),
            synced: HashMap::new(),
            rng: StdRng::seed_from_u64(seed),
        }));
        let own = state.clone();
        thread::spawn(move || serve(&listener, &own));
        Ok(Self { spawner, state })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("the disk's thread has panicked")
    }

    /// Only a process that is started here meets the faults. It is killed when the disk is dropped.
    pub fn spawn(&self, command: Command) -> Result<Process> {
        self.spawner.spawn(command)
    }

    /// Lets `calls` more writes and syncs pass, and then has `fault`.
    pub fn fail_after(&self, calls: u64, fault: Fault) {
        let mut state = self.state();
        (state.plan, state.failed_call) = (Some((fault, state.calls + calls)), None);
    }

    pub fn repair(&self) {
        let mut state = self.state();
        state.plan = None;
        state.stalled.drain(..).for_each(Call::proceed);
    }

    /// How many writes and syncs there have been.
    pub fn calls(&self) -> u64 {
        self.state().calls
    }

    /// The write or sync at which the fault has come, if it has.
    pub fn failed_call(&self) -> Option<String> {
        self.state().failed_call.clone()
    }

    /// For once the process has ended: takes from each file some of the pages that were not synced.
    pub fn lose_tail(&self) -> Result<()> {
        let mut state = self.state();
        let mut directories = vec![state.directory.clone()];
        while let Some(directory) = directories.pop() {
            let mut paths = fs::read_dir(directory)?
                .map(|entry| Ok(entry?.path()))
                .collect::<Result<Vec<_>>>()?;
            paths.sort();
            for path in paths {
                match fs::metadata(&path)? {
                    own if own.is_dir() => directories.push(path),
                    // It is large, and nothing is ever written to it.
                    _ if path.ends_with("reserve") => {}
                    own => state.lose_tail_of(&path, own.ino())?,
                }
            }
        }
        Ok(())
    }
}

fn serve(listener: &Listener, state: &Mutex<State>) {
    while let Some(call) = listener.next() {
        state.lock().expect("the test has panicked").take(call);
    }
}

impl State {
    fn take(&mut self, call: Call) {
        let Some(path) = call.path().filter(|path| path.starts_with(&self.directory)) else {
            return call.proceed();
        };
        let plan = self.plan.filter(|&(_, first)| first <= self.calls);
        self.calls += 1;
        let is_record = path.parent().is_some_and(|parent| parent.ends_with("records"));
        let fault = plan.map(|(fault, _)| fault).filter(|fault| match fault {
            Fault::NoSpace => call.grows_file(),
            Fault::SyncError => call.is_sync(),
            Fault::LastingIoError | Fault::Stall | Fault::LostTail | Fault::TornWrite => true,
            Fault::IoError => self.failed_call.is_none(),
            Fault::WrongBit => self.failed_call.is_none() && !call.is_sync() && !is_record,
        });
        if fault.is_some() {
            self.failed_call.get_or_insert_with(|| format!("{call} of {}", path.display()));
        }
        match fault {
            None if call.is_sync() => {
                let file = call.link();
                if let (Ok(own), Ok(octets)) = (fs::metadata(&file), fs::read(&file)) {
                    self.synced.insert(own.ino(), octets);
                }
                call.finish(Ok(0));
            }
            None => call.proceed(),
            Some(Fault::NoSpace) => call.finish(Err(Errno::ENOSPC)),
            Some(Fault::IoError | Fault::LastingIoError | Fault::SyncError) => {
                call.finish(Err(Errno::EIO))
            }
            Some(Fault::Stall) => self.stalled.push(call),
            Some(Fault::LostTail) => call.kill(),
            Some(Fault::TornWrite) => {
                let _ = self.write_as(&call, |rng, octets| {
                    octets.truncate(rng.random_range(0..octets.len()));
                });
                call.kill();
            }
            Some(Fault::WrongBit) => {
                let written = self.write_as(&call, |rng, octets| {
                    // Most of a page is unused, and a wrong bit there would prove little.
                    let is_any = rng.random_bool(0.2) || octets.iter().all(|&octet| octet == 0);
                    let places: Vec<_> =
                        (0..octets.len()).filter(|&at| is_any || octets[at] != 0).collect();
                    octets[places[rng.random_range(0..places.len())]] ^=
                        1 << rng.random_range(0..8);
                });
                call.finish(written.ok_or(Errno::EIO));
            }
        }
    }

    /// Writes what `spoil` makes of the call's octets. Returns how many those are.
    fn write_as(
        &mut self,
        call: &Call,
        spoil: impl FnOnce(&mut StdRng, &mut Vec<u8>),
    ) -> Option<usize> {
        let (mut file, mut octets) = (call.file()?, call.octets().filter(|own| !own.is_empty())?);
        spoil(&mut self.rng, &mut octets);
        match call.offset() {
            Some(offset) => file.write_all_at(&octets, offset).ok()?,
            None => file.write_all(&octets).ok()?,
        }
        Some(octets.len())
    }

    fn lose_tail_of(&mut self, path: &Path, inode: u64) -> Result<()> {
        let (old, mut new) =
            (self.synced.get(&inode).cloned().unwrap_or_default(), fs::read(path)?);
        let share = [0., 0.2, 1.][self.rng.random_range(0..3)];
        if new.len() > old.len() && self.rng.random() {
            new.truncate(self.rng.random_range(old.len()..new.len()));
        }
        for (n, page) in new.chunks_mut(PAGE).enumerate() {
            if self.rng.random_bool(share) {
                let before = old.iter().skip(n * PAGE).copied().chain(std::iter::repeat(0));
                page.iter_mut().zip(before).for_each(|(octet, before)| *octet = before);
            }
        }
        Ok(File::create(path)?.write_all(&new)?)
    }
}
