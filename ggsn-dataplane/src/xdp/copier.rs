//! The TC program that copies multicast, and the interfaces that it takes packets from.

use std::collections::BTreeMap;

use anyhow::Result;
use aya::{
    maps::{HashMap, ProgramArray},
    programs::ProgramFd,
};
use ggsn_common::groups::Upstream;

use super::{Xdp, map};
use crate::sys::Plain;

impl Xdp {
    /// The program for the interfaces, which jumps to the copier. Both are verified when this is first called.
    pub fn copier(&self) -> Result<ProgramFd> {
        if !self.lock().has_copier {
            let (copier, mut state) = (self.classifier("ggsn_copier")?, self.lock());
            ProgramArray::try_from(map(&mut state.ebpf, "COPIER")?)?.set(0, &copier, 0)?;
            state.has_copier = true;
        }
        self.classifier("ggsn_groups")
    }

    /// Returns the interfaces that the copier no longer takes packets from.
    pub fn set_upstreams(&self, wanted: &BTreeMap<u32, Upstream>) -> Result<Vec<u32>> {
        let mut state = self.lock();
        let mut upstreams =
            HashMap::<_, u32, Plain<Upstream>>::try_from(map(&mut state.ebpf, "UPSTREAMS")?)?;
        let gone: Vec<_> =
            upstreams.keys().flatten().filter(|index| !wanted.contains_key(index)).collect();
        gone.iter().try_for_each(|index| upstreams.remove(index))?;
        for (index, &upstream) in wanted {
            // An element that is replaced may be used again while the program reads it.
            if !upstreams.get(index, 0).is_ok_and(|Plain(old)| old == upstream) {
                upstreams.insert(index, Plain(upstream), 0)?;
            }
        }
        Ok(gone)
    }
}
