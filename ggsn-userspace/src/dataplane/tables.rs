//! The daemon's side of the maps. Without BPF the same tables lie in ordinary memory.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard},
};

use anyhow::{Context, Result, bail};
use aya::{
    Ebpf,
    maps::{self, Map, MapData},
};
use ggsn_common::{
    ids::{ApnId, Family, PathId, Slot, Version},
    index::{Cell, Cells, Key},
    layout::{
        ApnEntry, ApnRules, DownlinkEntry, Forwarding, Geometry, MAX_APNS, MAX_PATHS, PathEntry,
        Tables, UplinkEntry, Volume,
    },
    word::Shared,
};

use super::sys::SharedArray;

/// The keys that found their cell taken.
#[derive(Default)]
struct Spill {
    keys: HashMap<Key, Slot>,
    /// How many of them each cell has.
    by_cell: HashMap<u32, u32>,
    kernel: Option<maps::HashMap<MapData, [u64; 2], u32>>,
}

pub struct ContextTables {
    geometry: Geometry,
    uplink: SharedArray<UplinkEntry>,
    downlink: SharedArray<DownlinkEntry>,
    index: SharedArray<Cells>,
    apns: SharedArray<ApnEntry>,
    paths: SharedArray<PathEntry>,
    /// The slow path reads under this lock, so once a context is withdrawn it counts no more.
    spill: RwLock<Spill>,
}

/// The maps whose size depends on `max-contexts`.
pub fn map_sizes(geometry: Geometry) -> [(&'static str, u32); 4] {
    [
        ("UPLINK", geometry.slots),
        ("DOWNLINK", geometry.slots),
        ("INDEX", index_rows(geometry)),
        // A TID and an address of each version.
        ("SPILL", 3 * geometry.slots),
    ]
}

fn index_rows(geometry: Geometry) -> u32 {
    Cells::row(1 << geometry.index_bits)
}

fn array<T: Shared>(ebpf: Option<&Ebpf>, name: &str, len: u32) -> Result<SharedArray<T>> {
    match ebpf.map(|ebpf| ebpf.map(name)) {
        None => SharedArray::anonymous(len),
        Some(Some(Map::Array(map))) => SharedArray::of_map(map.fd(), len),
        Some(_) => bail!("the kernel program has no array {name}"),
    }
    .with_context(|| format!("cannot map {name}; lower max-contexts"))
}

/// The keys of the index that lead to a context.
fn address_keys(context: &Forwarding) -> impl Iterator<Item = Key> {
    let ipv4 = context.ipv4.map(|address| Key::address(Family::V4, address.to_bits().into()));
    ipv4.into_iter().chain(context.prefix.map(|prefix| Key::address(Family::V6, prefix)))
}

impl ContextTables {
    pub fn in_memory(geometry: Geometry) -> Result<Self> {
        Self::new(geometry, None, Spill::default())
    }

    pub fn in_kernel(geometry: Geometry, ebpf: &mut Ebpf) -> Result<Self> {
        let kernel =
            ebpf.take_map("SPILL").context("the kernel program has no SPILL")?.try_into()?;
        Self::new(geometry, Some(ebpf), Spill { kernel: Some(kernel), ..Spill::default() })
    }

    fn new(geometry: Geometry, ebpf: Option<&Ebpf>, spill: Spill) -> Result<Self> {
        Ok(Self {
            geometry,
            uplink: array(ebpf, "UPLINK", geometry.slots)?,
            downlink: array(ebpf, "DOWNLINK", geometry.slots)?,
            index: array(ebpf, "INDEX", index_rows(geometry))?,
            apns: array(ebpf, "APNS", MAX_APNS)?,
            paths: array(ebpf, "PATHS", MAX_PATHS)?,
            spill: RwLock::new(spill),
        })
    }

    /// For handling one packet.
    pub fn view(&self) -> View<'_> {
        View { tables: self, spill: self.spill.read().unwrap_or_else(PoisonError::into_inner) }
    }

    fn lock(&self) -> RwLockWriteGuard<'_, Spill> {
        self.spill.write().unwrap_or_else(PoisonError::into_inner)
    }

    fn entries(&self, slot: Slot) -> (&UplinkEntry, &DownlinkEntry) {
        (&self.uplink.rows()[slot.0 as usize], &self.downlink.rows()[slot.0 as usize])
    }

    pub fn set_apn(&self, apn: ApnId, rules: ApnRules) {
        self.apns.rows()[usize::from(apn.0)].write(rules);
    }

    pub fn set_path(&self, path: PathId, address: IpAddr) {
        if let IpAddr::V4(address) = address {
            self.paths.rows()[usize::from(path.0)].write(address);
        }
    }

    pub fn install(&self, context: &Forwarding) {
        let (uplink, downlink) = self.entries(context.slot);
        uplink.prepare(context);
        downlink.prepare(context);
        self.publish(context);
        let spill = &mut self.lock();
        address_keys(context).for_each(|key| self.link(spill, key, context.slot));
    }

    /// Makes a prepared context live, or gives a live one its new far end.
    pub fn publish(&self, context: &Forwarding) {
        let spill = &mut self.lock();
        let (uplink, downlink) = self.entries(context.slot);
        let was_v0 = uplink.answers_to_tid(context.tid);
        uplink.publish(context);
        downlink.publish(context.far_end);
        match (was_v0, context.far_end.label.version()) {
            (false, Version::V0) => self.link(spill, Key::tid(context.tid), context.slot),
            (true, Version::V1) => self.unlink(spill, Key::tid(context.tid)),
            _ => {}
        }
    }

    pub fn withdraw(&self, context: &Forwarding) {
        let spill = &mut self.lock();
        let (uplink, downlink) = self.entries(context.slot);
        let tid = uplink.answers_to_tid(context.tid).then_some(Key::tid(context.tid));
        uplink.withdraw();
        downlink.withdraw();
        address_keys(context).chain(tid).for_each(|key| self.unlink(spill, key));
    }

    /// Uplink and downlink, over both paths.
    pub fn volumes(&self, slot: Slot) -> (Volume, Volume) {
        let (uplink, downlink) = self.entries(slot);
        (uplink.meter.read(), downlink.meter.read())
    }

    fn cell(&self, key: Key) -> (&Cells, u32) {
        let position = key.position(self.geometry);
        (&self.index.rows()[Cells::row(position) as usize], position)
    }

    fn link(&self, spill: &mut Spill, key: Key, slot: Slot) {
        let (cells, position) = self.cell(key);
        let cell = cells.get(position);
        if cell.slot.is_none() {
            return cells.set(position, Cell { slot: Some(slot), ..cell });
        }
        spill.keys.insert(key, slot);
        *spill.by_cell.entry(position).or_default() += 1;
        if let Some(kernel) = &mut spill.kernel {
            // Should the kernel be out of memory, XDP passes up what it cannot find.
            let _ = kernel.insert(key.to_words(), slot.0, 0);
        }
        cells.set(position, Cell { spills: true, ..cell });
    }

    fn unlink(&self, spill: &mut Spill, key: Key) {
        let (cells, position) = self.cell(key);
        let cell = cells.get(position);
        if spill.keys.remove(&key).is_none() {
            return cells.set(position, Cell { slot: None, ..cell });
        }
        if let Some(kernel) = &mut spill.kernel {
            // It is absent only if it could not be inserted.
            let _ = kernel.remove(&key.to_words());
        }
        let left = spill.by_cell.remove(&position).unwrap_or(1) - 1;
        spill.by_cell.extend((left > 0).then_some((position, left)));
        cells.set(position, Cell { spills: left > 0, ..cell });
    }
}

pub struct View<'a> {
    tables: &'a ContextTables,
    spill: RwLockReadGuard<'a, Spill>,
}

impl Tables for View<'_> {
    fn geometry(&self) -> Geometry {
        self.tables.geometry
    }

    fn uplink(&self, slot: Slot) -> Option<&UplinkEntry> {
        self.tables.uplink.rows().get(slot.0 as usize)
    }

    fn downlink(&self, slot: Slot) -> Option<&DownlinkEntry> {
        self.tables.downlink.rows().get(slot.0 as usize)
    }

    fn apn(&self, apn: ApnId) -> Option<&ApnEntry> {
        self.tables.apns.rows().get(usize::from(apn.0))
    }

    fn path(&self, path: PathId) -> Option<&PathEntry> {
        self.tables.paths.rows().get(usize::from(path.0))
    }

    fn cells(&self, row: u32) -> Option<&Cells> {
        self.tables.index.rows().get(row as usize)
    }

    fn spilled(&self, key: &Key) -> Option<Slot> {
        self.spill.keys.get(key).copied()
    }
}

#[cfg(test)]
mod tests {
    use ggsn_common::{
        ids::{Label, Mtu, Teid, Tid},
        index,
        layout::FarEnd,
        rules,
    };
    use proptest::{collection::vec, prelude::*};

    use super::*;

    fn context(n: u32, version: Version) -> Forwarding {
        Forwarding {
            slot: Slot(n),
            teid: Teid(n),
            tid: Tid(n.into()),
            apn: ApnId(0),
            mtu: Mtu(1452),
            ipv4: Some((0x0a00_0000 + n).into()),
            prefix: Some(0x2001 << 48 | u64::from(n)),
            far_end: FarEnd { path: PathId(0), label: Label::new(version, n) },
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        /// Thirty-six keys share four cells.
        #[test]
        fn the_index_finds_just_the_live_contexts(steps in vec((0..12u32, 0..3u8), 0..100)) {
            let tables = ContextTables::in_memory(Geometry::new(1)).unwrap();
            let mut live = HashMap::new();
            for (n, operation) in steps {
                let new = context(n, if operation == 0 { Version::V0 } else { Version::V1 });
                match (live.remove(&n), operation) {
                    (Some(old), 2) => tables.withdraw(&old),
                    (old, _) => {
                        if old.is_some() { tables.publish(&new) } else { tables.install(&new) }
                        live.insert(n, new);
                    }
                }
                let view = tables.view();
                for n in 0..12 {
                    let (keys, label) = (context(n, Version::V0), live.get(&n).map(|c| c.far_end.label));
                    let found = |family, address| rules::by_address(&view, family, address).map(|to| to.label);
                    prop_assert_eq!(found(Family::V4, keys.ipv4.unwrap().to_bits().into()), label);
                    prop_assert_eq!(found(Family::V6, keys.prefix.unwrap()), label);
                    let by_tid = index::find(&view, Key::tid(keys.tid), |slot| {
                        view.uplink(slot)?.answers_to_tid(keys.tid).then_some(slot)
                    });
                    prop_assert_eq!(by_tid.is_some(), label.is_some_and(|l| l.version() == Version::V0));
                }
            }
            live.values().for_each(|context| tables.withdraw(context));
            prop_assert!(tables.lock().by_cell.is_empty());
            let empty = Cell { slot: None, spills: false };
            prop_assert!(tables.index.rows().iter().all(|row| row.get(0) == empty && row.get(1) == empty));
        }
    }
}
