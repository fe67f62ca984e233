//! The front end for GTPv1 (TS 29.060) and GTPv0 (GSM 09.60), whose procedures are the same.
//!
//! It turns messages into calls of the [`SessionManager`] and requests to [`Admission`], and turns their
//! results and events into messages. No other part knows a message, an element or a cause code of these protocols.

mod cause;
mod create;
mod deferred;
mod delete;
mod discard;
mod mbms;
mod notification;
mod receive;
mod requests;
mod respond;
#[cfg(test)]
mod tests;
mod trace;
mod update;

use std::{net::IpAddr, time::Instant};

use ggsn_common::{
    ids::{Family, FlowLabel, Teid, TunnelId, Version},
    layout::Geometry,
};
use ggsn_config::Config;
use ggsn_wire::{
    gtp::{Grant, Header, RestartCounter, SgsnEnd},
    identity::Imsi,
};
use rand::{RngExt, rngs::StdRng};

pub use self::deferred::deferred_for;
use self::{create::PendingCreates, requests::Sent, trace::TracedExchanges};
use crate::{
    event::Event,
    lifecycle::SessionManager,
    limit::Limiter,
    session::{Bearer, Session, SessionId},
    transport::{ControlEndpoint, ControlProtocol, ResponseCache, Transactions, UserEndpoint},
};

pub use self::cause::note_dropped;
#[cfg(test)]
pub use self::discard::Discard;

pub struct Gtpv1 {
    restart_counter: RestartCounter,
    cache: ResponseCache,
    transactions: Transactions<Sent>,
    creates: PendingCreates,
    mbms_requests: mbms::PendingRequests,
    traced: TracedExchanges,
    /// For what any stranger can make the gateway send.
    notices: Limiter,
}

impl Gtpv1 {
    pub fn new(config: &Config, restart_counter: RestartCounter, rng: &mut StdRng) -> Self {
        Self {
            restart_counter,
            cache: ResponseCache::new(
                config.gn.paths.t3_response * config.gn.paths.n3_requests.into(),
            ),
            transactions: Transactions::new(rng.random(), u16::MAX.into()),
            creates: PendingCreates::default(),
            mbms_requests: mbms::PendingRequests::default(),
            traced: TracedExchanges::default(),
            notices: Limiter::default(),
        }
    }

    pub fn restart_counter(&self) -> RestartCounter {
        self.restart_counter
    }

    pub fn cache_mut(&mut self) -> &mut ResponseCache {
        &mut self.cache
    }

    /// Whether so many requests are outstanding that work in bulk has to wait.
    pub fn is_busy(&self) -> bool {
        self.transactions.is_busy()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.transactions.poll_timeout().into_iter().chain(self.cache.next_expiry()).min()
    }

    pub fn handle_timeout(&mut self, now: Instant, sessions: &mut SessionManager) {
        let config = sessions.config().clone();
        for transaction in self.transactions.handle_timeout(now, &config.gn, sessions.out()) {
            requests::conclude(now, sessions, transaction, None);
        }
        self.cache.expire(now);
    }

    pub fn handle_event(&mut self, now: Instant, sessions: &mut SessionManager, event: &Event) {
        match event {
            Event::Deactivate(deactivation) => self.send_delete(now, sessions, deactivation),
            Event::Modify(modification) => self.send_update(now, sessions, modification),
            Event::Query(query) => self.send_query(now, sessions, query),
            Event::Mbms(output) => self.send_mbms(now, sessions, output),
            Event::Failed(failure) => cause::note_late_failure(now, sessions.out(), failure),
            _ => {}
        }
    }
}

/// The version in the headers of `protocol`.
fn version_of(protocol: ControlProtocol) -> Version {
    match protocol {
        ControlProtocol::GtpV0 => Version::V0,
        ControlProtocol::GtpV1 => Version::V1,
    }
}

/// What the peer wants in the header of signalling messages.
fn header_id(peer: ControlEndpoint) -> TunnelId {
    TunnelId::new(version_of(peer.protocol), peer.tunnel_id)
}

/// The session that a header from `source` points to. It may be on the other version of GTP.
fn addressed<'a>(
    sessions: &'a SessionManager,
    header: &Header,
    source: IpAddr,
) -> Option<&'a Session> {
    match header.tunnel_id {
        TunnelId::V0(_) => {
            let (imsi, nsapi) = Imsi::from_tid(header.tid);
            sessions.with_nsapi(imsi, nsapi, source)
        }
        TunnelId::V1(Teid(teid)) => sessions.get(SessionId(teid)),
    }
}

/// The same, if it is on the header's version. A TID can be guessed, so it does not reach a session that is on GTPv1.
fn addressed_in_version<'a>(
    sessions: &'a SessionManager,
    header: &Header,
    source: IpAddr,
) -> Option<&'a Session> {
    addressed(sessions, header, source)
        .filter(|session| session.peer.protocol == header.version().into())
}

/// The gateway's own tunnel IDs for a bearer: that for signalling, and that for user traffic.
pub fn own_tunnel_ids(session: &Session, bearer: &Bearer, geometry: Geometry) -> [TunnelId; 2] {
    match version_of(session.peer.protocol) {
        // Signalling finds contexts by TID, so its flow label only has to be other than 0.
        Version::V0 => {
            [FlowLabel((session.id.0 % 0xffff) as u16 + 1), geometry.flow_label(bearer.slot)]
                .map(TunnelId::V0)
        }
        Version::V1 => [Teid(session.id.0), bearer.teid].map(TunnelId::V1),
    }
}

/// A bearer's Quality of Service Profile, as its SGSN has been told it.
pub fn encoded_profile(session: &Session, bearer: &Bearer) -> Vec<u8> {
    bearer.qos.granted.profile().encode(version_of(session.peer.protocol)).into()
}

/// The gateway's end of a bearer, as the responses to Create and Update give it.
fn grant(sessions: &SessionManager, session: &Session, bearer: &Bearer) -> Grant {
    let [control, data_tunnel_id] =
        own_tunnel_ids(session, bearer, sessions.resources().geometry());
    let gn = &sessions.config().gn;
    let (for_control, for_user) =
        (Family::of(session.peer.address), Family::of(bearer.peer.address));
    let has_alternatives =
        gn.families().count() > 1 && session.peer.protocol == ControlProtocol::GtpV1;
    Grant {
        control_address: gn.advertised(for_control).control,
        control_tunnel_id: Some(control),
        user_address: gn.advertised(for_user).user,
        alternative_addresses: has_alternatives.then(|| {
            [gn.advertised(for_control.other()).control, gn.advertised(for_user.other()).user]
        }),
        data_tunnel_id,
        charging_id: bearer.charging_id,
        qos: bearer.qos.granted.profile().into_owned(),
    }
}

fn user_endpoint(sgsn: &SgsnEnd) -> UserEndpoint {
    UserEndpoint {
        address: sgsn.user_address,
        tunnel_id: sgsn.data_tunnel_id,
        is_direct: sgsn.direct_tunnel,
    }
}
