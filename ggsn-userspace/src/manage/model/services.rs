//! What multicast and Mobile IP add to a context.

use std::{
    net::{IpAddr, Ipv4Addr},
    time::Instant,
};

use ggsn_core::{gateway::Gateway, session::Session};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Membership {
    pub group: IpAddr,
    /// It wants all but the sources, and else only those.
    pub excludes: bool,
    pub sources: Vec<IpAddr>,
}

impl Membership {
    pub(super) fn all(gateway: &Gateway, session: &Session) -> Vec<Self> {
        let groups = gateway.services().querier().groups(session.first_charging_id);
        groups
            .map(|((_, group), own)| Self {
                group,
                excludes: own.excludes,
                sources: own.sources.iter().copied().collect(),
            })
            .collect()
    }
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Registration {
    pub home_agent: Ipv4Addr,
    pub reverse_tunnel: bool,
    pub ends_in_seconds: u64,
}

impl Registration {
    pub(super) fn of(now: Instant, gateway: &Gateway, session: &Session) -> Option<Self> {
        let (binding, end) = (
            session.access.visitor()?.binding()?,
            gateway.services().agent().end_of(session.first_charging_id)?,
        );
        Some(Self {
            home_agent: binding.home_agent,
            reverse_tunnel: binding.is_reversed,
            ends_in_seconds: (end - now).as_secs(),
        })
    }
}
