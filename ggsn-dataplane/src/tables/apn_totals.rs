//! The total traffic of each APN, and samples for finding the busiest contexts. Both are read from
//! the contexts' meters, so they cost a packet nothing. Signalling waits for at most one stride of
//! a reading.

use std::sync::{Mutex, MutexGuard};

use ggsn_common::{
    ids::{ApnId, Slot, Tid},
    layout::MAX_APNS,
};
use ggsn_core::{aaa::Volumes, sync};

use super::ContextTables;

/// The words, of 64 slots each, that are read under one lock.
const STRIDE: usize = 16;

/// The volumes of each APN. The sums wrap.
type Totals = Vec<Volumes>;

struct State {
    /// A bit for each slot whose meters count: from its context's start until they are final.
    open: Vec<u64>,
    /// The volumes of the contexts that have ended, less what earlier runs have counted.
    closed: Totals,
    /// During a reading: the next word of `open`, and the totals so far.
    reading: Option<(usize, Totals)>,
}

pub struct ApnTotals {
    state: Mutex<State>,
    /// One reading at a time.
    reader: Mutex<()>,
}

/// A context's meters at one moment.
#[derive(Clone, Copy)]
pub struct Sample {
    pub slot: Slot,
    pub tid: Tid,
    pub volumes: Volumes,
}

fn add(total: &mut Volumes, more: Volumes) {
    *total = total.combine(more, u64::wrapping_add);
}

impl ApnTotals {
    pub fn new(slots: u32) -> Self {
        let (open, closed) =
            (vec![0; slots.div_ceil(64) as usize], vec![Volumes::default(); MAX_APNS as usize]);
        Self { state: Mutex::new(State { open, closed, reading: None }), reader: Mutex::default() }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        sync::lock(&self.state)
    }

    pub fn not_open(&self, slots: impl Iterator<Item = Slot>) -> Vec<Slot> {
        let open = &self.lock().open;
        slots.filter(|&Slot(slot)| open[slot as usize / 64] >> (slot % 64) & 1 == 0).collect()
    }

    pub fn open(&self, Slot(slot): Slot) {
        self.lock().open[slot as usize / 64] |= 1 << (slot % 64);
    }
}

/// The open slots of the stride that starts at the word `first`.
fn stride(open: &[u64], first: usize) -> impl Iterator<Item = Slot> {
    let message =
        (first as u32..).zip(open.iter().skip(first).take(STRIDE)).filter(|&(_, &bits)| bits != 0);
    message.flat_map(|(word, bits)| {
        (0..64).filter(move |n| bits >> n & 1 != 0).map(move |n| Slot(word * 64 + n))
    })
}

impl ContextTables {
    fn apn_in(&self, slot: Slot) -> usize {
        self.entries(slot).0.identity.apn().0.into()
    }

    /// Moves the final counts of the context in `slot` to its APN's total.
    pub(super) fn close_in_totals(&self, slot: Slot) {
        let (apn, volumes, word) =
            (self.apn_in(slot), self.volumes(slot).into(), slot.0 as usize / 64);
        let mut state = self.apn_totals.lock();
        state.open[word] &= !(1 << (slot.0 % 64));
        add(&mut state.closed[apn], volumes);
        if let Some((_, totals)) = state.reading.as_mut().filter(|(next, _)| word >= *next) {
            add(&mut totals[apn], volumes);
        }
    }

    /// Each APN's traffic since [`Self::start_totals`]. It takes some 20 ms for a million contexts.
    pub fn totals(&self) -> Totals {
        let _turn = sync::lock(&self.apn_totals.reader);
        loop {
            // The lock is not fair, so yield to let a waiting thread have it.
            std::thread::yield_now();
            let State { open, closed, reading } = &mut *self.apn_totals.lock();
            let (next, mut totals) = reading.take().unwrap_or_else(|| (0, closed.clone()));
            for slot in stride(open, next) {
                add(&mut totals[self.apn_in(slot)], self.volumes(slot).into());
            }
            if next + STRIDE >= open.len() {
                return totals;
            }
            *reading = Some((next + STRIDE, totals));
        }
    }

    /// Counts from zero, whatever the contexts have brought from earlier runs.
    pub fn start_totals(&self) {
        let totals = self.totals();
        for (closed, total) in self.apn_totals.lock().closed.iter_mut().zip(totals) {
            *closed = closed.combine(total, u64::wrapping_sub);
        }
    }

    /// As [`Self::start_totals`], for the context in `slot`.
    pub(super) fn leave_out_of_totals(&self, slot: Slot) {
        let closed = &mut self.apn_totals.lock().closed[self.apn_in(slot)];
        *closed = closed.combine(self.volumes(slot).into(), u64::wrapping_sub);
    }

    /// The APN has gone, and its number may be another's.
    pub fn forget_total(&self, ApnId(apn): ApnId) {
        self.apn_totals.lock().closed[usize::from(apn)] = Volumes::default();
    }

    /// Every context that has carried traffic, in the order of the slots.
    pub fn samples(&self) -> impl Iterator<Item = Sample> {
        let firsts = (0..self.geometry.slots.div_ceil(64) as usize).step_by(STRIDE);
        let slots = firsts
            .flat_map(|first| stride(&self.apn_totals.lock().open, first).collect::<Vec<_>>());
        let sample = |slot| Sample {
            slot,
            tid: self.entries(slot).0.identity.tid(),
            volumes: self.volumes(slot).into(),
        };
        slots.map(sample).filter(|sample| sample.volumes != Volumes::default())
    }
}
