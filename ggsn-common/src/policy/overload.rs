//! In a flood of signalling, the messages that free resources or keep a path up have priority.

/// Echo, the kinds of Delete, and the responses to the gateway's own requests: Update, PDU
/// Notification, Send Routeing Information, Failure Report and those of MBMS (TS 29.060 7.1).
#[inline(always)]
pub const fn is_urgent(message_type: u8) -> bool {
    matches!(message_type, 1 | 2 | 19..=21 | 24 | 25 | 28 | 33 | 35 | 97 | 104 | 105 | 114 | 115 | 117..=119 | 121)
}
