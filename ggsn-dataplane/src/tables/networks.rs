//! Writes the trie of the networks behind mobiles.

use std::collections::BTreeMap;

use aya::maps::{LpmTrie, MapData, lpm_trie::Key};
use ggsn_common::{
    ids::{Address, Domain, Family},
    network::{NetworkData, NetworkKey},
};
use ipnet::IpNet;

#[derive(Default)]
pub struct Networks {
    /// Maps a network's space and first address to its last address and its mobile's address. The
    /// networks do not overlap.
    ranges: BTreeMap<(u32, [u8; 16]), ([u8; 16], u64)>,
    pub kernel: Option<LpmTrie<MapData, NetworkData, u64>>,
}

impl Networks {
    /// Leads `network` to the mobile that has the address `router`, or nowhere.
    pub fn set(&mut self, domain: Domain, network: IpNet, router: Option<u64>) {
        let key = NetworkKey::host(domain, Family::of(network.addr()), network.network().into());
        let (first, last) =
            ((key.space, key.address.octets()), Address::from(network.broadcast()).octets());
        match router {
            Some(router) => self.ranges.insert(first, (last, router)),
            None => self.ranges.remove(&first),
        };
        if let Some(kernel) = &mut self.kernel {
            let (bits, data) = key.prefix(network.prefix_len());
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

    pub fn router(&self, key: &NetworkKey) -> Option<u64> {
        let address = key.address.octets();
        let (_, &(last, router)) =
            self.ranges.range((key.space, [0; 16])..=(key.space, address)).next_back()?;
        (address <= last).then_some(router)
    }
}
