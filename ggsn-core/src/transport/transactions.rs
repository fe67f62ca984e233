//! The gateway's own requests, sent again until they are answered (GSM 09.60 7.8, TS 29.060 7.6).

use std::{
    collections::{BTreeSet, HashMap},
    hash::Hash,
    time::Instant,
};

use ggsn_config::Gn;

use super::endpoint::{Datagram, PathKey};
use crate::{
    BATCH,
    output::{EventCounter, Outbox},
    time::Timers,
};

/// Half of the smallest range of sequence numbers, so that a free one is never far. Beyond this, a request
/// is sent only once.
const MAX_OUTSTANDING: usize = 32_768;

/// A sequence number, of as many bits as its protocol has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sequence(pub u32);

/// A request, and the `Purpose` by which its front end knows what to do with the response.
pub struct Transaction<Purpose> {
    pub path: PathKey,
    pub purpose: Purpose,
    /// The peer may not speak the request's version of the protocol.
    pub is_version_guessed: bool,
}

struct Outstanding<Purpose> {
    transaction: Transaction<Purpose>,
    payload: Vec<u8>,
    attempts: u8,
    due: Option<Instant>,
}

pub struct Transactions<Purpose> {
    outstanding: HashMap<Sequence, Outstanding<Purpose>>,
    /// Those with `is_version_guessed`.
    guessed: BTreeSet<(PathKey, Sequence)>,
    /// T3-RESPONSE.
    timers: Timers<Sequence>,
    last: u32,
    highest: u32,
}

impl<Purpose> Transactions<Purpose> {
    /// `highest` is all ones. A random `first` keeps clear of the responses that a peer has cached from before a restart.
    pub fn new(first: u32, highest: u32) -> Self {
        Self {
            outstanding: HashMap::new(),
            guessed: BTreeSet::new(),
            timers: Timers::default(),
            last: first,
            highest,
        }
    }

    /// Work in bulk waits while this holds, and so leaves room for all other requests.
    pub fn is_busy(&self) -> bool {
        self.outstanding.len() >= MAX_OUTSTANDING / 2
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next()
    }

    /// Sends what `encode` makes with a free sequence number. Returns whether the response is waited for.
    pub fn send(
        &mut self,
        now: Instant,
        gn: &Gn,
        out: &mut Outbox,
        transaction: Transaction<Purpose>,
        encode: impl FnOnce(Sequence) -> Vec<u8>,
    ) -> bool {
        let sequence = self.next_sequence();
        let mut request =
            Outstanding { transaction, payload: encode(sequence), attempts: 0, due: None };
        request.transmit(out, EventCounter::RequestSent);
        if self.outstanding.len() >= MAX_OUTSTANDING {
            out.count(EventCounter::RequestUnwatched);
            return false;
        }
        self.timers.set(sequence, &mut request.due, Some(now + gn.paths.t3_response));
        if request.transaction.is_version_guessed {
            self.guessed.insert((request.transaction.path, sequence));
        }
        self.outstanding.insert(sequence, request);
        true
    }

    /// Sends a batch of those again whose T3-RESPONSE has run out. Returns those that have had all their attempts.
    pub fn handle_timeout(
        &mut self,
        now: Instant,
        gn: &Gn,
        out: &mut Outbox,
    ) -> Vec<Transaction<Purpose>> {
        let mut unanswered = Vec::new();
        for _ in 0..BATCH {
            let Some(sequence) = self.timers.pop_due(now) else { break };
            match self.outstanding.get_mut(&sequence) {
                Some(request) if request.attempts < gn.paths.n3_requests => {
                    request.transmit(out, EventCounter::RequestRetransmitted);
                    self.timers.set(sequence, &mut request.due, Some(now + gn.paths.t3_response));
                }
                _ => {
                    out.count(EventCounter::RequestUnanswered);
                    unanswered.extend(self.finish(sequence));
                }
            }
        }
        unanswered
    }

    /// The outstanding request with this number, if it went by `path`.
    pub fn get(&self, path: PathKey, sequence: Sequence) -> Option<&Purpose> {
        let transaction = &self.outstanding.get(&sequence)?.transaction;
        (transaction.path == path).then_some(&transaction.purpose)
    }

    pub fn finish(&mut self, sequence: Sequence) -> Option<Transaction<Purpose>> {
        let mut request = self.outstanding.remove(&sequence)?;
        self.guessed.remove(&(request.transaction.path, sequence));
        self.timers.set(sequence, &mut request.due, None);
        Some(request.transaction)
    }

    /// Finishes all requests on `path` whose version was a guess.
    pub fn finish_guessed(&mut self, path: PathKey) -> Vec<Transaction<Purpose>> {
        let range = (path, Sequence(0))..=(path, Sequence(u32::MAX));
        let sequences: Vec<_> = self.guessed.range(range).map(|&(_, sequence)| sequence).collect();
        sequences.into_iter().filter_map(|sequence| self.finish(sequence)).collect()
    }

    fn next_sequence(&mut self) -> Sequence {
        loop {
            self.last = self.last.wrapping_add(1) & self.highest;
            if !self.outstanding.contains_key(&Sequence(self.last)) {
                return Sequence(self.last);
            }
        }
    }
}

impl<Purpose> Outstanding<Purpose> {
    fn transmit(&mut self, out: &mut Outbox, counter: EventCounter) {
        let path = self.transaction.path;
        self.attempts += 1;
        out.send(Datagram {
            port: path.port,
            peer: path.socket_address(),
            payload: self.payload.clone(),
        });
        out.count(counter);
    }
}
