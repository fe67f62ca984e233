//! Writes the [trie of the routes](ggsn_common::route_trie) while packets read it.

use std::{collections::VecDeque, ops::RangeInclusive, time::Instant};

use anyhow::{Context, Result};
use ggsn_common::{
    ids::Family,
    route_trie::{Cell, NODE_BITS, NODE_CELLS, Node, NodeId, ROOT_BITS, root_node},
    word::Word32,
};

use super::MIN_PAUSE;
use crate::tables::{ContextTables, RouteNodes};

pub struct Trie<'t> {
    roots: &'t [Node],
    nodes: &'t RouteNodes,
    /// How many nodes have ever been used.
    used: u32,
    /// Each with the time from which no packet reads it any more.
    freed: VecDeque<(Instant, NodeId)>,
}

impl<'t> Trie<'t> {
    /// The trie in `tables` is still empty.
    pub fn new(tables: &'t ContextTables) -> Self {
        Self {
            roots: &tables.small().route_roots,
            nodes: tables.route_nodes(),
            used: 0,
            freed: VecDeque::new(),
        }
    }

    /// Gives these keys the `leaf`. Each goes from its old leaf to the new one in one store.
    pub fn fill(&mut self, family: Family, keys: RangeInclusive<u64>, leaf: Cell) -> Result<()> {
        const FREE_BITS: u32 = 64 - ROOT_BITS;
        for first in (keys.start() >> FREE_BITS..=keys.end() >> FREE_BITS).map(|n| n << FREE_BITS) {
            let root = &self.roots[root_node(family, first) as usize];
            let cell = &root.0[(first >> FREE_BITS) as usize % NODE_CELLS];
            self.fill_cell(cell, (first, FREE_BITS), &keys, leaf)?;
        }
        Ok(())
    }

    /// `cell` has the keys that differ from `first` in their lowest `free_bits`.
    fn fill_cell(
        &mut self,
        cell: &Word32,
        (first, free_bits): (u64, u32),
        keys: &RangeInclusive<u64>,
        leaf: Cell,
    ) -> Result<()> {
        let (old, last) = (Cell(cell.get()), first | ((1 << free_bits) - 1));
        if old == leaf {
            return Ok(());
        }
        if !keys.contains(&first) || !keys.contains(&last) {
            let node = match old.node() {
                Some(node) => self.nodes.get(node).context("a node of the routes is missing")?,
                None => self.split(cell)?,
            };
            let free_bits = free_bits - NODE_BITS;
            let [from, to] = [first.max(*keys.start()), last.min(*keys.end())]
                .map(|key| (key - first) >> free_bits);
            for n in from..=to {
                self.fill_cell(
                    &node.0[n as usize],
                    (first + (n << free_bits), free_bits),
                    keys,
                    leaf,
                )?;
            }
            if node.0.iter().any(|cell| cell.get() != leaf.0) {
                return Ok(());
            }
        }
        let replaced = Cell(cell.get());
        cell.set(leaf.0);
        self.free(replaced);
        Ok(())
    }

    /// Puts a node in the place of a leaf, with that leaf in all its cells.
    fn split(&mut self, cell: &Word32) -> Result<&'t Node> {
        let rested = self.freed.pop_front_if(|(time, _)| *time <= Instant::now());
        let id = rested.map_or(NodeId(self.used), |(_, node)| node);
        let node = self.nodes.get_or_make(id)?;
        self.used += u32::from(rested.is_none());
        node.0.iter().for_each(|child| child.set(cell.get()));
        cell.set(Cell::of_node(id).0);
        Ok(node)
    }

    fn free(&mut self, cell: Cell) {
        let Some((id, node)) = cell.node().and_then(|id| Some((id, self.nodes.get(id)?))) else {
            return;
        };
        node.0.iter().for_each(|child| self.free(Cell(child.get())));
        self.freed.push_back((Instant::now() + MIN_PAUSE, id));
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        self.used as usize - self.freed.len()
    }
}
