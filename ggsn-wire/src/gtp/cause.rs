//! Cause values: GSM 09.60 7.9.1, TS 29.060 7.7.1.

use ggsn_common::ids::Version;

/// The value of a Cause element.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cause(pub u8);

impl Cause {
    /// Stands in for the cause where a message gets no response.
    pub const UNANSWERED: Self = Self(0);
    pub const NO_IDENTITY_NEEDED: Self = Self(3);
    pub const MS_REFUSES: Self = Self(4);
    pub const ACCEPTED: Self = Self(128);
    pub const NEW_TYPE_NETWORK_PREFERENCE: Self = Self(129);
    pub const NEW_TYPE_SINGLE_ADDRESS_BEARER: Self = Self(130);
    pub const NON_EXISTENT: Self = Self(192);
    pub const INVALID_MESSAGE_FORMAT: Self = Self(193);
    pub const IMSI_NOT_KNOWN: Self = Self(194);
    pub const MS_DETACHED: Self = Self(195);
    pub const MS_REFUSES_IN_RESPONSE: Self = Self(197);
    pub const NO_RESOURCES: Self = Self(199);
    pub const SERVICE_NOT_SUPPORTED: Self = Self(200);
    pub const MANDATORY_IE_INCORRECT: Self = Self(201);
    pub const MANDATORY_IE_MISSING: Self = Self(202);
    pub const AUTHENTICATION_FAILED: Self = Self(209);
    pub const CONTEXT_NOT_FOUND: Self = Self(210);
    pub const ALL_ADDRESSES_OCCUPIED: Self = Self(211);
    pub const UNKNOWN_MANDATORY_EXTENSION: Self = Self(214);
    pub const TFT_OPERATION_SEMANTICS: Self = Self(215);
    pub const TFT_OPERATION_SYNTAX: Self = Self(216);
    pub const FILTER_SEMANTICS: Self = Self(217);
    pub const FILTER_SYNTAX: Self = Self(218);
    pub const UNKNOWN_APN: Self = Self(219);
    pub const UNKNOWN_ADDRESS_OR_TYPE: Self = Self(220);
    pub const CONTEXT_WITHOUT_TFT: Self = Self(221);
    pub const NO_SUBSCRIPTION: Self = Self(222);
    pub const MBMS_BEARER_SUPERSEDED: Self = Self(226);

    /// Whether it is in the range of the causes that accept a request, 128 to 191.
    pub fn is_acceptance(self) -> bool {
        self.0 >> 6 == 0b10
    }

    /// The nearest cause that `version` has. GTPv0 ends at 209; GSM 09.60 7.5.2 says what its
    /// broader causes cover.
    pub fn for_version(self, version: Version) -> Self {
        match (version, self) {
            (Version::V1, _) => self,
            (Version::V0, Self(129..=191)) => Self::ACCEPTED,
            (Version::V0, Self::CONTEXT_NOT_FOUND) => Self::NON_EXISTENT,
            (Version::V0, Self::ALL_ADDRESSES_OCCUPIED) => Self::NO_RESOURCES,
            (Version::V0, Self(210..)) => Self::SERVICE_NOT_SUPPORTED,
            (Version::V0, _) => self,
        }
    }
}
