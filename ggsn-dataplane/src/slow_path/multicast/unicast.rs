//! Takes the MBMS streams that come inside unicast IP packets (TS 29.061 17.5.2), where the kernel has not copied
//! them. The kernel has reassembled what these sockets get.

use std::{
    io::{self, IoSliceMut},
    net::IpAddr,
    os::fd::AsRawFd,
    sync::Arc,
};

use anyhow::{Result, anyhow};
use ggsn_common::{
    domain::{IPV4_IN_IP, IPV6_IN_IP},
    ids::{Domain, Family},
    ip::{IpPacket, decapsulated_tos},
    octets::Span,
    outcome::Outcome,
};
use ggsn_config::Config;
use ggsn_core::mbms::Delivery;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
use socket2::{Protocol, Socket, Type};
use tokio::{io::Interest, net::UdpSocket};

use super::BUFFER_OCTETS;
use crate::{packet_io::buffers, slow_path::SlowPath, sys};

/// A raw socket for each outer IP version and each inner one, wrapped as a UDP socket so that tokio can poll it.
pub struct UnicastSockets(Vec<UdpSocket>);

impl UnicastSockets {
    pub const COUNT: usize = 4;

    pub fn dropped(&self) -> u64 {
        sys::all_socket_drops(&self.0)
    }
}

/// What the outer header has said.
struct Outer {
    sender: IpAddr,
    local: IpAddr,
    interface: u32,
    tos: u8,
    /// Where the inner packet lies in the buffer.
    inner: Span,
}

/// Whether the destination of an IP packet is a multicast address.
pub fn is_for_group(packet: &[u8]) -> bool {
    let destination = |ip: IpPacket| Some(ip.addresses(packet, 0).ok()?[1].to_ip(ip.family));
    IpPacket::parse(packet, Span::of(packet))
        .ok()
        .and_then(destination)
        .is_some_and(|group| group.is_multicast())
}

fn open(outer: Family, protocol: u8) -> io::Result<UdpSocket> {
    let domain = if outer == Family::V4 { socket2::Domain::IPV4 } else { socket2::Domain::IPV6 };
    let socket =
        Socket::new(domain, Type::RAW.nonblocking(), Some(Protocol::from(i32::from(protocol))))?;
    match outer {
        Family::V4 => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
        Family::V6 => {
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
            setsockopt(&socket, sockopt::Ipv6RecvTClass, &true)?;
        }
    }
    // In a user namespace the default has to do.
    let _ = setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_OCTETS);
    UdpSocket::from_std(socket.into())
}

/// A socket of IPv4 gives the outer header too, and one of IPv6 gives its fields beside the packet.
fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<Option<Outer>> {
    let (mut parts, mut control) = ([IoSliceMut::new(buffer)], [0; 128]);
    let message = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut parts,
        Some(&mut control),
        MsgFlags::empty(),
    )?;
    let (mut arrival, mut tos, end) = (None, 0, message.bytes);
    for control in message.cmsgs()? {
        match control {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                arrival = Some((info.ipi_ifindex as u32, None))
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                arrival = Some((info.ipi6_ifindex, Some(IpAddr::from(info.ipi6_addr.s6_addr))))
            }
            ControlMessageOwned::Ipv6TClass(class) => tos = class as u8,
            _ => {}
        }
    }
    let sender =
        message.address.and_then(|address| Some(IpAddr::V6(address.as_sockaddr_in6()?.ip())));
    let packet = &buffer[..end];
    Ok(arrival.and_then(|(interface, local)| match sender.zip(local) {
        Some((sender, local)) => {
            Some(Outer { sender, local, interface, tos, inner: Span { start: 0, end } })
        }
        None => {
            let ip = IpPacket::parse(packet, Span::of(packet)).ok()?;
            let [sender, local] =
                ip.addresses(packet, 0).ok()?.map(|address| address.to_ip(ip.family));
            Some(Outer {
                sender,
                local,
                interface,
                tos: ip.tos,
                inner: Span { start: ip.header_len.into(), end },
            })
        }
    }))
}

impl SlowPath {
    /// Opens the sockets, if `config` is the first with MBMS.
    pub(super) fn open_unicast_sockets(&self, config: &Config) -> Result<()> {
        if self.unicast_sockets.get().is_none() && config.apns.iter().any(|apn| apn.mbms.is_some())
        {
            let kinds = Family::BOTH
                .into_iter()
                .flat_map(|outer| [IPV4_IN_IP, IPV6_IN_IP].map(|inner| (outer, inner)));
            // A kernel may have no IPv6.
            let is_supported = |socket: &io::Result<_>| {
                !socket
                    .as_ref()
                    .is_err_and(|error| error.raw_os_error() == Some(nix::libc::EAFNOSUPPORT))
            };
            let sockets = kinds
                .map(|(outer, inner)| open(outer, inner))
                .filter(is_supported)
                .collect::<io::Result<_>>();
            let sockets = sockets.map_err(|error| {
                anyhow!("cannot listen for MBMS streams: {error}; grant CAP_NET_RAW")
            })?;
            self.unicast_sockets.get_or_init(|| UnicastSockets(sockets));
        }
        Ok(())
    }

    pub(in crate::slow_path) async fn copy_unicast(self: Arc<Self>, socket: usize) -> Result<()> {
        let Some(socket) = self.unicast_sockets.get().and_then(|sockets| sockets.0.get(socket))
        else {
            return Ok(());
        };
        let mut buffer = vec![0; buffers::LEN];
        loop {
            // An error is an ICMP message about one packet, and is ignored.
            if let Ok(Some(outer)) =
                socket.async_io(Interest::READABLE, || receive(socket, &mut buffer)).await
            {
                self.decapsulate_stream(&outer, &buffer[outer.inner.start..outer.inner.end]);
            }
        }
    }

    fn decapsulate_stream(&self, outer: &Outer, packet: &[u8]) -> Option<()> {
        let domain = self
            .is_gi(outer.interface)
            .then_some(Domain::SHARED)
            .or(self.upstream.domain_at(outer.interface));
        let mut original = self.original(domain, packet)?;
        original.ip.tos = decapsulated_tos(original.ip.tos, outer.tos)
            .inspect_err(|&outcome| self.count_outcome(Err(outcome)))
            .ok()?;
        let is_it = |delivery: &Delivery, senders: &[IpAddr]| {
            matches!(delivery, Delivery::Unicast { local } if local.contains(&outer.local))
                && (senders.is_empty() || senders.contains(&outer.sender))
        };
        (!self.copy_to_tunnels(&original, is_it))
            .then(|| self.count_outcome(Err(Outcome::NoMember)))
    }
}
