//! Hands out the downlink rows, so that most lie where [the directory](ggsn_common::placement) says.

use std::collections::BTreeSet;

use foldhash::HashMap;
use ggsn_common::placement::{BLOCK, Base, DownlinkRow, InBlock};

/// A cell of the directory. Blocks that collide share one, and the first of them has it.
#[derive(Clone, Copy, Default)]
struct Cell {
    base: Base,
    /// How many addresses have this cell, and how many of them it leads to their rows.
    addresses: u32,
    hits: u32,
}

impl Cell {
    /// What the packet paths are told. A wrong guess costs a cache miss more than no guess.
    fn published(self) -> Base {
        if self.hits > 0 && 2 * self.hits >= self.addresses { self.base } else { Base::NONE }
    }
}

pub struct Placement {
    rows: u32,
    /// A bit for each row, which is set while the row is taken.
    taken: Vec<u64>,
    /// The groups of [`BLOCK`] rows in which none is taken.
    empty: BTreeSet<u32>,
    /// Where the search for a row goes on, for a context that cannot have the row of its address.
    next_stray: u32,
    /// The rows of ended contexts, whose counts a next run may still need.
    resting: Vec<DownlinkRow>,
    /// Those that have addresses.
    cells: HashMap<u32, Cell>,
}

const WORDS: usize = BLOCK as usize / 64;

impl Placement {
    pub fn new(rows: u32) -> Self {
        Self {
            rows,
            taken: vec![0; rows.div_ceil(BLOCK) as usize * WORDS],
            empty: (0..rows / BLOCK).collect(),
            next_stray: rows,
            resting: Vec::new(),
            cells: HashMap::default(),
        }
    }

    fn is_free(&self, DownlinkRow(row): DownlinkRow) -> bool {
        row < self.rows && self.taken[row as usize / 64] >> (row % 64) & 1 == 0
    }

    /// Takes a row for a context with this address. There is one for each slot.
    pub fn take(&mut self, address: Option<InBlock>) -> Option<DownlinkRow> {
        let wanted = address.and_then(|address| match self.cells.get(&address.cell) {
            None => self.empty.first().map(|group| DownlinkRow(group * BLOCK + address.offset)),
            Some(cell) => Some(address.row(cell.base)),
        });
        let row =
            wanted.filter(|&row| self.is_free(row)).or_else(|| self.stray()).or_else(|| {
                self.free_resting();
                self.stray()
            })?;
        self.claim(row);
        Some(row)
    }

    pub fn claim(&mut self, DownlinkRow(row): DownlinkRow) {
        self.taken[row as usize / 64] |= 1 << (row % 64);
        self.empty.remove(&(row / BLOCK));
    }

    /// A row that is unlikely to be another address's. These fill one group at a time, from the end
    /// of the array. Once no group is empty, they fill the gaps.
    fn stray(&mut self) -> Option<DownlinkRow> {
        for _ in 0..self.rows + BLOCK {
            if self.next_stray.is_multiple_of(BLOCK) {
                self.next_stray = match self.empty.last() {
                    Some(group) => (group + 1) * BLOCK,
                    None if self.next_stray == 0 => self.rows,
                    None => self.next_stray,
                };
            }
            self.next_stray -= 1;
            if self.is_free(DownlinkRow(self.next_stray)) {
                return Some(DownlinkRow(self.next_stray));
            }
        }
        None
    }

    /// The row is not used again before [`Self::free_resting`].
    pub fn release(&mut self, row: DownlinkRow) {
        self.resting.push(row);
    }

    pub fn free_resting(&mut self) {
        for DownlinkRow(row) in self.resting.drain(..) {
            self.taken[row as usize / 64] &= !(1 << (row % 64));
            let group = row / BLOCK;
            if group < self.rows / BLOCK
                && self.taken[group as usize * WORDS..][..WORDS] == [0; WORDS]
            {
                self.empty.insert(group);
            }
        }
    }

    /// Notes that `address` leads to `new` and no longer to `old`. Returns what its cell is to hold.
    pub fn lead(
        &mut self,
        address: InBlock,
        old: Option<DownlinkRow>,
        new: Option<DownlinkRow>,
    ) -> Base {
        let cell = self.cells.entry(address.cell).or_default();
        if let Some(old) = old {
            cell.addresses -= 1;
            cell.hits -= u32::from(address.row(cell.base) == old);
        }
        if let Some(new) = new {
            if cell.addresses == 0 {
                cell.base = address.base(new);
            }
            cell.addresses += 1;
            cell.hits += u32::from(address.row(cell.base) == new);
        }
        let cell = *cell;
        if cell.addresses == 0 {
            self.cells.remove(&address.cell);
        }
        cell.published()
    }
}

#[cfg(test)]
mod tests {
    use ggsn_common::{
        ids::{Domain, Family},
        layout::Geometry,
    };
    use proptest::{collection::vec, prelude::*};
    use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};

    use super::*;

    #[test]
    fn full_pools_lie_where_the_directory_says_in_whatever_order_they_fill() {
        let geometry = Geometry::new(65_536);
        let pools = [0x0a2d_0000, 0x6440_0000, 0xac10_0000].map(|first| first + 2..first + 21_000);
        let mut addresses: Vec<_> = pools.into_iter().flatten().collect();
        addresses.shuffle(&mut StdRng::seed_from_u64(1));
        let mut placement = Placement::new(geometry.slots);
        for address in addresses {
            let address = InBlock::of((Domain::SHARED, Family::V4), address);
            let row = placement.take(Some(address));
            assert_eq!(Some(address.row(placement.lead(address, None, row))), row);
        }
    }

    #[test]
    fn a_released_row_rests_while_there_is_another() {
        let mut placement = Placement::new(2);
        let first = placement.take(None).unwrap();
        placement.release(first);
        assert_ne!(placement.take(None), Some(first));
        assert_eq!([placement.take(None), placement.take(None)], [Some(first), None]);
    }

    proptest! {
        #![proptest_config(ggsn_tests::seeded())]

        #[test]
        fn no_row_is_given_twice_or_lost(steps in vec((0..2000u64, 1..200u64, 0..4u8), 0..60)) {
            let geometry = Geometry::new(100);
            let (mut placement, mut live) = (Placement::new(geometry.slots), HashMap::default());
            let in_block = |address| InBlock::of((Domain::SHARED, Family::V4), address);
            for (first, count, operation) in steps {
                for address in first..first + count {
                    if let Some(row) = live.remove(&address) {
                        placement.lead(in_block(address), Some(row), None);
                        placement.release(row);
                    }
                    if operation > 0 && live.len() < geometry.slots as usize {
                        let row = placement.take(Some(in_block(address))).unwrap();
                        placement.lead(in_block(address), None, Some(row));
                        live.insert(address, row);
                    }
                }
                if operation % 2 == 0 {
                    placement.free_resting();
                }
            }
            let mut rows: Vec<_> = live.values().copied().chain(std::iter::from_fn(|| placement.take(None))).map(|row| row.0).collect();
            rows.sort_unstable();
            prop_assert!(rows.into_iter().eq(0..geometry.slots));
            prop_assert_eq!(placement.cells.values().map(|cell| cell.addresses as usize).sum::<usize>(), live.len());
        }
    }
}
