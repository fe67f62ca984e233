//! Finds a downlink row from the address alone, so that a packet waits for one cache miss.
//!
//! A context's uplink row is that of its slot, which is random. Its downlink row lies beside those
//! of the neighbouring addresses. The *directory* says where the rows of each block of 256 addresses
//! begin. It is small enough to stay in the CPU's cache, and it is only a guess: the row confirms
//! its address, and [the index](crate::index) finds the rows that lie elsewhere.

use crate::{
    ids::{Domain, Family, Slot},
    index::{self, GOLDEN, Key},
    layout::{DownlinkEntry, Tables},
    word::Word32,
};

/// The addresses in a block.
pub const BLOCK: u32 = 256;
const DIRECTORY_BITS: u32 = 17;
pub const DIRECTORY_CELLS: u32 = 1 << DIRECTORY_BITS;

/// The number of a row in the downlink array.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DownlinkRow(pub u32);

/// Row `n` of the array that joins slots and downlink rows.
#[repr(C, align(8))]
#[derive(Default)]
pub struct Place {
    /// The downlink row of slot `n`.
    pub row: Word32,
    /// The slot of downlink row `n`.
    pub slot: Word32,
}

impl Place {
    #[inline(always)]
    pub fn row(&self) -> DownlinkRow {
        DownlinkRow(self.row.get())
    }

    #[inline(always)]
    pub fn slot(&self) -> Slot {
        Slot(self.slot.get())
    }
}

/// An address, as the directory sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InBlock {
    /// The number of its block's cell in the directory.
    pub cell: u32,
    pub offset: u32,
}

/// Where the rows of a block begin. That may be before the first row, so [`BLOCK`] is added.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Base(pub u32);

impl Base {
    /// It leads beyond the array.
    pub const NONE: Self = Self(0);
}

impl InBlock {
    /// `address` is in the form of [`crate::ip::IpPacket::destination`]. Neighbouring blocks have
    /// neighbouring cells, so a pool does not collide with itself.
    #[inline(always)]
    pub const fn of((domain, family): (Domain, Family), address: u64) -> Self {
        let block = address / BLOCK as u64;
        let space = (2 * domain.0 as u64 + family as u64) << 8;
        let start =
            ((block >> DIRECTORY_BITS) ^ space).wrapping_mul(GOLDEN) >> (64 - DIRECTORY_BITS);
        Self { cell: (start + block) as u32 % DIRECTORY_CELLS, offset: address as u32 % BLOCK }
    }

    #[inline(always)]
    pub const fn row(self, Base(base): Base) -> DownlinkRow {
        DownlinkRow((base + self.offset).wrapping_sub(BLOCK))
    }

    /// The base that leads this address to `row`.
    pub const fn base(self, DownlinkRow(row): DownlinkRow) -> Base {
        Base(row + BLOCK - self.offset)
    }
}

/// The row that `address` leads to, if it lies where the directory says.
#[inline(always)]
pub fn placed_row(
    tables: &impl Tables,
    space: (Domain, Family),
    address: u64,
) -> Option<(DownlinkRow, &DownlinkEntry)> {
    let in_block = InBlock::of(space, address);
    let row = in_block.row(Base(tables.directory(in_block.cell)?.get()));
    Some((row, tables.downlink_row(row).filter(|entry| entry.has_address(space, address))?))
}

/// The row that `address` leads to, wherever it lies.
#[inline(always)]
pub fn find_row(
    tables: &impl Tables,
    space @ (domain, family): (Domain, Family),
    address: u64,
) -> Option<DownlinkRow> {
    if let Some((row, _)) = placed_row(tables, space, address) {
        return Some(row);
    }
    index::find_row(tables, Key::address(domain, family, address), |row| {
        tables.downlink_row(row)?.has_address(space, address).then_some(row)
    })
}
