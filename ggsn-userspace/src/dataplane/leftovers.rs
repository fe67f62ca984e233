//! The meters in the maps that earlier runs have left pinned. There are those of several runs if
//! one was ended while it took over. They stay readable once unpinned, and are never written.

use std::path::Path;

use aya::maps::MapData;
use ggsn_common::{
    ids::{ApnId, Family, Slot, Teid, Tid},
    layout::{DownlinkEntry, Geometry, Identity, Meter, UplinkEntry, Volume},
    word::{Shared, Word64},
};

use super::{ContextTables, pins, sys::SharedArray};
use crate::aaa::{self, Volumes};

/// The latest first.
pub struct Leftovers {
    uplinks: Vec<SharedArray<UplinkEntry>>,
    downlinks: Vec<SharedArray<DownlinkEntry>>,
    /// Of the last run, if it has had ordered tunnels.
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

/// In each array, the row that was last that of the context with `teid` and `tid`.
fn rows<T: Shared>(
    arrays: &[SharedArray<T>],
    teid: Teid,
    tid: Tid,
    identity: fn(&T) -> &Identity,
) -> impl Iterator<Item = &T> {
    let rows = arrays.iter().filter_map(move |array| row(array, teid));
    rows.filter(move |row| identity(row).tid() == tid)
}

impl Leftovers {
    pub fn open(pin_dir: &Path) -> Self {
        let sequences = arrays(pin_dir, "sequences").pop().filter(|own| own.rows().len() > 1);
        Self {
            uplinks: arrays(pin_dir, "uplink"),
            downlinks: arrays(pin_dir, "downlink"),
            sequences,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.uplinks.is_empty() && self.downlinks.is_empty()
    }

    /// The contexts that the last program has forwarded for: each one's TEID, TID, APN, and addresses as the
    /// maps have them.
    pub fn live(&self) -> impl Iterator<Item = (Teid, Tid, ApnId, [u64; 2])> {
        self.uplinks.iter().flat_map(SharedArray::rows).filter_map(|row| {
            let own = &row.identity;
            Some((
                row.teid()?,
                own.tid(),
                own.apn(),
                Family::BOTH.map(|family| own.address(family)),
            ))
        })
    }

    /// Uplink and downlink, each if any map has a meter of the context.
    fn totals(&self, teid: Teid, tid: Tid) -> [Option<Volume>; 2] {
        [
            total(rows(&self.uplinks, teid, tid, |row| &row.identity).map(|row| &row.meter)),
            total(rows(&self.downlinks, teid, tid, |row| &row.identity).map(|row| &row.meter)),
        ]
    }

    /// What the context with `tid` has used, if the slot in `teid` was last its own.
    pub fn volumes(&self, teid: Teid, tid: Tid) -> Option<Volumes> {
        let [uplink, downlink] = self.totals(teid, tid);
        uplink
            .or(downlink)
            .map(|_| (uplink.unwrap_or_default(), downlink.unwrap_or_default()).into())
    }

    /// For before `tables` take over: the downlink goes on with its sequence numbers, and the meters
    /// that no old program counts for get their `saved` volumes. So every meter that is ever in use
    /// is whole, or has one before it that is.
    pub fn prepare(&self, tables: &ContextTables, saved: impl Fn(Slot) -> Option<Volumes>) {
        self.complete(tables, saved, false);
        for (slot, teid, _, new) in tables.live() {
            let old = rows(&self.downlinks, teid, new.identity.tid(), |row| &row.identity);
            let Some(in_row) = old.map(DownlinkEntry::sequence).max() else { continue };
            let apart = self.sequences.as_ref().filter(|_| new.state().is_ordered());
            let apart = apart.and_then(|counts| row(counts, teid)).map(|count| count.get() as u32);
            tables.follow_sequence(slot, apart.unwrap_or(in_row));
        }
    }

    /// For when no old program runs any more: the other meters get their counts.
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
