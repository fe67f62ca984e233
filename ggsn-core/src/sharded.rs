//! A hash map for millions of entries. A plain one moves them all when it grows, which would pause
//! signalling; this one moves a small part at a time.

use std::hash::{BuildHasher, Hash};

use foldhash::{HashMap, fast::RandomState};

const SHARDS: usize = 256;

pub struct ShardedMap<K, V> {
    chooser: RandomState,
    shards: Box<[HashMap<K, V>]>,
}

impl<K, V> Default for ShardedMap<K, V> {
    fn default() -> Self {
        let shards = std::iter::repeat_with(HashMap::default).take(SHARDS).collect();
        Self { chooser: RandomState::default(), shards }
    }
}

impl<K: Eq + Hash, V> ShardedMap<K, V> {
    fn shard(&self, key: &K) -> usize {
        (self.chooser.hash_one(key) >> 32) as usize % SHARDS
    }

    pub fn reserve(&mut self, more: usize) {
        self.shards.iter_mut().for_each(|shard| shard.reserve(more / SHARDS));
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.shards[self.shard(key)].get(key)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.shards[self.shard(key)].get_mut(key)
    }

    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        self.shards[self.shard(&key)].insert(key, value)
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        let shard = &mut self.shards[self.shard(key)];
        let value = shard.remove(key);
        if shard.capacity() > 64 + 8 * shard.len() {
            shard.shrink_to(2 * shard.len());
        }
        value
    }

    pub fn is_empty(&self) -> bool {
        self.values().next().is_none()
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.shards.iter().flat_map(HashMap::values)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_spread_over_the_shards_and_give_their_memory_back() {
        let mut map = ShardedMap::default();
        assert!((0..100_000u32).all(|n| map.insert(n, n).is_none()));
        assert!(map.shards.iter().all(|shard| shard.len() < 4 * 100_000 / SHARDS));
        assert!((0..100_000).all(|n| map.remove(&n) == Some(n)));
        assert!(map.shards.iter().all(|shard| shard.capacity() <= 64));
    }
}
