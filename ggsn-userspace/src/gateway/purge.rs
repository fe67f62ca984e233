//! Ends the contexts of a peer that has restarted or cannot be reached, or all of them, a batch at a time.

use std::{
    collections::{BTreeSet, VecDeque, btree_set},
    net::IpAddr,
    num::NonZeroU32,
    time::{Duration, Instant},
    vec,
};

use ggsn_common::ids::{ApnId, Slot, Tid, TunnelId};
use ggsn_wire::gtp::{Outgoing, Port, RestartCounter};
use tracing::warn;

use super::{
    BATCH, Gateway, ReleaseReason,
    counters::Event,
    peers::{Member, Recovery},
    session::{Session, SessionId},
    supervision::PathKey,
    transactions::{Purpose, Transactions},
};

/// Each item is looked at again when its turn comes: it may have ended or moved since.
enum Job {
    Forgotten(btree_set::IntoIter<Member>),
    Sessions(PathKey, vec::IntoIter<Member>),
    Tunnels(PathKey, vec::IntoIter<Slot>),
    All(vec::IntoIter<Member>),
    /// Those of them that are of a drained APN, so many contexts a second.
    Drained(Vec<ApnId>, NonZeroU32, vec::IntoIter<Member>),
}

/// The jobs, each with the time from which it is due.
#[derive(Default)]
pub struct Purges(VecDeque<(Instant, Job)>);

impl Purges {
    /// Of the jobs that can go on, the one that is due first. Some wait for the answers to the requests that they cause.
    fn next(&self, transactions: &Transactions) -> Option<usize> {
        let waits = |job: &Job| {
            matches!(job, Job::Tunnels(..) | Job::Drained(..)) && transactions.is_busy()
        };
        (0..self.0.len()).filter(|&n| !waits(&self.0[n].1)).min_by_key(|&n| self.0[n].0)
    }

    /// Calls off the disconnection of `apns`.
    pub fn spare(&mut self, apns: &[ApnId]) {
        self.0.retain_mut(|(_, job)| {
            let Job::Drained(own, ..) = job else { return true };
            own.retain(|apn| !apns.contains(apn));
            !own.is_empty()
        });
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
        path: PathKey,
        counter: Option<RestartCounter>,
        keep: Option<SessionId>,
    ) {
        let (Some(counter), peer) = (counter, path.address) else { return };
        if self.peers.restart_counter(peer).is_none() {
            // The store has it only with sessions, and these were saved without.
            self.changed.extend(self.peers.sessions(peer).take(BATCH));
        }
        let keep = keep.and_then(|id| self.sessions.get(id)).map(Session::member);
        let keep = keep.filter(|&member| self.peers.knows(peer, member));
        let shown = self.peers.recovery(peer, counter, false);
        keep.into_iter().for_each(|member| self.peers.join(peer, member));
        match shown {
            Recovery::Nothing => {}
            Recovery::Doubtful => {
                self.counters.note(Event::RestartCounterDoubted);
                let header = (TunnelId::new(path.port.version(), 0), Tid(0));
                if !self.request(now, path, header, &Outgoing::Echo, Purpose::Verify) {
                    self.peers.give_up_asking(peer);
                }
            }
            Recovery::Restarted(sessions) => self.peer_has_restarted(now, peer, sessions),
        }
    }

    /// The peer has answered the Echo about a doubtful restart counter, or never will.
    pub(super) fn verified(&mut self, now: Instant, peer: IpAddr, counter: Option<RestartCounter>) {
        // A newer counter may have settled it meanwhile.
        let counter = counter.filter(|_| self.peers.is_in_doubt(peer));
        match counter.map(|counter| self.peers.recovery(peer, counter, true)) {
            Some(Recovery::Restarted(sessions)) => self.peer_has_restarted(now, peer, sessions),
            _ => self.peers.give_up_asking(peer),
        }
    }

    fn peer_has_restarted(&mut self, now: Instant, peer: IpAddr, sessions: BTreeSet<Member>) {
        self.counters.note(Event::PeerRestarted);
        self.logs.peers.log(now, |suppressed| {
            warn!(%peer, sessions = sessions.len(), suppressed, "the SGSN has restarted, so its sessions end");
        });
        // Those that stay are saved with the new counter.
        self.changed.extend(self.peers.sessions(peer));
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

    /// Deactivates the contexts of `apns`, `rate` a second, for as long as each is closed to new ones.
    pub fn disconnect_apns(&mut self, now: Instant, apns: Vec<ApnId>, rate: NonZeroU32) {
        self.purges.spare(&apns);
        let sessions: Vec<_> = self.peers.all_sessions().collect();
        self.purges.0.push_back((now, Job::Drained(apns, rate, sessions.into_iter())));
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
        /// A job with a rate does so many steps a second.
        const STEPS: usize = 100;
        let next =
            self.purges.next(&self.transactions).filter(|&next| self.purges.0[next].0 <= now);
        let Some((since, mut job)) = next.and_then(|next| self.purges.0.remove(next)) else {
            return;
        };
        let rate = if let Job::Drained(_, rate, _) = job { Some(rate.get()) } else { None };
        let (before, most) =
            (self.sessions.contexts(), rate.map_or(usize::MAX, |rate| rate as usize / STEPS));
        for _ in 0..BATCH {
            if self.purge_one(now, &mut job).is_none() {
                return;
            }
            if before - self.sessions.contexts() >= most.max(1) {
                break;
            }
        }
        let ended = (before - self.sessions.contexts()) as u64;
        self.purges
            .0
            .push_front((rate.map_or(since, |rate| now + Duration::from_secs(ended) / rate), job));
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
                    self.end_session(now, id, ReleaseReason::PeerRestarted);
                }
            }
            Job::Sessions(key, sessions) => {
                let Member(_, id) = sessions.next().filter(|_| self.supervisor.is_down(*key))?;
                if self.sessions.get(id).is_some_and(|session| session.path() == *key) {
                    self.end_session(now, id, ReleaseReason::PathFailed);
                }
            }
            Job::All(sessions) => {
                self.deactivate(now, sessions.next()?.1, None, ReleaseReason::Unloaded)
            }
            Job::Drained(apns, _, sessions) => {
                let Member(_, id) = sessions.next()?;
                let apn = self.sessions.get(id).map(|session| session.apn);
                if apn.is_some_and(|apn| apns.contains(&apn) && self.check_open(apn).is_err()) {
                    self.deactivate(now, id, None, ReleaseReason::Disconnected);
                }
            }
            Job::Tunnels(key, slots) => {
                let slot = slots.next().filter(|_| self.supervisor.is_down(*key))?;
                match self.context(slot).filter(|(_, context)| context.path() == *key) {
                    Some((_, context)) if context.is_direct => self.recover_tunnel(now, slot),
                    Some((session, context)) => self.deactivate(
                        now,
                        session.id,
                        Some(context.nsapi),
                        ReleaseReason::PathFailed,
                    ),
                    None => {}
                }
            }
        }
        Some(())
    }
}
