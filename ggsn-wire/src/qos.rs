//! The Quality of Service profile (TS 24.008 10.5.6.5).

use ggsn_common::{ids::Version, police::BitRate};
use serde::Deserialize;

/// A profile in the GTPv1 form: the allocation and retention priority, then the octets of
/// TS 24.008 from its third on. Each release has added some; GTPv0 has the first three only.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QosProfile(Box<[u8]>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Uplink,
    Downlink,
}

/// From the most demanding to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TrafficClass {
    Conversational = 1,
    Streaming = 2,
    Interactive = 3,
    Background = 4,
}

/// What a profile says, of all that the gateway judges.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QosValues {
    pub class: TrafficClass,
    /// From 1 to 3. It counts only in the interactive class.
    pub handling_priority: u8,
    /// Uplink and downlink. `None` before Release 99, and for "subscribed", which names no rate.
    pub maximum: [Option<BitRate>; 2],
    pub guaranteed: [Option<BitRate>; 2],
    /// Packets are to be delivered in order.
    pub delivery_order: bool,
    pub signalling_indication: bool,
    /// The source statistics descriptor.
    pub is_speech: bool,
}

const V0_LEN: usize = 3;
const RELEASE_99_LEN: usize = 12;
const DELAY_CLASS: usize = 1;
const PEAK_THROUGHPUT: usize = 2;
const TRAFFIC_CLASS: usize = 4;
const HANDLING_PRIORITY: usize = 9;
/// It has the Signalling Indication and the source statistics descriptor.
const SOURCE: usize = 12;
/// The delivery order, beside the traffic class: its bits, and its two values.
const ORDER: u8 = 0x18;
const WITH_ORDER: u8 = 0x08;
const WITHOUT_ORDER: u8 = 0x10;
const SIGNALLING: u8 = 0x10;
const SPEECH: u8 = 1;

/// The QoS Class Identifier, which stands for a traffic class on Gx (TS 23.203 table A.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Qci(u8);

impl Qci {
    pub const BACKGROUND: Self = Self(9);

    /// `None` for those that GPRS has no class for.
    pub fn new(number: u32) -> Option<Self> {
        (1..=9).contains(&number).then_some(Self(number as u8))
    }

    pub fn number(self) -> u32 {
        self.0.into()
    }

    /// Its traffic class, and for the interactive one the traffic handling priority.
    pub fn class(self) -> (TrafficClass, u8) {
        match self.0 {
            ..=2 => (TrafficClass::Conversational, 0),
            3 | 4 => (TrafficClass::Streaming, 0),
            5..=8 => (TrafficClass::Interactive, self.0.max(6) - 5),
            _ => (TrafficClass::Background, 0),
        }
    }
}

pub const DIRECTIONS: [Direction; 2] = [Direction::Uplink, Direction::Downlink];

/// Where the octets of a bit rate lie: the first, the extended and the second extended.
type Field = [usize; 3];

impl Direction {
    const fn maximum(self) -> Field {
        match self {
            Self::Uplink => [6, 15, 19],
            Self::Downlink => [7, 13, 17],
        }
    }

    const fn guaranteed(self) -> Field {
        match self {
            Self::Uplink => [10, 16, 20],
            Self::Downlink => [11, 14, 18],
        }
    }
}

/// The highest code of each octet. An extended octet counts once those before it are at theirs.
const TOP_CODES: [u8; 3] = [254, 250, 246];
const ZERO_KBIT: u8 = 255;

/// The rate in kbit/s of a code from 1 up, in the first, second or third octet of a field.
fn kbit(octet: usize, code: u8) -> u32 {
    let code = u32::from(code.min(TOP_CODES[octet]));
    match (octet, code) {
        (0, ..=63) => code,
        (0, ..=127) => 64 + (code - 64) * 8,
        (0, _) => 576 + (code - 128) * 64,
        (1, ..=74) => 8600 + code * 100,
        (1, ..=186) => 16_000 + (code - 74) * 1000,
        (1, _) => 128_000 + (code - 186) * 2000,
        (_, ..=61) => 256_000 + code * 4000,
        (_, ..=161) => 500_000 + (code - 61) * 10_000,
        (_, _) => 1_500_000 + (code - 161) * 100_000,
    }
}

impl QosProfile {
    pub fn decode(value: &[u8], version: Version) -> Option<Self> {
        match (version, value.len()) {
            (Version::V0, V0_LEN) => Some(Self([&[0], value].concat().into())),
            (Version::V1, 4..=255) => Some(Self(value.into())),
            _ => None,
        }
    }

    pub fn encode(&self, version: Version) -> &[u8] {
        match version {
            Version::V0 => &self.0[1..=V0_LEN],
            Version::V1 => &self.0,
        }
    }

    fn is_release_99(&self) -> bool {
        self.0.len() >= RELEASE_99_LEN
    }

    /// The octets of TS 24.008 10.5.6.5, from the third on.
    pub fn octets(&self) -> &[u8] {
        &self.0[1..]
    }

    /// Those of them that Release 97 has.
    pub fn release_97_octets(&self) -> &[u8] {
        self.encode(Version::V0)
    }

    fn rate(&self, field: Field) -> Option<BitRate> {
        let codes = field.map(|place| self.0.get(place).copied().unwrap_or(0));
        let octet = codes.iter().rposition(|&code| code != 0).filter(|_| self.is_release_99())?;
        let is_zero = octet == 0 && codes[0] == ZERO_KBIT;
        Some(BitRate { kbit: if is_zero { 0 } else { kbit(octet, codes[octet]) } })
    }

    /// Writes the highest rate up to `rate` that the octets of this profile can say.
    fn set_rate(&mut self, field: Field, rate: BitRate) {
        let mut codes = [ZERO_KBIT, 0, 0];
        for octet in (0..3).take_while(|&octet| field[octet] < self.0.len()) {
            match (1..=TOP_CODES[octet]).rfind(|&code| kbit(octet, code) <= rate.kbit) {
                Some(code) => codes[octet] = code,
                None => break,
            }
        }
        for (place, code) in field.into_iter().zip(codes) {
            self.0.get_mut(place).into_iter().for_each(|octet| *octet = code);
        }
    }

    pub fn values(&self) -> QosValues {
        let (class, handling_priority) = self.traffic_class();
        let source = self.0.get(SOURCE).copied().unwrap_or(0);
        QosValues {
            class,
            handling_priority,
            maximum: DIRECTIONS.map(|direction| self.rate(direction.maximum())),
            guaranteed: DIRECTIONS.map(|direction| self.rate(direction.guaranteed())),
            delivery_order: self.is_release_99() && self.0[TRAFFIC_CLASS] & ORDER == WITH_ORDER,
            signalling_indication: source & SIGNALLING != 0,
            is_speech: source & 0x0f == SPEECH,
        }
    }

    /// Writes those of `new` that differ from its own, as far as its octets can say them. A rate is
    /// rounded down. Its length and all other fields stay as they are.
    pub fn set_values(&mut self, new: &QosValues) {
        const BEST_EFFORT: u8 = 4;
        let old = self.values();
        if new.class == TrafficClass::Background && old.class != new.class {
            self.0[DELAY_CLASS] = self.0[DELAY_CLASS] & !0x38 | BEST_EFFORT << 3;
        }
        if !self.is_release_99() {
            return;
        }
        if (new.class, new.handling_priority) != (old.class, old.handling_priority) {
            self.name_class(new.class, new.handling_priority);
        }
        for (way, direction) in DIRECTIONS.into_iter().enumerate() {
            let rates = [
                (direction.maximum(), new.maximum[way], old.maximum[way]),
                (direction.guaranteed(), new.guaranteed[way], old.guaranteed[way]),
            ];
            for (field, new, old) in rates {
                new.filter(|_| new != old).into_iter().for_each(|rate| self.set_rate(field, rate));
            }
        }
        if new.delivery_order != old.delivery_order {
            self.0[TRAFFIC_CLASS] = self.0[TRAFFIC_CLASS] & !ORDER
                | if new.delivery_order { WITH_ORDER } else { WITHOUT_ORDER };
        }
        if let Some(source) = self.0.get_mut(SOURCE) {
            *source =
                *source & !SIGNALLING | if new.signalling_indication { SIGNALLING } else { 0 };
            if new.is_speech != old.is_speech {
                *source = *source & !0x0f | if new.is_speech { SPEECH } else { 0 };
            }
        }
    }

    /// Writes a class, and for the interactive one its priority, even over a "subscribed" that comes to the same.
    /// Toward the mobile that value is reserved. A profile from before Release 99 has neither field.
    pub fn name_class(&mut self, class: TrafficClass, handling_priority: u8) {
        if self.is_release_99() {
            self.0[TRAFFIC_CLASS] = self.0[TRAFFIC_CLASS] & 0x1f | (class as u8) << 5;
            if class == TrafficClass::Interactive {
                self.0[HANDLING_PRIORITY] = self.0[HANDLING_PRIORITY] & !3 | handling_priority & 3;
            }
        }
    }

    /// Lowers the Release 97 peak throughput, which holds for both directions, to fit `rate`.
    pub fn limit_peak_throughput(&mut self, rate: BitRate) {
        // Class 1 is 8 kbit/s, and each one after it doubles that.
        let fitting = (rate.kbit / 8).max(1).ilog2().min(8) as u8 + 1;
        let octet = &mut self.0[PEAK_THROUGHPUT];
        if *octet >> 4 > fitting || *octet >> 4 == 0 {
            *octet = fitting << 4 | *octet & 0x0f;
        }
    }

    /// The class and the traffic handling priority. Where the profile names no class, both follow from
    /// the delay class as in TS 23.107 9.1.2.2.
    fn traffic_class(&self) -> (TrafficClass, u8) {
        let (class, priority) = if self.is_release_99() {
            (self.0[TRAFFIC_CLASS] >> 5, self.0[HANDLING_PRIORITY] & 3)
        } else {
            (0, 0)
        };
        match (class, self.0[DELAY_CLASS] >> 3 & 7) {
            (1, _) => (TrafficClass::Conversational, priority),
            (2, _) => (TrafficClass::Streaming, priority),
            (3, _) => (TrafficClass::Interactive, if priority == 0 { 3 } else { priority }),
            (0 | 5.., delay @ 1..=3) => (TrafficClass::Interactive, delay),
            _ => (TrafficClass::Background, priority),
        }
    }
}

/// A profile with the octets for every rate. In the fields that [`QosValues`] lacks, it has what an SGSN
/// commonly asks for a packet bearer: SDUs of 1,500 octets, and no delivery of erroneous ones.
impl From<&QosValues> for QosProfile {
    fn from(values: &QosValues) -> Self {
        let mut profile = Self(
            [2, 0x23, 0x92, 0x1f, 0x93, 0x96, 0, 0, 0x74, 0x4b, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
                .into(),
        );
        profile.set_values(values);
        profile
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn profile(len: usize) -> QosProfile {
        let octets = hex::decode("020b921f2396fefe7448fefe00fafafafaf6f6f6f6").unwrap();
        QosProfile::decode(&octets[..len], Version::V1).unwrap()
    }

    fn changed(len: usize, change: impl FnOnce(&mut QosValues)) -> QosProfile {
        let (mut qos, mut values) = (profile(len), profile(len).values());
        change(&mut values);
        qos.set_values(&values);
        qos
    }

    #[test]
    fn each_release_has_its_highest_rate() {
        let highest = |len| profile(len).values().maximum.map(|rate| Some(rate?.kbit));
        assert_eq!(highest(4), [None; 2]);
        assert_eq!(highest(12), [Some(8640); 2]);
        assert_eq!(highest(15), [Some(8640), Some(256_000)]);
        assert_eq!(highest(17), [Some(256_000); 2]);
        assert_eq!(highest(21), [Some(10_000_000); 2]);
    }

    #[test]
    fn a_rate_is_rounded_down_to_a_step_of_the_standard() {
        for (asked, granted) in [
            (0, 0),
            (63, 63),
            (71, 64),
            (575, 568),
            (8699, 8640),
            (16_999, 16_000),
            (259_999, 256_000),
            (1_234_567, 1_230_000),
        ] {
            let qos = changed(21, |values| values.maximum[0] = Some(BitRate { kbit: asked }));
            assert_eq!(qos.values().maximum[0], Some(BitRate { kbit: granted }));
        }
    }

    proptest! {
        #![proptest_config(ggsn_tests::seeded())]
        #[test]
        fn a_rate_changes_no_other_value_and_no_length(len in 12..=21usize, shift in 0..24u32, kbit in 1..10_000_000u32) {
            let (limit, old) = (BitRate { kbit: (kbit >> shift).max(1) }, profile(len).values());
            let qos = changed(len, |values| values.maximum[1] = Some(limit));
            let (granted, top) = (qos.values().maximum[1].unwrap(), old.maximum[1].unwrap());
            prop_assert!(granted <= limit && u64::from(granted.kbit) * 9 / 8 >= limit.min(top).kbit.into());
            prop_assert_eq!(qos.values(), QosValues { maximum: [old.maximum[0], Some(granted)], ..old });
            prop_assert_eq!(qos.encode(Version::V1).len(), len);
        }

        #[test]
        fn its_own_values_change_no_octet_and_fit_a_new_profile(octets in proptest::collection::vec(any::<u8>(), 4..24)) {
            let old = QosProfile::decode(&octets, Version::V1).unwrap();
            let (mut new, values) = (old.clone(), old.values());
            new.set_values(&values);
            prop_assert_eq!(new, old);
            let copy = QosProfile::from(&values).values();
            prop_assert_eq!((copy.class, copy.maximum, copy.guaranteed), (values.class, values.maximum, values.guaranteed));
        }
    }
}
