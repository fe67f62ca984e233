//! Services on the link between a mobile and the gateway, and the clients of the servers behind them.

pub mod dhcp;
mod event;
mod information;
pub mod l2tp;
pub mod mobile_ip;
pub mod multicast;
pub mod names;
pub mod options;
pub mod ppp;
pub mod router;

use std::{net::SocketAddr, sync::Arc, time::Instant};

pub use event::LinkEvent;

use ggsn_config::Config;
use ggsn_wire::{identity::Imsi, pdp::ChargingId};

/// The most timers that one call deals with.
const BATCH: usize = 256;

/// Between the gateway and a DHCP server, an LNS or a home agent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServerDatagram {
    pub service: Service,
    /// What the gateway's socket is bound to.
    pub own: SocketAddr,
    pub server: SocketAddr,
    pub payload: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Dhcp,
    L2tp,
    MobileIp,
}

/// With whom it is about, for a trace.
pub type Outgoing = (ServerDatagram, Option<Imsi>);

/// What the services have in common. Each knows a session by its first charging ID.
pub trait Machine {
    fn poll_timeout(&self) -> Option<Instant>;
    /// Does a bounded share of what is due.
    fn handle_timeout(&mut self, now: Instant);
    fn reconfigure(&mut self, now: Instant, config: Arc<Config>);
    /// For a session that has ended or will not come about, whether or not the service knows it.
    fn end(&mut self, now: Instant, id: ChargingId);
}
