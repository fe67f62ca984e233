//! What a registration with a home agent does to a session.

use std::{net::Ipv4Addr, time::Instant};

use ggsn_common::layout::Visit;
use ggsn_config::ApnConfig;
use ggsn_wire::pdp::ChargingId;

use super::{Agent, Binding, Output};
use crate::{
    access::{Access, AccessService, LinkEvent},
    event::Event,
    journal::record::{self, stored_fields},
    lifecycle::SessionManager,
    refusal::Refusal,
    session::{Session, SessionId},
    time::Epoch,
};

/// Its name in the list of refusals.
const MESSAGE: &str = "mobile-ip";

/// A mobile node, as the foreign agent's visitor list has it (RFC 5944 3.7.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Visitor {
    pub care_of: Ipv4Addr,
    /// The SGSN and the accounts keep the home address of the last binding, even when that has ended.
    pub latest: Option<Binding>,
    pub is_registered: bool,
}

stored_fields!(Visitor => record::Visitor { care_of, latest, is_registered });

impl Visitor {
    pub fn new(care_of: Ipv4Addr) -> Self {
        Self { care_of, latest: None, is_registered: false }
    }

    pub fn binding(self) -> Option<Binding> {
        self.latest.filter(|_| self.is_registered)
    }

    /// What the maps have of it.
    pub fn visit(self) -> Visit {
        let (home_agent, is_reversed) =
            self.binding().map_or((Ipv4Addr::UNSPECIFIED, false), |binding| {
                (binding.home_agent, binding.is_reversed)
            });
        Visit { care_of: self.care_of, home_agent, is_reversed }
    }
}

impl AccessService for Agent {
    fn carry_out(&mut self, now: Instant, sessions: &mut SessionManager) -> bool {
        let Some(output) = self.poll_output() else { return false };
        match output {
            Output::ToMobile(id, packet) => sessions.send_on_link(id, packet),
            Output::Send(outgoing) => sessions.out().send_to_server(outgoing),
            Output::Bound(id, binding) => _ = register(now, sessions, id, binding),
            Output::Denied(id, denial) => {
                sessions.note_failure(id, MESSAGE, Refusal::Registration(denial))
            }
            Output::Note(event) => sessions.out().count_link(event),
        }
        true
    }

    fn open(&mut self, now: Instant, session: &Session, _: &ApnConfig) -> bool {
        let is_visitor = session.access.visitor().is_some();
        if is_visitor {
            Self::open(self, now, session.first_charging_id, (session.apn, session.identity.imsi));
        }
        is_visitor
    }

    /// Until the mobile is registered, all its IPv4 comes here.
    fn handle_link_packet(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        id: SessionId,
        packet: &[u8],
    ) -> bool {
        let session =
            sessions.get(id).filter(|_| packet.first().is_some_and(|first| first >> 4 == 4));
        let Some((first, visitor)) = session
            .and_then(|session| Some((session.first_charging_id, session.access.visitor()?)))
        else {
            return false;
        };
        if self.handle_packet(now, first, packet) {
            return true;
        }
        if !visitor.is_registered {
            sessions.out().count_link(LinkEvent::MipUnregistered);
        }
        !visitor.is_registered
    }

    /// The agent holds the home agent of a registration against the session's filter.
    fn handle_event(&mut self, _: Instant, sessions: &mut SessionManager, event: &Event) {
        if let Event::Served(id) | Event::FilterChanged(id) = event
            && let Some(session) = sessions.get(*id)
            && let Some(filter) = session.filter()
        {
            self.set_filter(session.first_charging_id, filter);
        }
    }

    fn save_session(&self, id: ChargingId, epoch: Epoch, record: &mut record::Services) {
        record.registration_end = self.end_of(id).map(|end| epoch.stamp(end));
    }

    fn restore_session(
        &mut self,
        _: Instant,
        _: Epoch,
        session: &Session,
        apn: &ApnConfig,
        _: &record::Services,
    ) -> Result<(), &'static str> {
        let care_of = apn.foreign_agent.as_ref().map(|settings| settings.care_of_address);
        match session.access.visitor() {
            Some(visitor) if Some(visitor.care_of) != care_of => {
                Err("its APN no longer has its care-of address")
            }
            _ => Ok(()),
        }
    }

    fn resume_session(
        &mut self,
        now: Instant,
        epoch: Epoch,
        session: &Session,
        _: &ApnConfig,
        record: &record::Services,
    ) {
        if let Some(visitor) = session.access.visitor() {
            let end = record.registration_end.map_or(now, |end| epoch.instant(end));
            self.resume(
                now,
                session.first_charging_id,
                (session.apn, session.identity.imsi),
                visitor.binding().map(|binding| (binding, end)),
            );
        }
    }
}

fn register(
    now: Instant,
    sessions: &mut SessionManager,
    first: ChargingId,
    binding: Option<Binding>,
) -> Option<()> {
    let session = sessions.served(first)?;
    let (id, imsi, old) = (session.id, session.identity.imsi, session.access.visitor()?);
    let new = Visitor { latest: binding.or(old.latest), is_registered: binding.is_some(), ..old };
    // Even the same binding has a new lifetime.
    sessions.mark_served(first);
    (new != old).then_some(())?;
    sessions.readdress(now, id, |session| session.access = Access::Visitor(new));
    sessions.out().trace(imsi, || match binding {
        Some(binding) => {
            format!("the mobile is registered as {} with {}", binding.home, binding.home_agent)
        }
        None => "the mobile's registration has ended".into(),
    });
    let home = |visitor: Visitor| visitor.latest.map(|binding| binding.home);
    (home(new) != home(old)).then(|| sessions.announce_address(id))
}
