//! What a requested QoS comes to under the limits of the APN and the operator.

use ggsn_common::layout::Service;
use ggsn_config::{ApnConfig, Indication};

use super::{Qos, Rates, either, lowest};

#[derive(Clone, Debug)]
pub struct Negotiated {
    /// What the peer is told.
    pub granted: Qos,
    /// A limit that the peer cannot be told exactly is policed as it is.
    pub policed: Rates,
}

impl Negotiated {
    /// `limits` are those of this bearer, and outrank the APN's. Unless `may_change`, the peer is told
    /// what it has asked for, and the limits are policed all the same.
    pub fn new(apn: &ApnConfig, limits: Rates, mut qos: Qos, may_change: bool) -> Self {
        let (limits, asked) = (either(limits, apn.qos.limits()), qos.values.maximum);
        let policed = lowest(asked, limits);
        if may_change {
            qos.limit_traffic_class(apn.qos.max_traffic_class);
            if !apn.qos.delivery_order {
                qos.clear_delivery_order();
            }
            qos.set_maximum([0, 1].map(|way| policed[way].filter(|_| policed[way] != asked[way])));
            if let (Some(profile), [Some(uplink), Some(downlink)]) = (&mut qos.profile, limits) {
                profile.limit_peak_throughput(uplink.max(downlink));
            }
        }
        Self { granted: qos, policed }
    }

    /// What the packet paths do for it.
    pub fn service(&self, apn: &ApnConfig) -> Service {
        let [uplink, downlink] = self.policed.map(|rate| rate.filter(|_| apn.qos.police));
        let signalling = apn.qos.dscp.signalling.filter(|_| self.granted.is_for_signalling());
        let dscp = signalling.or(apn.qos.dscp.of(self.granted.traffic_class()));
        // TS 29.060 7.3.2: from Release 99 an SGSN goes by the profile.
        let ordered = apn.reordering_required
            || (apn.qos.delivery_order && self.granted.has_delivery_order());
        Service { uplink, downlink, dscp, ordered }
    }
}

impl Qos {
    /// Resets the Signalling Indication of a bearer that may not have it (TS 29.061 13a.2.2.2).
    pub fn screen_indication(&mut self, apn: &ApnConfig, is_signalling_bearer: bool) {
        match apn.ims().map(|ims| ims.signalling_indication) {
            None | Some(Indication::Any) => {}
            Some(Indication::Dedicated) if is_signalling_bearer => {}
            Some(_) => self.clear_signalling_indication(),
        }
    }
}
