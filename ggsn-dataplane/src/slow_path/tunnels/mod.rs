//! The domains' IP-in-IP and GRE tunnels, for what XDP passes up. The kernel need have no driver for them.
//!
//! A TUN device stands for each tunnel in its domain's table, so the kernel routes, filters,
//! fragments and sends ICMP errors as it would for a link.

pub mod l2tp;
mod mobile_ip;

use std::{
    io::{self, IoSlice, IoSliceMut},
    net::{Ipv4Addr, SocketAddrV4},
    os::fd::AsRawFd,
    sync::Arc,
};

use anyhow::{Context, Result, anyhow};
use ggsn_common::{
    domain::{DomainIngress, GRE, IPV4_IN_IP, IPV6_IN_IP, MAX_TUNNEL_HEADERS, Tunnelled},
    ids::Mtu,
    ip::{IpPacket, Scope, decapsulated_tos},
    octets::Span,
    outcome::Outcome,
};
use ggsn_config::{Config, DomainConfig};
use nix::{
    libc,
    sys::socket::{
        ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn, recvmsg, sendmsg, setsockopt,
        sockopt,
    },
};
use socket2::{Domain, Protocol, Socket, Type};
use tokio::{io::Interest, net::UdpSocket, task::yield_now};

use super::{SlowPath, multicast::unicast::is_for_group};
use crate::{
    packet_io::{buffers, tun::Tun},
    sys,
};

pub const PROTOCOLS: [u8; 3] = [GRE, IPV4_IN_IP, IPV6_IN_IP];
const BUFFER_OCTETS: usize = 4 << 20;

/// A raw socket for each protocol, wrapped as a UDP socket so that tokio can poll it. All receive
/// whole IP packets, and the first also sends them.
pub struct TunnelSockets(Vec<UdpSocket>);

impl TunnelSockets {
    pub fn dropped(&self) -> u64 {
        sys::all_socket_drops(&self.0)
    }

    /// Sends `packet` as IP in IP. `path` has the source, the destination and the Gi interface. The
    /// kernel writes the outer header, and fragments if need be.
    pub fn send_in_ip(
        &self,
        path: ([Ipv4Addr; 2], Option<u32>),
        tos: u8,
        packet: &[u8],
    ) -> io::Result<()> {
        send(&self.0[1], path, tos & !0b11, packet)
    }
}

fn send(
    socket: &UdpSocket,
    ([from, to], gi): ([Ipv4Addr; 2], Option<u32>),
    tos: u8,
    packet: &[u8],
) -> io::Result<()> {
    let from = libc::in_addr { s_addr: from.to_bits().to_be() };
    let ipi_ifindex = gi.ok_or(io::ErrorKind::NetworkDown)? as libc::c_int;
    let source = libc::in_pktinfo { ipi_ifindex, ipi_spec_dst: from, ipi_addr: from };
    let controls = [ControlMessage::Ipv4PacketInfo(&source), ControlMessage::Ipv4Tos(&tos)];
    let to = SockaddrIn::from(SocketAddrV4::new(to, 0));
    Ok(sendmsg(
        socket.as_raw_fd(),
        &[IoSlice::new(packet)],
        &controls,
        MsgFlags::empty(),
        Some(&to),
    )
    .map(drop)?)
}

/// The length of a packet, and the interface that it has come in by.
fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<(usize, Option<u32>)> {
    let (mut parts, mut control) = ([IoSliceMut::new(buffer)], [0; 64]);
    let message =
        recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())?;
    let interface = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::Ipv4PacketInfo(info) => Some(info.ipi_ifindex as u32),
        _ => None,
    });
    Ok((message.bytes, interface))
}

fn open(protocol: u8) -> io::Result<UdpSocket> {
    let socket = Socket::new(
        Domain::IPV4,
        Type::RAW.nonblocking(),
        Some(Protocol::from(i32::from(protocol))),
    )?;
    socket.set_header_included_v4(protocol == PROTOCOLS[0])?;
    sys::set_option(&socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DONT)?;
    setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
    // In a user namespace the defaults have to do.
    let _ = setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_OCTETS);
    let _ = setsockopt(&socket, sockopt::SndBufForce, &BUFFER_OCTETS);
    UdpSocket::from_std(socket.into())
}

impl SlowPath {
    /// Opens the sockets, if `config` is the first with a tunnel.
    pub(crate) fn open_tunnels(&self, config: &Config) -> Result<()> {
        if self.tunnel_sockets.get().is_none()
            && config.apns.iter().any(|apn| {
                apn.domain.as_ref().and_then(DomainConfig::tunnel).is_some()
                    || apn.foreign_agent.is_some()
            })
        {
            let sockets = PROTOCOLS.into_iter().map(open).collect::<io::Result<_>>();
            let sockets = sockets.map_err(|error| {
                anyhow!("cannot open the sockets for tunnels: {error}; grant CAP_NET_RAW")
            })?;
            self.tunnel_sockets.get_or_init(|| TunnelSockets(sockets));
        }
        Ok(())
    }

    /// Forwards from the APN's tunnel device into the tunnel. These packets have already been
    /// counted.
    pub(super) async fn read_tunnel_device(
        self: Arc<Self>,
        tun: Arc<Tun>,
        tunnel: DomainIngress,
    ) -> Result<()> {
        let (Some(tunnel_device), Some(TunnelSockets(sockets)), Some(ends)) =
            (&tun.tunnel_device, self.tunnel_sockets.get(), tunnel.ends())
        else {
            return Ok(());
        };
        let ends @ [_, remote] = ends.map(|end| Ipv4Addr::from(end.to_ne_bytes()));
        let encapsulate = |buffer: &mut [u8]| {
            let (start, packet) =
                (MAX_TUNNEL_HEADERS - tunnel.overhead(), &buffer[MAX_TUNNEL_HEADERS..]);
            let ip = IpPacket::parse(packet, Span::of(packet))?;
            if Scope::of(ip.family, ip.destination) != Scope::Routable {
                return Err(Outcome::OtherTraffic);
            }
            // The kernel fills in the identification.
            tunnel
                .write(buffer, start, (ip.family, ip.tos, ip.len), 0)
                .ok_or(Outcome::SendFailed)?;
            send(&sockets[0], (ends, self.gi_toward(remote.into())), 0, &buffer[start..])
                .map_err(|error| self.failed(&remote, &error))
        };
        loop {
            let take = |packets: Vec<&mut [u8]>| {
                packets
                    .into_iter()
                    .filter_map(|buffer| encapsulate(buffer).err())
                    .for_each(|outcome| self.count_outcome(Err(outcome)))
            };
            match tunnel_device.read(0, MAX_TUNNEL_HEADERS, take).await {
                // A reload has removed it.
                Err(_) if !self.setup().has(&tun) => return Ok(()),
                read => {
                    read.with_context(|| format!("the TUN device {} is gone", tunnel_device.name))?
                }
            }
            yield_now().await;
        }
    }

    /// Forwards from the tunnels of one protocol into their tunnel devices. These packets are
    /// counted later.
    pub(super) async fn read_tunnels(self: Arc<Self>, socket: usize) -> Result<()> {
        let Some(TunnelSockets(sockets)) = self.tunnel_sockets.get() else { return Ok(()) };
        let mut buffer = vec![0; buffers::LEN];
        loop {
            let socket = &sockets[socket];
            let received =
                socket.async_io(Interest::READABLE, || receive(socket, &mut buffer)).await;
            // An error is an ICMP message about one packet, and is ignored. Only packets from Gi
            // are accepted, since the tunnel's local address is also reachable from every intranet.
            if let Ok((len, Some(interface))) = received
                && self.is_gi(interface)
            {
                self.decapsulate(&mut buffer[..len])
                    .unwrap_or_else(|outcome| self.count_outcome(Err(outcome)));
            }
        }
    }

    fn decapsulate(&self, packet: &mut [u8]) -> Result<(), Outcome> {
        let (setup, outer) = (self.setup.load(), IpPacket::parse(packet, Span::of(packet))?);
        let tunnelled = Tunnelled::parse(packet, 0, &outer)
            .filter(|parsed| parsed.is_intact(packet, &outer))
            .ok_or(Outcome::ForeignTunnel)?;
        let Some(tunnel_device) = setup
            .tunnels
            .get(&tunnelled.intake)
            .and_then(|&apn| setup.device(apn)?.tunnel_device.as_ref())
        else {
            // An MBMS stream has sockets of its own, which have the packet too.
            if self.unicast_sockets.get().is_some()
                && is_for_group(&packet[tunnelled.inner.start..])
            {
                return Ok(());
            }
            return self.to_visitor(packet, &outer);
        };
        let (start, inner) = (tunnelled.inner.start, IpPacket::parse(packet, tunnelled.inner)?);
        IpPacket { tos: decapsulated_tos(inner.tos, outer.tos)?, ..inner }.rewrite(
            packet,
            start,
            Mtu(u16::MAX),
        );
        tunnel_device
            .write(0, &packet[start..start + usize::from(inner.len)])
            .map_err(|error| self.failed(&tunnel_device.name, &error))
    }
}
