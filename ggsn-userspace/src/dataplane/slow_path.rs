//! Forwards what XDP passes up or, without XDP, everything.
//!
//! It runs the same rules on the same tables as XDP does. The kernel does the rest: it reassembles
//! and fragments, resolves neighbours, lowers the TTL on the way through the TUN device, and sends
//! ICMP errors.

use std::{
    io::IoSlice,
    net::{IpAddr, SocketAddr},
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use anyhow::{Context, Result};
use ggsn_common::{
    gpdu,
    ids::{ApnId, Family, Slot, Version},
    ip::{IpPacket, Scope},
    layout::Tables,
    octets::{Octets, Span},
    outcome::Outcome,
    rules::{self, ToMobile},
};
use tokio::{sync::mpsc::Sender, task::JoinSet};
use tracing::warn;

use super::{
    socket::{Received, Sockets},
    tables::ContextTables,
    tun::Tun,
};
use crate::{config::Config, gateway::Datagram, limit::LogLimit, wire::gtp::Port};

/// The largest IP packet.
const BUFFER_LEN: usize = 65_535;

/// The ways to the signalling core. They are apart so that mobiles cannot crowd out SGSNs.
#[derive(Clone)]
pub struct Queues {
    pub signalling: Sender<Datagram>,
    pub link: Sender<(Slot, Vec<u8>)>,
}

pub struct SlowPath {
    config: Arc<Config>,
    tables: Arc<ContextTables>,
    sockets: Sockets,
    /// By APN.
    tuns: Vec<Tun>,
    gn_ifindex: u32,
    counters: [AtomicU64; Outcome::ALL.len()],
    failures: Mutex<LogLimit>,
}

impl SlowPath {
    pub(super) fn new(
        config: Arc<Config>,
        tables: Arc<ContextTables>,
        sockets: Sockets,
        tuns: Vec<Tun>,
        gn_ifindex: u32,
    ) -> Self {
        let counters = [const { AtomicU64::new(0) }; _];
        Self { config, tables, sockets, tuns, gn_ifindex, counters, failures: Mutex::default() }
    }

    /// Starts a task for each socket and device. A task ends only if its source breaks.
    pub fn spawn(self: &Arc<Self>, queues: &Queues, tasks: &mut JoinSet<Result<()>>) {
        for port in Port::ALL {
            tasks.spawn(self.clone().read_socket(port, queues.clone()));
        }
        for (apn, _) in self.config.numbered_apns() {
            tasks.spawn(self.clone().read_device(apn));
        }
    }

    pub(super) fn count(&self, outcome: Outcome) -> u64 {
        self.counters[outcome as usize].load(Relaxed)
    }

    pub(super) fn devices(&self) -> impl Iterator<Item = u32> {
        self.tuns.iter().map(|tun| tun.ifindex)
    }

    fn note(&self, handled: Result<Outcome, Outcome>) {
        self.counters[handled.unwrap_or_else(|outcome| outcome) as usize].fetch_add(1, Relaxed);
    }

    async fn read_socket(self: Arc<Self>, port: Port, queues: Queues) -> Result<()> {
        let (mut buffer, mut overflows) = (vec![0; BUFFER_LEN], 0);
        loop {
            let received = self.sockets.receive(port, &mut buffer).await;
            let received =
                received.with_context(|| format!("cannot read UDP port {}", port.number()))?;
            let lost = received.overflows.wrapping_sub(overflows);
            self.counters[Outcome::QueueFull as usize].fetch_add(lost.into(), Relaxed);
            overflows = received.overflows;
            self.note(self.arrive(port, &received, &mut buffer[..received.len], &queues));
        }
    }

    async fn read_device(self: Arc<Self>, apn: ApnId) -> Result<()> {
        let mut buffer = vec![0; BUFFER_LEN];
        loop {
            let len = self.tuns[usize::from(apn.0)].device.recv(&mut buffer).await.with_context(
                || format!("the TUN device of APN \"{}\" is gone", self.config.apn(apn).name),
            )?;
            self.note(self.downlink(&mut buffer[..len]));
        }
    }

    fn arrive(
        &self,
        port: Port,
        received: &Received,
        datagram: &mut [u8],
        queues: &Queues,
    ) -> Result<Outcome, Outcome> {
        if received.ifindex != self.gn_ifindex {
            return Err(Outcome::NotFromGn);
        }
        let handled = match port {
            Port::Control => Err(Outcome::Signalling),
            Port::V0 | Port::User => self.uplink(port.version(), datagram, received.tos, queues),
        };
        if handled == Err(Outcome::Signalling) {
            let datagram = Datagram { port, peer: received.from, payload: datagram.into() };
            queues.signalling.try_send(datagram).map_err(|_| Outcome::QueueFull)?;
        }
        handled
    }

    fn uplink(
        &self,
        version: Version,
        datagram: &mut [u8],
        outer_tos: u8,
        queues: &Queues,
    ) -> Result<Outcome, Outcome> {
        let tables = self.tables.view();
        let mut from = rules::open(&tables, datagram, Span::of(datagram), version)?;
        let packet = &mut datagram[from.start..][..from.ip.len.into()];
        if !from.ip.options_are_sound(packet) {
            return Err(Outcome::MalformedIp);
        }
        let onward = from.screen(&tables, outer_tos);
        if let Err(Outcome::LinkLocal) = onward {
            queues.link.try_send((from.slot, packet.into())).map_err(|_| Outcome::QueueFull)?;
        }
        let (onward, ip, apn) = (onward?, from.ip, from.entry.identity.apn());

        let destination = destination(packet, ip.family).ok_or(Outcome::MalformedIp)?;
        let for_gateway = self.config.apn(apn).gateway_address.contains(&destination);
        if ip.ttl <= 1 && !for_gateway {
            // The kernel drops it, and sends Time Exceeded at the rate that it allows.
            self.write(apn, packet)?;
            return Err(Outcome::TtlExpired);
        }
        let outcome = match onward.mobile {
            Some(to) => {
                self.deliver(&to, &IpPacket { ttl: ip.ttl - 1, ..ip }, packet)?;
                Outcome::MobileToMobile
            }
            None if !for_gateway && self.config.apn_of(destination).is_some() => {
                return Err(Outcome::NoContext);
            }
            None => {
                ip.rewrite(packet, 0, from.entry.identity.mtu());
                self.write(apn, packet)?;
                Outcome::Uplink
            }
        };
        from.entry.meter.count(ip.len);
        Ok(outcome)
    }

    fn downlink(&self, packet: &mut [u8]) -> Result<Outcome, Outcome> {
        let ip = IpPacket::parse(packet, Span::of(packet))?;
        if Scope::of(ip.family, ip.destination) != Scope::Routable {
            // The kernel's own multicast, such as MLD.
            return Err(Outcome::OtherTraffic);
        }
        let tables = self.tables.view();
        let to = rules::by_address(&tables, ip.family, ip.destination).ok_or(Outcome::NoContext)?;
        self.deliver(&to, &ip, &mut packet[..ip.len.into()])?;
        Ok(Outcome::Downlink)
    }

    /// Sends a user's packet down a tunnel, and counts it.
    fn deliver(&self, to: &ToMobile, ip: &IpPacket, packet: &mut [u8]) -> Result<(), Outcome> {
        ip.rewrite(packet, 0, to.entry.identity.mtu());
        self.encapsulate(to, ip.tos, packet)?;
        to.entry.meter.count(ip.len);
        Ok(())
    }

    fn encapsulate(&self, to: &ToMobile, tos: u8, packet: &[u8]) -> Result<(), Outcome> {
        let mut header = [0; gpdu::V0_HEADER_LEN];
        to.write_header(&mut header[..], 0, packet.len() as u16).ok_or(Outcome::SendFailed)?;
        let port = Port::user_plane(to.label.version());
        let parts = [IoSlice::new(&header[..to.header_len()]), IoSlice::new(packet)];
        self.send(port, SocketAddr::new(to.peer.into(), port.number()), tos, &parts)
    }

    /// Sends a packet of the gateway's own on a mobile's link. The subscriber is not charged for it.
    pub fn send_to_mobile(&self, slot: Slot, packet: &[u8]) {
        let tables = self.tables.view();
        let to = tables.downlink(slot).and_then(|entry| ToMobile::new(&tables, entry));
        if let Err(outcome) =
            to.ok_or(Outcome::NoContext).and_then(|to| self.encapsulate(&to, 0, packet))
        {
            self.note(Err(outcome));
        }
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
        let mut failures = self.failures.lock().unwrap_or_else(PoisonError::into_inner);
        failures
            .log(Instant::now(), |suppressed| warn!(suppressed, "cannot send to {to}: {error}"));
        Outcome::SendFailed
    }
}

fn destination(packet: &[u8], family: Family) -> Option<IpAddr> {
    match family {
        Family::V4 => packet.at::<[u8; 4]>(16).map(|&octets| octets.into()),
        Family::V6 => packet.at::<[u8; 16]>(24).map(|&octets| octets.into()),
    }
}
