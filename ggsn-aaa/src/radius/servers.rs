//! The health of one APN's servers for one role, and the choice among them.

use std::{
    collections::BTreeMap,
    net::IpAddr,
    time::{Duration, Instant},
};

/// The longest that a slow accounting server is waited for, in one attempt.
const MAX_TIMEOUT: Duration = Duration::from_secs(30);

/// What happens to requests. Each server has a counter for each event.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr, strum::VariantNames,
)]
#[strum(serialize_all = "kebab-case")]
pub enum Event {
    Sent,
    Retransmitted,
    Answered,
    Unanswered,
    /// The answer has come after the request was given up.
    Late,
    WrongAuthenticator,
    NoMessageAuthenticator,
    WrongCode,
}

impl Event {
    pub fn name(self) -> &'static str {
        self.into()
    }
}

#[derive(Debug, Default)]
pub struct Health {
    /// The gateway's address toward the server.
    pub nas_address: Option<IpAddr>,
    /// Set while the server is down: when it is next probed with a request.
    next_probe: Option<Instant>,
    last_answer: Option<Instant>,
    /// How long its answers take, once one has been late.
    latency: Duration,
    pub events: BTreeMap<Event, u64>,
}

impl Health {
    pub fn new(nas_address: Option<IpAddr>) -> Self {
        Self { nas_address, ..Self::default() }
    }

    /// Keeps a server's health across a reload. If its secret has changed, a server that was down
    /// is tried at once.
    pub fn continue_from(&mut self, old: Self, has_same_secret: bool) {
        let next_probe = old.next_probe.filter(|_| has_same_secret);
        *self = Self { nas_address: self.nas_address.or(old.nas_address), next_probe, ..old };
    }

    pub fn is_up(&self) -> bool {
        self.next_probe.is_none()
    }

    pub fn note(&mut self, event: Event) {
        *self.events.entry(event).or_default() += 1;
    }

    /// The timeout of one attempt. `configured` is its lower bound.
    pub fn timeout(&self, configured: Duration) -> Duration {
        (self.latency * 5 / 4).min(MAX_TIMEOUT).max(configured)
    }

    /// An answer has taken `time`. The timeout rises at once, and falls slowly.
    pub fn note_latency(&mut self, time: Duration, is_late: bool) {
        if is_late || !self.latency.is_zero() {
            self.latency = time.max(self.latency * 7 / 8);
        }
    }

    /// Returns whether it was down.
    pub fn answered(&mut self, now: Instant) -> bool {
        self.note(Event::Answered);
        self.last_answer = Some(now);
        self.next_probe.take().is_some()
    }

    /// A request that was first sent at `since` has had no answer. The server is down only if no
    /// other has had one either. Returns whether it has gone down just now.
    pub fn unanswered(&mut self, now: Instant, since: Instant, dead_time: Duration) -> bool {
        self.note(Event::Unanswered);
        let goes_down = self.is_up() && self.last_answer.is_none_or(|answer| answer < since);
        if goes_down {
            self.next_probe = Some(now + dead_time);
        }
        goes_down
    }
}

/// Of the servers that are not `tried`, the first that is up or is due one request as a probe. If
/// all are down, they are asked all the same.
pub fn choose(
    servers: &mut [Health],
    tried: u8,
    now: Instant,
    dead_time: Duration,
) -> Option<usize> {
    let mut untried = (0..servers.len()).filter(|index| tried >> index & 1 == 0);
    let usable =
        untried.clone().find(|&index| servers[index].next_probe.is_none_or(|at| at <= now));
    if let Some(probe) = usable.and_then(|index| servers[index].next_probe.as_mut()) {
        *probe = now + dead_time;
    }
    usable.or_else(|| untried.next())
}
