//! Hands out the rows of the context arrays, and the user-plane TEIDs that contain them.

use std::collections::VecDeque;

use ggsn_common::{
    ids::{Slot, Teid},
    layout::Geometry,
};
use rand::{Rng, RngExt, seq::SliceRandom};

pub struct Slots {
    geometry: Geometry,
    usable: u32,
    /// The last TEID of each free slot. The order starts out random, so that one TEID tells
    /// nothing of the next, and is first in, first out, so that a slot rests as long as it can.
    free: VecDeque<Teid>,
}

impl Slots {
    /// Slots from `usable` on are only for the contexts of an earlier run.
    pub fn new(geometry: Geometry, usable: u32, rng: &mut impl Rng) -> Self {
        let mut free: Vec<_> = (0..usable).map(Teid).collect();
        free.shuffle(rng);
        Self { geometry, usable, free: free.into() }
    }

    pub fn is_empty(&self) -> bool {
        self.free.is_empty()
    }

    pub fn take(&mut self, rng: &mut impl Rng) -> Option<(Slot, Teid)> {
        let last = self.free.pop_front()?;
        let slot = self.geometry.slot_of(last);
        loop {
            let teid = Teid(rng.random::<u32>() & !self.geometry.slot_mask | slot.0);
            if teid != last && teid != Teid(0) {
                return Some((slot, teid));
            }
        }
    }

    pub fn release(&mut self, teid: Teid) {
        self.free.extend(Some(teid).filter(|&teid| self.geometry.slot_of(teid).0 < self.usable));
    }

    pub fn retain(&mut self, is_free: impl Fn(Slot) -> bool) {
        self.free.retain(|&teid| is_free(self.geometry.slot_of(teid)));
    }
}
