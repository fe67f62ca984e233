//! From the counters of the packet paths to the shares of a record (TS 29.061 11.4).

use std::collections::BTreeMap;

use ggsn_common::{
    ids::{Address, Family},
    tally::{Accuracy, TallyKey},
};
use ggsn_config::ApnCharging;
use ipnet::IpNet;

use super::record::{Breakdown, Place, Share};
use crate::aaa::Volumes;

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

/// What a context's records have had so far.
#[derive(Default)]
pub struct Itemised {
    tallies: Tallies,
    other: Volumes,
}

impl Itemised {
    /// With new counters, for a context whose records have had `volumes`.
    pub fn after(volumes: Volumes) -> Self {
        Self { tallies: Tallies::new(), other: volumes }
    }

    /// The breakdown for the next record. `totals` were read before `tallies`, so the remainder is
    /// never overstated, and all the records add up.
    pub fn advance(
        &mut self,
        totals: Volumes,
        tallies: Tallies,
        charging: &ApnCharging,
    ) -> Breakdown {
        let share = |(key, total): (&TallyKey, &Volumes)| {
            let volumes = total.minus(self.tallies.get(key).copied().unwrap_or_default());
            Some(Share { place: place(key, charging)?, volumes })
                .filter(|_| volumes != Volumes::default())
        };
        let shares = tallies.iter().filter_map(share).collect();
        let other = tallies.values().copied().fold(totals, Volumes::minus).minus(self.other);
        *self = Self { tallies, other: self.other.plus(other) };
        Breakdown { shares, other }
    }
}

#[cfg(test)]
mod tests {
    use ggsn_config::Config;

    use super::*;
    use crate::aaa::Volume;

    #[test]
    fn a_packet_between_the_two_readings_is_not_billed_twice() {
        let config = Config::example("charging.accuracy = 'pair'");
        let (charging, mut itemised) =
            (config.charging_of(ggsn_common::ids::ApnId(0)).unwrap(), Itemised::default());
        let volumes =
            |packets| Volumes { uplink: Volume { packets, octets: packets }, ..Volumes::default() };
        let parts = [(10, 12), (25, 20)].map(|(total, tallied)| {
            let tallies =
                [(TallyKey { slot: 0, tag: 0, ends: [[0; 2]; 2] }, volumes(tallied))].into();
            let Breakdown { shares, other } = itemised.advance(volumes(total), tallies, charging);
            (shares[0].volumes.uplink.packets, other.uplink.packets)
        });
        assert_eq!(parts, [(12, 0), (8, 5)]);
    }
}
