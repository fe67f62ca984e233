//! The nodes below the roots of the [trie of the routes](ggsn_common::route_trie). They grow a segment at a time, so
//! only a host with many routes pays for them.

use std::sync::{Mutex, OnceLock};

use anyhow::{Context, Result};
use aya::{
    Ebpf,
    maps::{Array, ArrayOfMaps, IterableMap, MapData},
};
use ggsn_common::route_trie::{MAX_SEGMENTS, NODE_CELLS, Node, NodeId, SEGMENT_NODES};
use ggsn_core::sync;

use crate::sys::SharedArray;

type Segment = Array<MapData, [u32; NODE_CELLS]>;

pub struct RouteNodes {
    segments: Box<[OnceLock<SharedArray<Node>>]>,
    kernel: Option<Mutex<ArrayOfMaps<MapData, Segment>>>,
}

impl RouteNodes {
    pub fn new(ebpf: Option<&mut Ebpf>) -> Result<Self> {
        let outer = |ebpf: &mut Ebpf| -> Result<_> {
            let map =
                ebpf.take_map("ROUTE_NODES").context("the kernel program has no ROUTE_NODES")?;
            Ok(Mutex::new(map.try_into()?))
        };
        Ok(Self {
            kernel: ebpf.map(outer).transpose()?,
            segments: (0..MAX_SEGMENTS).map(|_| OnceLock::new()).collect(),
        })
    }

    pub fn get(&self, NodeId(node): NodeId) -> Option<&Node> {
        let segment = self.segments.get((node / SEGMENT_NODES) as usize)?.get()?;
        segment.rows().get((node % SEGMENT_NODES) as usize)
    }

    /// Makes the node's segment if need be. One thread calls this.
    pub fn get_or_make(&self, node: NodeId) -> Result<&Node> {
        const BPF_F_MMAPABLE: u32 = 1 << 10;
        let number = node.0 / SEGMENT_NODES;
        let place = self.segments.get(number as usize).context("the routes are too many")?;
        if place.get().is_none() {
            let rows = match &self.kernel {
                None => SharedArray::anonymous(SEGMENT_NODES)?,
                Some(outer) => {
                    let segment = Segment::create(SEGMENT_NODES, BPF_F_MMAPABLE)?;
                    sync::lock(outer).set(number, &segment, 0)?;
                    SharedArray::of_map(segment.map().fd(), SEGMENT_NODES)?
                }
            };
            place.get_or_init(|| rows);
        }
        self.get(node).context("a segment of the routes is missing")
    }
}
