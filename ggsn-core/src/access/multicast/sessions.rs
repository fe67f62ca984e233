//! What a session's multicast groups do to it.

use std::{
    net::{IpAddr, Ipv4Addr},
    time::Instant,
};

use ggsn_common::ids::{Family, Slot};
use ggsn_config::ApnConfig;
use ggsn_wire::{
    membership::{self, GroupRecord, Query, SourceFilter},
    ndp,
    pdp::ChargingId,
};

use super::{GroupKey, Output, Querier};
use crate::{
    access::{AccessService, LinkEvent, router},
    event::Event,
    journal::record::{self, Stored},
    lifecycle::SessionManager,
    output::Action,
    session::{Session, SessionId},
    time::Epoch,
};

/// Its name in the list of refusals.
const MESSAGE: &str = "multicast";

/// A session's membership of a group, for the slow path.
#[derive(Debug)]
pub struct GroupMember {
    pub group: GroupKey,
    /// The session's first charging ID.
    pub id: ChargingId,
    /// Its default bearer, and the sources that it wants. `None` is a leave.
    pub wanted: Option<(Slot, SourceFilter)>,
}

/// The records of a mobile's report, if `packet` is one and the APN `listens` for them. A mobile that has no account
/// yet joins nothing.
pub fn read_report(
    sessions: &mut SessionManager,
    id: SessionId,
    packet: &[u8],
    listens: impl FnOnce(&ApnConfig) -> bool,
) -> Option<Vec<GroupRecord>> {
    sessions
        .get(id)
        .filter(|session| listens(sessions.config().apn(session.apn)) && session.is_provided())?;
    match membership::decode(packet) {
        Err(ndp::Error::Other) => return None,
        Err(ndp::Error::Invalid) => sessions.out().count_link(LinkEvent::Invalid),
        Ok(records) => return Some(records),
    }
    Some(Vec::new())
}

impl Querier {
    /// Does nothing unless the session's APN has multicast.
    pub(crate) fn take_report(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        id: SessionId,
        records: Vec<GroupRecord>,
    ) {
        if let Some(&Session { first_charging_id: first, apn, .. }) = sessions.get(id)
            && sessions.config().apn(apn).multicast.is_some()
            && !records.is_empty()
        {
            // The session may be older than the reload that has given its APN multicast.
            sessions.serve(id);
            self.open(now, first, apn);
            self.handle_report(now, first, records);
        }
    }
}

impl AccessService for Querier {
    fn carry_out(&mut self, _: Instant, sessions: &mut SessionManager) -> bool {
        let Some(output) = self.poll_output() else { return false };
        match output {
            Output::Query(id, query) => _ = send_query(sessions, id, &query),
            Output::Member(id, group, filter) => {
                let slot = sessions.served(id).map(|session| session.bearers.default_bearer().slot);
                let wanted = slot.filter(|_| !filter.is_empty()).map(|slot| (slot, filter));
                sessions.mark_served(id);
                sessions.out().push(Action::Member(GroupMember { group, id, wanted }.into()));
            }
            Output::Upstream(group, filter) => {
                sessions.out().push(Action::Upstream((group, filter).into()))
            }
            Output::Refused(id, problem) => sessions.note_failure(id, MESSAGE, problem.into()),
            Output::Note(event) => sessions.out().count_link(event),
        }
        true
    }

    fn open(&mut self, now: Instant, session: &Session, apn: &ApnConfig) -> bool {
        let has_multicast = apn.multicast.is_some() && !session.access.is_relayed();
        if has_multicast {
            Self::open(self, now, session.first_charging_id, session.apn);
        }
        has_multicast
    }

    fn handle_link_packet(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        id: SessionId,
        packet: &[u8],
    ) -> bool {
        let Some(records) = read_report(sessions, id, packet, |apn| apn.multicast.is_some()) else {
            return false;
        };
        self.take_report(now, sessions, id, records);
        true
    }

    /// The copies go by the default bearer, which may be another when a bearer has been released.
    fn handle_event(&mut self, now: Instant, sessions: &mut SessionManager, event: &Event) {
        if let Event::MulticastReport(first, record) = event
            && let Some(id) = sessions.served(*first).map(|session| session.id)
        {
            self.take_report(now, sessions, id, vec![(**record).clone()]);
        }
        if let Event::BearerReleased(id, _) = event
            && let Some(session) = sessions.get(*id)
        {
            let (id, slot) = (session.first_charging_id, session.bearers.default_bearer().slot);
            let members = self.groups(id).map(|(group, filter)| GroupMember {
                group,
                id,
                wanted: Some((slot, filter.clone())),
            });
            sessions.out().extend(members.map(|member| Action::Member(member.into())));
        }
    }

    fn save_session(&self, id: ChargingId, _: Epoch, record: &mut record::Services) {
        record.groups = self
            .groups(id)
            .map(|((_, group), filter)| record::Membership { group, filter: filter.save() })
            .collect();
    }

    fn resume_session(
        &mut self,
        now: Instant,
        _: Epoch,
        session: &Session,
        _: &ApnConfig,
        record: &record::Services,
    ) {
        if !session.access.is_relayed() {
            let groups: Vec<_> = record
                .groups
                .iter()
                .map(|saved| (saved.group, SourceFilter::load(saved.filter.clone())))
                .collect();
            self.resume(now, session.first_charging_id, session.apn, &groups);
        }
    }
}

/// In each IP version that the mobile has, and that the APN has groups of.
fn send_query(sessions: &mut SessionManager, id: ChargingId, query: &Query) -> Option<()> {
    let session = sessions.served(id)?;
    let apn = sessions.config().apn(session.apn);
    let ipv4 = apn
        .gateway_address
        .iter()
        .copied()
        .find(IpAddr::is_ipv4)
        .unwrap_or(Ipv4Addr::UNSPECIFIED.into());
    let sources = [
        session.addresses().granted().ipv4.map(|_| ipv4),
        session.assigned.ipv6.map(|mobile| router::link_local_address(mobile).into()),
    ];
    let groups = &apn.multicast.as_ref()?.groups;
    let is_wanted = |family: Family| {
        session.access.carries(family)
            && query.group.is_none_or(|group| Family::of(group) == family)
            && groups.iter().any(|prefix| Family::of(prefix.addr()) == family)
    };
    for source in sources
        .map(|source| source.filter(|&source| is_wanted(Family::of(source))))
        .into_iter()
        .flatten()
    {
        sessions.send_on_link(id, query.encode(source));
        sessions.out().count_link(LinkEvent::MulticastQueried);
    }
    Some(())
}
