//! From the counters of the packet paths to the shares of a record (TS 29.061 11.4).

use std::collections::BTreeMap;

use ggsn_common::{
    ids::{Address, Family},
    tally::{Accuracy, TallyKey},
};
use ipnet::IpNet;

use super::record::{Place, Share};
use crate::{aaa::Volumes, config::ApnCharging};

pub type Tallies = BTreeMap<TallyKey, Volumes>;

fn place(key: &TallyKey, charging: &ApnCharging) -> Option<Place> {
    if charging.accuracy() == Accuracy::CLASS {
        return Some(Place::Class {
            class: charging.classes.keys().nth(key.tag as usize)?.clone(),
        });
    }
    let family = if key.tag == Family::V4 as u32 { Family::V4 } else { Family::V6 };
    let len = charging.accuracy().subnet_length(family);
    let [local, remote] = key.ends.map(|end| IpNet::new(Address(end).to_ip(family), len).ok());
    Some(Place::Ends { local: local?, remote: remote? })
}

/// What has been counted between two readings.
pub fn between(earlier: &Tallies, later: &Tallies, charging: &ApnCharging) -> Vec<Share> {
    let share = |(key, total): (&TallyKey, &Volumes)| {
        let volumes = total.minus(earlier.get(key).copied().unwrap_or_default());
        Some(Share { place: place(key, charging)?, volumes })
            .filter(|_| volumes != Volumes::default())
    };
    later.iter().filter_map(share).collect()
}
