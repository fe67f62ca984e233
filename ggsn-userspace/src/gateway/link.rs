//! Joins a session to the services of its link.

use std::time::Instant;

use ggsn_common::ids::{Mtu, Slot};
use ggsn_config::{ApnConfig, Config};

use super::{
    Action, Gateway,
    counters::bump,
    session::{Session, SessionId},
    timers::Timer,
};
use crate::access::{
    LinkEvent,
    names::NONE_GIVEN,
    router::{Link, Router},
};

/// The router apart from the rest of its session.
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

impl Session {
    /// Of the context for the gateway's own packets: what no filter matches goes to the one without a
    /// template, if there is one.
    pub fn link_slot(&self) -> Option<Slot> {
        self.contexts
            .iter()
            .min_by_key(|context| !context.takes_the_rest())
            .map(|context| context.slot)
    }
}

impl Gateway {
    /// Takes an IP packet that the mobile of the context in `slot` sent to its link.
    pub fn handle_link_packet(&mut self, now: Instant, slot: Slot, packet: &[u8]) {
        if self.serve_packet(now, slot, packet) {
            return;
        }
        let session = self.sessions.in_slot(slot).and_then(|id| self.sessions.get_mut(id));
        let handled = session.and_then(|session| {
            let (router, link) = link_of(&self.config, session)?;
            Some(router.handle_packet(now, link, packet))
        });
        let (event, answer) = handled.unwrap_or((LinkEvent::Unhandled, None));
        bump(&mut self.counters.link, event);
        self.actions.extend(answer.map(|answer| Action::ToMobile(slot, answer)));
    }

    pub(super) fn advertise(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        let (Some(slot), Some((router, link))) =
            (session.link_slot(), link_of(&self.config, session))
        else {
            return;
        };
        let (packet, interval) = router.advertise(link, &mut self.rng);
        self.actions.push_back(Action::ToMobile(slot, packet));
        self.timers.set(
            Timer::Advertise(id),
            &mut session.next_advertisement,
            Some(now + interval),
        );
        bump(&mut self.counters.link, LinkEvent::Advertised);
    }
}
