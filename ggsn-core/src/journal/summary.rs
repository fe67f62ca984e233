//! What a start reads of a stored session, if it defers the rest.

use std::net::IpAddr;

use ggsn_common::ids::Teid;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::record;

/// The lower half is the TEID of the session's bearer. The upper is a digest of its peer's address and restart counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary(pub i64);

impl Summary {
    pub(super) fn teid(self) -> Teid {
        Teid(self.0 as u32)
    }

    pub(super) fn peer(self) -> u32 {
        (self.0 >> 32) as u32
    }
}

impl record::Session {
    /// `None` if the session cannot be deferred: it has more than its rows in the maps show, or a server may ask for it.
    pub fn summary(&self) -> Option<Summary> {
        let [bearer] = &self.bearers[..] else { return None };
        let is_plain = self.services.is_none()
            && !self.is_anonymous
            && self.subscription.as_ref().is_none_or(|given| given.networks.is_empty())
            && bearer.charging_id == self.first_charging_id
            && bearer.filters.is_empty()
            && !bearer.is_suspended
            && !bearer.awaits_start;
        let address = match self.peer {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        };
        let peer =
            xxh3_64_with_seed(&address.octets(), self.peer_restart_counter.map_or(256, u64::from));
        is_plain.then_some(Summary((peer << 32 | u64::from(bearer.teid)).cast_signed()))
    }
}
