//! The meters in the maps that earlier runs have left pinned. There are those of several runs if
//! one was ended while it took over. They stay readable once unpinned.

use std::path::Path;

use aya::maps::MapData;
use ggsn_common::{
    ids::{Slot, Teid, Tid},
    layout::{DownlinkEntry, Geometry, Identity, Meter, UplinkEntry},
    word::Shared,
};

use super::{ContextTables, pins, sys::SharedArray};
use crate::aaa::Volumes;

pub struct Leftovers {
    uplinks: Vec<SharedArray<UplinkEntry>>,
    downlinks: Vec<SharedArray<DownlinkEntry>>,
}

fn arrays<T: Shared>(pin_dir: &Path, name: &str) -> Vec<SharedArray<T>> {
    let open = |pin| {
        let map = MapData::from_pin(pin).ok()?;
        let info = map.info().ok().filter(|info| info.value_size() as usize == size_of::<T>())?;
        SharedArray::of_map(map.fd(), info.max_entries()).ok()
    };
    pins::meters(pin_dir, name).into_iter().filter_map(open).collect()
}

/// In each array, the row that was last that of the context with `tid`. The low bits of `place`
/// are its slot.
fn rows<T: Shared>(
    arrays: &[SharedArray<T>],
    place: u32,
    tid: Tid,
    identity: fn(&T) -> &Identity,
) -> impl Iterator<Item = &T> {
    let rows = arrays.iter().map(SharedArray::rows);
    let rows = rows
        .filter_map(move |rows| rows.get((place & Geometry::mask_of(rows.len() as u32)) as usize));
    rows.filter(move |row| identity(row).tid() == tid)
}

impl Leftovers {
    pub fn open(pin_dir: &Path) -> Self {
        Self { uplinks: arrays(pin_dir, "uplink"), downlinks: arrays(pin_dir, "downlink") }
    }

    pub fn is_empty(&self) -> bool {
        self.uplinks.is_empty() && self.downlinks.is_empty()
    }

    fn meters(
        &self,
        place: u32,
        tid: Tid,
    ) -> (impl Iterator<Item = &Meter>, impl Iterator<Item = &Meter>) {
        let uplink = rows(&self.uplinks, place, tid, |row| &row.identity).map(|row| &row.meter);
        (uplink, rows(&self.downlinks, place, tid, |row| &row.identity).map(|row| &row.meter))
    }

    /// What the context with `tid` has used, if `slot` was last its own.
    pub fn volumes(&self, Slot(slot): Slot, tid: Tid) -> Option<Volumes> {
        let (uplink, downlink) = self.meters(slot, tid);
        let uplink = uplink.map(|meter| (meter.read(), Default::default()).into());
        let all = uplink.chain(downlink.map(|meter| (Default::default(), meter.read()).into()));
        all.reduce(Volumes::plus).filter(|_| slot != u32::MAX)
    }

    /// Has a context's downlink go on with its sequence numbers.
    pub fn follow(&self, tables: &ContextTables, (slot, teid, tid): (Slot, Teid, Tid)) {
        rows(&self.downlinks, teid.0, tid, |row| &row.identity)
            .for_each(|old| tables.entries(slot).1.follow(old));
    }

    /// Moves a context's counts to `tables`, and returns them. No old program runs any more. Each is
    /// taken out as it is added, so that a start that is cut short adds none twice.
    pub fn drain(&self, tables: &ContextTables, (slot, teid, tid): (Slot, Teid, Tid)) -> Volumes {
        let volumes = self.volumes(Slot(teid.0), tid).unwrap_or_default();
        let ((uplink, downlink), (new_uplink, new_downlink)) =
            (self.meters(teid.0, tid), tables.entries(slot));
        uplink.for_each(|old| new_uplink.meter.drain(old));
        downlink.for_each(|old| new_downlink.meter.drain(old));
        volumes
    }
}
