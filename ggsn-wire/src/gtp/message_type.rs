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
            // Of features that the gateway never offers.
            (96..=105 | 112..=121, V1) => "mbms",
            (128, V1) => "ms-info-change-notification-request",
            (129, V1) => "ms-info-change-notification-response",
            (253, V1) => "tunnel-status",
            (254, V1) => "end-marker",
            (255, _) => "g-pdu",
            _ => return None,
        })
    }
}
