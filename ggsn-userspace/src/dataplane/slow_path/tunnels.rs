//! The domains' IP-in-IP and GRE tunnels, for what XDP passes up. The kernel need have no driver for them.
//!
//! A tunnel's outlet is a TUN device in the domain's table, so the kernel routes, filters, fragments
//! and sends ICMP errors as it would for a link.

use std::{
    io::{self, IoSlice},
    net::{Ipv4Addr, SocketAddrV4},
    os::fd::AsRawFd,
    sync::Arc,
};

use anyhow::{Context, Result, anyhow};
use ggsn_common::{
    domain::{GRE, IPV4_IN_IP, IPV6_IN_IP, Intake, MAX_TUNNEL_HEADERS, Tunnelled},
    ids::Mtu,
    ip::{IpPacket, Scope, decapsulated_tos},
    octets::Span,
    outcome::Outcome,
};
use nix::{
    libc,
    sys::socket::{ControlMessage, MsgFlags, SockaddrIn, sendmsg, setsockopt, sockopt},
};
use socket2::{Domain, Protocol, SockRef, Socket, Type};
use tokio::{net::UdpSocket, task::yield_now};

use super::SlowPath;
use crate::{
    config::{Config, DomainConfig},
    dataplane::{buffers, sys, tun::Tun},
};

pub const PROTOCOLS: [u8; 3] = [GRE, IPV4_IN_IP, IPV6_IN_IP];
const BUFFER_OCTETS: usize = 4 << 20;

/// A raw socket for each protocol. They receive whole IP packets by the calls of UDP, and the first sends such.
pub struct TunnelSockets(Vec<UdpSocket>);

impl TunnelSockets {
    pub fn dropped(&self) -> u64 {
        sys::all_socket_drops(&self.0)
    }

    /// From the first of `ends` to the second. The kernel writes the outer header, and fragments as need be.
    pub fn send_in_ip(&self, [from, to]: [Ipv4Addr; 2], tos: u8, packet: &[u8]) -> io::Result<()> {
        let address = |own: Ipv4Addr| libc::in_addr { s_addr: own.to_bits().to_be() };
        let (source, tos) = (
            libc::in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: address(from),
                ipi_addr: address(from),
            },
            tos & !0b11,
        );
        let (controls, to) = (
            [ControlMessage::Ipv4PacketInfo(&source), ControlMessage::Ipv4Tos(&tos)],
            SockaddrIn::from(SocketAddrV4::new(to, 0)),
        );
        Ok(sendmsg(
            self.0[1].as_raw_fd(),
            &[IoSlice::new(packet)],
            &controls,
            MsgFlags::empty(),
            Some(&to),
        )
        .map(drop)?)
    }
}

fn open(protocol: u8, gi: &str) -> io::Result<UdpSocket> {
    let socket = Socket::new(
        Domain::IPV4,
        Type::RAW.nonblocking(),
        Some(Protocol::from(i32::from(protocol))),
    )?;
    socket.set_header_included_v4(protocol == PROTOCOLS[0])?;
    sys::set_option(&socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DONT)?;
    // The tunnel's own address is the host's in every intranet too.
    socket.bind_device(Some(gi.as_bytes()))?;
    // In a user namespace the defaults have to do.
    let _ = setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_OCTETS);
    let _ = setsockopt(&socket, sockopt::SndBufForce, &BUFFER_OCTETS);
    UdpSocket::from_std(socket.into())
}

impl SlowPath {
    /// Opens the sockets, if `config` is the first with a tunnel.
    pub(in crate::dataplane) fn open_tunnels(&self, config: &Config) -> Result<()> {
        if self.tunnel_sockets.get().is_none()
            && config.apns.iter().any(|apn| {
                apn.domain.as_ref().and_then(DomainConfig::tunnel).is_some()
                    || apn.foreign_agent.is_some()
            })
        {
            let sockets = PROTOCOLS
                .into_iter()
                .map(|protocol| open(protocol, config.gi.interface.first().as_str()))
                .collect::<io::Result<_>>();
            let sockets = sockets.map_err(|error| {
                anyhow!("cannot open the sockets for tunnels: {error}; grant CAP_NET_RAW")
            })?;
            self.tunnel_sockets.get_or_init(|| TunnelSockets(sockets));
        }
        Ok(())
    }

    /// From the outlet of the APN's `tun` into the tunnel. These packets have been counted.
    pub(super) async fn read_outlet(self: Arc<Self>, tun: Arc<Tun>, way: Intake) -> Result<()> {
        let (Some(outlet), Some(TunnelSockets(sockets)), Some([_, remote])) =
            (&tun.outlet, self.tunnel_sockets.get(), way.ends())
        else {
            return Ok(());
        };
        let remote = SocketAddrV4::new(remote.to_ne_bytes().into(), 0);
        let send = |buffer: &mut [u8]| {
            let (start, packet) =
                (MAX_TUNNEL_HEADERS - way.overhead(), &buffer[MAX_TUNNEL_HEADERS..]);
            let ip = IpPacket::parse(packet, Span::of(packet))?;
            if Scope::of(ip.family, ip.destination) != Scope::Routable {
                return Err(Outcome::OtherTraffic);
            }
            // The kernel fills in the identification.
            way.write(buffer, start, (ip.family, ip.tos, ip.len), 0).ok_or(Outcome::SendFailed)?;
            SockRef::from(&sockets[0])
                .send_to(&buffer[start..], &remote.into())
                .map_err(|error| self.failed(remote.ip(), &error))
        };
        loop {
            let take = |packets: Vec<&mut [u8]>| {
                packets
                    .into_iter()
                    .filter_map(|buffer| send(buffer).err())
                    .for_each(|outcome| self.note(Err(outcome)))
            };
            match outlet.read(0, MAX_TUNNEL_HEADERS, take).await {
                // A reload has removed it.
                Err(_) if !self.setup().has(&tun) => return Ok(()),
                read => read.with_context(|| format!("the TUN device {} is gone", outlet.name))?,
            }
            yield_now().await;
        }
    }

    /// From the tunnels of one protocol into their outlets. These packets will be counted.
    pub(super) async fn read_tunnels(self: Arc<Self>, socket: usize) -> Result<()> {
        let Some(TunnelSockets(sockets)) = self.tunnel_sockets.get() else { return Ok(()) };
        let mut buffer = vec![0; buffers::LEN];
        loop {
            // An error is an ICMP message about one packet.
            if let Ok(len) = sockets[socket].recv(&mut buffer).await {
                self.decapsulate(&mut buffer[..len])
                    .unwrap_or_else(|outcome| self.note(Err(outcome)));
            }
        }
    }

    fn decapsulate(&self, packet: &mut [u8]) -> Result<(), Outcome> {
        let (setup, outer) = (self.setup.load(), IpPacket::parse(packet, Span::of(packet))?);
        let tunnelled = Tunnelled::parse(packet, 0, &outer)
            .filter(|own| own.is_intact(packet, &outer))
            .ok_or(Outcome::ForeignTunnel)?;
        let Some(outlet) = setup
            .tunnels
            .get(&tunnelled.intake)
            .and_then(|&apn| setup.device(apn)?.outlet.as_ref())
        else {
            return self.to_visitor(packet, &outer);
        };
        let (start, inner) = (tunnelled.inner.start, IpPacket::parse(packet, tunnelled.inner)?);
        IpPacket { tos: decapsulated_tos(inner.tos, outer.tos)?, ..inner }.rewrite(
            packet,
            start,
            Mtu(u16::MAX),
        );
        outlet
            .write(0, &packet[start..start + usize::from(inner.len)])
            .map_err(|error| self.failed(&outlet.name, &error))
    }
}
