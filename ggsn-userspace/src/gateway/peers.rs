//! The SGSNs that have sessions, by their signalling address. `max-contexts` bounds their number.

use std::{
    collections::{HashMap, HashSet, VecDeque, hash_set},
    net::IpAddr,
    time::Instant,
};

use super::session::SessionId;
use crate::wire::gtp::RestartCounter;

#[derive(Default)]
struct Peer {
    restart_counter: Option<RestartCounter>,
    sessions: HashSet<SessionId>,
}

#[derive(Default)]
pub struct Peers {
    peers: HashMap<IpAddr, Peer>,
    /// The sessions that restarted peers have forgotten, and since when.
    forgotten: VecDeque<(Instant, hash_set::IntoIter<SessionId>)>,
}

impl Peers {
    /// Takes note of a Recovery element (GSM 09.60 7.4.2). If it shows a restart, returns how many
    /// sessions the peer had, which are then due to be purged.
    pub fn recovery(
        &mut self,
        now: Instant,
        address: IpAddr,
        counter: RestartCounter,
    ) -> Option<usize> {
        let peer = self.peers.get_mut(&address)?;
        peer.restart_counter.replace(counter).filter(|&known| known != counter)?;
        let sessions = self.peers.remove(&address)?.sessions;
        let count = sessions.len();
        self.forgotten.push_back((now, sessions.into_iter()));
        Some(count)
    }

    pub fn join(&mut self, address: IpAddr, counter: Option<RestartCounter>, session: SessionId) {
        let peer = self.peers.entry(address).or_default();
        peer.restart_counter = counter.or(peer.restart_counter);
        peer.sessions.insert(session);
    }

    pub fn leave(&mut self, address: IpAddr, session: SessionId) {
        let Some(peer) = self.peers.get_mut(&address) else { return };
        if peer.sessions.remove(&session) && peer.sessions.is_empty() {
            self.peers.remove(&address);
        }
    }

    pub fn restart_counter(&self, address: IpAddr) -> Option<RestartCounter> {
        self.peers.get(&address)?.restart_counter
    }

    /// Whether the peer at `address` has known `session` since its last restart.
    pub fn knows(&self, address: IpAddr, session: SessionId) -> bool {
        self.peers.get(&address).is_some_and(|peer| peer.sessions.contains(&session))
    }

    pub fn purge_due(&self) -> Option<Instant> {
        self.forgotten.front().map(|(since, _)| *since)
    }

    /// A session that a peer has forgotten. It may have been deleted or moved since.
    pub fn next_forgotten(&mut self) -> Option<SessionId> {
        loop {
            match self.forgotten.front_mut()?.1.next() {
                Some(session) => return Some(session),
                None => drop(self.forgotten.pop_front()),
            }
        }
    }
}
