//! The AVPs that the gateway knows.

use std::{fmt, ops::RangeInclusive};

/// The Vendor-Id of 3GPP.
pub const TGPP: u32 = 10415;

/// An AVP Code, with its Vendor-Id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Code {
    /// 0 for the IETF's.
    pub vendor: u32,
    pub number: u32,
}

macro_rules! codes {
    ($vendor:tt: $($name:ident = $number:literal,)*) => {
        $(pub const $name: Code = Code { vendor: $vendor, number: $number };)*
    };
}

// RFC 6733, 7155 and 8506. Those below 256 are RADIUS's.
codes! { 0:
    USER_NAME = 1,
    USER_PASSWORD = 2,
    FRAMED_IP_ADDRESS = 8,
    REPLY_MESSAGE = 18,
    STATE = 24,
    CLASS = 25,
    CALLED_STATION_ID = 30,
    CALLING_STATION_ID = 31,
    ACCT_AUTHENTIC = 45,
    ACCT_SESSION_TIME = 46,
    EVENT_TIMESTAMP = 55,
    CHAP_CHALLENGE = 60,
    FRAMED_INTERFACE_ID = 96,
    FRAMED_IPV6_PREFIX = 97,
    HOST_IP_ADDRESS = 257,
    AUTH_APPLICATION_ID = 258,
    ACCT_APPLICATION_ID = 259,
    VENDOR_SPECIFIC_APPLICATION_ID = 260,
    SESSION_ID = 263,
    ORIGIN_HOST = 264,
    SUPPORTED_VENDOR_ID = 265,
    VENDOR_ID = 266,
    RESULT_CODE = 268,
    PRODUCT_NAME = 269,
    DISCONNECT_CAUSE = 273,
    AUTH_REQUEST_TYPE = 274,
    AUTH_GRACE_PERIOD = 276,
    AUTH_SESSION_STATE = 277,
    ORIGIN_STATE_ID = 278,
    FAILED_AVP = 279,
    ERROR_MESSAGE = 281,
    DESTINATION_REALM = 283,
    PROXY_INFO = 284,
    ACCOUNTING_SUB_SESSION_ID = 287,
    AUTHORIZATION_LIFETIME = 291,
    DESTINATION_HOST = 293,
    TERMINATION_CAUSE = 295,
    ORIGIN_REALM = 296,
    EXPERIMENTAL_RESULT = 297,
    EXPERIMENTAL_RESULT_CODE = 298,
    INPUT_OCTETS = 363,
    OUTPUT_OCTETS = 364,
    INPUT_PACKETS = 365,
    OUTPUT_PACKETS = 366,
    CHAP_AUTH = 402,
    CHAP_ALGORITHM = 403,
    CHAP_IDENT = 404,
    CHAP_RESPONSE = 405,
    CC_REQUEST_NUMBER = 415,
    CC_REQUEST_TYPE = 416,
    SUBSCRIPTION_ID = 443,
    SUBSCRIPTION_ID_DATA = 444,
    SUBSCRIPTION_ID_TYPE = 450,
    USER_EQUIPMENT_INFO = 458,
    USER_EQUIPMENT_INFO_TYPE = 459,
    USER_EQUIPMENT_INFO_VALUE = 460,
    ACCOUNTING_RECORD_TYPE = 480,
    ACCOUNTING_RECORD_NUMBER = 485,
}

// TS 29.061 16a.5, TS 29.212, 29.214 and 29.229.
codes! { TGPP:
    SGSN_ADDRESS = 6,
    CHARGING_ID = 2,
    NSAPI = 10,
    SGSN_IPV6_ADDRESS = 15,
    SGSN_MCC_MNC = 18,
    TGPP_RAT_TYPE = 21,
    USER_LOCATION_INFO = 22,
    MS_TIME_ZONE = 23,
    CHARGING_ADDRESS = 501,
    CHARGING_IDENTIFIER_VALUE = 503,
    FLOW_DESCRIPTION = 507,
    FLOW_STATUS = 511,
    MAX_BANDWIDTH_DOWN = 515,
    MAX_BANDWIDTH_UP = 516,
    SUPPORTED_FEATURES = 628,
    FEATURE_LIST_ID = 629,
    FEATURE_LIST = 630,
    BEARER_USAGE = 1000,
    RULE_INSTALL = 1001,
    RULE_REMOVE = 1002,
    RULE_DEFINITION = 1003,
    RULE_BASE_NAME = 1004,
    RULE_NAME = 1005,
    EVENT_TRIGGER = 1006,
    PRECEDENCE = 1010,
    TFT_FILTER = 1012,
    TFT_FILTER_INFORMATION = 1013,
    TOS_TRAFFIC_CLASS = 1014,
    QOS_INFORMATION = 1016,
    RULE_REPORT = 1018,
    RULE_STATUS = 1019,
    BEARER_IDENTIFIER = 1020,
    BEARER_OPERATION = 1021,
    CHARGING_IDENTIFIER = 1022,
    NETWORK_REQUEST_SUPPORT = 1024,
    GUARANTEED_DOWN = 1025,
    GUARANTEED_UP = 1026,
    IP_CAN_TYPE = 1027,
    QOS_CLASS = 1028,
    RULE_FAILURE_CODE = 1031,
    RAT_TYPE = 1032,
    APN_MAX_DOWN = 1040,
    APN_MAX_UP = 1041,
    REVALIDATION_TIME = 1042,
    RULE_ACTIVATION_TIME = 1043,
    RULE_DEACTIVATION_TIME = 1044,
    SESSION_RELEASE_CAUSE = 1045,
    DEFAULT_BEARER_QOS = 1049,
    SECURITY_PARAMETER_INDEX = 1056,
    FLOW_LABEL = 1057,
    FLOW_INFORMATION = 1058,
    FLOW_DIRECTION = 1080,
}

// TS 29.061 17.7.
codes! { TGPP:
    TGPP_IMSI = 1,
    TGPP_IMEISV = 20,
    TMGI = 900,
    BEARER_CAPABILITIES = 901,
    START_STOP_INDICATION = 902,
    SERVICE_AREA = 903,
    SESSION_DURATION = 904,
    ALTERNATIVE_APN = 905,
    MBMS_SERVICE_TYPE = 906,
    INDICATOR_2G_3G = 907,
    SESSION_IDENTITY = 908,
    RAI = 909,
    MBMS_TRACE_INFO = 910,
    TIME_TO_DATA_TRANSFER = 911,
    SESSION_REPETITION_NUMBER = 912,
    REQUIRED_QOS = 913,
    COUNTING_INFORMATION = 914,
    USER_DATA_MODE = 915,
    MBMS_GGSN_ADDRESS = 916,
    MBMS_GGSN_IPV6_ADDRESS = 917,
    SSM_ADDRESS = 918,
    SSM_IPV6_ADDRESS = 919,
}

/// The codes that those standards define, by vendor. One that has no name above does not concern
/// the gateway, and is ignored even if it is mandatory.
const KNOWN: [(u32, RangeInclusive<u32>); 11] = [
    (0, 1..=300),
    (0, 363..=366),
    (0, 400..=461),
    (0, 480..=485),
    (TGPP, 1..=32),
    (TGPP, 500..=529),
    (TGPP, 618..=622),
    (TGPP, 628..=630),
    (TGPP, 900..=919),
    (TGPP, 1000..=1099),
    // Microsoft's name servers.
    (311, 28..=31),
];

impl Code {
    pub fn is_known(self) -> bool {
        KNOWN
            .iter()
            .any(|(vendor, numbers)| *vendor == self.vendor && numbers.contains(&self.number))
    }

    /// Whether it is a group whose contents the gateway reads.
    pub fn is_group(self) -> bool {
        matches!(
            self,
            VENDOR_SPECIFIC_APPLICATION_ID
                | EXPERIMENTAL_RESULT
                | CHAP_AUTH
                | RULE_INSTALL
                | RULE_REMOVE
                | RULE_DEFINITION
                | QOS_INFORMATION
                | DEFAULT_BEARER_QOS
                | FLOW_INFORMATION
        )
    }

    /// Whether it is sent with the M bit.
    pub fn is_mandatory(self) -> bool {
        match self {
            PRODUCT_NAME | ERROR_MESSAGE | RAT_TYPE | CHARGING_ADDRESS => false,
            Self { vendor: 0, number } => !(458..=460).contains(&number),
            Self { number, .. } => matches!(number, 503..=516 | 900..=919 | 1000..=1031),
        }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AVP {}", self.number)?;
        if self.vendor == 0 { Ok(()) } else { write!(f, " of vendor {}", self.vendor) }
    }
}
