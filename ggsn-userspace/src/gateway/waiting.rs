//! The Create requests whose response waits for a server.

use std::{collections::HashMap, net::SocketAddr, time::Instant};

use ggsn_common::ids::{ApnId, Tid, TunnelId};
use ggsn_wire::{
    gtp::{Port, Response},
    pdp::ChargingId,
};

use super::{
    Datagram, Gateway,
    create::Admitted,
    receive::Asker,
    refusal::{Failure, Refusal},
};
use crate::{
    aaa::{AuthResult, Authorization},
    access::options,
};

#[derive(Debug)]
pub struct Wait {
    pub charging_id: ChargingId,
    pub tid: Tid,
    pub stage: Stage,
}

#[derive(Debug)]
pub enum Stage {
    AuthResult(Admitted),
    /// For a lease or a call, with what any AAA server has said.
    Provider(Admitted, Box<Authorization>),
    /// The context is there, and this is sent when its Start has been answered.
    Start(Response),
    /// Likewise, and this is completed when the PCRF has allowed it. With the label of the request.
    Policy(TunnelId, Response),
}

impl Stage {
    /// `None` once the context is there.
    fn admitted(&self) -> Option<&Admitted> {
        match self {
            Self::AuthResult(admitted) | Self::Provider(admitted, _) => Some(admitted),
            Self::Start(_) | Self::Policy(..) => None,
        }
    }
}

type RequestKey = (SocketAddr, Port, u16);

fn request_key(datagram: &Datagram, asker: &Asker) -> RequestKey {
    (datagram.peer, datagram.port, asker.header.sequence)
}

/// One for each request that a server has not answered, and each client limits those, or for
/// each context.
#[derive(Default)]
pub struct Waiting {
    all: HashMap<ChargingId, (Datagram, Asker, Box<Wait>)>,
    by_request: HashMap<RequestKey, ChargingId>,
    by_tid: HashMap<Tid, ChargingId>,
}

impl Waiting {
    pub fn awaits(&self, id: ChargingId) -> bool {
        self.all.contains_key(&id)
    }

    pub fn has(&self, datagram: &Datagram, sequence: u16) -> bool {
        let id = self.by_request.get(&(datagram.peer, datagram.port, sequence));
        id.and_then(|id| self.all.get(id)).is_some_and(|(first, ..)| first == datagram)
    }

    pub fn has_any_for(&self, apn: ApnId) -> bool {
        self.all
            .values()
            .any(|(.., wait)| wait.stage.admitted().is_some_and(|admitted| admitted.apn == apn))
    }

    pub fn insert(&mut self, datagram: &Datagram, asker: Asker, wait: Box<Wait>) {
        self.by_request.insert(request_key(datagram, &asker), wait.charging_id);
        self.by_tid.insert(wait.tid, wait.charging_id);
        self.all.insert(wait.charging_id, (datagram.clone(), asker, wait));
    }

    fn remove(&mut self, id: ChargingId) -> Option<(Datagram, Asker, Stage)> {
        let (datagram, asker, wait) = self.all.remove(&id)?;
        let key = request_key(&datagram, &asker);
        // A later request may have taken either place.
        if self.by_request.get(&key) == Some(&id) {
            self.by_request.remove(&key);
        }
        if self.by_tid.get(&wait.tid) == Some(&id) {
            self.by_tid.remove(&wait.tid);
        }
        Some((datagram, asker, wait.stage))
    }
}

impl Gateway {
    pub fn handle_auth_result(&mut self, now: Instant, id: ChargingId, auth_result: AuthResult) {
        let opened = auth_result.as_ref().ok().and_then(|given| given.opened.clone());
        // A link that is authenticated again has its session with the server already.
        if let Some(attrs) =
            opened.filter(|_| self.served(id).is_none_or(|session| !session.is_provided()))
        {
            self.services.opened.insert(id, attrs);
        }
        if self.served(id).is_some_and(|session| matches!(session.access, super::Access::Ppp(_))) {
            return self.ppp_auth_result(now, id, auth_result);
        }
        let Some((datagram, asker, Stage::AuthResult(admitted))) = self.waiting.remove(id) else {
            return self.release_services(now, id);
        };
        let result = match auth_result {
            Ok(given) => self.provide(now, admitted, *given),
            Err(denial) => Err(Refusal::Denied(
                denial,
                admitted.primary.pco.as_ref().and_then(options::refusal),
            )
            .into()),
        };
        if let Err(Failure::Refused(_)) = result {
            self.release_services(now, id);
        }
        self.respond_late(now, &datagram, asker, result);
    }

    /// Answers the Create of a context that has waited for the PCRF, if that has had no response yet.
    pub(super) fn accept_late(&mut self, now: Instant, id: ChargingId) {
        if let Some(context) = self.sessions.with_charging_id(id)
            && let Some((datagram, asker, Stage::Policy(label, response))) = self.waiting.remove(id)
        {
            let result = self.accept(now, context, label, response);
            self.respond_late(now, &datagram, asker, result);
        }
    }

    /// A lease or a call has come about, or not. `add` puts what it has given beside the rest.
    pub(super) fn provided(
        &mut self,
        now: Instant,
        id: ChargingId,
        add: impl FnOnce(&mut Authorization) -> Result<(), Refusal>,
    ) {
        let Some((datagram, asker, Stage::Provider(admitted, mut given))) = self.waiting.remove(id)
        else {
            return;
        };
        let result = add(&mut given)
            .map_err(Failure::from)
            .and_then(|()| self.establish(now, admitted, *given));
        if let Err(Failure::Refused(refusal)) = &result {
            self.decline_lease(now, id, refusal);
        }
        if !self.services.has(id) {
            self.release_services(now, id);
        }
        self.respond_late(now, &datagram, asker, result);
    }

    /// Ends the wait for the Start of `id`, if its Create has no response yet. Returns whether so.
    pub(super) fn end_wait(
        &mut self,
        now: Instant,
        id: ChargingId,
        refusal: Option<Refusal>,
    ) -> bool {
        let Some((datagram, asker, stage)) = self.waiting.remove(id) else { return false };
        if let Stage::Provider(..) = stage {
            self.release_services(now, id);
        }
        let result = match (stage, refusal) {
            (Stage::Start(response), None) => Ok(response),
            (_, refusal) => Err(Failure::Refused(refusal.unwrap_or(Refusal::Abandoned))),
        };
        self.respond_late(now, &datagram, asker, result);
        true
    }

    /// Refuses any Create for `tid` that has no context yet, if `sgsn` has a say in it.
    pub(super) fn abandon(&mut self, now: Instant, tid: Tid, sgsn: std::net::IpAddr) {
        if let Some(&id) = self.waiting.by_tid.get(&tid)
            && let Some((datagram, _, wait)) = self.waiting.all.get(&id)
            && wait.stage.admitted().is_some()
            && self.config.gn.may_speak_for(sgsn, datagram.peer.ip())
        {
            self.end_wait(now, id, Some(Refusal::Abandoned));
        }
    }
}
