//! The running gateway's global variables: the first words of its pinned map `board`.

#![expect(unsafe_code, reason = "a shared mapping")]

use std::{
    os::fd::{AsFd, AsRawFd},
    path::Path,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
};

use anyhow::Result;
use aya::maps::MapData;
use memmap2::{MmapOptions, MmapRaw};

#[derive(Clone, Copy)]
pub enum Global {
    HasMultipath = 0,
    OverloadedUntil = 2,
    Edition = 3,
    SendsChains = 5,
    Tracing = 9,
}

pub struct Globals(MmapRaw);

impl Globals {
    /// `pins` is the directory that has the gateway's pins.
    pub fn open(pins: &Path) -> Result<Self> {
        let map = MapData::from_pin(pins.join("board"))?;
        Ok(Self(MmapOptions::new().len(128).map_raw(map.fd().as_fd().as_raw_fd())?))
    }

    fn word(&self, global: Global) -> &AtomicU64 {
        // SAFETY: the word is aligned, lies within the mapping, and is only accessed whole.
        unsafe { AtomicU64::from_ptr(self.0.as_mut_ptr().cast::<u64>().add(global as usize)) }
    }

    pub fn get(&self, global: Global) -> u64 {
        self.word(global).load(SeqCst)
    }

    pub fn set(&self, global: Global, value: u64) {
        self.word(global).store(value, SeqCst);
    }
}
