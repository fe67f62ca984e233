//! The Quality of Service profile (TS 24.008 10.5.6.5).

use ggsn_common::{ids::Version, police::BitRate};
use serde::Deserialize;

/// A profile in the GTPv1 form: the allocation and retention priority, then the octets of
/// TS 24.008 from its third on. Each release has added some; GTPv0 has the first three only.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Qos(Box<[u8]>);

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

    /// As [`Qos::traffic_class`] has it.
    pub fn class(self) -> (TrafficClass, u8) {
        match self.0 {
            ..=2 => (TrafficClass::Conversational, 0),
            3 | 4 => (TrafficClass::Streaming, 0),
            5..=8 => (TrafficClass::Interactive, self.0.max(6) - 5),
            _ => (TrafficClass::Background, 0),
        }
    }
}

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

impl Qos {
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

    /// `None` before Release 99, and for "subscribed", which names no rate.
    pub fn maximum(&self, direction: Direction) -> Option<BitRate> {
        self.rate(direction.maximum())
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

    /// Sets a maximum bit rate, up or down, and keeps the guaranteed one within it.
    pub fn set_maximum(&mut self, direction: Direction, rate: BitRate) {
        if self.is_release_99() {
            self.set_rate(direction.maximum(), rate);
            if self.rate(direction.guaranteed()) > Some(rate) {
                self.set_rate(direction.guaranteed(), rate);
            }
        }
    }

    pub fn guaranteed(&self, direction: Direction) -> Option<BitRate> {
        self.rate(direction.guaranteed())
            .filter(|_| self.traffic_class().0 < TrafficClass::Interactive)
    }

    /// No higher than the maximum.
    pub fn set_guaranteed(&mut self, direction: Direction, rate: BitRate) {
        if self.is_release_99() {
            self.set_rate(
                direction.guaranteed(),
                rate.min(self.maximum(direction).unwrap_or(rate)),
            );
        }
    }

    /// Whether it asks that packets be delivered in order. A profile from before Release 99 cannot.
    pub fn has_delivery_order(&self) -> bool {
        self.is_release_99() && self.0[TRAFFIC_CLASS] & ORDER == WITH_ORDER
    }

    pub fn clear_delivery_order(&mut self) {
        if self.has_delivery_order() {
            self.0[TRAFFIC_CLASS] = self.0[TRAFFIC_CLASS] & !ORDER | WITHOUT_ORDER;
        }
    }

    /// The Signalling Indication, which counts only in the interactive class.
    pub fn is_for_signalling(&self) -> bool {
        self.traffic_class().0 == TrafficClass::Interactive
            && self.0.get(SOURCE).is_some_and(|octet| octet & SIGNALLING != 0)
    }

    pub fn clear_signalling_indication(&mut self) {
        self.0.get_mut(SOURCE).into_iter().for_each(|octet| *octet &= !SIGNALLING);
    }

    pub fn qci(&self) -> Qci {
        let is_other = u8::from(self.0.get(SOURCE).is_none_or(|octet| octet & 0x0f != SPEECH));
        Qci(match self.traffic_class() {
            (TrafficClass::Conversational, _) => 1 + is_other,
            (TrafficClass::Streaming, _) => 3 + is_other,
            (TrafficClass::Interactive, 1) if self.is_for_signalling() => 5,
            (TrafficClass::Interactive, priority) => 5 + priority,
            (TrafficClass::Background, _) => 9,
        })
    }

    /// Gives it the class of `qci`, up or down.
    pub fn set_qci(&mut self, qci: Qci) {
        let (class, priority) = qci.class();
        self.limit_traffic_class(class);
        if self.is_release_99() {
            self.0[TRAFFIC_CLASS] = self.0[TRAFFIC_CLASS] & 0x1f | (class as u8) << 5;
            if class == TrafficClass::Interactive {
                self.0[HANDLING_PRIORITY] = self.0[HANDLING_PRIORITY] & !3 | priority;
            }
        }
        if qci != Qci(5) {
            self.clear_signalling_indication();
        }
    }

    /// Likewise, but only down.
    pub fn limit_qci(&mut self, most: Qci) {
        if self.traffic_class() <= most.class() {
            self.set_qci(most);
        }
    }

    /// Takes away what it has more of than `most`: bit rates, class and delivery order.
    pub fn limit_to(&mut self, most: &Self) {
        for way in [Direction::Uplink, Direction::Downlink] {
            let is_exceeded = |&rate: &BitRate| self.maximum(way).is_none_or(|own| own > rate);
            if let Some(rate) = most.maximum(way).filter(is_exceeded) {
                self.set_maximum(way, rate);
            }
        }
        if self.traffic_class() < most.traffic_class() {
            self.set_qci(most.qci());
        }
        if !most.has_delivery_order() {
            self.clear_delivery_order();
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

    /// The class, and for the interactive one its traffic handling priority from 1 to 3. Where the
    /// profile names none, it follows from the delay class as in TS 23.107 9.1.2.2.
    pub fn traffic_class(&self) -> (TrafficClass, u8) {
        let named = self
            .is_release_99()
            .then(|| (self.0[TRAFFIC_CLASS] >> 5, self.0[HANDLING_PRIORITY] & 3));
        match (named, self.0[DELAY_CLASS] >> 3 & 7) {
            (Some((1, _)), _) => (TrafficClass::Conversational, 0),
            (Some((2, _)), _) => (TrafficClass::Streaming, 0),
            (Some((3, 0)), _) => (TrafficClass::Interactive, 3),
            (Some((3, priority)), _) => (TrafficClass::Interactive, priority),
            (Some((4, _)), _) => (TrafficClass::Background, 0),
            (_, delay @ 1..=3) => (TrafficClass::Interactive, delay),
            _ => (TrafficClass::Background, 0),
        }
    }

    /// Lowers the traffic class to `most` if it is more demanding.
    pub fn limit_traffic_class(&mut self, most: TrafficClass) {
        const BEST_EFFORT: u8 = 4;
        if self.traffic_class().0 >= most {
            return;
        }
        if most == TrafficClass::Background {
            self.0[DELAY_CLASS] = self.0[DELAY_CLASS] & !0x38 | BEST_EFFORT << 3;
        }
        if self.is_release_99() {
            self.0[TRAFFIC_CLASS] = self.0[TRAFFIC_CLASS] & 0x1f | (most as u8) << 5;
            // The interactive class needs a priority, where 0 is reserved.
            if most == TrafficClass::Interactive && self.0[HANDLING_PRIORITY] & 3 == 0 {
                self.0[HANDLING_PRIORITY] |= 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn profile(len: usize) -> Qos {
        let octets = hex::decode("020b921f2396fefe7448fefe00fafafafaf6f6f6f6").unwrap();
        Qos::decode(&octets[..len], Version::V1).unwrap()
    }

    #[test]
    fn each_release_has_its_highest_rate() {
        let highest = |len| {
            [Direction::Uplink, Direction::Downlink]
                .map(|way| profile(len).maximum(way).map(|r| r.kbit))
        };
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
            let mut qos = profile(21);
            qos.set_maximum(Direction::Uplink, BitRate { kbit: asked });
            assert_eq!(qos.maximum(Direction::Uplink), Some(BitRate { kbit: granted }));
        }
    }

    #[test]
    fn a_lowered_class_has_no_reserved_value() {
        let mut qos = profile(12);
        qos.limit_traffic_class(TrafficClass::Interactive);
        assert_eq!(hex::encode(qos.encode(Version::V1)), "020b921f6396fefe7449fefe");
        let mut qos = profile(4);
        qos.limit_traffic_class(TrafficClass::Background);
        qos.limit_peak_throughput(BitRate { kbit: 100 });
        assert_eq!(hex::encode(qos.encode(Version::V0)), "23421f");
    }

    proptest! {
        #![proptest_config(ggsn_tests::seeded())]

        #[test]
        fn a_limit_changes_one_direction_and_no_length(len in 12..=21usize, shift in 0..24u32, kbit in 1..10_000_000u32) {
            let (mut qos, limit) = (profile(len), BitRate { kbit: (kbit >> shift).max(1) });
            qos.set_maximum(Direction::Downlink, limit);
            let (granted, top) = (qos.maximum(Direction::Downlink).unwrap(), profile(len).maximum(Direction::Downlink).unwrap());
            prop_assert!(granted <= limit && u64::from(granted.kbit) * 9 / 8 >= limit.min(top).kbit.into());
            prop_assert!(qos.rate(Direction::Downlink.guaranteed()) <= Some(limit));
            prop_assert_eq!(qos.maximum(Direction::Uplink), profile(len).maximum(Direction::Uplink));
            prop_assert_eq!(qos.encode(Version::V1).len(), len);
        }
    }
}
