//! What an SGSN says of a mobile's whereabouts and tariff. The gateway only passes it on.

use serde::{Deserialize, Serialize};

use super::element::{Elements, Ie};

/// Each value is that of its element in TS 29.060 7.7.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub struct AccessNetworkInfo {
    pub charging_characteristics: Option<[u8; 2]>,
    /// The country and network codes of the routeing area, packed.
    pub network: Option<[u8; 3]>,
    pub rat_type: Option<u8>,
    pub location: Option<Box<[u8]>>,
    pub time_zone: Option<[u8; 2]>,
    pub camel: Option<Box<[u8]>>,
}

/// More does not fit a sub-attribute of RADIUS.
const MAX_VALUE: usize = 246;

impl AccessNetworkInfo {
    pub(super) fn decode(elements: &Elements) -> Self {
        let whole = |value: &[u8]| (1..=MAX_VALUE).contains(&value.len()).then(|| value.into());
        let pair = |value: &[u8]| value.first_chunk().copied();
        let in_location =
            || elements.optional(Ie::LOCATION, |v| v.get(1..)?.first_chunk().copied());
        Self {
            charging_characteristics: elements.optional(Ie::CHARGING_CHARACTERISTICS, pair),
            network: elements
                .optional(Ie::ROUTEING_AREA, |v| v.first_chunk().copied())
                .or_else(in_location),
            rat_type: elements.optional(Ie::RAT_TYPE, |value| value.first().copied()),
            location: elements.optional(Ie::LOCATION, whole),
            time_zone: elements.optional(Ie::TIME_ZONE, pair),
            camel: elements.optional(Ie::CAMEL, whole),
        }
    }

    /// Takes over what `newer` says. Where the mobile was at another SGSN, it is no longer.
    pub fn update(&mut self, newer: Self, has_moved: bool) {
        let old = std::mem::take(self);
        *self = Self {
            charging_characteristics: newer
                .charging_characteristics
                .or(old.charging_characteristics),
            network: newer.network.or(old.network.filter(|_| !has_moved)),
            rat_type: newer.rat_type.or(old.rat_type.filter(|_| !has_moved)),
            location: newer.location.or(old.location.filter(|_| !has_moved)),
            time_zone: newer.time_zone.or(old.time_zone),
            camel: newer.camel.or(old.camel),
        };
    }

    /// The five or six digits of the serving network (TS 24.008 10.5.5.15).
    pub fn mcc_mnc(&self) -> Option<String> {
        let [a, b, c] = self.network?;
        let third = Some(b >> 4).filter(|&digit| digit != 0x0f);
        let digits = [a & 0x0f, a >> 4, b & 0x0f, c & 0x0f, c >> 4].into_iter().chain(third);
        digits.map(|digit| char::from_digit(digit.into(), 10)).collect()
    }
}
