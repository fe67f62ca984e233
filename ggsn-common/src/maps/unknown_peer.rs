//! Samples of the GTP that is dropped because of its source or its interface, so that the daemon
//! can log the senders.
//!
//! Either path fills a row that is empty, and the daemon empties all of them each second.

use crate::{
    ids::{Address, Family},
    index::GOLDEN,
    layout::Tables,
    word::Word64,
};

const BITS: u32 = 6;
pub const ROWS: u32 = 1 << BITS;

#[derive(Clone, Copy)]
pub struct Sample {
    pub family: Family,
    pub source: Address,
    /// The gateway's port.
    pub port: u16,
    pub message_type: u8,
    /// The ingress interface, if that is not Gn. It is 0 if the packet came by Gn from an address
    /// that is not a peer.
    pub interface: u32,
}

impl Sample {
    #[inline(always)]
    pub fn note(self, tables: &impl Tables) {
        let Address([first, second]) = self.source;
        let index = ((first ^ second.rotate_left(32)).wrapping_mul(GOLDEN) >> (64 - BITS)) as u32;
        // If several CPUs race, only the one that increments first writes the row.
        if let Some(row) = tables.unknown_peer(index)
            && row.writers.get() == 0
            && row.writers.add(1) == 0
        {
            row.source[0].set(first);
            row.source[1].set(second);
            let kind = 1 << 25 | (self.family as u64) << 24 | u64::from(self.message_type) << 16;
            row.details.set(u64::from(self.interface) << 32 | kind | u64::from(self.port));
        }
    }
}

#[repr(C)]
#[derive(Default)]
pub struct SampleRow {
    writers: Word64,
    source: [Word64; 2],
    /// It is written last, and is 0 until then.
    details: Word64,
}

impl SampleRow {
    pub fn take(&self) -> Option<Sample> {
        let details = Some(self.details.get()).filter(|&details| details != 0)?;
        let source = Address(self.source.each_ref().map(Word64::get));
        self.details.set(0);
        self.writers.set(0);
        Some(Sample {
            family: Family::BOTH[(details >> 24 & 1) as usize],
            source,
            port: details as u16,
            message_type: (details >> 16) as u8,
            interface: (details >> 32) as u32,
        })
    }
}
