//! What Diameter and IMS add to a context.

use ggsn_core::session::{Bearer, Session};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::filters;

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct DiameterSession {
    /// The Session-Id of NASREQ. That of Gx has ";gx" after it.
    pub session_id: String,
    /// The server that has let it in, if that keeps a session.
    pub server: Option<String>,
    pub pcrf: Option<String>,
    /// Those that are bound to this context, in the order of precedence.
    pub rules: Vec<PolicyRule>,
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct PolicyRule {
    pub name: String,
    pub precedence: u32,
    /// Each in words.
    pub flows: Vec<String>,
    pub uplink_open: bool,
    pub downlink_open: bool,
    pub max_uplink_kbit: Option<u32>,
    pub max_downlink_kbit: Option<u32>,
}

impl DiameterSession {
    pub(super) fn of(session: &Session, context: &Bearer) -> Option<Self> {
        let diameter_session = session.attrs.as_ref()?.diameter_session()?;
        let rules = session.bound_rules().filter(|(_, bearer)| bearer.nsapi == context.nsapi).map(
            |(rule, _)| {
                let [max_uplink_kbit, max_downlink_kbit] =
                    rule.rates().map(|rate| Some(rate?.kbit));
                PolicyRule {
                    name: String::from_utf8_lossy(&rule.name).into(),
                    precedence: rule.precedence,
                    flows: rule.flows.iter().map(filters::describe_flow).collect(),
                    uplink_open: rule.gates[0],
                    downlink_open: rule.gates[1],
                    max_uplink_kbit,
                    max_downlink_kbit,
                }
            },
        );
        Some(Self {
            session_id: diameter_session.id.to_string(),
            server: diameter_session.server.as_deref().map(Into::into),
            pcrf: diameter_session.pcrf.as_ref().map(|pcrf| pcrf.host.to_string()),
            rules: rules.collect(),
        })
    }
}
