//! Writes the trie of the networks behind mobiles.

use std::collections::BTreeMap;

use aya::maps::{LpmTrie, MapData, lpm_trie::Key};
use ggsn_common::{
    ids::Family,
    network::{NetworkData, NetworkKey},
};
use ipnet::IpNet;

use crate::config::unit;

#[derive(Default)]
pub struct Networks {
    /// By IP version and first address: the last address, and the mobile's own. None overlap.
    ranges: BTreeMap<(u32, u64), (u64, u64)>,
    pub kernel: Option<LpmTrie<MapData, NetworkData, u64>>,
}

impl Networks {
    /// Leads `network` to the mobile that has the address `router`, or nowhere.
    pub fn set(&mut self, network: IpNet, router: Option<u64>) {
        let ((family, first), (_, last)) = (unit(network.network()), unit(network.broadcast()));
        match router {
            Some(router) => self.ranges.insert((family as u32, first), (last, router)),
            None => self.ranges.remove(&(family as u32, first)),
        };
        if let Some(kernel) = &mut self.kernel {
            let NetworkKey { bits, data } = NetworkKey::prefix(family, first, network.prefix_len());
            let key = Key::new(bits, data);
            // The core keeps within the trie's size, so only a lack of kernel memory fails this.
            let _ = match router {
                Some(router) => kernel.insert(&key, router, 0),
                None => kernel.remove(&key),
            };
        }
    }

    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    pub fn router(&self, family: Family, address: u64) -> Option<u64> {
        let before = (family as u32, 0)..=(family as u32, address);
        let (_, &(last, router)) = self.ranges.range(before).next_back()?;
        (address <= last).then_some(router)
    }
}
