//! Update PDP Context, from an SGSN and from the gateway: GSM 09.60 7.5.3, TS 29.060 7.3.3.

use std::time::Instant;

use ggsn_common::ids::{Family, Teid, TunnelId};
use ggsn_wire::gtp::{self, Incoming, Outgoing, Request, Response, Update};

use super::{
    Gtpv1, addressed, discard::Failure, grant, header_id, requests::Purpose, user_endpoint,
};
use crate::{
    lifecycle::{
        Acceptance, Modification, ModificationAnswer, SessionManager, Subject, UpdateRequest,
    },
    refusal::Refusal,
    session::{BearerKey, ReleaseReason},
    transport::{ControlEndpoint, ControlProtocol, Node, UserEndpoint},
};

impl Gtpv1 {
    pub(super) fn update(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        request: &Request,
    ) -> Result<Response, Failure> {
        let update = request.update()?;
        sessions.check_endpoints(
            request.source,
            update.sgsn.control_address,
            update.sgsn.user_address,
        )?;
        let key = to_be_updated(sessions, request, &update);
        let Update { sgsn, qos, may_negotiate, tft, .. } = update;
        let node @ Node { protocol, address } =
            Node { protocol: request.header.version().into(), address: sgsn.control_address };
        self.note_recovery(now, sessions, node.path(), sgsn.recovery, key.map(|key| key.session));
        let (session, bearer) =
            key.and_then(|key| sessions.table().bearer(key)).ok_or(Refusal::NoContext)?;
        let (key, tft) = (session.key_of(bearer), tft.transpose()?);
        let known = (session.peer.protocol == protocol).then_some(session.peer.tunnel_id);
        let tunnel_id =
            sgsn.control_tunnel_id.map(TunnelId::value).or(known).ok_or(Refusal::NoContext)?;
        let update = UpdateRequest {
            bearer: key,
            control: ControlEndpoint { protocol, address, tunnel_id },
            user: user_endpoint(&sgsn),
            access_network: sgsn.access_network,
            qos: qos.map(Into::into),
            may_negotiate,
            tft,
        };
        sessions.update(now, update)?;
        // TS 29.060 7.3.4 leaves out the TEID for signalling once the SGSN has used it. Without it, libgtp
        // reads no further, and so misses the profile.
        let (session, bearer) = sessions.table().bearer(key).ok_or(Refusal::NoContext)?;
        Ok(Response {
            grant: Some(grant(sessions, session, bearer)),
            ..Response::with_cause(gtp::Cause::ACCEPTED)
        })
    }

    pub(super) fn send_update(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        modification: &Modification,
    ) {
        let Some((session, bearer)) = sessions.table().bearer(modification.bearer) else { return };
        let (gn, tunnel_lost) =
            (&sessions.config().gn, matches!(modification.subject, Subject::NewTunnel));
        let addresses = [
            gn.advertised(Family::of(session.peer.address)).control,
            gn.advertised(Family::of(bearer.peer.address)).user,
        ];
        let request = Outgoing::Update {
            recovery: self.restart_counter,
            nsapi: bearer.nsapi,
            address: if let Subject::Address(address) = modification.subject {
                Some(address)
            } else {
                None
            },
            qos: bearer.qos.granted.profile().into_owned(),
            own: (bearer.teid, addresses),
            tunnel_lost,
        };
        let (path, header) = (
            session.peer.path(),
            (header_id(session.peer), session.identity.imsi.tid(bearer.nsapi)),
        );
        let is_awaited = self.send_request(
            now,
            sessions,
            path,
            header,
            &request,
            Purpose::Modify(modification.clone().into()),
        );
        if tunnel_lost && !is_awaited {
            sessions.deactivate(now, modification.bearer, ReleaseReason::TunnelLost);
        }
    }
}

fn to_be_updated(
    sessions: &SessionManager,
    Request { header, source, .. }: &Request,
    &Update { imsi, nsapi, .. }: &Update,
) -> Option<BearerKey> {
    let session = match (header.tunnel_id, imsi) {
        // By its IMSI alone, only a session can be found whose SGSN was told no TEID.
        (TunnelId::V1(Teid(0)), Some(imsi)) => sessions
            .with_nsapi(imsi, nsapi, *source)
            .filter(|session| session.peer.protocol == ControlProtocol::GtpV0),
        _ => addressed(sessions, header, *source),
    }?;
    // Each version has a kind of anonymous access that the other lacks.
    let may_move =
        !session.identity.is_anonymous || session.peer.protocol == header.version().into();
    let bearer = session
        .bearers
        .with_nsapi(nsapi)
        .filter(|_| may_move && imsi.is_none_or(|imsi| imsi == session.identity.imsi))?;
    Some(session.key_of(bearer))
}

/// Reads the response to an Update of the gateway's.
pub(super) fn read_answer(response: Incoming) -> Option<ModificationAnswer> {
    let cause = response.cause?;
    let user = response.address.zip(response.data_tunnel_id).map(|(address, tunnel_id)| {
        UserEndpoint { address, tunnel_id, is_direct: response.direct_tunnel }
    });
    let accepted = Acceptance {
        qos: response.qos.map(Into::into),
        user,
        access_network: response.access_network,
    };
    Some(ModificationAnswer {
        code: cause.0,
        is_unknown: cause == gtp::Cause::NON_EXISTENT,
        accepted: cause.is_acceptance().then_some(accepted),
    })
}
