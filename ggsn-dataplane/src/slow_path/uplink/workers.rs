//! Spreads the G-PDUs from a socket over several worker tasks. A tunnel always goes to the same
//! worker, and so stays in order.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use anyhow::{Context, Result};
use ggsn_common::{ids::Family, outcome::Outcome};
use ggsn_wire::gtp::Port;
use tokio::{
    sync::{
        Mutex,
        mpsc::{self, UnboundedReceiver, UnboundedSender},
    },
    task::yield_now,
};

use crate::{
    packet_io::socket::Received,
    slow_path::{SlowPath, uplink},
};

/// The limit on a worker's queue. Each G-PDU counts as its octets plus [`OVERHEAD`].
const MAX_OCTETS: usize = 2 << 20;
const OVERHEAD: usize = 128;
/// Up to this many G-PDUs are handled by the reading task, since they are not worth waking another
/// thread.
const MAX_INLINE: usize = 4;
/// A worker yields after this many G-PDUs.
const YIELD_AFTER: usize = 64;

/// G-PDUs for one worker that were received together.
struct Batch {
    port: Port,
    octets: Vec<u8>,
    datagrams: Vec<(Received, usize)>,
}

impl Batch {
    fn new(port: Port) -> Self {
        Self { port, octets: Vec::new(), datagrams: Vec::new() }
    }

    fn cost(&self) -> usize {
        self.octets.len() + self.datagrams.len() * OVERHEAD
    }

    fn g_pdus(&mut self) -> impl Iterator<Item = (&Received, &mut [u8])> {
        let mut rest = &mut self.octets[..];
        self.datagrams
            .iter()
            .filter_map(move |(received, len)| Some((received, rest.split_off_mut(..*len)?)))
    }
}

pub struct Worker {
    sender: UnboundedSender<Batch>,
    receiver: Mutex<UnboundedReceiver<Batch>>,
    /// The total cost of the batches that are queued or in progress.
    cost: AtomicUsize,
}

impl Default for Worker {
    fn default() -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        Self { sender, receiver: receiver.into(), cost: AtomicUsize::new(0) }
    }
}

/// The worker for a datagram, or `None` unless it is a well-formed G-PDU.
fn worker_of(port: Port, datagram: &[u8], workers: usize) -> Option<usize> {
    let (tunnel, _) = uplink::parse(port, datagram).ok()?;
    Some(tunnel.share(workers as u32) as usize)
}

impl SlowPath {
    /// Reads a socket. Signalling is handled at once, so it neither waits behind G-PDUs nor is
    /// dropped with them.
    pub(crate) async fn read_socket(
        self: Arc<Self>,
        socket @ (port, _): (Port, Family),
    ) -> Result<()> {
        let mut batches: Vec<_> = self.workers.iter().map(|_| Batch::new(port)).collect();
        loop {
            let read = self.sockets.receive(socket, |received, datagram| {
                let Some(n) = worker_of(port, datagram, batches.len()) else {
                    return self.handle_datagram((port, 0), received, datagram);
                };
                if self.workers[n].cost.load(SeqCst) + batches[n].cost() >= MAX_OCTETS {
                    self.trace_dropped(
                        &self.tables.view(),
                        (port, received.from),
                        datagram,
                        Outcome::QueueFull,
                    );
                    return self.count_outcome(Err(Outcome::QueueFull));
                }
                batches[n].octets.extend_from_slice(datagram);
                batches[n].datagrams.push((*received, datagram.len()));
            });
            read.await.with_context(|| format!("cannot read UDP port {}", port.number()))?;
            let are_few =
                batches.iter().map(|batch| batch.datagrams.len()).sum::<usize>() <= MAX_INLINE;
            for (n, (worker, batch)) in self.workers.iter().zip(&mut batches).enumerate() {
                let mut batch = std::mem::replace(batch, Batch::new(port));
                if are_few && worker.cost.load(SeqCst) == 0 {
                    batch.g_pdus().for_each(|(received, g_pdu)| {
                        self.handle_datagram((port, n), received, g_pdu)
                    });
                } else if !batch.datagrams.is_empty() {
                    worker.cost.fetch_add(batch.cost(), SeqCst);
                    // The receiver lives as long as the sender.
                    let _ = worker.sender.send(batch);
                }
            }
            // A worker that has just been woken cannot run until this task yields.
            yield_now().await;
        }
    }

    pub(crate) async fn run_worker(self: Arc<Self>, n: usize) -> Result<()> {
        let mut receiver = self.workers[n].receiver.lock().await;
        while let Some(mut batch) = receiver.recv().await {
            let (which, len) = ((batch.port, n), batch.datagrams.len());
            let mut g_pdus = batch.g_pdus();
            for done in (0..len).step_by(YIELD_AFTER) {
                if done > 0 {
                    yield_now().await;
                }
                self.handle_g_pdus(which, g_pdus.by_ref().take(YIELD_AFTER));
            }
            drop(g_pdus);
            self.workers[n].cost.fetch_sub(batch.cost(), SeqCst);
        }
        Ok(())
    }
}
