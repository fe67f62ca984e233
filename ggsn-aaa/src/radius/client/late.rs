//! Accepts an accounting server's answer even after the request has timed out.

use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

use ggsn_config::Role;
use ggsn_wire::radius::{Authenticator, Code, Packet};
use tracing::warn;

use super::{Client, Exchange, Key, Outcome, Output};
use crate::{radius::servers::Event, spool::Group};

/// How many timed-out requests keep their identifiers, and for how long if there is room.
const MAX_LATE: usize = 4096;
const LATE_ANSWER_WINDOW: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
struct TimedOutRequest {
    group: Group,
    tag: u64,
    authenticator: Authenticator,
    since: Instant,
}

#[derive(Default)]
pub struct Late {
    requests: HashMap<Key, TimedOutRequest>,
    /// Oldest first.
    order: VecDeque<(Instant, Key)>,
}

impl Client {
    /// Keeps the request ID of a timed-out exchange reserved, so that a late answer can be matched.
    pub(super) fn await_late_answer(&mut self, now: Instant, key: Key, exchange: &Exchange) {
        let &Exchange { ref request, authenticator, since, .. } = exchange;
        if request.group.role == Role::Auth {
            return self.release(key);
        }
        self.late.requests.insert(
            key,
            TimedOutRequest { group: request.group, tag: request.tag, authenticator, since },
        );
        self.late.order.push_back((now + LATE_ANSWER_WINDOW, key));
        while let Some(&(until, oldest)) = self.late.order.front()
            && (until <= now || self.late.order.len() > MAX_LATE)
        {
            self.late.order.pop_front();
            self.late.requests.remove(&oldest);
            self.release(oldest);
        }
    }

    /// `None` if the answer matches no timed-out request.
    pub(super) fn take_late_answer(
        &mut self,
        now: Instant,
        key @ (from, _): Key,
        answer: Packet,
    ) -> Option<()> {
        let TimedOutRequest { group, tag, authenticator, since } = *self.late.requests.get(&key)?;
        // A reload may have changed the servers since.
        let apn = self.config.apn(group.apn);
        let servers = apn.servers_for(group.role)?.servers(group.role);
        let index = servers.iter().position(|server| server.address == from)?;
        answer
            .verify(&servers[index].secret, authenticator, false)
            .ok()
            .filter(|()| answer.code == Code::ACCOUNTING_RESPONSE)?;
        self.late.requests.remove(&key);

        let health = &mut self.groups.get_mut(&group)?.health[index];
        health.note(Event::Late);
        health.note_latency(now - since, true);
        health.answered(now);
        self.log.log(now, |suppressed| {
warn!(apn = %apn.name, role = %group.role.name(), server = %from, suppressed, "the RADIUS server answers late, after {:.1?}, so its timeout is raised; see what slows it down", now - since);
});
        self.cancel(group, tag);
        self.outputs.push_back(Output::Done(group, tag, Outcome::Answer(answer, index as u8)));
        Some(())
    }
}
