//! What one part of the core tells the others.
//!
//! A part calls only the parts below it. Whatever concerns a part above it, or beside it, goes out as an
//! event. The gateway offers each event to every part, in the order of their emission, before the call that
//! has caused them returns. By then a session that the event names may have ended.

use std::net::IpAddr;

use ggsn_wire::{
    apn::Apn,
    gtp::Incoming,
    identity::{Imsi, Nsapi},
    membership::GroupRecord,
    pdp::ChargingId,
};

use crate::{
    aaa::Authorization,
    lifecycle::Modification,
    mbms,
    network_activation::{Attempt, Query, QueryAnswer, Rejection},
    policy::Snapshot,
    refusal::Refusal,
    session::{Bearer, BearerKey, MobileIdentity, Session, SessionId},
    transport::{ControlEndpoint, Node, PathKey},
};

#[derive(Debug)]
pub enum Event {
    /// The session has left the table, with all its bearers and addresses.
    SessionReleased { session: Box<Session>, is_peer_told: bool },
    /// The bearer has left a session that goes on.
    BearerReleased(SessionId, Box<Bearer>),
    /// The session has a new bearer, which its PCRF may have to allow.
    BearerAdded(SessionId),
    /// The session's addresses, or what its link carries, have changed.
    Readdressed { session: SessionId, has_new_address: bool },
    /// A bearer of a session with a PCRF may have changed. The snapshot is from before.
    BearerModified(BearerKey, Box<Snapshot>),
    /// The access services know the session from now on: it is new, or has been restored.
    Served(SessionId),
    /// A server has named another filter for the session.
    FilterChanged(SessionId),
    /// The subscriber is served by this node: it has a session there, or the HLR says so.
    Attached(Imsi, Node),

    /// A new bearer no longer waits for its PCRF, or for the answer to its accounting Start.
    BearerReady(ChargingId),
    /// A bearer whose activation has had no answer yet is about to be released for this reason.
    BearerRefused(ChargingId, Box<Refusal>),
    /// An authenticated PPP link needs addresses. [`Self::Provided`] follows.
    AddressNeeded(ChargingId, Box<Authorization>),
    /// An access service has got the lease or the call for the session with this first charging ID, or has failed.
    Provided(ChargingId, Box<Result<Authorization, Refusal>>),
    /// A PPP link's session has taken over what the servers have granted under this first charging ID.
    LinkAuthorized(ChargingId),
    /// The session's CCR has had its answer, so the next may go.
    CcaHandled(SessionId),
    /// The session cannot have what was provided for it.
    Declined(ChargingId, Box<Refusal>),

    /// The front end is to tell the peer that bearers are gone.
    Deactivate(Deactivation),
    /// The front end is to tell the peer of a change, and then to call [`SessionManager::modified`].
    Modify(Box<Modification>),
    /// The front end is to list a failure among the refusals, with the cause that its protocol has for it.
    Failed(Box<LateFailure>),
    /// The front end is to send a request of network-requested activation.
    Query(Box<Query>),
    /// What has become of such a request.
    QueryAnswered(Attempt, QueryAnswer),
    /// The SGSN says that a mobile that was asked to activate a context has not.
    ActivationRejected(Box<Rejection>),

    /// The peer at this address has restarted.
    PeerRestarted(IpAddr),
    /// The path has been down for `failure-hold`.
    PathFailed(PathKey),
    /// The front end is to send a message of MBMS.
    Mbms(Box<mbms::Output>),
    /// The response to a request of MBMS, unless none has come.
    MbmsAnswered(Box<(mbms::Purpose, Option<Incoming>)>),
    /// The querier is to take this as a report of the session with this first charging ID.
    MulticastReport(ChargingId, Box<GroupRecord>),
}

/// The bearers that the gateway has ended of its own accord.
#[derive(Clone, Copy, Debug)]
pub struct Deactivation {
    pub peer: ControlEndpoint,
    pub identity: MobileIdentity,
    pub nsapi: Nsapi,
    /// The whole session has gone, and not only the bearer with `nsapi`.
    pub teardown: bool,
}

/// What has failed after an activation was accepted, such as a PPP link's authentication.
#[derive(Clone, Debug)]
pub struct LateFailure {
    pub peer: ControlEndpoint,
    pub imsi: Imsi,
    pub apn: Apn,
    /// The protocol that has failed, by its name in the list of refusals.
    pub message: &'static str,
    pub refusal: Refusal,
}
