//! The flow counters, which count a context's traffic by destination. XDP and the slow path each
//! have their own, and the two are added when they are read.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use aya::{
    Ebpf,
    maps::{HashMap, MapData},
};
use ggsn_common::{
    flow_counters::{self, Direction, FlowCounterKey},
    ids::Slot,
    layout::Volume,
    word::Word64,
};
use ggsn_config::Config;
use ggsn_core::aaa::Volumes;

use super::array;
use crate::sys::{Plain, SharedArray};

/// How many counters each path may have. Both are 0 if no APN wants any.
#[derive(Clone, Copy, Default)]
pub struct CounterLimits {
    pub each_context: u32,
    pub in_all: u32,
}

impl CounterLimits {
    pub fn new(config: &Config) -> Self {
        let (each_context, in_all) =
            (config.charging().counters_per_context, config.charging().max_counters);
        if config.has_tallies() {
            Self { each_context: each_context.get().into(), in_all: in_all.get() }
        } else {
            Self::default()
        }
    }

    /// The rows of the array of list lengths.
    pub fn lists(self, slots: u32) -> u32 {
        if self.in_all == 0 { 1 } else { slots }
    }
}

struct Kernel {
    counters: HashMap<MapData, Plain<FlowCounterKey>, [u64; 4]>,
    lists: HashMap<MapData, u64, Plain<FlowCounterKey>>,
    lengths: SharedArray<Word64>,
}

impl Kernel {
    fn length(&self, slot: Slot) -> u32 {
        self.lengths.rows().get(slot.0 as usize).map_or(0, |length| length.get() as u32)
    }

    fn keys(&self, slot: Slot) -> BTreeSet<FlowCounterKey> {
        (0..self.length(slot))
            .filter_map(|n| Some(self.lists.get(&flow_counters::list_key(slot, n), 0).ok()?.0))
            .collect()
    }
}

#[derive(Default)]
pub struct FlowCounters {
    counter_limits: CounterLimits,
    kernel: Option<Kernel>,
    /// The slow path's counters, by slot.
    slow_path: BTreeMap<u32, BTreeMap<FlowCounterKey, Volumes>>,
    slow_path_len: u32,
}

impl FlowCounters {
    pub fn new(counter_limits: CounterLimits, slots: u32, ebpf: Option<&mut Ebpf>) -> Result<Self> {
        let kernel = ebpf.map(|ebpf| {
            let missing = "a map is missing from the kernel program";
            anyhow::Ok(Kernel {
                counters: ebpf.take_map("TALLIES").context(missing)?.try_into()?,
                lists: ebpf.take_map("TALLY_LISTS").context(missing)?.try_into()?,
                lengths: array(Some(ebpf), "TALLY_LENGTHS", counter_limits.lists(slots))?,
            })
        });
        Ok(Self { counter_limits, kernel: kernel.transpose()?, ..Self::default() })
    }

    pub fn count(&mut self, key: FlowCounterKey, direction: Direction, octets: u16) {
        let counters = self.slow_path.entry(key.slot).or_default();
        if !counters.contains_key(&key) {
            if counters.len() as u32 >= self.counter_limits.each_context
                || self.slow_path_len >= self.counter_limits.in_all
            {
                return;
            }
            self.slow_path_len += 1;
        }
        let (packet, none) = (Volume { packets: 1, octets: octets.into() }, Volume::default());
        let packet = if direction == Direction::Uplink { (packet, none) } else { (none, packet) };
        let counter = counters.entry(key).or_default();
        *counter = counter.plus(packet.into());
    }

    pub fn read(&self, slot: Slot) -> BTreeMap<FlowCounterKey, Volumes> {
        let mut all = self.slow_path.get(&slot.0).cloned().unwrap_or_default();
        let Some(kernel) = &self.kernel else { return all };
        for key in kernel.keys(slot) {
            if let Ok([a, b, c, d]) = kernel.counters.get(&Plain(key), 0) {
                let counted = (Volume { packets: a, octets: b }, Volume { packets: c, octets: d });
                let counter = all.entry(key).or_default();
                *counter = counter.plus(counted.into());
            }
        }
        all
    }

    /// Deletes a context's counters. Its last packet must have been counted.
    pub fn clear(&mut self, slot: Slot) {
        self.slow_path_len -=
            self.slow_path.remove(&slot.0).map_or(0, |counters| counters.len() as u32);
        let Some(kernel) = self.kernel.as_mut().filter(|kernel| kernel.length(slot) > 0) else {
            return;
        };
        // The list is deleted first, so that XDP has room to list any counter that it can create.
        let keys = kernel.keys(slot);
        for n in 0..kernel.length(slot) {
            let _ = kernel.lists.remove(&flow_counters::list_key(slot, n));
        }
        for key in keys {
            let _ = kernel.counters.remove(&Plain(key));
        }
        kernel.lengths.rows()[slot.0 as usize].set(0);
    }
}
