//! Copies a group's packets for its members and for the SGSNs of its MBMS bearer, where the kernel has not.

pub mod keeper;
mod stream;
pub mod unicast;
pub mod upstream;

use std::{io, net::IpAddr, os::fd::AsRawFd, sync::Arc};

use anyhow::{Result, anyhow};
use ggsn_common::{
    domain::ether_type,
    groups::Target,
    ids::{self, Family, Slot},
    ip::IpPacket,
    layout::{DownlinkEntry, Tables},
    octets::Span,
    outcome::Outcome,
};
use ggsn_config::{ApnConfig, Config};
use ggsn_core::{
    access::multicast::{GroupKey, is_routed},
    mbms::Delivery,
};
use ggsn_wire::pdp::ChargingId;
use nix::{
    libc,
    sys::socket::{LinkAddr, recvfrom, setsockopt, sockopt},
};
use socket2::{Domain, SockFilter, Socket, Type};
use tokio::{io::Interest, net::UdpSocket, task::yield_now};

use super::{
    SlowPath,
    downlink::{HEADROOM, Ready, decrement_ttl},
};
use crate::{packet_io::buffers, sys};

const BUFFER_OCTETS: usize = 4 << 20;

/// A packet socket for each IP version, which gets the multicast frames of every interface. Each is
/// wrapped as a UDP socket so that tokio can poll it.
pub struct Listeners([UdpSocket; 2]);

impl Listeners {
    pub fn dropped(&self) -> u64 {
        sys::all_socket_drops(&self.0)
    }
}

fn open(family: Family) -> io::Result<UdpSocket> {
    let socket = Socket::new(
        Domain::PACKET,
        Type::DGRAM.nonblocking(),
        Some(i32::from(ether_type(family).to_be()).into()),
    )?;
    let step = |code: u32, unless, value| SockFilter::new(code as u16, 0, unless, value);
    socket.attach_filter(&[
        step(libc::BPF_LD | libc::BPF_ABS, 0, (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32),
        step(libc::BPF_JMP | libc::BPF_JEQ, 1, libc::PACKET_MULTICAST.into()),
        step(libc::BPF_RET, 0, u32::MAX),
        step(libc::BPF_RET, 0, 0),
    ])?;
    // In a user namespace the default has to do.
    let _ = setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_OCTETS);
    UdpSocket::from_std(socket.into())
}

struct Original {
    group: GroupKey,
    source: IpAddr,
    /// The header with its TTL decremented.
    ip: IpPacket,
    octets: Vec<u8>,
}

/// The copies that are to be made next, and the buffers for them.
#[derive(Default)]
struct Batch<'a>(Vec<(&'a Original, Slot)>, Vec<Vec<u8>>);

impl SlowPath {
    /// Opens the sockets, if `config` is the first with multicast or MBMS.
    pub(crate) fn open_listeners(&self, config: &Config) -> Result<()> {
        if self.listeners.get().is_none() && config.apns.iter().any(ApnConfig::has_groups) {
            let open = |family| {
                open(family).map_err(|error| {
                    anyhow!("cannot listen for multicast: {error}; grant CAP_NET_RAW and AF_PACKET")
                })
            };
            let sockets = [open(Family::V4)?, open(Family::V6)?];
            self.listeners.get_or_init(|| Listeners(sockets));
        }
        self.open_unicast_sockets(config)
    }

    /// Copies each multicast packet to the members of its group. It holds no lock for longer than
    /// one batch of copies, and yields after each.
    pub(super) async fn copy_groups(self: Arc<Self>, family: Family) -> Result<()> {
        let Some(Listeners(sockets)) = self.listeners.get() else { return Ok(()) };
        self.upstream.is_ready.wait().await;
        let (mut buffer, mut storage) = (vec![0; buffers::LEN], Vec::new());
        loop {
            let socket = &sockets[family as usize];
            let receive = || self.receive_originals(socket, &mut buffer);
            // An error says that some interface has gone down.
            let originals = socket.async_io(Interest::READABLE, receive).await.unwrap_or_default();
            let mut batch = Batch(Vec::new(), storage);
            for original in &originals {
                let is_it = |delivery: &Delivery, _: &[IpAddr]| {
                    *delivery == Delivery::Multicast { source: original.source }
                };
                let (mut next, mut is_wanted) =
                    (Some(ChargingId(0)), self.copy_to_tunnels(original, is_it));
                while let Some(from) = next {
                    let before = batch.0.len();
                    next = self.gather(original, from, &mut batch);
                    is_wanted |= batch.0.len() > before;
                    if next.is_some() {
                        self.send_copies(&mut batch);
                        yield_now().await;
                    }
                }
                if !is_wanted {
                    self.count_outcome(Err(Outcome::NoMember));
                }
            }
            self.send_copies(&mut batch);
            storage = batch.1;
            yield_now().await;
        }
    }

    /// Fails only if there is nothing to read.
    fn receive_originals(
        &self,
        socket: &UdpSocket,
        buffer: &mut [u8],
    ) -> io::Result<Vec<Original>> {
        let mut originals = Vec::new();
        for count in 0..buffers::COUNT {
            let (len, from) = match recvfrom::<LinkAddr>(socket.as_raw_fd(), buffer) {
                Err(_) if count > 0 => break,
                received => received?,
            };
            originals.extend(self.original(
                from.and_then(|from| self.upstream.domain_at(from.ifindex() as u32)),
                &buffer[..len],
            ));
        }
        Ok(originals)
    }

    /// Parses a packet. Returns `None` unless it has come by an upstream interface and is to be
    /// forwarded.
    fn original(&self, domain: Option<ids::Domain>, packet: &[u8]) -> Option<Original> {
        const IGMP: u8 = 2;
        let (domain, ip) = (domain?, IpPacket::parse(packet, Span::of(packet)).ok()?);
        let [source, group] = ip.addresses(packet, 0).ok()?.map(|address| address.to_ip(ip.family));
        // The link's own reports and queries go to the groups too.
        let is_for_link = ip.ttl == 1 && (ip.protocol == IGMP || ip.has_options());
        (is_routed(group) && !is_for_link).then_some(())?;
        let ip = decrement_ttl(ip, packet)
            .inspect_err(|&outcome| self.count_outcome(Err(outcome)))
            .ok()?;
        Some(Original {
            group: (domain, group),
            source,
            ip,
            octets: packet[..ip.len.into()].into(),
        })
    }

    /// Adds copies for the members, starting at `from`, until the batch is full. Returns the next
    /// member.
    fn gather<'a>(
        &self,
        original: &'a Original,
        from: ChargingId,
        batch: &mut Batch<'a>,
    ) -> Option<ChargingId> {
        self.tables.with_group(&original.group, |group| {
            let mut members = group.members.range(from..);
            let filters =
                members.by_ref().take(buffers::COUNT - batch.0.len()).map(|(_, wanted)| wanted);
            batch.0.extend(
                filters
                    .filter(|(_, filter)| filter.wants(original.source))
                    .map(|&(slot, _)| (original, slot)),
            );
            members.next().map(|(&id, _)| id)
        })
    }

    fn send_copies(&self, Batch(copies, storage): &mut Batch) {
        storage.resize(buffers::COUNT, Vec::new());
        let (tables, mut ready) = (self.tables.view(), Vec::with_capacity(copies.len()));
        for ((original, slot), buffer) in copies.drain(..).zip(storage) {
            buffer.resize(HEADROOM, 0);
            buffer.extend_from_slice(&original.octets);
            ready.extend(self.admit_copy(&tables, slot, original.ip, buffer));
        }
        ready.sort_by_key(|copy| copy.to.state.path().0);
        self.send_all(&tables, &ready, Outcome::Multicast);
    }

    fn admit_copy<'a>(
        &self,
        tables: &'a impl Tables,
        slot: Slot,
        ip: IpPacket,
        buffer: &'a mut [u8],
    ) -> Option<Ready<'a>> {
        // Its link may be closed for this IP version, or have ended just now.
        let is_open = |entry: &&DownlinkEntry| {
            entry.state().is_live() && entry.identity.address(ip.family) != 0
        };
        let Some(entry) = tables.downlink(slot).filter(is_open) else {
            self.count_outcome(Err(Outcome::NoContext));
            return None;
        };
        self.admit(tables, (slot, entry), Ok(ip), buffer)
    }

    /// Sends a copy that the kernel has handed over. It comes after [`HEADROOM`], and its TTL is decremented.
    pub(super) fn finish_copy(&self, tables: &impl Tables, target: Target, buffer: &mut [u8]) {
        let packet = &buffer[HEADROOM..];
        match (IpPacket::parse(packet, Span::of(packet)), target.slot()) {
            (Err(outcome), _) => self.count_outcome(Err(outcome)),
            (Ok(ip), Some(slot)) => self.send_all(
                tables,
                self.admit_copy(tables, slot, ip, buffer).as_slice(),
                Outcome::Multicast,
            ),
            (Ok(ip), None) => _ = self.send_to_tunnel(&target, &ip, packet),
        }
    }
}
