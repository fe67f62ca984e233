//! Each thread's buffers for a batch of packets. Only the pages that packets have touched take
//! memory.

use std::{cell::RefCell, io};

use memmap2::MmapMut;

/// The most packets in a batch.
pub const COUNT: usize = 64;
/// A buffer holds the largest IP packet. The extra octets keep the starts of the buffers out of
/// each other's cache sets.
pub const LEN: usize = 65_536 + 192;

thread_local! {
    static BUFFERS: RefCell<Option<MmapMut>> = const { RefCell::new(None) };
}

/// Gives `work` [`COUNT`] buffers of [`LEN`] octets, end to end. `work` must not call this function
/// again.
pub fn with<T>(work: impl FnOnce(&mut [u8]) -> T) -> io::Result<T> {
    BUFFERS.with_borrow_mut(|cached| {
        let memory = match cached {
            Some(memory) => memory,
            None => cached.insert(MmapMut::map_anon(COUNT * LEN)?),
        };
        Ok(work(memory))
    })
}
