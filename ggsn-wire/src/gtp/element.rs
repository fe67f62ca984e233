//! Information elements: GSM 09.60 7.9, TS 29.060 7.7.

use std::fmt;

use bytes::BufMut;
use ggsn_common::ids::Version;

use super::{Deviation, Fault, Message};

/// The type of an information element.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ie(pub u8);

macro_rules! elements {
    ($($constant:ident = $value:literal, $name:literal;)*) => {
        impl Ie {
            $(pub const $constant: Self = Self($value);)*

            const fn is_known(self) -> bool {
                matches!(self.0, $($value)|*)
            }
        }

        impl fmt::Display for Ie {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self.0 {
                    $($value => write!(f, "element {} ({})", $value, $name),)*
                    other => write!(f, "element {other}"),
                }
            }
        }
    };
}

elements! {
    CAUSE = 1, "Cause";
    IMSI = 2, "IMSI";
    ROUTEING_AREA = 3, "Routeing Area Identity";
    QOS_V0 = 6, "QoS Profile";
    REORDERING_REQUIRED = 8, "Reordering Required";
    MAP_CAUSE = 11, "MAP Cause";
    RECOVERY = 14, "Recovery";
    SELECTION_MODE = 15, "Selection Mode";
    DATA_TUNNEL_ID = 16, "TEID or Flow Label Data I";
    CONTROL_TUNNEL_ID = 17, "TEID or Flow Label for signalling";
    TEARDOWN = 19, "Teardown Ind";
    NSAPI = 20, "NSAPI";
    CHARGING_CHARACTERISTICS = 26, "Charging Characteristics";
    NOT_REACHABLE_V1 = 29, "MS Not Reachable Reason";
    CHARGING_ID = 127, "Charging ID";
    END_USER_ADDRESS = 128, "End User Address";
    APN = 131, "Access Point Name";
    PCO = 132, "Protocol Configuration Options";
    GSN_ADDRESS = 133, "GSN Address";
    MSISDN = 134, "MSISDN";
    QOS_V1 = 135, "QoS Profile";
    TFT = 137, "Traffic Flow Template";
    EXTENSION_HEADER_TYPES = 141, "Extension Header Type List";
    COMMON_FLAGS = 148, "Common Flags";
    RAT_TYPE = 151, "RAT Type";
    LOCATION = 152, "User Location Information";
    TIME_ZONE = 153, "MS Time Zone";
    IMEI = 154, "IMEI(SV)";
    CAMEL = 155, "CAMEL Charging Information Container";
    TMGI = 157, "TMGI";
    MBMS_SERVICE_AREA = 160, "MBMS Service Area";
    MBMS_SESSION_IDENTIFIER = 165, "MBMS Session Identifier";
    MBMS_COVERAGE = 166, "MBMS 2G/3G Indicator";
    ENHANCED_NSAPI = 167, "Enhanced NSAPI";
    MBMS_SESSION_DURATION = 168, "MBMS Session Duration";
    MBMS_TRACE_INFO = 169, "Additional MBMS Trace Info";
    MBMS_REPETITION_NUMBER = 170, "MBMS Session Repetition Number";
    MBMS_TIME_TO_DATA = 171, "MBMS Time To Data Transfer";
    MBMS_BEARER_CAPABILITIES = 177, "Required MBMS Bearer Capabilities";
    DIRECT_TUNNEL_FLAGS = 182, "Direct Tunnel Flags";
}

impl Ie {
    /// MS Not Reachable Reason in GTPv0, from Release 98. GTPv1 uses the number for Teardown Ind.
    pub const NOT_REACHABLE_V0: Self = Self(19);
    const PRIVATE_EXTENSION: Self = Self(255);

    const fn has_length(self) -> bool {
        self.0 >= 128
    }

    /// The length of an element without a length field.
    const fn fixed_len(self, version: Version) -> Option<usize> {
        Some(match (self.0, version) {
            (1 | 8 | 11 | 13..=15, _) => 1,
            (2, _) => 8,
            (3, _) => 6,
            (4 | 5 | 127, _) => 4,
            (9, _) => 28,
            (12, _) => 3,
            (6 | 18, Version::V0) => 3,
            (16 | 17, Version::V0) => 2,
            (19, Version::V0) => 1,
            (16 | 17, Version::V1) => 4,
            (18, Version::V1) => 5,
            (19..=21 | 23 | 24 | 29, Version::V1) => 1,
            (22, Version::V1) => 9,
            (25..=28, Version::V1) => 2,
            _ => return None,
        })
    }
}

/// The elements of a message, unknown ones included.
pub struct Elements<'a> {
    list: Vec<(Ie, &'a [u8])>,
    /// Why the rest of the message could not be read.
    pub fault: Option<Fault>,
    /// The elements are followed by zeros, or by a Private Extension that is cut short.
    is_padded: bool,
}

impl<'a> Elements<'a> {
    /// Splits `body` into elements, up to the first that cannot be delimited.
    pub fn decode(mut body: &'a [u8], version: Version) -> Self {
        let mut list = Vec::with_capacity(24);
        while let [kind, rest @ ..] = body {
            let ie = Ie(*kind);
            let split = match (ie.has_length(), ie.fixed_len(version), rest) {
                // The one element whose length field is a single octet (TS 29.060 7.7.40).
                (true, _, [len, rest @ ..])
                    if (ie, version) == (Ie::EXTENSION_HEADER_TYPES, Version::V1) =>
                {
                    rest.split_at_checked(usize::from(*len))
                }
                (true, _, [high, low, rest @ ..]) => {
                    rest.split_at_checked(u16::from_be_bytes([*high, *low]).into())
                }
                (true, ..) => None,
                (false, Some(len), _) => rest.split_at_checked(len),
                (false, None, _) if body.iter().all(|&octet| octet == 0) => {
                    return Self { list, fault: None, is_padded: true };
                }
                (false, None, _) => {
                    return Self { list, fault: Some(Fault::UnknownElement(ie)), is_padded: false };
                }
            };
            let Some((value, rest)) = split else {
                let is_padded = ie == Ie::PRIVATE_EXTENSION;
                return Self {
                    list,
                    fault: (!is_padded).then_some(Fault::Truncated(ie)),
                    is_padded,
                };
            };
            list.push((ie, value));
            body = rest;
        }
        Self { list, fault: None, is_padded: false }
    }

    /// The deviations in the order and the padding of `message`, which these elements came from.
    pub fn deviations(&self, message: &Message) -> Vec<Deviation> {
        let is_in_order =
            self.list.iter().map(|(ie, _)| *ie).filter(|ie| ie.is_known()).is_sorted();
        let order = (!is_in_order).then_some(Deviation::Order);
        order
            .into_iter()
            .chain((self.is_padded || message.is_padded).then_some(Deviation::Padding))
            .collect()
    }

    /// The value of the `n`th element of a type, counted from 0.
    pub fn nth(&self, ie: Ie, n: usize) -> Option<&'a [u8]> {
        self.list.iter().filter(|(kind, _)| *kind == ie).nth(n).map(|(_, value)| *value)
    }

    /// Decodes the first element of a type. An incorrect optional element counts as absent.
    pub fn optional<T>(&self, ie: Ie, decode: impl FnOnce(&'a [u8]) -> Option<T>) -> Option<T> {
        decode(self.nth(ie, 0)?)
    }

    pub fn mandatory<T>(
        &self,
        ie: Ie,
        decode: impl FnOnce(&'a [u8]) -> Option<T>,
    ) -> Result<T, Fault> {
        self.mandatory_nth(ie, 0, decode)
    }

    pub fn mandatory_nth<T>(
        &self,
        ie: Ie,
        n: usize,
        decode: impl FnOnce(&'a [u8]) -> Option<T>,
    ) -> Result<T, Fault> {
        decode(self.nth(ie, n).ok_or(Fault::Missing(ie))?).ok_or(Fault::Incorrect(ie))
    }

    /// Checks that each of `mandatory` is there, as often as it is listed. A missing element
    /// outranks an incorrect one, so this comes before any is decoded.
    pub fn require(&self, mandatory: &[Ie]) -> Result<(), Fault> {
        for (position, &ie) in mandatory.iter().enumerate() {
            let n = mandatory[..position].iter().filter(|&&earlier| earlier == ie).count();
            self.nth(ie, n).ok_or(Fault::Missing(ie))?;
        }
        Ok(())
    }
}

/// Collects elements in any order, and encodes them in the order of their types.
#[derive(Default)]
pub struct Writer(Vec<(Ie, Vec<u8>)>);

impl Writer {
    pub fn put(&mut self, ie: Ie, value: impl Into<Vec<u8>>) {
        self.0.push((ie, value.into()));
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.0.sort_by_key(|(ie, _)| *ie);
        let mut body = Vec::with_capacity(128);
        for (ie, value) in self.0 {
            body.put_u8(ie.0);
            if ie == Ie::EXTENSION_HEADER_TYPES {
                body.put_u8(value.len() as u8);
            } else if ie.has_length() {
                body.put_u16(value.len() as u16);
            }
            body.put_slice(&value);
        }
        body
    }
}
