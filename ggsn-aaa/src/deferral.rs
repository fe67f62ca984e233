//! Auth requests that wait for the Stop of their subscriber's previous context, or for an
//! Accounting-On. A server that still has the old session may reject a second one, or free the new
//! one's address when the Stop arrives.

use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use ggsn_core::aaa::AuthRequest;
use ggsn_wire::identity::Imsi;

/// The longest wait. A Stop is normally made 100 ms after its context ends.
const MAX_DELAY: Duration = Duration::from_secs(1);
/// Requests beyond this limit are sent without waiting.
const MAX_DEFERRED: usize = 8192;

/// Holds at most one request for each subscriber.
#[derive(Default)]
pub struct Deferrals {
    auth_requests: HashMap<Imsi, (Instant, AuthRequest)>,
    deadlines: BTreeSet<(Instant, [u8; 8])>,
}

impl Deferrals {
    /// Returns the request if it cannot wait and must be sent at once.
    pub fn defer(&mut self, now: Instant, auth_request: AuthRequest) -> Option<AuthRequest> {
        let (imsi, until) = (auth_request.attrs.imsi, now + MAX_DELAY);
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
