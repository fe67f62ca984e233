//! Message types: GSM 09.60 table 1, TS 29.060 table 1.

use ggsn_common::ids::Version::{self, V0, V1};

/// The Message Type field of the header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MessageType(pub u8);

impl MessageType {
    pub const ECHO_REQUEST: Self = Self(1);
    pub const VERSION_NOT_SUPPORTED: Self = Self(3);
    pub const CREATE_REQUEST: Self = Self(16);
    pub const UPDATE_REQUEST: Self = Self(18);
    pub const DELETE_REQUEST: Self = Self(20);
    /// Anonymous access, in GTPv0 only. GTPv1 uses these numbers differently.
    pub const CREATE_AA_REQUEST: Self = Self(22);
    pub const DELETE_AA_REQUEST: Self = Self(24);
    pub const ERROR_INDICATION: Self = Self(26);
    pub const PDU_NOTIFICATION_REQUEST: Self = Self(27);
    pub const PDU_NOTIFICATION_REJECT_REQUEST: Self = Self(29);
    pub const SUPPORTED_EXTENSION_HEADERS: Self = Self(31);
    pub const SEND_ROUTEING_INFORMATION_REQUEST: Self = Self(32);
    pub const FAILURE_REPORT_REQUEST: Self = Self(34);
    pub const NOTE_MS_PRESENT_REQUEST: Self = Self(36);
    pub const MBMS_NOTIFICATION_REQUEST: Self = Self(96);
    pub const MBMS_NOTIFICATION_REJECT_REQUEST: Self = Self(98);
    pub const CREATE_MBMS_CONTEXT_REQUEST: Self = Self(100);
    pub const UPDATE_MBMS_CONTEXT_REQUEST: Self = Self(102);
    pub const DELETE_MBMS_CONTEXT_REQUEST: Self = Self(104);
    pub const MBMS_REGISTRATION_REQUEST: Self = Self(112);
    pub const MBMS_DE_REGISTRATION_REQUEST: Self = Self(114);
    pub const MBMS_SESSION_START_REQUEST: Self = Self(116);
    pub const MBMS_SESSION_STOP_REQUEST: Self = Self(118);
    pub const MBMS_SESSION_UPDATE_REQUEST: Self = Self(120);

    /// Whether it is one of the MBMS requests that an SGSN sends to a GGSN.
    pub const fn is_mbms_request(self) -> bool {
        matches!(self.0, 98 | 100 | 102 | 104 | 112 | 114 | 118)
    }

    /// The type of the response to this request.
    pub const fn response(self) -> Self {
        Self(self.0.wrapping_add(1))
    }

    /// The name in logs and metrics, if `version` has the type.
    pub const fn name(self, version: Version) -> Option<&'static str> {
        Some(match (self.0, version) {
            (1, _) => "echo-request",
            (2, _) => "echo-response",
            (3, _) => "version-not-supported",
            (16, _) => "create-pdp-context-request",
            (17, _) => "create-pdp-context-response",
            (18, _) => "update-pdp-context-request",
            (19, _) => "update-pdp-context-response",
            (20, _) => "delete-pdp-context-request",
            (21, _) => "delete-pdp-context-response",
            (22, V0) => "create-aa-pdp-context-request",
            (23, V0) => "create-aa-pdp-context-response",
            (24, V0) => "delete-aa-pdp-context-request",
            (25, V0) => "delete-aa-pdp-context-response",
            (22, V1) => "initiate-pdp-context-activation-request",
            (23, V1) => "initiate-pdp-context-activation-response",
            (26, _) => "error-indication",
            (27, _) => "pdu-notification-request",
            (28, _) => "pdu-notification-response",
            (29, _) => "pdu-notification-reject-request",
            (30, _) => "pdu-notification-reject-response",
            (31, V1) => "supported-extension-headers-notification",
            (32, _) => "send-routeing-information-request",
            (33, _) => "send-routeing-information-response",
            (34, _) => "failure-report-request",
            (35, _) => "failure-report-response",
            (36, _) => "note-ms-present-request",
            (37, _) => "note-ms-present-response",
            // Between SGSNs.
            (48, _) => "identification-request",
            (49, _) => "identification-response",
            (50, _) => "sgsn-context-request",
            (51, _) => "sgsn-context-response",
            (52, _) => "sgsn-context-acknowledge",
            (53, V1) => "forward-relocation-request",
            (54, V1) => "forward-relocation-response",
            (55, V1) => "forward-relocation-complete",
            (56, V1) => "relocation-cancel-request",
            (57, V1) => "relocation-cancel-response",
            (58, V1) => "forward-srns-context",
            (59, V1) => "forward-relocation-complete-acknowledge",
            (60, V1) => "forward-srns-context-acknowledge",
            (61, V1) => "ue-registration-query-request",
            (62, V1) => "ue-registration-query-response",
            (70, V1) => "ran-information-relay",
            (96, V1) => "mbms-notification-request",
            (97, V1) => "mbms-notification-response",
            (98, V1) => "mbms-notification-reject-request",
            (99, V1) => "mbms-notification-reject-response",
            (100, V1) => "create-mbms-context-request",
            (101, V1) => "create-mbms-context-response",
            (102, V1) => "update-mbms-context-request",
            (103, V1) => "update-mbms-context-response",
            (104, V1) => "delete-mbms-context-request",
            (105, V1) => "delete-mbms-context-response",
            (112, V1) => "mbms-registration-request",
            (113, V1) => "mbms-registration-response",
            (114, V1) => "mbms-de-registration-request",
            (115, V1) => "mbms-de-registration-response",
            (116, V1) => "mbms-session-start-request",
            (117, V1) => "mbms-session-start-response",
            (118, V1) => "mbms-session-stop-request",
            (119, V1) => "mbms-session-stop-response",
            (120, V1) => "mbms-session-update-request",
            (121, V1) => "mbms-session-update-response",
            // Of features that the gateway never offers.
            (128, V1) => "ms-info-change-notification-request",
            (129, V1) => "ms-info-change-notification-response",
            (253, V1) => "tunnel-status",
            (254, V1) => "end-marker",
            (255, _) => "g-pdu",
            _ => return None,
        })
    }
}
