//! The messages that end a context: Delete PDP Context from either side (GSM 09.60 7.5.5 and 7.5.9,
//! TS 29.060 7.3.5), and the Error Indication (GSM 09.60 7.5.11, TS 29.281 7.3.1).

use std::{net::IpAddr, time::Instant};

use ggsn_common::ids::{Slot, Teid, Version};
use ggsn_wire::{
    gtp::{self, Delete, Header, Incoming, Message, Outgoing, Request, Response},
    identity::Imsi,
    location::AccessNetworkInfo,
};

use super::{
    Gtpv1, addressed_in_version,
    cause::count_deviations,
    discard::{Discard, Failure},
    header_id,
    requests::Purpose,
    version_of,
};
use crate::{
    admission::Admission,
    event::Deactivation,
    lifecycle::{Scope, SessionManager},
    mbms::Mbms,
    output::EventCounter,
    refusal::Refusal,
    session::ReleaseReason,
    transport::Datagram,
};

pub(super) fn delete(
    now: Instant,
    sessions: &mut SessionManager,
    admission: &mut Admission,
    request: &Request,
) -> Result<Response, Failure> {
    let Delete { nsapi, teardown, access_network } = request.delete()?;
    if request.header.version() == Version::V0 {
        let (imsi, nsapi) = Imsi::from_tid(request.header.tid);
        admission.abandon(&sessions.config().gn, imsi, nsapi, request.source);
    }
    let session = addressed_in_version(sessions, &request.header, request.source)
        .ok_or(Refusal::NoContext)?;
    let bearer = nsapi
        .map(|nsapi| session.bearers.with_nsapi(nsapi).ok_or(Refusal::NoContext))
        .transpose()?;
    let scope = bearer
        .filter(|_| !teardown)
        .map_or(Scope::Session(session.id), |bearer| session.key_of(bearer).into());
    if !teardown && !session.bearers.has_dedicated() {
        // TS 29.060 7.3.5 has it ignored, since it may have overtaken the Create of a secondary context.
        // By the time that it is sent again, that would have come.
        if !request.is_repeat {
            return Err(Failure::Discarded(Discard::NoTeardown));
        }
        sessions.out().count(EventCounter::ToleratedNoTeardown);
    }
    if access_network != AccessNetworkInfo::default() {
        sessions.note_last_location(scope, access_network);
    }
    sessions.release(now, scope, ReleaseReason::Deleted);
    Ok(Response::with_cause(gtp::Cause::ACCEPTED))
}

impl Gtpv1 {
    pub(super) fn send_delete(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        deactivation: &Deactivation,
    ) {
        let &Deactivation { peer, identity, nsapi, teardown } = deactivation;
        let request =
            Outgoing::delete((version_of(peer.protocol), identity.is_anonymous), nsapi, teardown);
        self.send_request(
            now,
            sessions,
            peer.path(),
            (header_id(peer), identity.imsi.tid(nsapi)),
            &request,
            Purpose::Inform,
        );
    }
}

pub(super) fn error_indication(
    now: Instant,
    sessions: &mut SessionManager,
    mbms: &mut Mbms,
    datagram: &Datagram,
    message: &Message,
) -> Result<(), Discard> {
    let indication = Incoming::decode(message).map_err(Discard::InvalidFormat)?;
    let slots = indicated(sessions, datagram.peer.ip(), &message.header, &indication);
    count_deviations(sessions.out(), &indication.deviations);
    for &slot in &slots {
        match sessions.table().in_slot(slot) {
            Some((_, bearer)) if bearer.peer.is_direct => sessions.recover_tunnel(slot),
            Some((session, bearer)) => {
                sessions.release(now, session.key_of(bearer), ReleaseReason::UnknownToPeer)
            }
            None => {}
        }
    }
    let tunnel = tunnel(sessions, datagram.peer.ip(), &message.header, &indication);
    let is_of_mbms =
        tunnel.is_some_and(|tunnel| mbms.handle_error_indication(now, sessions, tunnel));
    if slots.is_empty() && !is_of_mbms { Err(Discard::NoContext) } else { Ok(()) }
}

/// The peer's end of the tunnel that a GTPv1 Error Indication is about.
fn tunnel(
    sessions: &SessionManager,
    source: IpAddr,
    header: &Header,
    indication: &Incoming,
) -> Option<(IpAddr, Teid)> {
    let teid = indication.data_tunnel_id.filter(|_| header.version() == Version::V1)?;
    let peer =
        indication.address.filter(|&named| sessions.config().gn.may_speak_for(source, named));
    Some((peer.unwrap_or(source), Teid(teid.value())))
}

/// The bearers that an Error Indication is about. Only the peer that a tunnel leads to is believed.
pub(super) fn indicated(
    sessions: &SessionManager,
    source: IpAddr,
    header: &Header,
    indication: &Incoming,
) -> Vec<Slot> {
    match tunnel(sessions, source, header, indication) {
        Some((peer, Teid(teid))) => {
            sessions.transport().paths().tunnels(peer, Version::V1, teid..=teid).collect()
        }
        None => {
            let session = addressed_in_version(sessions, header, source)
                .filter(|_| header.version() == Version::V0);
            let bearers = session.into_iter().flat_map(|session| {
                session
                    .bearers
                    .iter()
                    .filter(|bearer| [session.peer.address, bearer.peer.address].contains(&source))
            });
            bearers.map(|bearer| bearer.slot).collect()
        }
    }
}
