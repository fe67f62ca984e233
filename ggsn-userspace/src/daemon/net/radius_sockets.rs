//! The RADIUS sockets. Client sockets are opened on demand.

use std::{
    collections::{HashMap, hash_map::Entry},
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Instant,
};

use anyhow::{Result, anyhow};
use ggsn_aaa::radius::{CoaDatagram, SocketId};
use ggsn_config::{Config, Role};
use ggsn_core::limit::LogLimit;
use ggsn_wire::radius::MAX_LEN;
use tokio::sync::mpsc::{self, Receiver, Sender};
use tracing::warn;

use super::udp::{ListeningSocket, Received, Udp};

/// Beyond this, datagrams wait in their sockets.
const QUEUE: usize = 1024;

pub enum Incoming {
    Answer(SocketId, SocketAddr, Vec<u8>),
    Coa(CoaDatagram),
}

pub struct RadiusSockets {
    client_sockets: HashMap<SocketId, ListeningSocket>,
    listeners: HashMap<SocketAddr, ListeningSocket>,
    queue: Sender<Incoming>,
    failures: LogLimit,
}

/// The address that the host would send to `server` from.
pub fn local_address(server: SocketAddr) -> Option<IpAddr> {
    let socket =
        socket2::Socket::new(socket2::Domain::for_address(server), socket2::Type::DGRAM, None)
            .ok()?;
    socket.connect(&server.into()).ok()?;
    Some(socket.local_addr().ok()?.as_socket()?.ip())
}

impl RadiusSockets {
    pub fn bind(config: &Config) -> Result<(Self, Receiver<Incoming>)> {
        let (queue, incoming) = mpsc::channel(QUEUE);
        let (client_sockets, listeners, failures) = Default::default();
        let mut sockets = Self { client_sockets, listeners, queue, failures };
        sockets.open_all(config)?;
        Ok((sockets, incoming))
    }

    /// Opens the sockets that `config` needs and that are not open yet.
    pub fn open_all(&mut self, config: &Config) -> Result<()> {
        for radius in config.apns.iter().filter_map(|apn| apn.radius.as_ref()) {
            if let Some(at) = radius.disconnect_listen.filter(|at| !self.listeners.contains_key(at))
            {
                let socket = self.open(at, move |Received { from, to, octets, .. }| {
                    Incoming::Coa(CoaDatagram { at, to, from, octets })
                });
                let socket = socket.map_err(|error| {
                    let is_ours =
                        self.listeners.keys().any(|listener| listener.port() == at.port());
                    let remedy = if is_ours {
                        "this change of disconnect-listen needs a restart"
                    } else {
                        "check disconnect-listen"
                    };
                    anyhow!("cannot listen on {at}: {error}; {remedy}")
                })?;
                self.listeners.insert(at, socket);
            }
            for server in Role::RADIUS.into_iter().flat_map(|role| radius.servers(role)) {
                let socket_id @ SocketId(local, _) = SocketId::toward(server.address, radius, 0);
                self.client_socket(socket_id).map_err(|error| {
                    anyhow!("cannot send RADIUS from {local}: {error}; check nas-address")
                })?;
            }
        }
        Ok(())
    }

    /// Closes the sockets that `config` does not need.
    pub fn close_others(&mut self, config: &Config) {
        let all = || config.apns.iter().filter_map(|apn| apn.radius.as_ref());
        self.listeners.retain(|&at, _| all().any(|radius| radius.disconnect_listen == Some(at)));
        let retiring = || config.apns.iter().filter_map(|apn| apn.retiring_accounting.as_ref());
        self.client_sockets.retain(|SocketId(local, _), _| {
            local.is_unspecified()
                || all().chain(retiring()).any(|radius| radius.nas_address == Some(*local))
        });
    }

    fn open(
        &self,
        at: SocketAddr,
        wrap: impl Fn(Received) -> Incoming + Send + 'static,
    ) -> io::Result<ListeningSocket> {
        Ok(ListeningSocket::new(Udp::bind(at)?, MAX_LEN, self.queue.clone(), move |received| {
            Some(wrap(received))
        }))
    }

    /// The local address of datagrams from `socket_id` to `server`.
    pub fn local(
        &self,
        socket_id @ SocketId(local, _): SocketId,
        server: SocketAddr,
    ) -> SocketAddr {
        let address =
            Some(local).filter(|local| !local.is_unspecified()).or_else(|| local_address(server));
        SocketAddr::new(
            address.unwrap_or(local),
            self.client_sockets.get(&socket_id).map_or(0, |open| open.socket.port()),
        )
    }

    fn client_socket(&mut self, socket_id: SocketId) -> io::Result<Arc<Udp>> {
        if let Entry::Occupied(known) = self.client_sockets.entry(socket_id) {
            return Ok(known.get().socket.clone());
        }
        let socket = self
            .open((socket_id.0, 0).into(), move |Received { from, octets, .. }| {
                Incoming::Answer(socket_id, from, octets)
            })?;
        Ok(self.client_sockets.entry(socket_id).or_insert(socket).socket.clone())
    }

    pub fn request(&mut self, socket_id: SocketId, to: SocketAddr, octets: &[u8]) {
        let socket = self.client_socket(socket_id);
        self.send(socket, socket_id.0, to, octets);
    }

    pub fn answer(&mut self, request: &CoaDatagram, octets: &[u8]) {
        let socket = self
            .listeners
            .get(&request.at)
            .map(|open| open.socket.clone())
            .ok_or(io::ErrorKind::NotFound.into());
        self.send(socket, request.to, request.from, octets);
    }

    /// Never blocks. A datagram that cannot be sent is dropped, and a retransmission covers it.
    fn send(&mut self, socket: io::Result<Arc<Udp>>, from: IpAddr, to: SocketAddr, octets: &[u8]) {
        if let Err(error) = socket.and_then(|socket| socket.send(from, to, octets)) {
            self.failures.log(Instant::now(), |suppressed| {
                warn!(suppressed, "cannot send RADIUS to {to}: {error}")
            });
        }
    }
}
