//! The SGSNs, by their signalling address.

use std::{
    collections::{BTreeSet, VecDeque},
    mem,
    net::IpAddr,
};

use foldhash::HashMap;

use super::session::SessionId;
use crate::wire::gtp::{ChargingId, RestartCounter};

/// An SGSN tells its restart counter only once, so it is kept while the SGSN has no session: for
/// this many SGSNs, and then the oldest is forgotten. Those with sessions are never forgotten.
const MAX_IDLE: usize = 16_384;

/// A session, with the charging ID of its first context. Sessions are ended in this order, which is
/// that of the store: at random, each would cost it a page of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Member(pub ChargingId, pub SessionId);

#[derive(Default)]
struct Peer {
    restart_counter: Option<RestartCounter>,
    /// A tree, because it grows without a pause.
    sessions: BTreeSet<Member>,
    is_in_idle_list: bool,
}

#[derive(Default)]
pub struct Peers {
    peers: HashMap<IpAddr, Peer>,
    /// Those that have been without a session, oldest first.
    idle: VecDeque<IpAddr>,
}

impl Peers {
    /// Takes note of a Recovery element (GSM 09.60 7.4.2). If it shows a restart, returns the
    /// sessions that the peer has forgotten.
    pub fn recovery(
        &mut self,
        address: IpAddr,
        counter: RestartCounter,
    ) -> Option<BTreeSet<Member>> {
        let peer = self.peers.entry(address).or_default();
        let has_restarted =
            peer.restart_counter.replace(counter).is_some_and(|known| known != counter);
        let forgotten = has_restarted.then(|| mem::take(&mut peer.sessions));
        self.note_if_idle(address);
        forgotten
    }

    pub fn restart_counter(&self, address: IpAddr) -> Option<RestartCounter> {
        self.peers.get(&address)?.restart_counter
    }

    pub fn join(&mut self, address: IpAddr, session: Member) {
        self.peers.entry(address).or_default().sessions.insert(session);
    }

    pub fn leave(&mut self, address: IpAddr, session: Member) {
        if self.peers.get_mut(&address).is_some_and(|peer| peer.sessions.remove(&session)) {
            self.note_if_idle(address);
        }
    }

    fn note_if_idle(&mut self, address: IpAddr) {
        let peer = self.peers.get_mut(&address).filter(|peer| peer.sessions.is_empty());
        if peer.is_some_and(|peer| !mem::replace(&mut peer.is_in_idle_list, true)) {
            self.idle.push_back(address);
        }
        if self.idle.len() > MAX_IDLE
            && let Some(oldest) = self.idle.pop_front()
            && let Some(peer) = self.peers.get_mut(&oldest)
        {
            peer.is_in_idle_list = false;
            if peer.sessions.is_empty() {
                self.peers.remove(&oldest);
            }
        }
    }

    /// Whether the peer at `address` has known `session` since its last restart.
    pub fn knows(&self, address: IpAddr, session: Member) -> bool {
        self.peers.get(&address).is_some_and(|peer| peer.sessions.contains(&session))
    }

    /// Each with its restart counter, and how many sessions it has.
    pub fn all(&self) -> impl Iterator<Item = (IpAddr, Option<RestartCounter>, usize)> {
        self.peers
            .iter()
            .map(|(&address, peer)| (address, peer.restart_counter, peer.sessions.len()))
    }

    pub fn all_sessions(&self) -> impl Iterator<Item = Member> {
        self.peers.values().flat_map(|peer| &peer.sessions).copied()
    }

    pub fn sessions(&self, address: IpAddr) -> impl Iterator<Item = Member> {
        self.peers.get(&address).into_iter().flat_map(|peer| &peer.sessions).copied()
    }
}
