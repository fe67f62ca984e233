//! What an operator is shown of the APNs, the peers and a subscriber.

use std::{collections::BTreeMap, net::IpAddr};

use ggsn_common::ids::{ApnId, Family, Mtu};
use ggsn_wire::{
    gtp::{Port, RestartCounter},
    identity::{Imsi, Nsapi},
};

use super::{Context, Gateway, Session};

/// The contexts and addresses of an APN.
#[derive(Clone, Copy, Debug)]
pub struct ApnUse {
    pub mtu: Mtu,
    pub contexts: u64,
    /// Used, and in all.
    pub ipv4: (u64, u64),
    pub ipv6: (u64, u64),
}

/// A node of the backbone, by one of its addresses.
#[derive(Debug, Default)]
pub struct PeerUse {
    pub restart_counter: Option<RestartCounter>,
    /// Those that it signals for.
    pub sessions: usize,
    /// The contexts whose downlink goes to it.
    pub tunnels: usize,
    /// The paths in use, and whether each is up.
    pub paths: Vec<(Port, bool)>,
}

impl Gateway {
    pub fn apn_use(&self, apn: ApnId) -> ApnUse {
        let addresses = &self.addresses[usize::from(apn.0)];
        ApnUse {
            mtu: self.mtu(apn),
            contexts: self.sessions.contexts_in(apn),
            ipv4: addresses.pool_use(Family::V4),
            ipv6: addresses.pool_use(Family::V6),
        }
    }

    /// Used, and in all: of the APN's own pool of an IP version, or of one of its `named-pools`.
    pub fn pool_use(&self, apn: ApnId, name: Option<&str>, family: Family) -> Option<(u64, u64)> {
        self.addresses[usize::from(apn.0)].use_of(name, family)
    }

    /// Why the APN would refuse any new context just now, in words.
    pub fn obstacle(&self, apn: ApnId) -> Option<String> {
        self.check_room(apn).err().map(|refusal| refusal.to_string())
    }

    /// Those with contexts, and those whose restart counter is remembered.
    pub fn peer_use(&self) -> BTreeMap<IpAddr, PeerUse> {
        let mut all = BTreeMap::<_, PeerUse>::new();
        for (address, restart_counter, sessions) in self.peers.all() {
            all.insert(address, PeerUse { restart_counter, sessions, ..PeerUse::default() });
        }
        for (address, tunnels) in self.paths.all() {
            all.entry(address).or_default().tunnels = tunnels;
        }
        for path in self.supervisor.paths() {
            let paths = &mut all.entry(path.address).or_default().paths;
            paths.push((path.port, !self.supervisor.is_down(path)));
            paths.sort();
        }
        all
    }

    /// Whether Echo is answered on the path for a context's signalling, and on that for its traffic.
    pub fn paths_are_up(&self, session: &Session, context: &Context) -> [bool; 2] {
        [session.path(), context.path()].map(|path| !self.supervisor.is_down(path))
    }

    /// A subscriber's context with `nsapi`, or all of them.
    pub fn contexts_of(
        &self,
        imsi: Imsi,
        nsapi: Option<Nsapi>,
    ) -> impl Iterator<Item = (&Session, &Context)> {
        self.sessions.of_subscriber(imsi, nsapi).filter_map(|(id, nsapi)| {
            let session = self.sessions.get(id)?;
            Some((session, session.context(nsapi)?))
        })
    }
}
