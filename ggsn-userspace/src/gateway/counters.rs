//! What the core has seen. Every key comes from a fixed set of names.

use std::collections::BTreeMap;

use ggsn_common::ids::Version;

use super::Ending;
use crate::link::router::LinkEvent;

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
    pub endings: BTreeMap<Ending, u64>,
}

pub fn bump<K: Ord>(counters: &mut BTreeMap<K, u64>, key: K) {
    *counters.entry(key).or_default() += 1;
}
