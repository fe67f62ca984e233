//! Hands out the rows of the bearer arrays, and the user-plane TEIDs that contain them.

use std::collections::VecDeque;

use ggsn_common::{
    ids::{Slot, Teid, Tid},
    layout::Geometry,
};
use rand::{Rng, RngExt, seq::SliceRandom};

pub struct Slots {
    geometry: Geometry,
    usable: u32,
    /// By class, the last TEID of each free slot. The order starts out random, so that one TEID tells
    /// nothing of the next, and is first in, first out, so that a slot rests as long as it can.
    free: Vec<VecDeque<Teid>>,
}

impl Slots {
    /// Slots from `usable` on are only for the bearers of an earlier run.
    pub fn new(geometry: Geometry, usable: u32, rng: &mut impl Rng) -> Self {
        let class = |class| {
            let mut free: Vec<_> =
                (class..usable).step_by(geometry.classes() as usize).map(Teid).collect();
            free.shuffle(rng);
            free.into()
        };
        Self { geometry, usable, free: (0..geometry.classes()).map(class).collect() }
    }

    pub fn is_empty(&self) -> bool {
        self.free.iter().all(VecDeque::is_empty)
    }

    /// `tid` is that of a GTPv0 bearer.
    pub fn take(&mut self, tid: Option<Tid>, rng: &mut impl Rng) -> Option<(Slot, Teid)> {
        let classes = self.geometry.classes();
        let first =
            tid.map_or_else(|| rng.random_range(0..classes), |tid| self.geometry.class_of(tid));
        let last = (first..classes)
            .chain(0..first)
            .find_map(|class| self.free[class as usize].pop_front())?;
        let slot = self.geometry.slot_of(last);
        loop {
            let teid = Teid(rng.random::<u32>() & !self.geometry.slot_mask | slot.0);
            if teid != last && teid != Teid(0) {
                return Some((slot, teid));
            }
        }
    }

    pub fn release(&mut self, teid: Teid) {
        let Slot(slot) = self.geometry.slot_of(teid);
        if slot < self.usable {
            self.free[(slot % self.geometry.classes()) as usize].push_back(teid);
        }
    }

    pub fn retain(&mut self, is_free: impl Fn(Slot) -> bool) {
        for class in &mut self.free {
            class.retain(|&teid| is_free(self.geometry.slot_of(teid)));
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn a_tid_and_its_flow_label_lead_to_the_slot_until_the_gateway_is_full() {
        for most in [10, 65_536, 200_000] {
            let (geometry, mut rng) = (Geometry::new(most), StdRng::seed_from_u64(1));
            let mut slots = Slots::new(geometry, geometry.slots, &mut rng);
            for tid in (0..most).map(|n| Tid(0x0001_0100_0000_0050 | u64::from(n) << 8)) {
                let (slot, _) = slots.take(Some(tid), &mut rng).unwrap();
                assert_eq!(geometry.likely_slot(tid, geometry.flow_label(slot)), slot);
            }
            let left = std::iter::from_fn(|| slots.take(Some(Tid(1)), &mut rng)).count();
            assert!(left as u32 == geometry.slots - most && slots.is_empty());
        }
    }
}
