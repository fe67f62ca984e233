//! Each thread's room for a batch of packets. Only the pages that packets have been in take memory.

use std::{cell::RefCell, io};

use memmap2::MmapMut;

/// The most packets in a batch.
pub const COUNT: usize = 64;
/// For the largest IP packet. The extra keeps the starts of the buffers out of each other's cache sets.
pub const LEN: usize = 65_536 + 192;

thread_local! {
    static ROOM: RefCell<Option<MmapMut>> = const { RefCell::new(None) };
}

/// `work` gets [`COUNT`] buffers of [`LEN`] octets, end to end, and does not call this.
pub fn with<T>(work: impl FnOnce(&mut [u8]) -> T) -> io::Result<T> {
    ROOM.with_borrow_mut(|room| {
        let memory = match room {
            Some(memory) => memory,
            None => room.insert(MmapMut::map_anon(COUNT * LEN)?),
        };
        Ok(work(memory))
    })
}
