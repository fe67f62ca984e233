//! Update PDP Context from an SGSN: GSM 09.60 7.5.3, TS 29.060 7.3.3.

use std::time::Instant;

use ggsn_common::ids::{Teid, TunnelId, Version};
use ggsn_wire::gtp::{Cause, Request, Response, Update};

use super::{
    Gateway, ReleaseReason,
    qos::{Negotiated, screen_indication},
    refusal::{Failure, Refusal},
    session::Session,
    supervision::PathKey,
    templates,
};

impl Gateway {
    pub(super) fn update(&mut self, now: Instant, request: &Request) -> Result<Response, Failure> {
        let update = request.update()?;
        self.check_sgsn(request.source, &update.sgsn)?;
        let id = self.to_be_updated(request, &update).map(|session| session.id);
        let Update { nsapi, sgsn, qos, may_negotiate, tft, .. } = update;
        self.recovery(
            now,
            PathKey::control(sgsn.control_address, request.header.version()),
            sgsn.recovery,
            id,
        );

        let session = id.and_then(|id| self.sessions.get(id)).ok_or(Refusal::NoContext)?;
        let (id, version, tft) = (session.id, request.header.version(), tft.transpose()?);
        let label = sgsn
            .control_tunnel_id
            .or(Some(session.peer_tunnel_id).filter(|label| label.version() == version));
        let label = label.ok_or(Refusal::NoContext)?;
        // GTPv0 has one context to an address, and no templates.
        let others =
            session.contexts.iter().map(|context| context.nsapi).filter(|&other| other != nsapi);
        let dropped: Vec<_> = others.filter(|_| version == Version::V0).collect();

        // TS 29.061 16.3.3: that a direct tunnel comes or goes is no news to the accounting server.
        let is_news = !session.context(nsapi).is_some_and(|context| {
            (context.is_direct || sgsn.direct_tunnel)
                && context.tunnel() != (sgsn.user_address, sgsn.data_tunnel_id)
        });

        let before = session.snapshot(nsapi);
        self.move_tunnel(
            now,
            (id, nsapi),
            (sgsn.user_address, sgsn.data_tunnel_id),
            sgsn.direct_tunnel,
        )?;
        self.sessions
            .get_mut(id)
            .ok_or(Refusal::NoContext)?
            .learn(sgsn.control_address, sgsn.access_network);
        self.move_session(now, id, sgsn.control_address, label);
        let session = self.sessions.get_mut(id).ok_or(Refusal::NoContext)?;
        let apn = self.config.apn(session.apn);
        let context =
            session.contexts.iter_mut().find(|own| own.nsapi == nsapi).ok_or(Refusal::NoContext)?;
        let mut qos = qos.unwrap_or_else(|| context.qos.profile.clone());
        if may_negotiate {
            screen_indication(apn, context.is_signalling, &mut qos);
            session
                .policy
                .iter()
                .filter_map(|own| own.class_of(context.charging_id))
                .for_each(|qci| qos.limit_qci(qci));
        }
        context.qos = Negotiated::new(apn, context.limits, qos, may_negotiate);
        let filters = match (version, tft) {
            _ if context.is_signalling => Vec::new(),
            (Version::V0, _) => Vec::new(),
            (Version::V1, Some(tft)) => templates::changed(&context.filters, tft),
            (Version::V1, None) => context.filters.clone(),
        };
        let has_new_template = std::mem::replace(&mut context.filters, filters) != context.filters;
        self.publish(id, nsapi);
        self.state(id, nsapi, is_news);
        dropped
            .into_iter()
            .for_each(|other| self.end_context(now, id, other, ReleaseReason::MovedToGtpv0));
        if has_new_template {
            self.apply_template(now, id, nsapi);
        }
        if let Some(before) = before {
            // A new traffic class may bind other rules.
            self.route(id, false);
            self.report_update((id, nsapi), &before);
        }

        let session = self.sessions.get(id).ok_or(Refusal::NoContext)?;
        // TS 29.060 7.3.4 leaves out the TEID for signalling once the SGSN has used it. Without it, libgtp
        // reads no further, and so misses the profile.
        let grant = session.context(nsapi).map(|context| {
            session.grant(context, (&self.config, self.geometry), TunnelId::new(version, 0))
        });
        Ok(Response { grant, ..Response::with_cause(Cause::ACCEPTED) })
    }

    fn to_be_updated(
        &self,
        Request { header, source, .. }: &Request,
        Update { imsi, nsapi, .. }: &Update,
    ) -> Option<&Session> {
        let session = match (header.tunnel_id, imsi) {
            // By its IMSI alone, only a context can be found whose SGSN was told no TEID.
            (TunnelId::V1(Teid(0)), Some(imsi)) => self
                .sessions
                .get(self.with_tid(imsi.tid(*nsapi), *source)?)
                .filter(|s| s.version() == Version::V0),
            _ => self.sessions.get(self.addressed(header, *source)?),
        };
        // Each version has a kind of anonymous access that the other lacks.
        let session = session
            .filter(|session| !session.is_anonymous || header.version() == session.version());
        session.filter(|session| {
            imsi.is_none_or(|imsi| imsi == session.imsi) && session.context(*nsapi).is_some()
        })
    }
}
