//! The maps. The loader sets the sizes that depend on `max-contexts`.

#![expect(unsafe_code, reason = "map values are raw memory")]

use aya_ebpf::{
    bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC, BPF_NOEXIST},
    macros::map,
    maps::{Array, HashMap, LpmTrie, PerCpuArray},
};
use ggsn_common::{
    classify::{FRAGMENT_ROWS, Page, PageKey},
    ids::{ApnId, Family, PathId, Slot},
    index::{Cells, Key},
    layout::{
        ApnEntry, Board, DownlinkEntry, Geometry, MAX_APNS, MAX_PATHS, PathEntry, Tables,
        UplinkEntry,
    },
    network::{NetworkData, NetworkKey},
    outcome::{COUNTER_ROWS, Outcome},
    screen::PrefixKey,
    tally::{self, Counter, TallyKey},
    word::{Shared, Word64},
};

use crate::{
    helpers::{KTIME_GET_NS, MAP_LOOKUP_ELEM, MAP_UPDATE_ELEM, call2, call4},
    settings::{constant, settings},
};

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
static PREFIXES: LpmTrie<[u8; 20], u32> = LpmTrie::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static FILTERS: HashMap<PageKey, Page> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static FRAGMENTS: Array<Word64> = Array::with_max_entries(FRAGMENT_ROWS, BPF_F_MMAPABLE);
#[map]
static NETWORKS: LpmTrie<NetworkData, u64> = LpmTrie::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static TALLIES: HashMap<TallyKey, Counter> = HashMap::with_max_entries(1, 0);
/// The list of each context's counters, and its length.
#[map]
static TALLY_LISTS: HashMap<u64, TallyKey> = HashMap::with_max_entries(1, 0);
#[map]
static TALLY_LENGTHS: Array<Word64> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static BOARD: Array<Board> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static COUNTERS: PerCpuArray<u64> = PerCpuArray::with_max_entries(COUNTER_ROWS, 0);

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

/// Whether the key was new, and there was room for it.
#[inline(always)]
fn insert<K, V>(map: &'static HashMap<K, V>, key: &K, value: &V) -> bool {
    let (map, key, value) =
        (&raw const *map as usize, &raw const *key as usize, &raw const *value as usize);
    // SAFETY: the types are the map's.
    unsafe { call4::<MAP_UPDATE_ELEM>(map, key, value, BPF_NOEXIST as usize) as i32 == 0 }
}

/// Finds a counter, or makes it.
#[inline(always)]
pub fn counter(key: &TallyKey) -> Option<&'static Counter> {
    // SAFETY: the types are the map's, and a counter goes only after its context's last packet.
    let find = || unsafe { look_up::<Counter>(&TALLIES, key).as_ref() };
    if let found @ Some(_) = find() {
        return found;
    }
    let length = row(&TALLY_LENGTHS, key.slot)?;
    if length.get() >= constant(&settings().counters_per_context).into() {
        return None;
    }
    // Of two CPUs, only the one that has made it lists it. The list has room for every counter.
    if insert(&TALLIES, key, &Counter::default()) {
        insert(&TALLY_LISTS, &tally::place(Slot(key.slot), length.add(1) as u32), key);
    }
    find()
}

#[inline(always)]
fn row<T: Shared>(array: &'static Array<T>, index: u32) -> Option<&'static T> {
    // SAFETY: the types are the map's, its rows are never freed, and `Shared` lets them change.
    unsafe { look_up::<T>(array, &index).as_ref() }
}

#[inline(always)]
pub fn board() -> Option<&'static Board> {
    row(&BOARD, 0)
}

pub struct Maps;

impl Tables for Maps {
    #[inline(always)]
    fn geometry(&self) -> Geometry {
        let Geometry { slots, slot_mask, index_bits } = &settings().geometry;
        Geometry {
            slots: constant(slots),
            slot_mask: constant(slot_mask),
            index_bits: constant(index_bits),
        }
    }

    #[inline(always)]
    fn now(&self) -> u64 {
        // SAFETY: the helper takes no arguments.
        unsafe { call2::<KTIME_GET_NS>(0, 0) as u64 }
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

    #[inline(always)]
    fn router(&self, family: Family, address: u64) -> Option<u64> {
        if constant(&settings().has_networks) == 0 {
            return None;
        }
        // SAFETY: the key has the trie's form, and the value is copied at once.
        unsafe { look_up::<u64>(&NETWORKS, &NetworkKey::host(family, address)).as_ref() }.copied()
    }

    #[inline(always)]
    fn prefix(&self, key: &PrefixKey) -> Option<u32> {
        // SAFETY: the key has the trie's form, and the value is copied at once.
        unsafe { look_up::<u32>(&PREFIXES, key).as_ref() }.copied()
    }

    #[inline(always)]
    fn page(&self, key: &PageKey) -> Option<&Page> {
        // SAFETY: the types are the map's. Should the element be reused while it is read, the
        // caller finds that the slot is another subscriber's.
        unsafe { look_up::<Page>(&FILTERS, key).as_ref() }
    }

    #[inline(always)]
    fn fragments(&self, index: u32) -> Option<&Word64> {
        row(&FRAGMENTS, index)
    }
}
