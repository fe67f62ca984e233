//! Ends the sessions of a peer that has restarted or cannot be reached, or all of them, a batch at a time.

use std::{
    collections::{BTreeSet, VecDeque, btree_set},
    net::IpAddr,
    num::NonZeroU32,
    time::{Duration, Instant},
    vec,
};

use ggsn_common::ids::{ApnId, Slot};
use ggsn_wire::gtp::{Port, RestartCounter};
use tracing::{info, warn};

use super::SessionManager;
use crate::{
    BATCH,
    event::Event,
    output::{EventCounter, Log},
    session::{ReleaseReason, Session, SessionId, SessionKey},
    transport::{PathKey, Recovery},
};

/// A job with a rate does so many steps a second.
const STEPS: usize = 100;

/// Each item is looked at again when its turn comes: it may have ended or moved since.
enum Job {
    /// The sessions that a peer had before it restarted.
    Forgotten(btree_set::IntoIter<SessionKey>),
    /// The sessions, and the bearers, that use a path that has failed.
    Sessions(PathKey, vec::IntoIter<SessionKey>),
    Tunnels(PathKey, vec::IntoIter<Slot>),
    All(vec::IntoIter<SessionKey>),
    /// Those of them that are of a drained APN, so many bearers a second.
    Drained(Vec<ApnId>, NonZeroU32, vec::IntoIter<SessionKey>),
}

/// The jobs, each with the time from which it is due.
#[derive(Default)]
pub(super) struct Purges(VecDeque<(Instant, Job)>);

impl Purges {
    /// Of the jobs that can go on, the one that is due first. Some wait for the answers to the requests that they cause.
    fn next(&self, is_busy: bool) -> Option<usize> {
        let waits = |job: &Job| matches!(job, Job::Tunnels(..) | Job::Drained(..)) && is_busy;
        (0..self.0.len()).filter(|&n| !waits(&self.0[n].1)).min_by_key(|&n| self.0[n].0)
    }

    /// Calls off the disconnection of `apns`.
    pub(super) fn spare(&mut self, apns: &[ApnId]) {
        self.0.retain_mut(|(_, job)| {
            let Job::Drained(drained, ..) = job else { return true };
            drained.retain(|apn| !apns.contains(apn));
            !drained.is_empty()
        });
    }

    pub(super) fn due(&self, is_busy: bool) -> Option<Instant> {
        self.next(is_busy).map(|next| self.0[next].0)
    }
}

impl SessionManager {
    /// Takes the restart counter from a peer's message. If the peer has restarted, its sessions go, but for
    /// the one to `keep`, which the message is about. Returns true if the counter may be that of a delayed
    /// message: the peer is then to be asked by Echo, and [`Self::verify_restart`] called.
    pub fn note_restart_counter(
        &mut self,
        now: Instant,
        peer: IpAddr,
        counter: RestartCounter,
        keep: Option<SessionId>,
    ) -> bool {
        let peers = self.transport.peers_mut();
        if peers.restart_counter(peer).is_none() {
            // The store has the counter only with sessions, and these were saved without.
            self.table.mark_changed(peers.sessions(peer).take(BATCH));
        }
        let keep = keep
            .and_then(|id| self.table.get(id))
            .map(Session::key)
            .filter(|&key| peers.knows(peer, key));
        let shown = peers.recovery(peer, counter, false);
        keep.into_iter().for_each(|key| peers.join(peer, key));
        match shown {
            Recovery::Nothing => return false,
            Recovery::Doubtful => {
                self.out.count(EventCounter::RestartCounterDoubted);
                return true;
            }
            Recovery::Restarted(sessions) => self.peer_has_restarted(now, peer, sessions),
        }
        false
    }

    /// The peer has answered the Echo about a doubtful restart counter, or never will.
    pub fn verify_restart(&mut self, now: Instant, peer: IpAddr, counter: Option<RestartCounter>) {
        let peers = self.transport.peers_mut();
        // A newer counter may have settled it meanwhile.
        let counter = counter.filter(|_| peers.is_in_doubt(peer));
        match counter.map(|counter| peers.recovery(peer, counter, true)) {
            Some(Recovery::Restarted(sessions)) => self.peer_has_restarted(now, peer, sessions),
            _ => peers.give_up_asking(peer),
        }
    }

    fn peer_has_restarted(&mut self, now: Instant, peer: IpAddr, sessions: BTreeSet<SessionKey>) {
        self.out.count(EventCounter::PeerRestarted);
        self.out.emit(Event::PeerRestarted(peer));
        self.out.log(now, Log::Peers, |suppressed| {
            warn!(%peer, sessions = sessions.len(), suppressed, "the SGSN has restarted, so its sessions end");
        });
        // Those that stay are saved with the new counter.
        self.table.mark_changed(self.transport.peers().sessions(peer));
        // The first batch goes at once: the request may need the room that it holds.
        self.run(now, now, Job::Forgotten(sessions.into_iter()));
    }

    /// A response has come on a path.
    pub fn path_is_up(&mut self, now: Instant, path: PathKey) {
        if self.transport.supervisor_mut().path_is_up(path) {
            self.out.count(EventCounter::PathUp);
            self.out.log(
                now,
                Log::Peers,
                |suppressed| info!(%path, suppressed, "the path is up again"),
            );
        }
    }

    /// N3-REQUESTS attempts at an Echo have gone unanswered.
    pub fn path_is_down(&mut self, now: Instant, path: PathKey) {
        let hold = self.config.gn.paths.failure_hold;
        if self.transport.supervisor_mut().path_is_down(now, path, hold) {
            self.out.count(EventCounter::PathDown);
            self.out.log(now, Log::Peers, |suppressed| {
                warn!(%path, suppressed, "the path is down: Echo gets no answer, and in {hold:?} its contexts end");
            });
        }
    }

    /// The path has been down for `failure-hold`.
    pub fn path_has_failed(&mut self, now: Instant, path: PathKey) {
        self.out.emit(Event::PathFailed(path));
        if path.port != Port::User {
            let sessions: Vec<_> = self.transport.peers().sessions(path.address).collect();
            self.purges.0.push_back((now, Job::Sessions(path, sessions.into_iter())));
        }
        if path.port != Port::Control {
            let slots: Vec<_> = self
                .transport
                .paths()
                .tunnels(path.address, path.port.version(), 0..=u32::MAX)
                .collect();
            self.purges.0.push_back((now, Job::Tunnels(path, slots.into_iter())));
        }
    }

    pub fn is_winding_down(&self) -> bool {
        self.is_winding_down
    }

    /// Deactivates every session, and takes no new one.
    pub fn wind_down(&mut self, now: Instant) {
        self.is_winding_down = true;
        self.purges.0.push_back((now, Job::All(self.all_sessions())));
    }

    /// Deactivates the bearers of `apns`, `rate` a second, for as long as each APN is closed to new ones.
    pub fn disconnect_apns(&mut self, now: Instant, apns: Vec<ApnId>, rate: NonZeroU32) {
        self.purges.spare(&apns);
        self.purges.0.push_back((now, Job::Drained(apns, rate, self.all_sessions())));
    }

    fn all_sessions(&self) -> vec::IntoIter<SessionKey> {
        self.transport.peers().all_sessions().collect::<Vec<_>>().into_iter()
    }

    pub(super) fn purge(&mut self, now: Instant, is_busy: bool) {
        let next = self.purges.next(is_busy).filter(|&next| self.purges.0[next].0 <= now);
        if let Some((since, job)) = next.and_then(|next| self.purges.0.remove(next)) {
            self.run(now, since, job);
        }
    }

    /// Does one batch of a job that has been due `since` then, and queues the rest.
    fn run(&mut self, now: Instant, since: Instant, mut job: Job) {
        let rate = if let Job::Drained(_, rate, _) = job { Some(rate.get()) } else { None };
        let (before, most) =
            (self.table.bearer_count(), rate.map_or(usize::MAX, |rate| rate as usize / STEPS));
        for _ in 0..BATCH {
            if self.purge_one(now, &mut job).is_none() {
                return;
            }
            if before - self.table.bearer_count() >= most.max(1) {
                break;
            }
        }
        let ended = (before - self.table.bearer_count()) as u64;
        self.purges
            .0
            .push_front((rate.map_or(since, |rate| now + Duration::from_secs(ended) / rate), job));
    }

    /// `None` if the job is done.
    fn purge_one(&mut self, now: Instant, job: &mut Job) -> Option<()> {
        let is_down = |path: &PathKey| self.transport.supervisor().is_down(*path);
        match job {
            Job::Forgotten(sessions) => {
                let id = sessions.next()?.id;
                if self.get(id).is_some_and(|session| {
                    !self.transport.peers().knows(session.peer.address, session.key())
                }) {
                    self.release(now, id, ReleaseReason::PeerRestarted);
                }
            }
            Job::Sessions(path, sessions) => {
                let id = sessions.next().filter(|_| is_down(path))?.id;
                if self.get(id).is_some_and(|session| session.peer.path() == *path) {
                    self.release(now, id, ReleaseReason::PathFailed);
                }
            }
            Job::All(sessions) => {
                self.deactivate(now, sessions.next()?.id, ReleaseReason::Unloaded)
            }
            Job::Drained(apns, _, sessions) => {
                let id = sessions.next()?.id;
                if self.get(id).is_some_and(|session| {
                    apns.contains(&session.apn) && self.check_open(session.apn).is_err()
                }) {
                    self.deactivate(now, id, ReleaseReason::Disconnected);
                }
            }
            Job::Tunnels(path, slots) => {
                let slot = slots.next().filter(|_| is_down(path))?;
                match self.table.in_slot(slot).filter(|(_, bearer)| bearer.peer.path() == *path) {
                    Some((_, bearer)) if bearer.peer.is_direct => self.recover_tunnel(slot),
                    Some((session, bearer)) => {
                        self.deactivate(now, session.key_of(bearer), ReleaseReason::PathFailed)
                    }
                    None => {}
                }
            }
        }
        Some(())
    }
}
