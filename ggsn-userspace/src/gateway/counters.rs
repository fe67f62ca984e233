//! What the core has seen. Every key comes from a fixed set of names.

use std::collections::BTreeMap;

use ggsn_common::ids::Version;
use ggsn_wire::gtp::Deviation;

use super::ReleaseReason;
use crate::access::LinkEvent;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MessageKey {
    pub version: Version,
    pub message: &'static str,
    /// "accepted", "retransmission", or the name of a refusal or a discard.
    pub result: &'static str,
}

#[derive(Clone, Debug, Default)]
pub struct Counters {
    pub messages: BTreeMap<MessageKey, u64>,
    pub link: BTreeMap<LinkEvent, u64>,
    pub endings: BTreeMap<ReleaseReason, u64>,
    pub events: BTreeMap<Event, u64>,
}

impl Counters {
    pub fn note(&mut self, event: Event) {
        bump(&mut self.events, event);
    }

    pub fn tolerate(&mut self, deviations: &[Deviation]) {
        deviations.iter().for_each(|&deviation| self.note(Event::Tolerated(deviation)));
    }
}

/// What happens of the gateway's own accord.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Event {
    RequestSent,
    RequestRetransmitted,
    RequestUnanswered,
    /// Sent once, because too many were outstanding.
    RequestUnwatched,
    PathDown,
    PathUp,
    PeerRestarted,
    ModificationFailed,
    ActivationFailed,
    HeldDelivered,
    HeldOverflow,
    HeldUnreachable,
    StartUnanswered,
    NotRestored,
    WithoutPcrf,
    PolicyUpdateFailed,
    RuleFailed,
    Tolerated(Deviation),
    /// A message has had an older one than its sender's last.
    RestartCounterDoubted,
}

impl Event {
    pub const fn name(self) -> &'static str {
        match self {
            Self::RequestSent => "request-sent",
            Self::RequestRetransmitted => "request-retransmitted",
            Self::RequestUnanswered => "request-unanswered",
            Self::RequestUnwatched => "request-unwatched",
            Self::PathDown => "path-down",
            Self::PathUp => "path-up",
            Self::PeerRestarted => "peer-restarted",
            Self::ModificationFailed => "modification-failed",
            Self::ActivationFailed => "activation-failed",
            Self::HeldDelivered => "held-packet-delivered",
            Self::HeldOverflow => "held-packet-overflow",
            Self::HeldUnreachable => "held-packet-unreachable",
            Self::StartUnanswered => "start-unanswered",
            Self::WithoutPcrf => "without-pcrf",
            Self::PolicyUpdateFailed => "policy-update-failed",
            Self::RuleFailed => "rule-failed",
            Self::NotRestored => "not-restored",
            Self::RestartCounterDoubted => "restart-counter-doubted",
            Self::Tolerated(Deviation::Order) => "tolerated-order",
            Self::Tolerated(Deviation::Padding) => "tolerated-padding",
            Self::Tolerated(Deviation::Omission) => "tolerated-omission",
            Self::Tolerated(Deviation::EmptyTft) => "tolerated-empty-tft",
            Self::Tolerated(Deviation::PlainApn) => "tolerated-plain-apn",
            Self::Tolerated(Deviation::NoTeardown) => "tolerated-no-teardown",
        }
    }
}

pub fn bump<K: Ord>(counters: &mut BTreeMap<K, u64>, key: K) {
    *counters.entry(key).or_default() += 1;
}
