//! Recent responses, so that a retransmitted request gets the same octets again (TS 29.060 7.6).

use std::{
    collections::VecDeque,
    hash::Hash,
    net::SocketAddr,
    time::{Duration, Instant},
};

use ggsn_wire::gtp::Port;
use xxhash_rust::xxh3::xxh3_64;

use super::{endpoint::Datagram, transactions::Sequence};
use crate::{
    BATCH,
    journal::record::{self, Stored, stored_variants},
    sharded::ShardedMap,
    time::Epoch,
};

/// Longer than T3-RESPONSE times N3-REQUESTS at any usual SGSN. If ours come to more, that counts.
const LIFETIME: Duration = Duration::from_secs(30);
/// Beyond this the oldest goes early.
const MAX_RESPONSES: usize = 262_144;
/// Expired responses are swept together, to spare wake-ups.
const SWEEP: Duration = Duration::from_secs(1);

/// A sequence number names one request at a time on its path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Key {
    peer: SocketAddr,
    port: Port,
    sequence: Sequence,
}

struct Cached {
    /// Tells a retransmission from a new request after the number has wrapped.
    digest: u64,
    expires: Instant,
    response: Box<[u8]>,
}

stored_variants!(Port => record::Port { V0, V0User, Control, User });

pub struct ResponseCache {
    lifetime: Duration,
    responses: ShardedMap<Key, Cached>,
    /// Oldest first.
    order: VecDeque<(Instant, Key)>,
    /// Those that the store is to have.
    unsaved: Vec<Key>,
}

impl ResponseCache {
    pub fn new(own_timeout: Duration) -> Self {
        Self {
            lifetime: LIFETIME.max(own_timeout),
            responses: ShardedMap::default(),
            order: VecDeque::new(),
            unsaved: Vec::new(),
        }
    }

    fn identify(&self, request: &Datagram, sequence: Sequence) -> (Key, u64) {
        let key = Key { peer: request.peer, port: request.port, sequence };
        (key, xxh3_64(&request.payload))
    }

    pub fn get(&self, now: Instant, request: &Datagram, sequence: Sequence) -> Option<&[u8]> {
        let cached =
            self.responses.get(&Key { peer: request.peer, port: request.port, sequence })?;
        (now < cached.expires && cached.digest == self.identify(request, sequence).1)
            .then_some(&cached.response)
    }

    /// A refusal has changed nothing, and need not outlast the daemon: the request may be judged anew.
    pub fn insert(
        &mut self,
        now: Instant,
        (request, sequence): (&Datagram, Sequence),
        response: &[u8],
        is_acceptance: bool,
    ) {
        let (key, digest) = self.identify(request, sequence);
        self.keep(key, Cached { digest, expires: now + self.lifetime, response: response.into() });
        self.unsaved.extend(is_acceptance.then_some(key));
    }

    /// Puts `new` in the place of the response `old`, if that is still there.
    pub fn replace(&mut self, old: &Datagram, sequence: Sequence, new: &[u8]) {
        let cached = self.responses.get_mut(&Key { peer: old.peer, port: old.port, sequence });
        if let Some(cached) = cached.filter(|cached| *cached.response == *old.payload) {
            cached.response = new.into();
        }
    }

    fn keep(&mut self, key: Key, cached: Cached) {
        if self.order.len() >= MAX_RESPONSES {
            self.forget_oldest();
        }
        self.order.push_back((cached.expires, key));
        self.responses.insert(key, cached);
    }

    pub fn take_unsaved(
        &mut self,
        epoch: Epoch,
        clock_offset_ms: Option<i64>,
    ) -> Vec<record::Response> {
        let save = |key: Key| {
            let Cached { digest, expires, response } = self.responses.get(&key)?;
            Some(record::Response {
                peer: key.peer,
                port: key.port.save(),
                sequence: key.sequence.0,
                digest: *digest,
                expires: epoch.stamp(*expires),
                payload: response.save(),
                clock_offset_ms,
            })
        };
        self.unsaved.drain(..).filter_map(save).collect()
    }

    /// The oldest first.
    pub fn restore(
        &mut self,
        now: Instant,
        epoch: Epoch,
        record::Response { peer, port, sequence, digest, expires, payload, .. }: record::Response,
    ) {
        let (key, response) =
            (Key { peer, port: Port::load(port), sequence: Sequence(sequence) }, payload.0);
        if let Some(expires) = Some(epoch.instant(expires)).filter(|&expires| now < expires) {
            self.keep(key, Cached { digest, expires, response });
        }
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.order.front().map(|(expires, _)| *expires + SWEEP)
    }

    pub fn expire(&mut self, now: Instant) {
        for _ in 0..BATCH {
            match self.order.front() {
                Some((expires, _)) if *expires <= now => self.forget_oldest(),
                _ => break,
            }
        }
    }

    fn forget_oldest(&mut self) {
        if let Some((expires, key)) = self.order.pop_front()
            && self.responses.get(&key).is_some_and(|cached| cached.expires == expires)
        {
            self.responses.remove(&key);
        }
    }
}
