//! The RADIUS sockets. Client sockets are opened on demand.

use std::{
    collections::{HashMap, hash_map::Entry},
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Instant,
};

use anyhow::{Result, anyhow};
use ggsn_config::{Config, Role};
use ggsn_wire::radius::MAX_LEN;
use tokio::sync::mpsc::{self, Receiver, Sender};
use tracing::warn;

use super::udp::{Open, Received, Udp};
use crate::{
    aaa::radius::{Arrival, Lane},
    limit::LogLimit,
};

/// Beyond this, datagrams wait in their sockets.
const QUEUE: usize = 1024;

pub enum Incoming {
    Answer(Lane, SocketAddr, Vec<u8>),
    Order(Arrival),
}

pub struct RadiusSockets {
    lanes: HashMap<Lane, Open>,
    listeners: HashMap<SocketAddr, Open>,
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
        let (lanes, listeners, failures) = Default::default();
        let mut sockets = Self { lanes, listeners, queue, failures };
        sockets.open_all(config)?;
        Ok((sockets, incoming))
    }

    /// Opens the sockets that `config` needs and that are not open yet.
    pub fn open_all(&mut self, config: &Config) -> Result<()> {
        for radius in config.apns.iter().filter_map(|apn| apn.radius.as_ref()) {
            if let Some(at) = radius.disconnect_listen.filter(|at| !self.listeners.contains_key(at))
            {
                let socket = self.open(at, move |Received { from, to, octets, .. }| {
                    Incoming::Order(Arrival { at, to, from, octets })
                });
                let socket = socket.map_err(|error| {
                    let is_ours = self.listeners.keys().any(|own| own.port() == at.port());
                    let cure = if is_ours {
                        "this change of disconnect-listen needs a restart"
                    } else {
                        "check disconnect-listen"
                    };
                    anyhow!("cannot listen on {at}: {error}; {cure}")
                })?;
                self.listeners.insert(at, socket);
            }
            for server in Role::RADIUS.into_iter().flat_map(|role| radius.servers(role)) {
                let lane @ Lane(own, _) = Lane::toward(server.address, radius, 0);
                self.lane(lane).map_err(|error| {
                    anyhow!("cannot send RADIUS from {own}: {error}; check nas-address")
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
        self.lanes.retain(|Lane(own, _), _| {
            own.is_unspecified()
                || all().chain(retiring()).any(|radius| radius.nas_address == Some(*own))
        });
    }

    fn open(
        &self,
        at: SocketAddr,
        wrap: impl Fn(Received) -> Incoming + Send + 'static,
    ) -> io::Result<Open> {
        Ok(Open::new(Udp::bind(at)?, MAX_LEN, self.queue.clone(), move |received| {
            Some(wrap(received))
        }))
    }

    /// The local address of datagrams from `socket_id` to `server`.
    pub fn local(&self, lane @ Lane(own, _): Lane, server: SocketAddr) -> SocketAddr {
        let address = Some(own).filter(|own| !own.is_unspecified()).or_else(|| own_address(server));
        SocketAddr::new(
            address.unwrap_or(own),
            self.lanes.get(&lane).map_or(0, |open| open.socket.port()),
        )
    }

    fn lane(&mut self, lane: Lane) -> io::Result<Arc<Udp>> {
        if let Entry::Occupied(known) = self.lanes.entry(lane) {
            return Ok(known.get().socket.clone());
        }
        let socket = self.open((lane.0, 0).into(), move |Received { from, octets, .. }| {
            Incoming::Answer(lane, from, octets)
        })?;
        Ok(self.lanes.entry(lane).or_insert(socket).socket.clone())
    }

    pub fn request(&mut self, lane: Lane, to: SocketAddr, octets: &[u8]) {
        let socket = self.lane(lane);
        self.send(socket, lane.0, to, octets);
    }

    pub fn answer(&mut self, request: &Arrival, octets: &[u8]) {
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
