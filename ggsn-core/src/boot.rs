//! What the core learns at its start, besides the config.

use ggsn_common::layout::Geometry;
use ggsn_wire::{gtp::RestartCounter, pdp::ChargingId};
use ipnet::IpNet;

pub struct Boot {
    pub restart_counter: RestartCounter,
    pub gn_mtu: u32,
    pub geometry: Geometry,
    /// The last that an earlier run may have given out.
    pub charging_id: ChargingId,
    /// The machine's own addresses, and what it routes by Gn.
    pub host_prefixes: Vec<IpNet>,
    /// TEIDs are as hard to guess as this is.
    pub seed: [u8; 32],
}

#[cfg(any(test, feature = "testing"))]
impl Boot {
    pub fn example(geometry: Geometry) -> Self {
        Self {
            restart_counter: RestartCounter(7),
            gn_mtu: 1500,
            geometry,
            charging_id: ChargingId(0),
            host_prefixes: vec![std::net::IpAddr::from([198, 51, 100, 1]).into()],
            seed: [1; 32],
        }
    }
}
