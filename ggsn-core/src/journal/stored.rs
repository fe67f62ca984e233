//! The sessions that an earlier run has left. They stay encoded until they are restored, which
//! takes a third of the memory.

use std::net::IpAddr;

use foldhash::{HashMap, HashSet};
use ggsn_common::{ids::Teid, layout::Geometry};
use ggsn_wire::{gtp::RestartCounter, pdp::ChargingId};

use crate::{
    journal::{
        Summary,
        record::{self, Row},
    },
    session::SessionKey,
    time::Stamp,
};

const PIECE: usize = 60 << 10;

#[derive(Default)]
pub struct StoredSessions {
    /// The rows, each after its length. They are in pieces, so that the memory of those that are restored serves for the next.
    pieces: Vec<Vec<u8>>,
    teids: Vec<u32>,
    pub tunnels: Vec<record::Tunnel>,
    /// Those whose rows have not been read, in the order of the store.
    pub unread: Vec<(SessionKey, Teid)>,
    /// The digests of the peers that have come up in a summary.
    peers: HashSet<u32>,
    /// The latest that is known of each SGSN's restart counter.
    counters: HashMap<IpAddr, (Stamp, ChargingId, u8)>,
}

impl StoredSessions {
    /// `row` is that of a [`record::Session`], of any format.
    pub fn add(&mut self, row: &[u8]) -> Result<(), record::Error> {
        let session = record::Session::from_row(row)?;
        let (len, needed) = ((row.len() as u32).to_ne_bytes(), size_of::<u32>() + row.len());
        let piece = match self.pieces.last_mut().filter(|piece| piece.len() + needed <= PIECE) {
            Some(piece) => piece,
            None => self.pieces.push_mut(Vec::with_capacity(PIECE)),
        };
        piece.extend_from_slice(&len);
        piece.extend_from_slice(row);
        self.teids.extend(session.bearers.iter().map(|context| context.teid));
        if let Some(counter) = session.peer_restart_counter {
            let known = (session.written_at, ChargingId(session.first_charging_id), counter);
            let latest = self.counters.entry(session.peer).or_insert(known);
            *latest = known.max(*latest);
        }
        Ok(())
    }

    /// Returns whether the session's row may stay unread. One of each peer has to be added, for its restart counter.
    pub fn skip(&mut self, key: SessionKey, summary: Summary) -> bool {
        let may_skip = !self.peers.insert(summary.peer());
        self.unread.extend(may_skip.then_some((key, summary.teid())));
        may_skip
    }

    /// Of the rows that have been added.
    pub fn contexts(&self) -> usize {
        self.teids.len()
    }

    pub fn restart_counters(&self) -> impl Iterator<Item = (IpAddr, RestartCounter)> {
        self.counters.iter().map(|(&peer, &(.., counter))| (peer, RestartCounter(counter)))
    }

    /// Decodes each as it is asked for, which another thread may do. Each comes with whether its SGSN has restarted since.
    pub fn take_sessions(
        &mut self,
    ) -> impl Iterator<Item = (record::Session, bool)> + Send + use<> {
        let counters = self.counters.clone();
        let decode = |piece: Vec<u8>| {
            let mut start = 0;
            std::iter::from_fn(move || {
                let (len, rest) = piece[start..].split_first_chunk()?;
                let row = &rest[..u32::from_ne_bytes(*len) as usize];
                start += len.len() + row.len();
                record::Session::from_row(row).ok()
            })
        };
        std::mem::take(&mut self.pieces).into_iter().flat_map(decode).map(move |session| {
            let latest = counters.get(&session.peer).map(|&(.., counter)| counter);
            let is_forgotten = session.peer_restart_counter.is_some_and(|own| Some(own) != latest);
            (session, is_forgotten)
        })
    }

    /// The geometry for `max_contexts`, made as much larger as the TEIDs need: each holds
    /// its slot, and the SGSNs go on using them.
    pub fn geometry(&self, max_contexts: u32) -> Geometry {
        let teids = || self.teids.iter().chain(self.unread.iter().map(|(_, teid)| &teid.0));
        let mut geometry = Geometry::new(
            max_contexts.max(teids().count().min(Geometry::MAX_CONTEXTS as usize) as u32),
        );
        let are_apart = |mask: u32| {
            let mut is_taken = vec![false; mask as usize + 1];
            teids().all(|teid| !std::mem::replace(&mut is_taken[(teid & mask) as usize], true))
        };
        while geometry.slot_mask < Geometry::new(Geometry::MAX_CONTEXTS).slot_mask
            && !are_apart(geometry.slot_mask)
        {
            geometry.slot_mask = geometry.slot_mask << 1 | 1;
        }
        let needed = teids().map(|teid| (teid & geometry.slot_mask) + 1).max().unwrap_or(0);
        // The next run tells the mask from the number of rows.
        geometry.slots = geometry.slots.max(needed).max(geometry.slot_mask / 2 + 2);
        geometry
    }
}
