//! What a requested QoS profile comes to under the limits of the APN and the operator.

use ggsn_common::{layout::Service, police::BitRate};
use ggsn_config::{ApnConfig, Indication};
use ggsn_wire::qos::{Direction, Qos};

/// Uplink and downlink. `None` is no limit.
pub type Rates = [Option<BitRate>; 2];

pub const DIRECTIONS: [Direction; 2] = [Direction::Uplink, Direction::Downlink];

/// The profile that the SGSN is told, and the rates that are enforced. A limit that falls between
/// two steps of the profile's scale, or beyond its end, is enforced as it is.
#[derive(Clone, Debug)]
pub struct Negotiated {
    pub profile: Qos,
    pub rates: Rates,
}

impl Negotiated {
    /// `limits` are the operator's for this context, and outrank the APN's. Unless `may_change`, the
    /// profile stays as it is asked, and the limits are enforced all the same.
    pub fn new(apn: &ApnConfig, limits: Rates, mut profile: Qos, may_change: bool) -> Self {
        let limits = [0, 1].map(|way| limits[way].or(apn.qos.limits()[way]));
        let asked = DIRECTIONS.map(|direction| profile.maximum(direction));
        let rates = [0, 1].map(|way| asked[way].into_iter().chain(limits[way]).min());
        if may_change {
            profile.limit_traffic_class(apn.qos.max_traffic_class);
            if !apn.qos.delivery_order {
                profile.clear_delivery_order();
            }
            set_rates(
                &mut profile,
                [0, 1].map(|way| rates[way].filter(|_| rates[way] != asked[way])),
            );
            if let [Some(uplink), Some(downlink)] = limits {
                profile.limit_peak_throughput(uplink.max(downlink));
            }
        }
        Self { profile, rates }
    }

    pub fn service(&self, apn: &ApnConfig) -> Service {
        let [uplink, downlink] = self.rates.map(|rate| rate.filter(|_| apn.qos.police));
        let signalling = apn.qos.dscp.signalling.filter(|_| self.profile.is_for_signalling());
        let dscp = signalling.or(apn.qos.dscp.of(self.profile.traffic_class()));
        // TS 29.060 7.3.2: from Release 99 an SGSN goes by the profile.
        let ordered = apn.reordering_required
            || (apn.qos.delivery_order && self.profile.has_delivery_order());
        Service { uplink, downlink, dscp, ordered }
    }
}

/// Resets the Signalling Indication of a context that may not have it (TS 29.061 13a.2.2.2).
pub fn screen_indication(apn: &ApnConfig, is_signalling: bool, profile: &mut Qos) {
    match apn.ims().map(|ims| ims.signalling_indication) {
        None | Some(Indication::Any) => {}
        Some(Indication::Dedicated) if is_signalling => {}
        Some(_) => profile.clear_signalling_indication(),
    }
}

/// Writes those of `rates` that are given.
pub fn set_rates(profile: &mut Qos, rates: Rates) {
    for (direction, rate) in DIRECTIONS.into_iter().zip(rates) {
        rate.into_iter().for_each(|rate| profile.set_maximum(direction, rate));
    }
}
