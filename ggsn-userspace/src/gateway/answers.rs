//! Recent responses, so that a retransmitted request gets the same octets again (TS 29.060 7.6).

use std::{
    collections::{HashMap, VecDeque},
    hash::{BuildHasher, RandomState},
    net::SocketAddr,
    time::{Duration, Instant},
};

use super::Datagram;
use crate::wire::gtp::Port;

/// Longer than T3-RESPONSE times N3-REQUESTS at any usual SGSN. If ours come to more, that counts.
pub const LIFETIME: Duration = Duration::from_secs(30);
/// Beyond this the oldest goes early.
const MAX_ANSWERS: usize = 262_144;
/// Expired answers are swept together, to spare wake-ups.
const SWEEP: Duration = Duration::from_secs(1);

/// A sequence number names one request at a time on its path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Key {
    peer: SocketAddr,
    port: Port,
    sequence: u16,
}

struct Answer {
    /// Tells a retransmission from a new request after the number has wrapped.
    digest: u64,
    expires: Instant,
    response: Box<[u8]>,
}

pub struct Answers {
    lifetime: Duration,
    answers: HashMap<Key, Answer>,
    /// Oldest first.
    order: VecDeque<(Instant, Key)>,
    hasher: RandomState,
}

impl Answers {
    pub fn new(own_patience: Duration) -> Self {
        Self {
            lifetime: LIFETIME.max(own_patience),
            answers: HashMap::new(),
            order: VecDeque::new(),
            hasher: RandomState::new(),
        }
    }

    fn identify(&self, request: &Datagram, sequence: u16) -> (Key, u64) {
        let key = Key { peer: request.peer, port: request.port, sequence };
        (key, self.hasher.hash_one(&request.payload))
    }

    pub fn get(&self, now: Instant, request: &Datagram, sequence: u16) -> Option<&[u8]> {
        let (key, digest) = self.identify(request, sequence);
        let answer = self.answers.get(&key)?;
        (answer.digest == digest && now < answer.expires).then_some(&answer.response)
    }

    pub fn insert(&mut self, now: Instant, request: &Datagram, sequence: u16, response: &[u8]) {
        if self.order.len() >= MAX_ANSWERS {
            self.forget_oldest();
        }
        let ((key, digest), expires) = (self.identify(request, sequence), now + self.lifetime);
        self.answers.insert(key, Answer { digest, expires, response: response.into() });
        self.order.push_back((expires, key));
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.order.front().map(|(expires, _)| *expires + SWEEP)
    }

    pub fn expire(&mut self, now: Instant) {
        for _ in 0..super::BATCH {
            match self.order.front() {
                Some((expires, _)) if *expires <= now => self.forget_oldest(),
                _ => break,
            }
        }
    }

    fn forget_oldest(&mut self) {
        if let Some((expires, key)) = self.order.pop_front()
            && self.answers.get(&key).is_some_and(|answer| answer.expires == expires)
        {
            self.answers.remove(&key);
        }
    }
}
