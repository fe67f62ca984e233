//! Finds the slot of a TID, or the downlink row of an end-user address. A TEID needs no index: it
//! contains its slot. Most addresses need none either, since their rows are [placed](crate::placement).
//!
//! The index is an array of four-octet cells, and a key has exactly one cell. Neighbouring
//! addresses have neighbouring cells, so a pool does not collide with itself and a million
//! addresses lie in 4 MiB, however large the pools are. A key whose cell is taken goes to a hash
//! map, the spill, and marks the cell; unmarked cells never cost a hash look-up.

use crate::{
    ids::{Domain, Family, Slot, Tid},
    layout::{Geometry, Tables},
    placement::DownlinkRow,
    word::Word32,
};

/// The multiplier of Fibonacci hashing, 2^64 divided by the golden ratio. It mixes all bits of a
/// value into the upper half of the product.
pub const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Kind {
    Tid = 1,
    Ipv4 = 2,
    Prefix = 3,
    Visitor = 4,
}

/// A key of the index and of the spill.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    value: u64,
    kind: Kind,
    /// The [`Domain`] of an address.
    domain: u32,
}

impl Key {
    #[inline(always)]
    pub const fn tid(tid: Tid) -> Self {
        Self { value: tid.0, kind: Kind::Tid, domain: 0 }
    }

    /// `address` is an IPv4 address or the upper half of an IPv6 address.
    #[inline(always)]
    pub const fn address(Domain(domain): Domain, family: Family, address: u64) -> Self {
        let kind = match family {
            Family::V4 => Kind::Ipv4,
            Family::V6 => Kind::Prefix,
        };
        Self { value: address, kind, domain }
    }

    /// The key of a Mobile IP visitor. It includes the home agent, since two home agents may give
    /// out the same home address.
    #[inline(always)]
    pub const fn visitor(home_agent: u32, home: u32) -> Self {
        Self { value: (home_agent as u64) << 32 | home as u64, kind: Kind::Visitor, domain: 0 }
    }

    /// The number of this key's cell.
    #[inline(always)]
    pub fn position(&self, geometry: Geometry) -> u32 {
        let bits = geometry.index_bits & 31;
        let spread = |value: u64| {
            (value ^ (self.domain as u64) << 44).wrapping_mul(GOLDEN) >> 32 >> (32 - bits)
        };
        match self.kind {
            // A TID is hashed whole, since its low bits are BCD and sparse. An address keeps its
            // low bits, which count through a pool.
            Kind::Tid | Kind::Visitor => spread(self.value ^ (self.value >> 32)) as u32,
            _ => {
                let in_part =
                    spread(self.value >> bits).wrapping_add(self.value) & ((1 << bits) - 1);
                (self.kind as u32 - 1) << bits | in_part as u32
            }
        }
    }

    /// The key as the kernel's hash map holds it.
    pub fn to_words(self) -> [u64; 2] {
        let mut tail = [0; 8];
        tail[..4].copy_from_slice(&(self.kind as u32).to_ne_bytes());
        tail[4..].copy_from_slice(&self.domain.to_ne_bytes());
        [self.value, u64::from_ne_bytes(tail)]
    }
}

/// The contents of a cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cell {
    /// For an address, this has the number of a [`DownlinkRow`].
    pub slot: Option<Slot>,
    /// Other keys of this cell are in the spill.
    pub spills: bool,
}

const SPILLS: u32 = 1 << 31;

/// A row of the index. It holds two cells, because the kernel pads array values to eight octets.
#[repr(C, align(8))]
#[derive(Default)]
pub struct Cells([Word32; 2]);

impl Cells {
    #[inline(always)]
    pub const fn row(position: u32) -> u32 {
        position / 2
    }

    #[inline(always)]
    fn word(&self, position: u32) -> &Word32 {
        &self.0[position as usize % 2]
    }

    #[inline(always)]
    pub fn get(&self, position: u32) -> Cell {
        let word = self.word(position).get();
        Cell { slot: (word & !SPILLS).checked_sub(1).map(Slot), spills: word & SPILLS != 0 }
    }

    #[cfg(not(target_arch = "bpf"))]
    pub fn set(&self, position: u32, cell: Cell) {
        let slot = cell.slot.map_or(0, |slot| slot.0 + 1);
        self.word(position).set(if cell.spills { slot | SPILLS } else { slot });
    }
}

/// The rows of the array that has a bit for each region of the address space.
pub const REGION_ROWS: u32 = 1024;

/// The row and the bit of the /16 or the /40 that `address` lies in.
#[inline(always)]
pub const fn region(family: Family, address: u64) -> (u32, u64) {
    let number = match family {
        Family::V4 => address >> 16,
        Family::V6 => (address >> 24).wrapping_mul(GOLDEN) >> 48,
    };
    ((number / 64) as u32, 1 << (number % 64))
}

/// False if no mobile has ever had an address or a network near this one. It spares most of the uplink a cache miss.
#[inline(always)]
pub fn may_have(tables: &impl Tables, family: Family, address: u64) -> bool {
    let (row, bit) = region(family, address);
    tables.regions(row).is_some_and(|bits| bits.get() & bit != 0)
}

/// Finds `key`. A cell does not store its key, so `confirm` checks the candidate's entry.
#[inline(always)]
pub fn find<T>(tables: &impl Tables, key: Key, confirm: impl Fn(Slot) -> Option<T>) -> Option<T> {
    match key.kind {
        Kind::Tid => find_number(tables, key, confirm),
        _ => find_row(tables, key, |row| confirm(tables.slot_of(row)?)),
    }
}

/// As [`find`], for the key of an address or a visitor.
#[inline(always)]
pub fn find_row<T>(
    tables: &impl Tables,
    key: Key,
    confirm: impl Fn(DownlinkRow) -> Option<T>,
) -> Option<T> {
    find_number(tables, key, |Slot(number)| confirm(DownlinkRow(number)))
}

#[inline(always)]
fn find_number<T>(
    tables: &impl Tables,
    key: Key,
    confirm: impl Fn(Slot) -> Option<T>,
) -> Option<T> {
    let position = key.position(tables.geometry());
    let cell = tables.cells(Cells::row(position))?.get(position);
    if let Some(slot) = cell.slot
        && let Some(found) = confirm(slot)
    {
        return Some(found);
    }
    if cell.spills { confirm(tables.spilled(&key)?) } else { None }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn distinct_cells(keys: impl Iterator<Item = Key>) -> usize {
        let geometry = Geometry::new(65_536);
        keys.map(|key| key.position(geometry)).collect::<HashSet<_>>().len()
    }

    #[test]
    fn a_pool_does_not_collide_with_itself() {
        let pool = |family, first: u64| {
            (0..65_536).map(move |n| Key::address(Domain::SHARED, family, first + n))
        };
        assert_eq!(distinct_cells(pool(Family::V4, 0x0a2d_0000)), 65_536);
        assert_eq!(distinct_cells(pool(Family::V6, 0x2001_0db8_0045_0000)), 65_536);
    }

    #[test]
    fn consecutive_imsis_seldom_collide() {
        let tids = (0..65_536).map(|n| {
            let digits = u64::from_str_radix(&format!("001010{n:09}5"), 16).unwrap();
            let swapped = digits.to_be_bytes().map(|octet| octet.rotate_left(4));
            Key::tid(Tid(u64::from_be_bytes(swapped)))
        });
        assert!(distinct_cells(tids) > 65_536 * 7 / 10);
    }
}
