//! The gateway as the IPv6 router of each session's link.

use std::time::Instant;

use ggsn_common::ids::{Mtu, Slot};
use ggsn_config::{ApnConfig, Config};
use ggsn_wire::pdp::ChargingId;

use super::{SessionManager, Timer};
use crate::{
    access::{
        LinkEvent,
        names::NONE_GIVEN,
        router::{Link, Router},
    },
    output::Action,
    session::{Session, SessionId, SessionMut},
};

/// The router apart from the rest of its session. `None` without IPv6.
fn link_of<'a>(config: &'a Config, session: &'a mut Session) -> Option<(&'a mut Router, Link<'a>)> {
    let names =
        session.subscription.as_ref().map_or(&NONE_GIVEN, |subscription| &subscription.names);
    let link = Link {
        apn: config.apn(session.apn),
        mobile: session.assigned.ipv6?,
        mtu: session.access.limit(session.mtu).max(Mtu(ApnConfig::MIN_IPV6_MTU).min(session.mtu)),
        names,
    };
    Some((&mut session.router, link))
}

impl SessionManager {
    /// Takes an IP packet that the mobile of the bearer in `slot` has sent to its link, and that no access service wants.
    pub fn handle_router_packet(&mut self, now: Instant, slot: Slot, packet: &[u8]) {
        let id = self.table.in_slot(slot).map(|(session, _)| session.id);
        let handled = id.and_then(|id| {
            let (router, link) = link_of(&self.config, self.table.get_mut(id)?.into_unmarked())?;
            Some(router.handle_packet(now, link, packet))
        });
        let (event, answer) = handled.unwrap_or((LinkEvent::Unhandled, None));
        self.out.count_link(event);
        self.out.extend(answer.map(|answer| Action::ToMobile(slot, answer)));
    }

    pub(super) fn advertise(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.table.get_mut(id).map(SessionMut::into_unmarked) else { return };
        let (slot, Some((router, link))) = (session.link_slot(), link_of(&self.config, session))
        else {
            return;
        };
        let (packet, interval) = router.advertise(link, &mut self.rng);
        self.out.push(Action::ToMobile(slot, packet));
        self.timers.set(
            Timer::Advertisement(id),
            &mut session.next_advertisement,
            Some(now + interval),
        );
        self.out.count_link(LinkEvent::Advertised);
    }

    /// Sends a packet of the gateway's own to the mobile that servers know by `id`. Nothing goes down a
    /// tunnel that the peer has not been granted yet.
    pub fn send_on_link(&mut self, id: ChargingId, packet: Vec<u8>) {
        let is_granted =
            |session: &&Session| session.bearers.get(id).is_none_or(|bearer| !bearer.is_unanswered);
        let slot = self.served(id).filter(is_granted).map(Session::link_slot);
        self.out.extend(slot.map(|slot| Action::ToMobile(slot, packet)));
    }
}
