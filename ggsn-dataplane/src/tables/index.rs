//! Writes the index, and its spill.

use aya::maps::{self, MapData};
use ggsn_common::{
    ids::Slot,
    index::{Cell, Cells, Key},
    layout::Tables,
};
use ggsn_core::sharded::ShardedMap;

use super::ContextTables;

/// The keys that found their cell taken.
#[derive(Default)]
pub struct Spill {
    pub keys: ShardedMap<Key, Slot>,
    /// How many of them each cell has.
    pub by_cell: ShardedMap<u32, u32>,
    pub kernel: Option<maps::HashMap<MapData, [u64; 2], u32>>,
}

impl ContextTables {
    /// The row that has the cell of `key`, the cell's position, and what it says.
    fn cell(&self, key: Key) -> (&Cells, u32, Cell) {
        let position = key.position(self.geometry);
        let cells = &self.index.rows()[Cells::row(position) as usize];
        (cells, position, cells.get(position))
    }

    fn is_spilled(&self, key: Key, cell: Cell) -> bool {
        cell.spills && self.view().spilled(&key).is_some()
    }

    /// Makes `key` lead to `slot`. `is_linked` says that the key is already in the index.
    pub(super) fn link(&self, key: Key, slot: Slot, is_linked: bool) {
        let (cells, position, cell) = self.cell(key);
        if !self.is_spilled(key, cell) && (is_linked || cell.slot.is_none()) {
            return cells.set(position, Cell { slot: Some(slot), ..cell });
        }
        let spill = &mut self.lock().spill;
        if spill.keys.insert(key, slot).is_none() {
            spill.by_cell.insert(position, spill.by_cell.get(&position).unwrap_or(&0) + 1);
        }
        if let Some(kernel) = &mut spill.kernel {
            // Should the map be full, XDP passes up what it cannot find.
            let _ = kernel.insert(key.to_words(), slot.0, 0);
        }
        cells.set(position, Cell { spills: true, ..cell });
    }

    pub(super) fn unlink(&self, key: Key) {
        let (cells, position, cell) = self.cell(key);
        if !self.is_spilled(key, cell) {
            return cells.set(position, Cell { slot: None, ..cell });
        }
        let spill = &mut self.lock().spill;
        spill.keys.remove(&key);
        if let Some(kernel) = &mut spill.kernel {
            // It is absent only if it could not be inserted.
            let _ = kernel.remove(&key.to_words());
        }
        let left = spill.by_cell.remove(&position).unwrap_or(1) - 1;
        if left > 0 {
            spill.by_cell.insert(position, left);
        }
        cells.set(position, Cell { spills: left > 0, ..cell });
    }
}
