//! The peers' user-plane addresses, and the tunnels to each. An address has a number, so that a
//! bearer can name it in two octets.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    net::IpAddr,
    ops::RangeInclusive,
    time::Instant,
};

use foldhash::HashMap;
use ggsn_common::{
    ids::{PathId, Slot, TunnelId, Version},
    layout::MAX_PATHS,
};

use crate::{
    GRACE,
    output::{Action, Outbox},
    refusal::Refusal,
};

struct Path {
    id: PathId,
    /// By the peer's label. An SGSN that has lost a bearer may give its label to another.
    tunnels: BTreeSet<Tunnel>,
}

/// From the top of one word: the GTP version, the peer's label and the slot.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Tunnel(u64);

impl Tunnel {
    const LAST_SLOT: Slot = Slot(u32::MAX >> 1);

    fn new(version: Version, label: u32, Slot(slot): Slot) -> Self {
        Self((version as u64) << 63 | u64::from(label) << 31 | u64::from(slot))
    }

    fn slot(self) -> Slot {
        Slot(self.0 as u32 & Self::LAST_SLOT.0)
    }
}

#[derive(Default)]
pub struct Paths {
    in_use: HashMap<IpAddr, Path>,
    /// Released numbers, oldest first, with the end of their grace.
    resting: VecDeque<(Instant, PathId)>,
    /// Rows that are not known yet may name any of those in use.
    are_held: bool,
}

impl Paths {
    /// Starts from the numbers that the last run has given, and keeps them all until [`Self::let_go`].
    pub fn hold(&mut self, now: Instant, numbers: &BTreeMap<IpAddr, PathId>, out: &mut Outbox) {
        for (&address, &id) in numbers {
            self.in_use.insert(address, Path { id, tunnels: BTreeSet::new() });
            out.push(Action::SetPath(id, address));
        }
        let taken: BTreeSet<_> = numbers.values().map(|id| id.0).collect();
        let gaps = (0..taken.last().copied().unwrap_or(0)).filter(|id| !taken.contains(id));
        self.resting.extend(gaps.map(|id| (now + GRACE, PathId(id))));
        self.are_held = true;
    }

    pub fn let_go(&mut self, now: Instant) {
        let unused = self.in_use.extract_if(|_, path| path.tunnels.is_empty());
        self.resting.extend(unused.map(|(_, path)| (now + GRACE, path.id)));
        self.are_held = false;
    }

    pub fn acquire(
        &mut self,
        now: Instant,
        (address, tunnel_id): (IpAddr, TunnelId),
        slot: Slot,
        out: &mut Outbox,
    ) -> Result<PathId, Refusal> {
        let tunnel = Tunnel::new(tunnel_id.version(), tunnel_id.value(), slot);
        if let Some(path) = self.in_use.get_mut(&address) {
            path.tunnels.insert(tunnel);
            return Ok(path.id);
        }
        let numbered = self.in_use.len() + self.resting.len();
        let id = match self.resting.pop_front_if(|(rested, _)| *rested <= now) {
            Some((_, id)) => id,
            None if numbered < MAX_PATHS as usize => PathId(numbered as u16),
            None => return Err(Refusal::TooManyPeers),
        };
        self.in_use.insert(address, Path { id, tunnels: [tunnel].into() });
        out.push(Action::SetPath(id, address));
        Ok(id)
    }

    pub fn release(&mut self, now: Instant, (address, tunnel_id): (IpAddr, TunnelId), slot: Slot) {
        let Some(path) = self.in_use.get_mut(&address) else { return };
        path.tunnels.remove(&Tunnel::new(tunnel_id.version(), tunnel_id.value(), slot));
        if path.tunnels.is_empty() && !self.are_held {
            self.resting.push_back((now + GRACE, path.id));
            self.in_use.remove(&address);
        }
    }

    /// Each address, and how many tunnels lead there.
    pub fn all(&self) -> impl Iterator<Item = (IpAddr, usize)> {
        self.in_use.iter().map(|(&address, path)| (address, path.tunnels.len()))
    }

    /// The bearers whose downlink goes to `address` with one of `labels`.
    pub fn tunnels(
        &self,
        address: IpAddr,
        version: Version,
        tunnel_ids: RangeInclusive<u32>,
    ) -> impl Iterator<Item = Slot> {
        let range = Tunnel::new(version, *tunnel_ids.start(), Slot(0))
            ..=Tunnel::new(version, *tunnel_ids.end(), Tunnel::LAST_SLOT);
        let tunnels = self.in_use.get(&address).map(|path| path.tunnels.range(range));
        tunnels.into_iter().flatten().map(|tunnel| tunnel.slot())
    }
}
