//! The prefixes whose conntrack entries are still to be deleted.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use ggsn_wire::identity::Imsi;
use ipnet::IpNet;

use super::prefixes::PrefixSet;

const CAPACITY: usize = 262_144;
/// A prefix waits this long, so that its session's last packets have made their entries.
pub const GRACE: Duration = Duration::from_millis(100);

struct Release {
    at: Instant,
    /// The subscriber, if only one has had the prefix since its last flush.
    subscriber: Option<Imsi>,
}

#[derive(Default)]
pub struct Queue {
    releases: BTreeMap<IpNet, Release>,
    /// The keys of `releases`.
    waiting: PrefixSet,
    /// The batch that is being flushed.
    flushing: Arc<PrefixSet>,
    /// Someone waits, so the next batch starts at once and takes everything.
    pub is_urgent: bool,
    /// Someone has given up waiting since the last batch ended.
    pub is_overdue: bool,
    pub is_closed: bool,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.releases.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.releases.len() >= CAPACITY
    }

    /// Whether nothing waits, and nothing is being flushed.
    pub fn is_idle(&self) -> bool {
        self.is_empty() && self.flushing.is_empty()
    }

    /// Whether a flush is yet to delete entries of an address in `prefix`.
    pub fn overlaps(&self, prefix: IpNet) -> bool {
        self.waiting.overlaps(prefix) || self.flushing.overlaps(prefix)
    }

    pub fn insert(&mut self, now: Instant, prefix: IpNet, subscriber: Option<Imsi>) {
        let earlier = self.releases.get(&prefix);
        let subscriber =
            subscriber.filter(|_| earlier.is_none_or(|it| it.subscriber == subscriber));
        self.releases.insert(prefix, Release { at: now, subscriber });
        self.waiting.insert(prefix);
    }

    /// Takes `prefix` out of the queue if all its entries are `subscriber`'s own.
    pub fn cancel(&mut self, prefix: IpNet, subscriber: Imsi) {
        if self.releases.get(&prefix).is_some_and(|it| it.subscriber == Some(subscriber)) {
            self.releases.remove(&prefix);
            self.waiting.remove(prefix);
        }
    }

    pub fn start_batch(&mut self, now: Instant) -> Arc<PrefixSet> {
        let is_urgent = std::mem::take(&mut self.is_urgent);
        let due = self.releases.extract_if(.., |_, it| is_urgent || it.at + GRACE <= now);
        self.flushing = Arc::new(due.map(|(prefix, _)| prefix).collect());
        self.waiting = self.releases.keys().copied().collect();
        self.flushing.clone()
    }

    pub fn finish_batch(&mut self) {
        self.flushing = Arc::default();
        self.is_overdue = false;
        // If the queue is empty, whoever set the flag was waiting for the batch that has just
        // ended.
        self.is_urgent &= !self.is_empty();
    }
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, Ipv4Addr};

    use super::*;

    fn address(n: u32) -> IpNet {
        IpAddr::from(Ipv4Addr::from_bits(0x0a00_0000 + n)).into()
    }

    fn subscriber(n: u8) -> Imsi {
        format!("00101000000000{n}").parse().unwrap()
    }

    #[test]
    fn a_prefix_is_due_from_its_release_to_the_end_of_its_batch() {
        let (mut queue, now) = (Queue::default(), Instant::now());
        queue.insert(now, address(1), None);
        queue.insert(now + GRACE, address(2), None);
        let batch = queue.start_batch(now + GRACE);
        assert!(batch.overlaps(address(1)) && !batch.overlaps(address(2)));
        assert!(queue.overlaps(address(1)) && queue.overlaps(address(2)));
        queue.finish_batch();
        assert!(!queue.overlaps(address(1)) && queue.overlaps(address(2)));
    }

    #[test]
    fn only_its_sole_user_cancels_a_flush() {
        let (mut queue, now) = (Queue::default(), Instant::now());
        queue.insert(now, address(1), Some(subscriber(1)));
        queue.cancel(address(1), subscriber(2));
        assert!(queue.overlaps(address(1)));
        queue.cancel(address(1), subscriber(1));
        assert!(queue.is_idle() && !queue.overlaps(address(1)));

        queue.insert(now, address(1), Some(subscriber(1)));
        queue.insert(now, address(1), Some(subscriber(2)));
        queue.cancel(address(1), subscriber(2));
        assert!(queue.overlaps(address(1)));
    }

    #[test]
    fn an_urgent_batch_empties_a_full_queue() {
        let (mut queue, now) = (Queue::default(), Instant::now());
        (0..CAPACITY as u32).for_each(|n| queue.insert(now, address(n), None));
        assert!(queue.is_full());
        queue.is_urgent = true;
        assert!(queue.start_batch(now).overlaps(address(CAPACITY as u32 - 1)));
        assert!(queue.is_empty() && !queue.is_idle());
    }
}
