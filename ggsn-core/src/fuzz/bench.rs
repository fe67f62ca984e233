//! A gateway with a store in memory.

use std::{collections::BTreeMap, time::Instant};

use ggsn_common::{ids::Slot, layout::Geometry};
use ggsn_wire::gtp::Port;
use jiff::Timestamp;

use super::CONFIG;
use crate::{
    boot::Boot,
    gateway::Gateway,
    journal::{
        StoredSessions,
        record::{self},
    },
    mbms::record::Row,
    output::{Action, Meters},
    session::SessionKey,
    time::{Clock, Epoch, Stamp},
    transport::Datagram,
};

struct Idle;

impl Meters for Idle {
    fn packets(&self, _: Slot) -> u64 {
        0
    }
}

pub struct Bench {
    pub gateway: Gateway,
    pub now: Instant,
    epoch: Epoch,
    /// Each run has another seed.
    runs: u8,
    sessions: BTreeMap<SessionKey, Option<Vec<u8>>>,
    tunnels: BTreeMap<ggsn_wire::l2tp::TunnelId, Option<record::Tunnel>>,
    responses: Vec<record::Response>,
    pub mbms: BTreeMap<i64, Option<Vec<u8>>>,
}

impl Default for Bench {
    fn default() -> Self {
        Self::new()
    }
}

impl Bench {
    pub fn new() -> Self {
        let (now, (sessions, tunnels, responses, mbms)) = (Instant::now(), Default::default());
        let gateway = Gateway::new(CONFIG.clone(), Boot::example(Geometry::new(4)));
        Self {
            gateway,
            now,
            epoch: Epoch(now, Stamp(1 << 40)),
            runs: 1,
            sessions,
            tunnels,
            responses,
            mbms,
        }
    }

    /// Runs the timers that are due, commits, and returns all actions.
    pub fn settle(&mut self) -> Vec<Action> {
        self.gateway.handle_timeout(self.now, &Idle);
        let commit = self.gateway.take_commit(self.now, self.epoch, Timestamp::UNIX_EPOCH);
        self.sessions
            .extend(commit.sessions.into_iter().map(|(key, row)| (key, row.map(|row| row.record))));
        self.tunnels.extend(commit.tunnels);
        self.mbms.extend(commit.mbms.rows);
        self.responses.extend(commit.responses);
        self.gateway.handle_committed(commit.id);
        std::iter::from_fn(|| self.gateway.poll_action()).collect()
    }

    pub fn receive(&mut self, port: Port, payload: Vec<u8>) -> Vec<Action> {
        self.gateway.handle_datagram(
            self.now,
            &Datagram { port, peer: ([192, 0, 2, 2], port.number()).into(), payload },
        );
        self.settle()
    }

    /// Panics unless another gateway takes over every bearer from the store.
    pub fn restart(&mut self) {
        self.settle();
        self.runs += 1;
        let mut stored = StoredSessions::default();
        stored.tunnels.extend(self.tunnels.values().flatten().cloned());
        for session in self.sessions.values().flatten() {
            stored.add(session).expect("it is ours");
        }
        let mut second = Gateway::new(
            CONFIG.clone(),
            Boot { seed: [self.runs; 32], ..Boot::example(stored.geometry(4)) },
        );
        let (records, responses) = (stored.take_sessions(), std::mem::take(&mut self.responses));
        second.restore(self.now, Clock::Own(self.epoch), stored, records, responses, |_| ());
        let rows = self.mbms.values().flatten().map(|row| Row::decode(row).expect("it is ours"));
        second.restore_mbms(self.now, Timestamp::UNIX_EPOCH, rows.collect());
        assert_eq!(second.context_count(), self.gateway.context_count());
        assert_eq!(second.mbms().ue_context_count(), self.gateway.mbms().ue_context_count());
        self.gateway = second;
    }
}
