//! What a registration with a home agent does to a session.

use std::{net::Ipv4Addr, time::Instant};

use ggsn_common::layout::Visit;
use ggsn_wire::pdp::ChargingId;

use super::Access;
use crate::{
    access::{
        LinkEvent,
        mobile_ip::{Binding, Output},
    },
    gateway::{Gateway, refusal::Refusal, session::SessionId},
};

/// Its name in the list of refusals.
const MESSAGE: &str = "mobile-ip";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Visitor {
    pub care_of: Ipv4Addr,
    /// The SGSN and the accounts keep the home address of the last one, even when that has ended.
    pub latest: Option<Binding>,
    pub is_registered: bool,
}

impl Visitor {
    pub fn new(care_of: Ipv4Addr) -> Self {
        Self { care_of, latest: None, is_registered: false }
    }

    pub fn binding(self) -> Option<Binding> {
        self.latest.filter(|_| self.is_registered)
    }

    pub fn visit(self) -> Visit {
        let (home_agent, is_reversed) = self
            .binding()
            .map_or((Ipv4Addr::UNSPECIFIED, false), |own| (own.home_agent, own.is_reversed));
        Visit { care_of: self.care_of, home_agent, is_reversed }
    }
}

impl Access {
    pub fn visitor(self) -> Option<Visitor> {
        if let Self::Visitor(visitor) = self { Some(visitor) } else { None }
    }
}

impl Gateway {
    /// Returns whether a packet of the mobile's has been dealt with. Until it is registered, all its IPv4 comes here.
    pub(super) fn ask_agent(&mut self, now: Instant, id: SessionId, packet: &[u8]) -> bool {
        let session =
            self.sessions.get(id).filter(|_| packet.first().is_some_and(|first| first >> 4 == 4));
        let Some((first, visitor)) =
            session.and_then(|own| Some((own.first_charging_id, own.access.visitor()?)))
        else {
            return false;
        };
        if self.services.agent.handle_packet(now, first, packet) {
            return true;
        }
        if !visitor.is_registered {
            self.note_link(LinkEvent::MipUnregistered);
        }
        !visitor.is_registered
    }

    /// Tells the agent of the session's filter, if it has one.
    pub(in crate::gateway) fn confine_visitor(&mut self, id: SessionId) -> Option<()> {
        let session = self.sessions.get(id)?;
        self.services.agent.confine(session.first_charging_id, session.filter()?)
    }

    pub(super) fn follow_agent(&mut self, now: Instant, output: Output) {
        match output {
            Output::ToMobile(id, packet) => self.send_on_link(id, packet),
            Output::Send(outgoing) => self.send_to_server(outgoing),
            Output::Bound(id, binding) => _ = self.register(now, id, binding),
            Output::Denied(id, denial) => {
                self.note_failure(now, id, MESSAGE, Refusal::Registration(denial))
            }
            Output::Note(event) => self.note_link(event),
        }
    }

    fn register(
        &mut self,
        now: Instant,
        first: ChargingId,
        binding: Option<Binding>,
    ) -> Option<()> {
        let session = self.served(first)?;
        let (id, imsi, old) = (session.id, session.imsi, session.access.visitor()?);
        let new =
            Visitor { latest: binding.or(old.latest), is_registered: binding.is_some(), ..old };
        self.touch(id);
        (new != old).then_some(())?;
        self.readdress(now, id, |session| session.access = Access::Visitor(new));
        self.tracing.note(imsi, || match binding {
            Some(own) => {
                format!("the mobile is registered as {} with {}", own.home, own.home_agent)
            }
            None => "the mobile's registration has ended".into(),
        });
        let home = |visitor: Visitor| visitor.latest.map(|own| own.home);
        (home(new) != home(old)).then(|| self.announce_address(now, id))
    }
}
