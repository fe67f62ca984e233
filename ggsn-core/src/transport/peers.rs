//! The SGSNs, by their signalling address.

use std::{
    collections::{BTreeSet, VecDeque},
    mem,
    net::IpAddr,
};

use foldhash::HashMap;
use ggsn_wire::gtp::RestartCounter;

use crate::session::SessionKey;

/// An SGSN tells its restart counter only once, so it is kept while the SGSN has no session: for
/// this many SGSNs, and then the oldest is forgotten. Those with sessions are never forgotten.
const MAX_IDLE: usize = 16_384;

#[derive(Default)]
struct Peer {
    restart_counter: Option<RestartCounter>,
    /// The one before that.
    previous: Option<RestartCounter>,
    doubt: Option<Box<Doubt>>,
    /// A tree, because it grows without a pause.
    sessions: BTreeSet<SessionKey>,
    is_in_idle_list: bool,
}

/// A message has had a restart counter that may be from before the peer's last restart.
#[derive(Default)]
struct Doubt {
    is_asked: bool,
    /// The sessions that the peer has created or named since. It has these either way.
    confirmed: BTreeSet<SessionKey>,
}

/// What a Recovery element shows.
pub enum Recovery {
    Nothing,
    /// The peer is to be asked, and then [`Peers::recovery`] or [`Peers::give_up_asking`] called.
    Doubtful,
    /// With all the sessions that it had before. [`Peers::knows`] says which it still has.
    Restarted(BTreeSet<SessionKey>),
}

#[derive(Default)]
pub struct Peers {
    peers: HashMap<IpAddr, Peer>,
    /// Those that have been without a session, oldest first.
    idle: VecDeque<IpAddr>,
}

impl Peers {
    /// Takes note of a Recovery element (GSM 09.60 7.4.2). A counter that has gone back may be that of a
    /// delayed message, unless it `is_current`.
    pub fn recovery(
        &mut self,
        address: IpAddr,
        counter: RestartCounter,
        is_current: bool,
    ) -> Recovery {
        let peer = self.peers.entry(address).or_default();
        let known = *peer.restart_counter.get_or_insert(counter);
        let is_ahead = counter.0.wrapping_sub(known.0) < 128 && peer.previous != Some(counter);
        let shown = if counter == known {
            // If no Echo is under way, nothing else would end the doubt.
            peer.doubt.take_if(|doubt| is_current || !doubt.is_asked);
            Recovery::Nothing
        } else if is_ahead || is_current {
            (peer.previous, peer.restart_counter) = (Some(known), Some(counter));
            let kept = peer.doubt.take().filter(|_| is_current).map(|doubt| doubt.confirmed);
            Recovery::Restarted(mem::replace(&mut peer.sessions, kept.unwrap_or_default()))
        } else if mem::replace(&mut peer.doubt.get_or_insert_default().is_asked, true) {
            Recovery::Nothing
        } else {
            Recovery::Doubtful
        };
        self.note_if_idle(address);
        shown
    }

    /// The next message with a doubtful counter has the peer asked again.
    pub fn give_up_asking(&mut self, address: IpAddr) {
        let doubt = self.peers.get_mut(&address).and_then(|peer| peer.doubt.as_mut());
        doubt.into_iter().for_each(|doubt| doubt.is_asked = false);
    }

    pub fn is_in_doubt(&self, address: IpAddr) -> bool {
        self.peers.get(&address).is_some_and(|peer| peer.doubt.is_some())
    }

    pub fn restart_counter(&self, address: IpAddr) -> Option<RestartCounter> {
        self.peers.get(&address)?.restart_counter
    }

    pub fn join(&mut self, address: IpAddr, session: SessionKey) {
        let peer = self.peers.entry(address).or_default();
        peer.sessions.insert(session);
        peer.doubt.iter_mut().for_each(|doubt| _ = doubt.confirmed.insert(session));
    }

    /// For a session of the last run that has joined late, and was stored with the restart counter `stored`. Returns
    /// whether the peer has restarted since.
    pub fn join_late(
        &mut self,
        address: IpAddr,
        session: SessionKey,
        stored: Option<RestartCounter>,
    ) -> bool {
        let peer = self.peers.entry(address).or_default();
        peer.doubt.iter_mut().for_each(|doubt| _ = doubt.confirmed.remove(&session));
        peer.previous.is_some()
            || stored.is_some_and(|stored| *peer.restart_counter.get_or_insert(stored) != stored)
    }

    pub fn leave(&mut self, address: IpAddr, session: SessionKey) {
        let Some(peer) = self.peers.get_mut(&address) else { return };
        peer.doubt.iter_mut().for_each(|doubt| _ = doubt.confirmed.remove(&session));
        if peer.sessions.remove(&session) {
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
    pub fn knows(&self, address: IpAddr, session: SessionKey) -> bool {
        self.peers.get(&address).is_some_and(|peer| peer.sessions.contains(&session))
    }

    /// Each with its restart counter, and how many sessions it has.
    pub fn all(&self) -> impl Iterator<Item = (IpAddr, Option<RestartCounter>, usize)> {
        self.peers
            .iter()
            .map(|(&address, peer)| (address, peer.restart_counter, peer.sessions.len()))
    }

    pub fn all_sessions(&self) -> impl Iterator<Item = SessionKey> {
        self.peers.values().flat_map(|peer| &peer.sessions).copied()
    }

    pub fn sessions(&self, address: IpAddr) -> impl Iterator<Item = SessionKey> {
        self.peers.get(&address).into_iter().flat_map(|peer| &peer.sessions).copied()
    }
}
