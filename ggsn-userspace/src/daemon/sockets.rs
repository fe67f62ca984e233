//! The RADIUS sockets. Those for requests are opened as they are needed.

use std::{
    collections::{HashMap, hash_map::Entry},
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Instant,
};

use anyhow::{Result, anyhow};
use tokio::{
    sync::mpsc::{self, Receiver, Sender},
    task::JoinSet,
};
use tracing::warn;

use super::udp::{Received, Udp};
use crate::{
    aaa::radius::{Arrival, Lane},
    config::{Config, Role},
    limit::LogLimit,
    wire::radius::MAX_LEN,
};

/// Beyond this, datagrams wait in their sockets.
const QUEUE: usize = 1024;

pub enum Incoming {
    Answer(Lane, SocketAddr, Vec<u8>),
    Order(Arrival),
}

pub struct RadiusSockets {
    lanes: HashMap<Lane, Arc<Udp>>,
    listeners: HashMap<SocketAddr, Arc<Udp>>,
    readers: JoinSet<()>,
    queue: Sender<Incoming>,
    failures: LogLimit,
}

/// The address that the host would send to `server` from.
pub fn own_address(server: SocketAddr) -> Option<IpAddr> {
    let socket =
        socket2::Socket::new(socket2::Domain::for_address(server), socket2::Type::DGRAM, None)
            .ok()?;
    socket.connect(&server.into()).ok()?;
    Some(socket.local_addr().ok()?.as_socket()?.ip())
}

impl RadiusSockets {
    pub fn bind(config: &Config) -> Result<(Self, Receiver<Incoming>)> {
        let (queue, incoming) = mpsc::channel(QUEUE);
        let (lanes, listeners, readers, failures) = Default::default();
        let mut sockets = Self { lanes, listeners, readers, queue, failures };
        for radius in config.apns.iter().filter_map(|apn| apn.radius.as_ref()) {
            if let Some(at) =
                radius.disconnect_listen.filter(|at| !sockets.listeners.contains_key(at))
            {
                let socket = sockets.open(at, move |Received { from, to, octets }| {
                    Incoming::Order(Arrival { at, to, from, octets })
                });
                let socket = socket.map_err(|error| {
                    anyhow!("cannot listen on {at}: {error}; check disconnect-listen")
                })?;
                sockets.listeners.insert(at, socket);
            }
            for server in Role::ALL.into_iter().flat_map(|role| radius.servers(role)) {
                let lane @ Lane(own, _) = Lane::toward(server.address, radius, 0);
                sockets.lane(lane).map_err(|error| {
                    anyhow!("cannot send RADIUS from {own}: {error}; check nas-address")
                })?;
            }
        }
        Ok((sockets, incoming))
    }

    fn open(
        &mut self,
        at: SocketAddr,
        wrap: impl Fn(Received) -> Incoming + Send + 'static,
    ) -> io::Result<Arc<Udp>> {
        let socket = Arc::new(Udp::bind(at)?);
        let (reader, queue) = (socket.clone(), self.queue.clone());
        self.readers.spawn(async move {
            let mut buffer = vec![0; MAX_LEN];
            loop {
                // An error is about one datagram.
                if let Ok(received) = reader.receive(&mut buffer).await
                    && queue.send(wrap(received)).await.is_err()
                {
                    return;
                }
            }
        });
        Ok(socket)
    }

    fn lane(&mut self, lane: Lane) -> io::Result<Arc<Udp>> {
        if let Entry::Occupied(known) = self.lanes.entry(lane) {
            return Ok(known.get().clone());
        }
        let socket = self.open((lane.0, 0).into(), move |Received { from, octets, .. }| {
            Incoming::Answer(lane, from, octets)
        })?;
        self.lanes.insert(lane, socket.clone());
        Ok(socket)
    }

    pub fn request(&mut self, lane: Lane, to: SocketAddr, octets: &[u8]) {
        let socket = self.lane(lane);
        self.send(socket, lane.0, to, octets);
    }

    pub fn answer(&mut self, request: &Arrival, octets: &[u8]) {
        let socket = self.listeners.get(&request.at).cloned().ok_or(io::ErrorKind::NotFound.into());
        self.send(socket, request.to, request.from, octets);
    }

    /// Never waits: what is not sent is as good as lost, and is sent again.
    fn send(&mut self, socket: io::Result<Arc<Udp>>, from: IpAddr, to: SocketAddr, octets: &[u8]) {
        if let Err(error) = socket.and_then(|socket| socket.send(from, to, octets)) {
            self.failures.log(Instant::now(), |suppressed| {
                warn!(suppressed, "cannot send RADIUS to {to}: {error}")
            });
        }
    }
}
