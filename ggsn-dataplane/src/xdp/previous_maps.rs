//! Reads the meters in the maps that earlier runs have left pinned. There are maps of several runs
//! if one was killed while it took over. They stay readable after they are unpinned, and are never
//! written.

use std::path::Path;

use aya::maps::MapData;
use ggsn_common::{
    ids::{ApnId, Family, Slot, Teid, Tid},
    layout::{DownlinkEntry, Geometry, Identity, Meter, UplinkEntry, Volume},
    word::{Shared, Word64},
};
use ggsn_core::aaa::{self, Volumes};

use super::pins;
use crate::{ContextTables, sys::SharedArray};

/// The arrays of earlier runs, the latest first.
pub struct PreviousMaps {
    uplinks: Vec<SharedArray<UplinkEntry>>,
    downlinks: Vec<SharedArray<DownlinkEntry>>,
    /// The sequence counters of the last run, if it has had ordered tunnels.
    sequences: Option<SharedArray<Word64>>,
}

fn arrays<T: Shared>(pin_dir: &Path, name: &str) -> Vec<SharedArray<T>> {
    let open = |pin| {
        let map = MapData::from_pin(pin).ok()?;
        let info = map.info().ok().filter(|info| info.value_size() as usize == size_of::<T>())?;
        SharedArray::of_map(map.fd(), info.max_entries()).ok()
    };
    pins::meters(pin_dir, name).into_iter().filter_map(open).collect()
}

/// The low bits of a TEID are its slot.
fn row<T: Shared>(array: &SharedArray<T>, Teid(place): Teid) -> Option<&T> {
    array.rows().get((place & Geometry::mask_of(array.rows().len() as u32)) as usize)
}

/// The row of the context with `teid` and `tid` in each array, unless another context has reused
/// it.
fn rows<T: Shared>(
    arrays: &[SharedArray<T>],
    teid: Teid,
    tid: Tid,
    identity: fn(&T) -> &Identity,
) -> impl Iterator<Item = &T> {
    let rows = arrays.iter().filter_map(move |array| row(array, teid));
    rows.filter(move |row| identity(row).tid() == tid)
}

impl PreviousMaps {
    pub fn open(pin_dir: &Path) -> Self {
        let sequences = arrays(pin_dir, "sequences").pop().filter(|array| array.rows().len() > 1);
        Self {
            uplinks: arrays(pin_dir, "uplink"),
            downlinks: arrays(pin_dir, "downlink"),
            sequences,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.uplinks.is_empty() && self.downlinks.is_empty()
    }

    /// The TEID, TID, APN and addresses of each context that is live in these maps.
    pub fn live(&self) -> impl Iterator<Item = (Teid, Tid, ApnId, [u64; 2])> {
        self.uplinks.iter().flat_map(SharedArray::rows).filter_map(|row| {
            let identity = &row.identity;
            Some((
                row.teid()?,
                identity.tid(),
                identity.apn(),
                Family::BOTH.map(|family| identity.address(family)),
            ))
        })
    }

    /// A context's uplink and downlink totals. Each is `None` if no map has a meter for it.
    fn totals(&self, teid: Teid, tid: Tid) -> [Option<Volume>; 2] {
        [
            total(rows(&self.uplinks, teid, tid, |row| &row.identity).map(|row| &row.meter)),
            total(rows(&self.downlinks, teid, tid, |row| &row.identity).map(|row| &row.meter)),
        ]
    }

    /// The usage of the context with `tid`, unless another context has reused the slot in `teid`.
    pub fn volumes(&self, teid: Teid, tid: Tid) -> Option<Volumes> {
        let [uplink, downlink] = self.totals(teid, tid);
        uplink
            .or(downlink)
            .map(|_| (uplink.unwrap_or_default(), downlink.unwrap_or_default()).into())
    }

    /// Call this before `tables` take over. It carries the downlink sequence numbers over, and
    /// gives their `saved` volumes to the meters that no old program is counting for. So every
    /// meter in use is either complete, or has a complete predecessor.
    pub fn prepare(&self, tables: &ContextTables, saved: impl Fn(Slot) -> Option<Volumes>) {
        self.complete(tables, saved, false);
        for (slot, teid, _, new) in tables.live() {
            let old = rows(&self.downlinks, teid, new.identity.tid(), |row| &row.identity);
            let Some(in_row) = old.map(DownlinkEntry::sequence).max() else { continue };
            let apart = self.sequences.as_ref().filter(|_| new.state().is_ordered());
            let apart = apart.and_then(|counts| row(counts, teid)).map(|count| count.get() as u32);
            tables.resume_sequence(slot, apart.unwrap_or(in_row));
        }
    }

    /// Call this once no old program runs any more. It adds the old counts to the remaining meters.
    pub fn finish(&self, tables: &ContextTables, saved: impl Fn(Slot) -> Option<Volumes>) {
        self.complete(tables, saved, true);
    }

    fn complete(
        &self,
        tables: &ContextTables,
        saved: impl Fn(Slot) -> Option<Volumes>,
        are_final: bool,
    ) {
        for (slot, teid, uplink, downlink) in tables.live() {
            let totals = self.totals(teid, uplink.identity.tid());
            if totals.iter().all(|total| total.is_some() != are_final) {
                continue;
            }
            let saved = saved(slot).unwrap_or_default();
            let meters = [(&uplink.meter, saved.uplink), (&downlink.meter, saved.downlink)];
            for ((meter, aaa::Volume { packets, octets }), total) in meters.into_iter().zip(totals)
            {
                if total.is_some() == are_final {
                    let total = total.unwrap_or_default();
                    meter.complete(Volume {
                        packets: total.packets.max(packets),
                        octets: total.octets.max(octets),
                    });
                }
            }
        }
    }
}

fn total<'m>(meters: impl Iterator<Item = &'m Meter>) -> Option<Volume> {
    let mut meters = meters.peekable();
    meters.peek().is_some().then(|| Meter::total(meters))
}
