//! Ends the contexts of a peer that has restarted or cannot be reached, or all of them, a batch at a time.

use std::{
    collections::{VecDeque, btree_set},
    net::IpAddr,
    time::Instant,
    vec,
};

use ggsn_common::ids::{ApnId, Slot};
use tracing::warn;

use super::{
    BATCH, Ending, Gateway,
    counters::Event,
    peers::Member,
    session::{Session, SessionId},
    supervision::PathKey,
    transactions::Transactions,
};
use crate::wire::gtp::{Port, RestartCounter};

/// Each item is looked at again when its turn comes: it may have ended or moved since.
enum Job {
    Forgotten(btree_set::IntoIter<Member>),
    Sessions(PathKey, vec::IntoIter<Member>),
    Tunnels(PathKey, vec::IntoIter<Slot>),
    All(vec::IntoIter<Member>),
    /// Those of them that are of a drained APN.
    Drained(ApnId, vec::IntoIter<Member>),
}

/// The jobs, each with the time since which it has been due.
#[derive(Default)]
pub struct Purges(VecDeque<(Instant, Job)>);

impl Purges {
    /// The first job that can go on. Some wait for the answers to the requests that they cause.
    fn next(&self, transactions: &Transactions) -> Option<usize> {
        self.0.iter().position(|(_, job)| {
            !(matches!(job, Job::Tunnels(..) | Job::Drained(..)) && transactions.is_busy())
        })
    }

    pub fn due(&self, transactions: &Transactions) -> Option<Instant> {
        self.next(transactions).map(|next| self.0[next].0)
    }
}

impl Gateway {
    /// If the peer has restarted, its sessions go, but for the one that its message is about.
    pub(super) fn recovery(
        &mut self,
        now: Instant,
        peer: IpAddr,
        counter: Option<RestartCounter>,
        keep: Option<SessionId>,
    ) {
        if counter.is_some() && self.peers.restart_counter(peer).is_none() {
            // The store has it only with sessions, and these were saved without.
            self.changed.extend(self.peers.sessions(peer).take(BATCH));
        }
        let Some(sessions) = counter.and_then(|counter| self.peers.recovery(peer, counter)) else {
            return;
        };
        self.counters.note(Event::PeerRestarted);
        self.logs.peers.log(now, |suppressed| {
            warn!(%peer, sessions = sessions.len(), suppressed, "the SGSN has restarted, so its sessions end");
        });
        let keep = keep.and_then(|id| self.sessions.get(id)).map(Session::member);
        if let Some(member) = keep.filter(|member| sessions.contains(member)) {
            self.peers.join(peer, member);
            self.changed.insert(member);
        }
        self.purges.0.push_back((now, Job::Forgotten(sessions.into_iter())));
        // The first at once: the request may need the room that they hold.
        self.purge(now);
    }

    /// Deactivates every context, and takes no new one.
    pub fn wind_down(&mut self, now: Instant) {
        self.is_winding_down = true;
        self.purges
            .0
            .push_back((now, Job::All(self.peers.all_sessions().collect::<Vec<_>>().into_iter())));
    }

    /// Deactivates the contexts of an APN, for as long as it is closed to new ones.
    pub fn disconnect_apn(&mut self, now: Instant, apn: ApnId) {
        self.purges.0.retain(|(_, job)| !matches!(job, Job::Drained(of, _) if *of == apn));
        let sessions: Vec<_> = self.peers.all_sessions().collect();
        self.purges.0.push_back((now, Job::Drained(apn, sessions.into_iter())));
    }

    /// Whether there is no context, nor one whose counts are not final.
    pub fn is_empty(&self) -> bool {
        self.sessions.contexts() == 0 && self.closing.is_empty()
    }

    /// The path has been down for `failure-hold`.
    pub(super) fn give_up(&mut self, now: Instant, key: PathKey) {
        if key.port != Port::User {
            let sessions: Vec<_> = self.peers.sessions(key.address).collect();
            self.purges.0.push_back((now, Job::Sessions(key, sessions.into_iter())));
        }
        if key.port != Port::Control {
            let slots: Vec<_> =
                self.paths.tunnels(key.address, key.port.version(), 0..=u32::MAX).collect();
            self.purges.0.push_back((now, Job::Tunnels(key, slots.into_iter())));
        }
    }

    pub(super) fn purge(&mut self, now: Instant) {
        let next = self.purges.next(&self.transactions);
        let Some((since, mut job)) = next.and_then(|next| self.purges.0.remove(next)) else {
            return;
        };
        if (0..BATCH).all(|_| self.purge_one(now, &mut job).is_some()) {
            self.purges.0.push_front((since, job));
        }
    }

    /// `None` if the job is done.
    fn purge_one(&mut self, now: Instant, job: &mut Job) -> Option<()> {
        match job {
            Job::Forgotten(sessions) => {
                let Member(_, id) = sessions.next()?;
                if self
                    .sessions
                    .get(id)
                    .is_some_and(|session| !self.peers.knows(session.peer, session.member()))
                {
                    self.end_session(now, id, Ending::PeerRestarted);
                }
            }
            Job::Sessions(key, sessions) => {
                let Member(_, id) = sessions.next().filter(|_| self.supervisor.is_down(*key))?;
                if self.sessions.get(id).is_some_and(|session| session.path() == *key) {
                    self.end_session(now, id, Ending::PathFailed);
                }
            }
            Job::All(sessions) => self.deactivate(now, sessions.next()?.1, None, Ending::Unloaded),
            Job::Drained(apn, sessions) => {
                let Member(_, id) = sessions.next().filter(|_| self.check_open(*apn).is_err())?;
                if self.sessions.get(id).is_some_and(|session| session.apn == *apn) {
                    self.deactivate(now, id, None, Ending::Disconnected);
                }
            }
            Job::Tunnels(key, slots) => {
                let slot = slots.next().filter(|_| self.supervisor.is_down(*key))?;
                match self.context(slot).filter(|(_, context)| context.path() == *key) {
                    Some((_, context)) if context.is_direct => self.recover_tunnel(now, slot),
                    Some((session, context)) => {
                        self.deactivate(now, session.id, Some(context.nsapi), Ending::PathFailed)
                    }
                    None => {}
                }
            }
        }
        Some(())
    }
}
