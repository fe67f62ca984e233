//! Reads the elements that say where a mobile is, and by which tariff it is charged.

use super::element::{Elements, Ie};

use crate::location::{
    AccessNetworkInfo, ChargingCharacteristics, RatType, ServingNetwork, TimeZone, UserLocation,
};

/// More does not fit a sub-attribute of RADIUS.
const MAX_VALUE: usize = 246;

impl AccessNetworkInfo {
    pub(super) fn decode(elements: &Elements) -> Self {
        let whole = |value: &[u8]| (1..=MAX_VALUE).contains(&value.len()).then(|| value.into());
        let pair = |value: &[u8]| value.first_chunk().copied();
        let in_location =
            || elements.optional(Ie::LOCATION, |v| v.get(1..)?.first_chunk().copied());
        Self {
            charging_characteristics: elements
                .optional(Ie::CHARGING_CHARACTERISTICS, pair)
                .map(ChargingCharacteristics),
            network: elements
                .optional(Ie::ROUTEING_AREA, |v| v.first_chunk().copied())
                .or_else(in_location)
                .map(ServingNetwork),
            rat_type: elements.optional(Ie::RAT_TYPE, |value| value.first().copied()).map(RatType),
            location: elements.optional(Ie::LOCATION, whole).map(UserLocation),
            time_zone: elements.optional(Ie::TIME_ZONE, pair).map(TimeZone),
            camel: elements.optional(Ie::CAMEL, whole),
        }
    }
}
