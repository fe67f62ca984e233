//! Forwards what XDP passes up or, without XDP, everything.
//!
//! It runs the same rules on the same tables as XDP does. The kernel does the rest: it reassembles
//! and fragments, resolves neighbours, lowers the TTL on the way through the TUN device, and sends
//! ICMP errors.

mod admission;
mod downlink;
mod reorder;
mod routes;
mod uplink;

use std::{
    collections::HashSet,
    io::IoSlice,
    net::{IpAddr, SocketAddr},
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use anyhow::{Context, Result};
use ggsn_common::{
    ids::{ApnId, Family, Slot},
    ip::IpPacket,
    layout::Tables,
    outcome::Outcome,
    tally::{self, Way},
};
use tokio::{sync::mpsc::Sender, task::JoinSet};
use tracing::warn;

use self::{admission::Admission, reorder::Reorderer, routes::Routes};
use super::{preflight::Interfaces, socket::Sockets, tables::ContextTables, tun::Tun};
use crate::{
    config::{Config, unit},
    gateway::Datagram,
    limit::{Limiter, LogLimit},
    wire::gtp::Port,
};

/// The largest IP packet.
const BUFFER_LEN: usize = 65_535;

/// What the signalling core is told of the users' traffic.
pub enum UserEvent {
    /// A packet that a mobile has sent to its own link.
    Link(Slot, Vec<u8>),
    /// A packet for a subscriber who is not online.
    Held(IpAddr, Vec<u8>),
    Spoofed {
        slot: Slot,
        source: IpAddr,
        destination: IpAddr,
    },
}

/// The ways to the signalling core. They are apart so that users cannot crowd out SGSNs.
pub struct Queues {
    pub signalling: Sender<Datagram>,
    pub users: Sender<UserEvent>,
}

/// `Err` is a packet that is dropped or handed on.
type Handled = Result<Outcome, Outcome>;

pub struct SlowPath {
    config: Arc<Config>,
    tables: Arc<ContextTables>,
    sockets: Sockets,
    /// By APN.
    tuns: Vec<Tun>,
    queues: Queues,
    gn_ifindex: u32,
    /// The addresses of the subscribers with `network-activation`.
    callable: HashSet<(Family, u64)>,
    counters: [AtomicU64; Outcome::ALL.len()],
    admission: Mutex<Admission>,
    routes: Mutex<Routes>,
    reorderer: Mutex<Reorderer<uplink::Waiting>>,
    /// For the packets that anyone on Gi can make the core hold.
    holding: Mutex<Limiter>,
    failures: Mutex<LogLimit>,
}

/// No lock here guards anything that a panic could leave half done.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl SlowPath {
    pub(super) fn new(
        config: Arc<Config>,
        tables: Arc<ContextTables>,
        (sockets, tuns): (Sockets, Vec<Tun>),
        queues: Queues,
        interfaces: &Interfaces,
    ) -> Result<Self> {
        let backbone = Some(interfaces.gn.index).filter(|&gn| gn != interfaces.gi.index);
        Ok(Self {
            callable: config.callable().map(|(.., address)| unit(address)).collect(),
            config,
            tables,
            sockets,
            tuns,
            queues,
            gn_ifindex: interfaces.gn.index,
            counters: [const { AtomicU64::new(0) }; _],
            admission: Mutex::default(),
            routes: Mutex::new(Routes::new(backbone).context("cannot open netlink")?),
            reorderer: Mutex::default(),
            holding: Mutex::default(),
            failures: Mutex::default(),
        })
    }

    /// Starts a task for each socket and device. A task ends only if its source breaks.
    pub fn spawn(self: &Arc<Self>, tasks: &mut JoinSet<Result<()>>) {
        for port in self.sockets.ports() {
            tasks.spawn(self.clone().read_socket(port));
        }
        for (apn, _) in self.config.numbered_apns() {
            tasks.spawn(self.clone().read_device(apn));
        }
        if self.config.apns.iter().any(|apn| apn.reordering_required) {
            tasks.spawn(self.clone().release_overdue());
        }
    }

    pub(super) fn count(&self, outcome: Outcome) -> u64 {
        let in_sockets = if outcome == Outcome::SocketDropped { self.sockets.dropped() } else { 0 };
        self.counters[outcome as usize].load(Relaxed) + in_sockets
    }

    pub(super) fn devices(&self) -> impl Iterator<Item = u32> {
        self.tuns.iter().map(|tun| tun.ifindex)
    }

    pub(super) fn persist_devices(&self) -> Result<()> {
        self.tuns.iter().try_for_each(Tun::persist)
    }

    fn note(&self, handled: Handled) {
        self.counters[handled.unwrap_or_else(|outcome| outcome) as usize].fetch_add(1, Relaxed);
    }

    async fn read_socket(self: Arc<Self>, port: Port) -> Result<()> {
        let mut buffer = vec![0; BUFFER_LEN];
        loop {
            let received = self.sockets.receive(port, &mut buffer).await;
            let received =
                received.with_context(|| format!("cannot read UDP port {}", port.number()))?;
            self.arrive(port, &received, &mut buffer[..received.len]);
        }
    }

    async fn read_device(self: Arc<Self>, apn: ApnId) -> Result<()> {
        let mut buffer = vec![0; BUFFER_LEN];
        loop {
            let len = self.tuns[usize::from(apn.0)].device.recv(&mut buffer).await;
            let len = len.with_context(|| {
                format!("the TUN device of APN \"{}\" is gone", self.config.apn(apn).name)
            })?;
            let packet = &mut buffer[..len];
            self.note(self.downlink(packet).or_else(|outcome| self.hold(outcome, packet)));
        }
    }

    /// Counts a user's packet by where it goes.
    fn tally(&self, tables: &impl Tables, (slot, way): (Slot, Way), ip: &IpPacket, packet: &[u8]) {
        if let Ok(addresses) = ip.addresses(packet, 0)
            && let Some(key) = tally::key(tables, (slot, way), ip.family, addresses)
        {
            self.tables.tally(key, way, ip.len);
        }
    }

    fn tell(&self, event: UserEvent) -> Result<(), Outcome> {
        self.queues.users.try_send(event).map_err(|_| Outcome::QueueFull)
    }

    pub fn send_signalling(&self, Datagram { port, peer, payload }: &Datagram) {
        if let Err(outcome) = self.send(*port, *peer, 0, &[IoSlice::new(payload)]) {
            self.note(Err(outcome));
        }
    }

    fn send(&self, port: Port, to: SocketAddr, tos: u8, parts: &[IoSlice]) -> Result<(), Outcome> {
        self.sockets.send(port, to, tos, parts).map_err(|error| self.failed(&to, &error))
    }

    fn write(&self, apn: ApnId, packet: &[u8]) -> Result<(), Outcome> {
        let tun = &self.tuns[usize::from(apn.0)];
        tun.write(packet).map_err(|error| self.failed(&tun.name, &error))
    }

    fn failed(&self, to: &dyn std::fmt::Display, error: &std::io::Error) -> Outcome {
        lock(&self.failures)
            .log(Instant::now(), |suppressed| warn!(suppressed, "cannot send to {to}: {error}"));
        Outcome::SendFailed
    }
}
