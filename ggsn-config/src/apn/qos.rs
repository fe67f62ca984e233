//! An APN's limits on QoS, and its marks for each traffic class.

use std::num::NonZeroU32;

use ggsn_common::{ids::Dscp, police::BitRate};
use ggsn_wire::qos::TrafficClass;
use serde::Deserialize;

use crate::parse::values::dscp;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
pub struct QosConfig {
    max_uplink_kbit: Option<NonZeroU32>,
    max_downlink_kbit: Option<NonZeroU32>,
    pub max_traffic_class: TrafficClass,
    pub police: bool,
    /// A profile may ask for it.
    pub delivery_order: bool,
    pub dscp: Marks,
}

impl Default for QosConfig {
    fn default() -> Self {
        Self {
            max_uplink_kbit: None,
            max_downlink_kbit: None,
            max_traffic_class: TrafficClass::Conversational,
            police: true,
            delivery_order: true,
            dscp: Marks::default(),
        }
    }
}

impl QosConfig {
    /// Uplink and downlink.
    pub fn limits(&self) -> [Option<BitRate>; 2] {
        [self.max_uplink_kbit, self.max_downlink_kbit]
            .map(|kbit| Some(BitRate { kbit: kbit?.get() }))
    }
}

/// The outer DSCP for each traffic class.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
pub struct Marks {
    #[serde(deserialize_with = "dscp")]
    conversational: Option<Dscp>,
    #[serde(deserialize_with = "dscp")]
    streaming: Option<Dscp>,
    #[serde(deserialize_with = "dscp")]
    interactive_1: Option<Dscp>,
    #[serde(deserialize_with = "dscp")]
    interactive_2: Option<Dscp>,
    #[serde(deserialize_with = "dscp")]
    interactive_3: Option<Dscp>,
    /// With the Signalling Indication. `None` is as the interactive class.
    #[serde(deserialize_with = "dscp")]
    pub signalling: Option<Dscp>,
    #[serde(deserialize_with = "dscp")]
    background: Option<Dscp>,
}

impl Marks {
    pub fn of(&self, class_and_priority: (TrafficClass, u8)) -> Option<Dscp> {
        match class_and_priority {
            (TrafficClass::Conversational, _) => self.conversational,
            (TrafficClass::Streaming, _) => self.streaming,
            (TrafficClass::Interactive, 1) => self.interactive_1,
            (TrafficClass::Interactive, 2) => self.interactive_2,
            (TrafficClass::Interactive, _) => self.interactive_3,
            (TrafficClass::Background, _) => self.background,
        }
    }
}
