//! What a session's multicast groups do to it.

use std::{
    net::{IpAddr, Ipv4Addr},
    time::Instant,
};

use ggsn_common::ids::{Family, Slot};
use ggsn_wire::{
    membership::{self, Query, SourceFilter},
    ndp,
    pdp::ChargingId,
};

use crate::{
    access::{
        LinkEvent,
        multicast::{GroupKey, Output},
        router,
    },
    gateway::{Action, Gateway, session::SessionId},
};

/// Its name in the list of refusals.
const MESSAGE: &str = "multicast";

#[derive(Debug)]
pub struct Member {
    pub group: GroupKey,
    /// The session's first charging ID.
    pub id: ChargingId,
    /// Its first context, and what it wants. `None` is a leave.
    pub wish: Option<(Slot, SourceFilter)>,
}

impl Gateway {
    /// Returns whether a packet of the mobile's is for the querier. One that has no account yet joins nothing.
    pub(super) fn take_report(&mut self, now: Instant, id: SessionId, packet: &[u8]) -> bool {
        let Some(session) = self
            .sessions
            .get(id)
            .filter(|own| self.config.apn(own.apn).multicast.is_some() && own.is_provided())
        else {
            return false;
        };
        match membership::decode(packet) {
            Err(ndp::Error::Other) => return false,
            Err(ndp::Error::Invalid) => self.note_link(LinkEvent::Invalid),
            Ok(records) => {
                // The session may be older than the reload that has given its APN multicast.
                self.services.sessions.insert(session.first_charging_id, id);
                self.services.querier.open(now, session.first_charging_id, session.apn);
                self.services.querier.handle_report(now, session.first_charging_id, records);
            }
        }
        true
    }

    pub(super) fn follow_querier(&mut self, now: Instant, output: Output) {
        match output {
            Output::Query(id, query) => _ = self.query(id, &query),
            Output::Member(id, group, filter) => {
                let head = self
                    .served(id)
                    .and_then(|session| Some((session.id, session.contexts.first()?.slot)));
                head.into_iter().for_each(|(session, _)| self.touch(session));
                let wish = head.filter(|_| !filter.is_empty()).map(|(_, slot)| (slot, filter));
                self.actions.push_back(Action::Member(Member { group, id, wish }.into()));
            }
            Output::Upstream(group, filter) => {
                self.actions.push_back(Action::Upstream((group, filter).into()))
            }
            Output::Refused(id, problem) => self.note_failure(now, id, MESSAGE, problem.into()),
            Output::Note(event) => self.note_link(event),
        }
    }

    /// For a session whose first context may be another than before.
    pub(in crate::gateway) fn restate_members(&mut self, id: SessionId) -> Option<()> {
        let session = self.sessions.get(id)?;
        let (id, slot) = (session.first_charging_id, session.contexts.first()?.slot);
        let groups = self.services.querier.groups(id);
        self.actions.extend(groups.map(|(group, filter)| {
            Action::Member(Member { group, id, wish: Some((slot, filter.clone())) }.into())
        }));
        Some(())
    }

    /// In each IP version that the mobile has, and that the APN has groups of.
    fn query(&mut self, id: ChargingId, query: &Query) -> Option<()> {
        let session = self.served(id)?;
        let apn = self.config.apn(session.apn);
        let ipv4 = apn
            .gateway_address
            .iter()
            .copied()
            .find(IpAddr::is_ipv4)
            .unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        let sources = [
            session.addresses().granted().ipv4.map(|_| ipv4),
            session.assigned.ipv6.map(|own| router::own_address(own).into()),
        ];
        let groups = &apn.multicast.as_ref()?.groups;
        let is_wanted = |&family: &Family| {
            session.access.carries(family)
                && query.group.is_none_or(|group| Family::of(group) == family)
                && groups.iter().any(|prefix| Family::of(prefix.addr()) == family)
        };
        for source in sources
            .map(|source| source.filter(|&own| is_wanted(&Family::of(own))))
            .into_iter()
            .flatten()
        {
            self.send_on_link(id, query.encode(source));
            self.note_link(LinkEvent::MulticastQueried);
        }
        Some(())
    }
}
