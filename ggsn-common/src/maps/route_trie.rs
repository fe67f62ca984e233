//! A trie that leads from a destination to its class: the destinations that the kernel routes alike.
//!
//! The first twelve bits of the address choose a cell of the root, and each further four a cell of
//! a node, which is one cache line. The daemon changes the trie in place, a cell at a time.

use crate::{
    ids::Family,
    layout::Tables,
    ranges::Depends,
    word::{Word32, not_unrolled},
};

pub const NODE_BITS: u32 = 4;
pub const NODE_CELLS: usize = 1 << NODE_BITS;
pub const ROOT_BITS: u32 = 12;
/// The nodes that make up the roots of both IP versions.
pub const ROOT_NODES: u32 = 2 << (ROOT_BITS - NODE_BITS);
/// The other nodes lie in segments, which the daemon makes as the routes need them.
pub const SEGMENT_NODES: u32 = 4096;
pub const MAX_SEGMENTS: u32 = 1024;

#[repr(C, align(64))]
#[derive(Default)]
pub struct Node(pub [Word32; NODE_CELLS]);

/// The number of a node in the segments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NodeId(pub u32);

/// What a cell holds: a node, or else a class with its [`Depends`] in the two lowest bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cell(pub u32);

impl Cell {
    const IS_NODE: u32 = 1 << 31;
    pub const MAX_CLASSES: u32 = 1 << 20;

    pub const fn leaf(class: u32, depends: Depends) -> Self {
        Self(class << 2 | depends as u32)
    }

    pub const fn of_node(NodeId(node): NodeId) -> Self {
        Self(Self::IS_NODE | node)
    }

    #[inline(always)]
    pub const fn node(self) -> Option<NodeId> {
        if self.0 < Self::IS_NODE { None } else { Some(NodeId(self.0 - Self::IS_NODE)) }
    }

    #[inline(always)]
    pub const fn depends(self) -> Depends {
        match self.0 & 3 {
            0 => Depends::OnNothing,
            1 => Depends::OnAddress,
            _ => Depends::OnFlow,
        }
    }
}

/// An address in the form of [`crate::ip::IpPacket::destination`], moved to the top of the word.
#[inline(always)]
pub const fn key(family: Family, address: u64) -> u64 {
    if matches!(family, Family::V4) { address << 32 } else { address }
}

/// The node of the root that has the cell for `key`.
#[inline(always)]
pub const fn root_node(family: Family, key: u64) -> u32 {
    (family as u32) << (ROOT_BITS - NODE_BITS) | (key >> (64 - ROOT_BITS + NODE_BITS)) as u32
}

/// The leaf for `address`.
#[inline(always)]
pub fn find(tables: &impl Tables, family: Family, address: u64) -> Option<Cell> {
    let cell = |node: &Node, key: u64| Cell(node.0[(key >> (64 - NODE_BITS)) as usize].get());
    let key = key(family, address);
    let root = tables.route_root(root_node(family, key))?;
    let mut found = cell(root, key << (ROOT_BITS - NODE_BITS));
    if found.node().is_none() {
        return Some(found);
    }
    core::hint::cold_path();
    let mut rest = key << ROOT_BITS;
    for _ in 0..not_unrolled((64 - ROOT_BITS) / NODE_BITS) {
        let Some(node) = found.node() else { break };
        found = cell(tables.route_node(node)?, rest);
        rest <<= NODE_BITS;
    }
    found.node().is_none().then_some(found)
}
