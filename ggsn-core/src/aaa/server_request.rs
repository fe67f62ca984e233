//! Server-initiated requests: Disconnect and CoA in RADIUS, ASR and RAR in Diameter.

use std::net::Ipv4Addr;

use ggsn_common::ids::ApnId;
use ggsn_wire::{
    identity::{Imsi, Nsapi},
    pdp::ChargingId,
};
use ipnet::Ipv6Net;

use super::{SessionAttributes, SessionLimits, policy::Decision};

/// An ASR or RAR. Its session is identified by the NASREQ Session-Id.
#[derive(Debug)]
pub enum ServerRequest {
    /// Ends the context with this NSAPI, or all of the session's contexts.
    Abort(Option<Nsapi>),
    Policy(Box<Decision>),
}

#[derive(Debug)]
pub struct CoaRequest {
    /// The APNs that have the sender as a server.
    pub apns: Vec<ApnId>,
    pub target: Target,
    pub command: Command,
    /// For a change: the name of the filter that the session is to have.
    pub filter: Option<Box<str>>,
}

/// Why the gateway rejects a Disconnect-Request or CoA-Request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestError {
    NoContext,
    /// The request has no session identifier, and several sessions match it.
    Ambiguous,
    UnknownFilter,
    /// It has no session identifier, and sessions of the last run are still to be loaded.
    StillLoading,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// With `teardown`, all contexts that share the address go.
    Disconnect {
        teardown: bool,
    },
    Change(SessionLimits),
}

/// Selects the contexts of a Disconnect-Request or CoA-Request. They must match every field that is
/// set. Unless one of the first three fields is set, they must belong to one session.
#[derive(Debug, Default)]
pub struct Target {
    pub session_id: Option<String>,
    pub charging_id: Option<ChargingId>,
    pub imsi: Option<Imsi>,
    pub nsapi: Option<u8>,
    pub user_name: Option<Box<[u8]>>,
    pub msisdn: Option<String>,
    pub apn: Option<String>,
    pub ipv4: Option<Ipv4Addr>,
    pub ipv6: Option<Ipv6Net>,
    pub interface_id: Option<u64>,
}

impl Target {
    pub fn charging_id(&self) -> Option<ChargingId> {
        let Some(id) = &self.session_id else { return self.charging_id };
        u32::from_str_radix(id.get(id.len().checked_sub(8)?..)?, 16).ok().map(ChargingId)
    }

    /// Whether it has anything that a session can be found by.
    pub fn names_any(&self) -> bool {
        self.session_id.is_some()
            || self.charging_id.is_some()
            || self.imsi.is_some()
            || self.user_name.is_some()
            || self.msisdn.is_some()
            || self.ipv4.is_some()
            || self.ipv6.is_some()
    }

    pub fn matches(&self, attrs: &SessionAttributes) -> bool {
        self.session_id.as_ref().is_none_or(|id| id.eq_ignore_ascii_case(&attrs.session_id()))
            && self.charging_id.is_none_or(|id| id == attrs.charging_id)
            && self.imsi.is_none_or(|imsi| Some(imsi) == attrs.subscriber())
            && self.nsapi.is_none_or(|nsapi| nsapi == attrs.nsapi.value())
            && self.user_name.as_ref().is_none_or(|name| *name == attrs.user_name)
            && self
                .msisdn
                .as_ref()
                .is_none_or(|given| attrs.msisdn.is_some_and(|msisdn| given.parse() == Ok(msisdn)))
            && self.apn.as_ref().is_none_or(|apn| apn.eq_ignore_ascii_case(&attrs.apn))
            && self.ipv4.is_none_or(|address| Some(address) == attrs.ipv4)
            && self
                .ipv6
                .is_none_or(|prefix| attrs.ipv6.is_some_and(|address| prefix.contains(&address)))
            && self
                .interface_id
                .is_none_or(|id| attrs.ipv6.is_some_and(|address| address.to_bits() as u64 == id))
    }
}

/// The session's subscriber, and the rules that failed. `None` if there is no such session or
/// context.
pub type ServerRequestResult = Option<(Imsi, Vec<super::policy::RuleReport>)>;
