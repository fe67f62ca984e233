//! What a PCRF has decided for a session, and what it has yet to be told.

use minicbor::{Decode, Encode};
use serde::Deserialize;

use super::{Components, Directions, Octets, Rates};
use crate::time::Stamp;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Encode, Decode)]
#[cbor(map)]
pub struct Policy {
    #[n(0)]
    pub is_without_pcrf: bool,
    #[n(1)]
    pub rules: Vec<Rule>,
    /// A bit for each value of Event-Trigger.
    #[n(2)]
    pub triggers: u32,
    #[n(3)]
    pub pending: Vec<PendingBearer>,
    #[n(4)]
    pub grants: Vec<AuthorizedQos>,
    #[n(5)]
    pub session_rates: Rates,
    #[n(6)]
    pub outstanding: Option<PendingUpdate>,
    #[n(7)]
    pub queue: Vec<PendingUpdate>,
    #[n(8)]
    pub unanswered: Vec<PendingUpdate>,
    #[n(9)]
    pub revalidation: Option<Stamp>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Encode, Decode)]
#[cbor(map)]
pub struct Rule {
    #[n(0)]
    pub name: Octets,
    #[n(1)]
    pub precedence: u32,
    #[n(2)]
    pub flows: Vec<Flow>,
    #[n(3)]
    pub gates: Directions,
    #[n(4)]
    pub rates: Rates,
    #[n(5)]
    pub qci: Option<u8>,
    #[n(6)]
    pub bearer: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Encode, Decode)]
#[cbor(map)]
pub struct Flow {
    #[n(0)]
    pub ways: Directions,
    #[n(1)]
    pub components: Components,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Encode, Decode)]
#[cbor(map)]
pub struct PendingBearer {
    #[n(0)]
    pub charging_id: u32,
    #[n(1)]
    pub has_response: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Encode, Decode)]
#[cbor(map)]
pub struct AuthorizedQos {
    #[n(0)]
    pub charging_id: u32,
    #[n(1)]
    pub qci: Option<u8>,
    #[n(2)]
    pub maximum: Rates,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Encode, Decode)]
#[cbor(map)]
pub struct PendingUpdate {
    #[n(0)]
    pub bearer: Option<BearerOperation>,
    #[n(1)]
    pub triggers: u32,
    #[n(2)]
    pub reports: Vec<RuleReport>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Encode, Decode)]
#[cbor(map)]
pub struct BearerOperation {
    #[n(0)]
    pub charging_id: u32,
    #[n(1)]
    pub nsapi: u8,
    #[n(2)]
    pub operation: Operation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Encode, Decode)]
#[cbor(index_only)]
pub enum Operation {
    #[n(0)]
    Termination,
    #[n(1)]
    Establishment,
    #[n(2)]
    Modification,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Encode, Decode)]
#[cbor(map)]
pub struct RuleReport {
    #[n(0)]
    pub name: Octets,
    #[n(1)]
    pub is_base_name: bool,
    #[n(2)]
    pub failure: RuleFailure,
    #[n(3)]
    pub is_active: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Encode, Decode)]
#[cbor(index_only)]
pub enum RuleFailure {
    #[n(0)]
    UnknownName,
    #[n(1)]
    Unsupported,
    #[n(2)]
    NoRoom,
    #[n(3)]
    UnknownBearer,
    #[n(4)]
    NoFlow,
    #[n(5)]
    BearerGone,
    #[n(6)]
    WrongFlow,
}
