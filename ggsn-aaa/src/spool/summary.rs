//! What an operator is shown of an accounting record that is set aside.

use ggsn_config::Role;
use ggsn_wire::{
    diameter::{Message, code},
    pdp::ChargingId,
    radius::{Attributes, kind},
};

use crate::accept::text;

pub struct Summary {
    /// "start", "interim" or "stop".
    pub status: &'static str,
    pub session_id: Option<String>,
    pub charging_id: Option<ChargingId>,
    /// Uplink and downlink, since the Start.
    pub octets: [u64; 2],
}

impl Summary {
    /// `body` is that of a record for the servers of the `role` with this name. `None` if it cannot be read.
    pub fn of(role: &str, body: &[u8]) -> Option<Self> {
        if Role::is_of_diameter(role) {
            let avps = Message::decode(body).ok()?.avps;
            let octets = |code| avps.fixed(code).ok().flatten().map_or(0, u64::from_be_bytes);
            let status = match avps.integer(code::ACCOUNTING_RECORD_TYPE).ok()?? {
                2 => "start",
                3 => "interim",
                _ => "stop",
            };
            let session_id = avps.get(code::SESSION_ID).and_then(text);
            return Some(Self {
                status,
                session_id,
                charging_id: avps.integer(code::CHARGING_ID).ok()?.map(ChargingId),
                octets: [code::INPUT_OCTETS, code::OUTPUT_OCTETS].map(octets),
            });
        }
        let list = Attributes::decode(body).ok()?;
        let number = |kind| u64::from(list.integer(kind).ok().flatten().unwrap_or(0));
        let status = match number(kind::ACCT_STATUS_TYPE) {
            1 => "start",
            3 => "interim",
            _ => "stop",
        };
        let octets = [
            number(kind::ACCT_INPUT_GIGAWORDS) << 32 | number(kind::ACCT_INPUT_OCTETS),
            number(kind::ACCT_OUTPUT_GIGAWORDS) << 32 | number(kind::ACCT_OUTPUT_OCTETS),
        ];
        let (session_id, charging_id) = (
            list.get(kind::ACCT_SESSION_ID).and_then(text),
            list.integer(kind::NAS_PORT).ok()?.map(ChargingId),
        );
        Some(Self { status, session_id, charging_id, octets })
    }
}
