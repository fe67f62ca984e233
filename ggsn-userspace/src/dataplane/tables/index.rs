//! Writes the index, and its spill.

use std::collections::HashMap;

use aya::maps::{self, MapData};
use ggsn_common::{
    ids::Slot,
    index::{Cell, Cells, Key},
};

/// The keys that found their cell taken.
#[derive(Default)]
pub struct Spill {
    pub keys: HashMap<Key, Slot>,
    /// How many of them each cell has.
    pub by_cell: HashMap<u32, u32>,
    pub kernel: Option<maps::HashMap<MapData, [u64; 2], u32>>,
}

impl Spill {
    /// `cells` is the row that has the cell `position` of `key`. If `is_linked`, the key leads
    /// somewhere already.
    pub fn link(
        &mut self,
        (cells, position): (&Cells, u32),
        key: Key,
        slot: Slot,
        is_linked: bool,
    ) {
        let cell = cells.get(position);
        if !self.keys.contains_key(&key) && (is_linked || cell.slot.is_none()) {
            return cells.set(position, Cell { slot: Some(slot), ..cell });
        }
        if self.keys.insert(key, slot).is_none() {
            *self.by_cell.entry(position).or_default() += 1;
        }
        if let Some(kernel) = &mut self.kernel {
            // Should the kernel be out of memory, XDP passes up what it cannot find.
            let _ = kernel.insert(key.to_words(), slot.0, 0);
        }
        cells.set(position, Cell { spills: true, ..cell });
    }

    pub fn unlink(&mut self, (cells, position): (&Cells, u32), key: Key) {
        let cell = cells.get(position);
        if self.keys.remove(&key).is_none() {
            return cells.set(position, Cell { slot: None, ..cell });
        }
        if let Some(kernel) = &mut self.kernel {
            // It is absent only if it could not be inserted.
            let _ = kernel.remove(&key.to_words());
        }
        let left = self.by_cell.remove(&position).unwrap_or(1) - 1;
        self.by_cell.extend((left > 0).then_some((position, left)));
        cells.set(position, Cell { spills: left > 0, ..cell });
    }
}
