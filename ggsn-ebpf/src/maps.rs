//! The maps. The loader sets the sizes that depend on `max-contexts`.

#![expect(unsafe_code, reason = "map values are raw memory, and the loader finds symbols by name")]

use aya_ebpf::{
    Global,
    bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC},
    macros::map,
    maps::{Array, HashMap, PerCpuArray},
};
use ggsn_common::{
    ids::{ApnId, PathId, Slot},
    index::{Cells, Key},
    layout::{
        ApnEntry, DownlinkEntry, Geometry, MAX_APNS, MAX_PATHS, PathEntry, Settings, Tables,
        UplinkEntry,
    },
    outcome::{COUNTER_ROWS, Outcome},
    word::Shared,
};

use crate::helpers::{MAP_LOOKUP_ELEM, call2};

#[unsafe(no_mangle)]
static SETTINGS: Global<Settings> = Global::new(Settings {
    geometry: Geometry::new(1),
    gn_ifindex: 0,
    gi_ifindex: 0,
    gn_address: [0; 4],
});

#[map]
static UPLINK: Array<UplinkEntry> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static DOWNLINK: Array<DownlinkEntry> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static INDEX: Array<Cells> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static SPILL: HashMap<Key, u32> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static APNS: Array<ApnEntry> = Array::with_max_entries(MAX_APNS, BPF_F_MMAPABLE);
#[map]
static PATHS: Array<PathEntry> = Array::with_max_entries(MAX_PATHS, BPF_F_MMAPABLE);
#[map]
static COUNTERS: PerCpuArray<u64> = PerCpuArray::with_max_entries(COUNTER_ROWS, 0);

#[inline(always)]
pub fn settings() -> Settings {
    SETTINGS.load()
}

#[inline(always)]
pub fn count(outcome: Outcome) {
    // SAFETY: the types are the map's. The row is this CPU's own, and XDP does not preempt XDP.
    if let Some(counter) = unsafe { look_up::<u64>(&COUNTERS, &(outcome as u32)).as_mut() } {
        *counter += 1;
    }
}

/// The value for `key`, or null.
///
/// # Safety
/// `map` is a map, and the types are those of its keys and values.
#[inline(always)]
unsafe fn look_up<V>(map: &'static impl Sized, key: &impl Sized) -> *mut V {
    let (map, key) = (&raw const *map as usize, &raw const *key as usize);
    // SAFETY: the caller's promise.
    unsafe { call2::<MAP_LOOKUP_ELEM>(map, key) as *mut V }
}

#[inline(always)]
fn row<T: Shared>(array: &'static Array<T>, index: u32) -> Option<&'static T> {
    // SAFETY: the types are the map's, its rows are never freed, and `Shared` lets them change.
    unsafe { look_up::<T>(array, &index).as_ref() }
}

pub struct Maps;

impl Tables for Maps {
    #[inline(always)]
    fn geometry(&self) -> Geometry {
        settings().geometry
    }

    #[inline(always)]
    fn uplink(&self, slot: Slot) -> Option<&UplinkEntry> {
        row(&UPLINK, slot.0)
    }

    #[inline(always)]
    fn downlink(&self, slot: Slot) -> Option<&DownlinkEntry> {
        row(&DOWNLINK, slot.0)
    }

    #[inline(always)]
    fn apn(&self, apn: ApnId) -> Option<&ApnEntry> {
        row(&APNS, apn.0.into())
    }

    #[inline(always)]
    fn path(&self, path: PathId) -> Option<&PathEntry> {
        row(&PATHS, path.0.into())
    }

    #[inline(always)]
    fn cells(&self, index: u32) -> Option<&Cells> {
        row(&INDEX, index)
    }

    #[inline(always)]
    fn spilled(&self, key: &Key) -> Option<Slot> {
        // SAFETY: the value is copied at once. Should its element have been reused by then, the
        // caller finds that the slot is another's.
        unsafe { look_up::<u32>(&SPILL, key).as_ref() }.map(|&slot| Slot(slot))
    }
}
