//! Where a mobile is, and by which radio. The values have the form that TS 29.061 16.4.7.2 gives them
//! on Gi, whichever protocol has brought them.

/// What the serving node says of a mobile. The gateway only passes it on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AccessNetworkInfo {
    pub charging_characteristics: Option<ChargingCharacteristics>,
    pub network: Option<ServingNetwork>,
    pub rat_type: Option<RatType>,
    pub location: Option<UserLocation>,
    pub time_zone: Option<TimeZone>,
    /// The CAMEL charging information, as it came.
    pub camel: Option<Box<[u8]>>,
}

/// The subscriber's charging profile (TS 32.298).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChargingCharacteristics(pub [u8; 2]);

/// The MCC and the MNC, packed as in TS 24.008 10.5.5.15.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ServingNetwork(pub [u8; 3]);

/// The radio access technology: 1 is UTRAN, and 2 is GERAN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RatType(pub u8);

/// The type of a location, such as a cell or a service area, and then its identity.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UserLocation(pub Box<[u8]>);

/// The offset from UTC, and the adjustment for daylight saving time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimeZone(pub [u8; 2]);

impl AccessNetworkInfo {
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

    /// The five or six digits of the serving network.
    pub fn mcc_mnc(&self) -> Option<String> {
        let ServingNetwork([a, b, c]) = self.network?;
        let third = Some(b >> 4).filter(|&digit| digit != 0x0f);
        let digits = [a & 0x0f, a >> 4, b & 0x0f, c & 0x0f, c >> 4].into_iter().chain(third);
        digits.map(|digit| char::from_digit(digit.into(), 10)).collect()
    }
}
