//! The meters in the maps that an earlier run has left pinned. They stay readable once unpinned.

use std::path::Path;

use aya::maps::MapData;
use ggsn_common::{
    ids::{Slot, Tid},
    layout::{DownlinkEntry, UplinkEntry},
    word::Shared,
};

use super::{pins, sys::SharedArray};
use crate::aaa::Volumes;

pub struct Leftovers {
    uplink: SharedArray<UplinkEntry>,
    downlink: SharedArray<DownlinkEntry>,
}

fn array<T: Shared>(pin: &Path) -> Option<SharedArray<T>> {
    let map = MapData::from_pin(pin).ok()?;
    let info = map.info().ok().filter(|info| info.value_size() as usize == size_of::<T>())?;
    SharedArray::of_map(map.fd(), info.max_entries()).ok()
}

impl Leftovers {
    pub fn open(pin_dir: &Path) -> Option<Self> {
        let pins = pins::versioned(pin_dir);
        Some(Self {
            uplink: array(&pins.join("uplink"))?,
            downlink: array(&pins.join("downlink"))?,
        })
    }

    /// What the context with `tid` has used, if `slot` was last its own.
    pub fn volumes(&self, slot: Slot, tid: Tid) -> Option<Volumes> {
        let uplink =
            self.uplink.rows().get(slot.0 as usize).filter(|entry| entry.identity.tid() == tid)?;
        Some((uplink.meter.read(), self.downlink.rows().get(slot.0 as usize)?.meter.read()).into())
    }
}
