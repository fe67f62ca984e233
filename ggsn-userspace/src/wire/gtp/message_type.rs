//! Message types: GSM 09.60 table 1, TS 29.060 table 1.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MessageType(pub u8);

impl MessageType {
    pub const ECHO_REQUEST: Self = Self(1);
    pub const VERSION_NOT_SUPPORTED: Self = Self(3);
    pub const CREATE_REQUEST: Self = Self(16);
    pub const UPDATE_REQUEST: Self = Self(18);
    pub const DELETE_REQUEST: Self = Self(20);

    /// The type of the response to this request.
    pub const fn response(self) -> Self {
        Self(self.0.wrapping_add(1))
    }

    /// The name in logs and metrics, if the type is known.
    pub const fn name(self) -> Option<&'static str> {
        Some(match self.0 {
            1 => "echo-request",
            2 => "echo-response",
            3 => "version-not-supported",
            16 => "create-pdp-context-request",
            17 => "create-pdp-context-response",
            18 => "update-pdp-context-request",
            19 => "update-pdp-context-response",
            20 => "delete-pdp-context-request",
            21 => "delete-pdp-context-response",
            26 => "error-indication",
            255 => "g-pdu",
            _ => return None,
        })
    }
}
