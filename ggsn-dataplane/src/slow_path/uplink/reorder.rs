//! Puts a tunnel's G-PDUs in order (GSM 09.60 8.1.1.1 and annex B, TS 29.060 9.3.1.1).

use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

use ggsn_common::ids::Slot;

/// 'B' of annex B: a number this far from the expected one is not believed. Every number before the
/// expected one has been delivered or given up, which makes the annex's set 'A' of recent numbers.
const WINDOW: u16 = 1024;
/// A missing G-PDU is taken for lost after this time, or when this many wait for it.
const GAP_TIMEOUT: Duration = Duration::from_millis(100);
const MAX_WAITING_EACH: usize = 32;
/// The limit for all tunnels together. Beyond it, a gap is not waited for.
const MAX_WAITING: usize = 4096;
/// After this many invalid numbers in a row, the peer is taken to be counting anew.
const MAX_INVALID: u8 = 16;

struct Tunnel<T> {
    expected: u16,
    invalid: u8,
    /// In the order of their numbers, each with the time until which it waits.
    waiting: VecDeque<(u16, Instant, T)>,
}

/// It has an entry for each context that requires reordering.
pub struct Reorderer<T> {
    tunnels: HashMap<Slot, Tunnel<T>>,
    waiting: usize,
    /// When to look at which tunnel, earliest first: an item for each G-PDU that had to wait.
    deadlines: VecDeque<(Instant, Slot)>,
}

impl<T> Default for Reorderer<T> {
    fn default() -> Self {
        Self { tunnels: HashMap::new(), waiting: 0, deadlines: VecDeque::new() }
    }
}

impl<T> Tunnel<T> {
    /// Gives up on a gap: delivers the first waiting item, and those that follow it without a gap.
    fn skip(&mut self, deliver: &mut impl FnMut(T)) {
        self.expected = self.waiting.front().map_or(self.expected, |(number, ..)| *number);
        self.drain(deliver);
    }

    fn drain(&mut self, deliver: &mut impl FnMut(T)) {
        while let Some((.., item)) =
            self.waiting.pop_front_if(|(number, ..)| *number == self.expected)
        {
            self.expected = self.expected.wrapping_add(1);
            deliver(item);
        }
    }
}

impl<T> Reorderer<T> {
    /// Delivers whatever `item` puts in order. Returns false if it is invalid, and dropped.
    pub fn accept(
        &mut self,
        now: Instant,
        slot: Slot,
        number: u16,
        item: T,
        mut deliver: impl FnMut(T),
    ) -> bool {
        let tunnel = self.tunnels.entry(slot).or_insert(Tunnel {
            // An Update, or a new run, may start the reordering in the middle of a tunnel's life.
            expected: if number < WINDOW { 0 } else { number },
            invalid: 0,
            waiting: VecDeque::new(),
        });
        let before = tunnel.waiting.len();
        if number.wrapping_sub(tunnel.expected) >= WINDOW
            || tunnel.waiting.iter().any(|(other, ..)| *other == number)
        {
            tunnel.invalid += 1;
            if tunnel.invalid <= MAX_INVALID {
                return false;
            }
            tunnel.waiting.drain(..).for_each(|(.., item)| deliver(item));
            tunnel.expected = number;
        }
        tunnel.invalid = 0;
        let distance = |number: u16| number.wrapping_sub(tunnel.expected);
        let place =
            tunnel.waiting.partition_point(|(other, ..)| distance(*other) < distance(number));
        let has_to_wait = distance(number) > 0;
        tunnel.waiting.insert(place, (number, now + GAP_TIMEOUT, item));
        if tunnel.waiting.len() > MAX_WAITING_EACH || self.waiting >= MAX_WAITING {
            tunnel.skip(&mut deliver);
        }
        tunnel.drain(&mut deliver);
        self.waiting = self.waiting - before + tunnel.waiting.len();
        self.deadlines.extend(has_to_wait.then_some((now + GAP_TIMEOUT, slot)));
        true
    }

    /// When [`Self::expire`] is next due.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.front().map(|&(deadline, _)| deadline)
    }

    /// Delivers what has waited long enough.
    pub fn expire(&mut self, now: Instant, mut deliver: impl FnMut(T)) {
        while let Some((_, slot)) = self.deadlines.pop_front_if(|(deadline, _)| *deadline <= now) {
            let Some(tunnel) = self.tunnels.get_mut(&slot) else { continue };
            self.waiting -= tunnel.waiting.len();
            while tunnel.waiting.iter().any(|(_, until, _)| *until <= now) {
                tunnel.skip(&mut deliver);
            }
            self.waiting += tunnel.waiting.len();
        }
    }

    /// Forgets a context. Returns how many of its G-PDUs were waiting.
    pub fn remove(&mut self, slot: Slot) -> usize {
        let waiting = self.tunnels.remove(&slot).map_or(0, |tunnel| tunnel.waiting.len());
        self.waiting -= waiting;
        waiting
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    /// What is delivered at once, and what after the wait.
    fn delivered(numbers: impl IntoIterator<Item = u16>) -> [Vec<u16>; 2] {
        let (mut reorderer, now, [mut first, mut later]) =
            (Reorderer::default(), Instant::now(), [vec![], vec![]]);
        for number in numbers {
            reorderer.accept(now, Slot(1), number, number, |number| first.push(number));
        }
        reorderer.expire(now + GAP_TIMEOUT, |number| later.push(number));
        assert_eq!(reorderer.waiting, 0);
        [first, later]
    }

    #[test]
    fn gaps_are_waited_for_and_duplicates_dropped() {
        assert_eq!(delivered([1, 0, 0, 3, 3, 2, 1, 7, 5, 5000]), [vec![0, 1, 2, 3], vec![5, 7]]);
        assert_eq!(delivered(1..=33), [(1..=33).collect(), vec![]]);
    }

    #[test]
    fn numbers_wrap() {
        assert_eq!(
            delivered((0..65_535).chain([0, 65_535, 1]))[0][65_534..],
            [65_534, 65_535, 0, 1]
        );
    }

    #[test]
    fn a_peer_that_counts_anew_is_followed() {
        assert_eq!(delivered([0].into_iter().chain(30_000..30_018))[0], [0, 30_016, 30_017]);
        assert_eq!(delivered(30_000..30_002)[0], [30_000, 30_001]);
    }

    proptest! {
        #![proptest_config(ggsn_tests::seeded())]

        #[test]
        fn a_local_shuffle_with_losses_comes_out_in_order(delays in vec(prop::option::weighted(0.9, 0..20usize), 0..300)) {
            let mut arrivals: Vec<_> = (0..).zip(&delays).filter_map(|(n, delay)| Some((usize::from(n) + (*delay)?, n))).collect();
            let sent: Vec<u16> = arrivals.iter().map(|(_, n)| *n).collect();
            arrivals.sort_unstable();
            prop_assert_eq!(delivered(arrivals.into_iter().map(|(_, n)| n)).concat(), sent);
        }
    }
}
