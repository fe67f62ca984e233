//! What the gateway is told to do, and what it answers.

use std::{num::NonZeroU32, path::PathBuf};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::ApnState;

/// Any answer other than 200.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Problem {
    /// The cause, and the cure if there is one.
    pub error: String,
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Health {
    /// Always "ok".
    pub status: String,
}

/// For a route that takes nothing.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Nothing {}

/// Which contexts a command is about.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Selection {
    #[schemars(pattern("^[0-9]{6,15}$"))]
    pub imsi: String,
    /// Without it, all of the subscriber's.
    #[schemars(range(max = 15))]
    pub nsapi: Option<u8>,
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRates {
    pub contexts: Selection,
    pub max_uplink_kbit: Option<NonZeroU32>,
    pub max_downlink_kbit: Option<NonZeroU32>,
}

/// How many contexts a command has found.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Found {
    pub contexts: usize,
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Drain {
    pub apn: String,
    /// Also end the contexts that it has, as fast as their SGSNs answer.
    #[serde(default)]
    pub disconnect: bool,
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Resume {
    pub apn: String,
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct ApnChanged {
    pub apn: String,
    pub state: ApnState,
    /// How many it had when the order came.
    pub contexts: u64,
}

/// What a reload has changed.
#[derive(Debug, Default, Deserialize, Serialize, JsonSchema)]
pub struct Reloaded {
    pub config_file: PathBuf,
    /// The names of APNs.
    pub added: Vec<String>,
    pub changed: Vec<String>,
    pub removed: Vec<String>,
    /// Whether anything outside the APNs has changed.
    pub general_changed: bool,
    /// What stays for live contexts, and what will harm them.
    pub warnings: Vec<String>,
}
