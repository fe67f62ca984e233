//! The questions that wait for the Stop of their subscriber's last context. A server that still has
//! that session may reject a second one, or free the new one's address when the Stop comes. An
//! Accounting-On is waited for likewise.

use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use ggsn_wire::identity::Imsi;

use crate::aaa::AuthRequest;

/// The Stop is made 100 ms after the end.
const PATIENCE: Duration = Duration::from_secs(1);
/// Any more do not wait.
const MAX_DEFERRED: usize = 8192;

/// One for each subscriber.
#[derive(Default)]
pub struct Deferrals {
    auth_requests: HashMap<Imsi, (Instant, AuthRequest)>,
    deadlines: BTreeSet<(Instant, [u8; 8])>,
}

impl Deferrals {
    /// Returns any question that is to be asked at once.
    pub fn defer(&mut self, now: Instant, auth_request: AuthRequest) -> Option<AuthRequest> {
        let (imsi, until) = (auth_request.attrs.imsi, now + PATIENCE);
        if self.auth_requests.len() >= MAX_DEFERRED || self.auth_requests.contains_key(&imsi) {
            return Some(auth_request);
        }
        self.deadlines.insert((until, imsi.encode()));
        self.auth_requests.insert(imsi, (until, auth_request));
        None
    }

    pub fn release(&mut self, imsi: Imsi) -> Option<AuthRequest> {
        let (until, auth_request) = self.auth_requests.remove(&imsi)?;
        self.deadlines.remove(&(until, imsi.encode()));
        Some(auth_request)
    }

    pub fn release_all(&mut self) -> Vec<AuthRequest> {
        self.deadlines.clear();
        self.auth_requests.drain().map(|(_, (_, auth_request))| auth_request).collect()
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.first().map(|(at, _)| *at)
    }

    pub fn pop_overdue(&mut self, now: Instant) -> Option<AuthRequest> {
        let &(_, imsi) = self.deadlines.first().filter(|(at, _)| *at <= now)?;
        self.release(Imsi::from_octets(imsi))
    }
}
