//! What a PCRF has decided for a session, and what it has yet to be told.

use serde::{Deserialize, Serialize};

use super::{Components, Directions, Octets, Rates};
use crate::time::Stamp;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Policy {
    pub is_without_pcrf: bool,
    pub rules: Vec<Rule>,
    /// A bit for each value of Event-Trigger.
    pub triggers: u32,
    pub pending: Vec<PendingBearer>,
    pub grants: Vec<AuthorizedQos>,
    pub session_rates: Rates,
    pub outstanding: Option<PendingUpdate>,
    pub queue: Vec<PendingUpdate>,
    pub unanswered: Vec<PendingUpdate>,
    pub revalidation: Option<Stamp>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Rule {
    pub name: Octets,
    pub precedence: u32,
    pub flows: Vec<Flow>,
    pub gates: Directions,
    pub rates: Rates,
    pub qci: Option<u8>,
    pub bearer: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Flow {
    pub ways: Directions,
    pub components: Components,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct PendingBearer {
    pub charging_id: u32,
    pub has_response: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct AuthorizedQos {
    pub charging_id: u32,
    pub qci: Option<u8>,
    pub maximum: Rates,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct PendingUpdate {
    pub bearer: Option<BearerOperation>,
    pub triggers: u32,
    pub reports: Vec<RuleReport>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct BearerOperation {
    pub charging_id: u32,
    pub nsapi: u8,
    pub operation: Operation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub enum Operation {
    Termination,
    Establishment,
    Modification,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct RuleReport {
    pub name: Octets,
    pub is_base_name: bool,
    pub failure: RuleFailure,
    pub is_active: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub enum RuleFailure {
    UnknownName,
    Unsupported,
    NoRoom,
    UnknownBearer,
    NoFlow,
    BearerGone,
    WrongFlow,
}
