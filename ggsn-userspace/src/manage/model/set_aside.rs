//! The accounting records that no server would take.

use ggsn_aaa::spool::Summary;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::store::SetAside;

#[derive(Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RecordSearch {
    /// The `next` of the last page.
    #[serde(default)]
    pub from: u64,
    pub apn: Option<String>,
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct RecordPage {
    pub records: Vec<RecordRow>,
    pub next: Option<u64>,
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct RecordRow {
    pub id: u64,
    /// Of what it reports.
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub time: Timestamp,
    pub apn: String,
    /// "accounting" for RADIUS, "nasreq" for Diameter.
    pub role: String,
    pub imsi: Option<String>,
    /// "start", "interim" or "stop".
    pub status: String,
    pub session_id: Option<String>,
    pub uplink_octets: u64,
    pub downlink_octets: u64,
    /// What became of its last try.
    pub reason: String,
    /// In hexadecimal: the attributes of RADIUS, or a message of Diameter.
    pub octets: String,
}

impl From<SetAside> for RecordRow {
    fn from(SetAside { destination: (apn, role), id, record, reason }: SetAside) -> Self {
        let unknown =
            Summary { status: "unknown", session_id: None, charging_id: None, octets: [0; 2] };
        let Summary { status, session_id, octets: [uplink_octets, downlink_octets], .. } =
            Summary::of(&role, &record.body).unwrap_or(unknown);
        Self {
            id: id.0,
            time: record.time,
            imsi: record.subscriber.map(|imsi| imsi.to_string()),
            status: status.into(),
            octets: hex::encode(record.body),
            apn,
            role,
            session_id,
            uplink_octets,
            downlink_octets,
            reason,
        }
    }
}

/// Without either, all of them.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Resend {
    pub id: Option<u64>,
    pub apn: Option<String>,
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Discard {
    pub id: u64,
}

/// How many records a command has found.
#[derive(Debug, Default, Deserialize, Serialize, JsonSchema)]
pub struct Recalled {
    /// Those that are sent again, or discarded.
    pub records: u64,
    /// Starts and Interims that are deleted and not sent, because their Stop has gone ahead.
    pub superseded: u64,
    /// Those that stay set aside, because their APN has no accounting server now.
    pub without_server: u64,
}
