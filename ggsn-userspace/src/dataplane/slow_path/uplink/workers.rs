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

use crate::dataplane::{
    packet_io::socket::Received,
    slow_path::{SlowPath, uplink},
};

/// The limit on a worker's queue. Each G-PDU counts as its octets plus [`OVERHEAD`].
const MAX_OCTETS: usize = 2 << 20;
const OVERHEAD: usize = 128;
/// Up to this many G-PDUs are handled by the reading task, since they are not worth waking another
/// thread.
const FEW: usize = 4;
/// A worker yields after this many G-PDUs.
const TURN: usize = 64;

/// G-PDUs for one worker that were received together.
struct Parcel {
    port: Port,
    octets: Vec<u8>,
    each: Vec<(Received, usize)>,
}

impl Parcel {
    fn new(port: Port) -> Self {
        Self { port, octets: Vec::new(), each: Vec::new() }
    }

    fn weight(&self) -> usize {
        self.octets.len() + self.each.len() * OVERHEAD
    }

    fn g_pdus(&mut self) -> impl Iterator<Item = (&Received, &mut [u8])> {
        let mut rest = &mut self.octets[..];
        self.each
            .iter()
            .filter_map(move |(received, len)| Some((received, rest.split_off_mut(..*len)?)))
    }
}

pub struct Lane {
    sender: UnboundedSender<Parcel>,
    receiver: Mutex<UnboundedReceiver<Parcel>>,
    /// The total cost of the batches that are queued or in progress.
    weight: AtomicUsize,
}

impl Default for Lane {
    fn default() -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        Self { sender, receiver: receiver.into(), weight: AtomicUsize::new(0) }
    }
}

/// The worker for a datagram, or `None` unless it is a well-formed G-PDU.
fn lane_of(port: Port, datagram: &[u8], lanes: usize) -> Option<usize> {
    let (tunnel, _) = uplink::parse(port, datagram).ok()?;
    Some(tunnel.share(lanes as u32) as usize)
}

impl SlowPath {
    /// Reads a socket. Signalling is handled at once, so it neither waits behind G-PDUs nor is
    /// dropped with them.
    pub(in crate::dataplane) async fn read_socket(
        self: Arc<Self>,
        socket @ (port, _): (Port, Family),
    ) -> Result<()> {
        let mut parcels: Vec<_> = self.lanes.iter().map(|_| Parcel::new(port)).collect();
        loop {
            let read = self.sockets.receive(socket, |received, datagram| {
                let Some(n) = lane_of(port, datagram, parcels.len()) else {
                    return self.arrive((port, 0), received, datagram);
                };
                if self.lanes[n].weight.load(SeqCst) + parcels[n].weight() >= MAX_OCTETS {
                    self.witness_unread(
                        &self.tables.view(),
                        (port, received.from),
                        datagram,
                        Outcome::QueueFull,
                    );
                    return self.note(Err(Outcome::QueueFull));
                }
                parcels[n].octets.extend_from_slice(datagram);
                parcels[n].each.push((*received, datagram.len()));
            });
            read.await.with_context(|| format!("cannot read UDP port {}", port.number()))?;
            let are_few = parcels.iter().map(|parcel| parcel.each.len()).sum::<usize>() <= FEW;
            for (n, (lane, parcel)) in self.lanes.iter().zip(&mut parcels).enumerate() {
                let mut parcel = std::mem::replace(parcel, Parcel::new(port));
                if are_few && lane.weight.load(SeqCst) == 0 {
                    parcel
                        .g_pdus()
                        .for_each(|(received, g_pdu)| self.arrive((port, n), received, g_pdu));
                } else if !parcel.each.is_empty() {
                    lane.weight.fetch_add(parcel.weight(), SeqCst);
                    // The receiver lives as long as the sender.
                    let _ = lane.sender.send(parcel);
                }
            }
            // A worker that has just been woken cannot run until this task yields.
            yield_now().await;
        }
    }

    pub(in crate::dataplane) async fn work_lane(self: Arc<Self>, n: usize) -> Result<()> {
        let mut receiver = self.lanes[n].receiver.lock().await;
        while let Some(mut parcel) = receiver.recv().await {
            let which = (parcel.port, n);
            for (count, (received, g_pdu)) in (1..).zip(parcel.g_pdus()) {
                self.arrive(which, received, g_pdu);
                if count % TURN == 0 {
                    yield_now().await;
                }
            }
            self.lanes[n].weight.fetch_sub(parcel.weight(), SeqCst);
        }
        Ok(())
    }
}
