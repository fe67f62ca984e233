//! The GTP sockets.

use std::{
    io::{self, ErrorKind, IoSlice, IoSliceMut},
    net::SocketAddr,
    num::NonZeroUsize,
    os::fd::AsRawFd,
};

use anyhow::{Result, anyhow};
use ggsn_common::ids::Family;
use ggsn_config::Gn;
use ggsn_wire::gtp::Port;
use nix::{
    libc,
    sys::socket::{
        ControlMessage, ControlMessageOwned, MsgFlags, MultiHeaders, RecvMsg, SockaddrStorage,
        recvmmsg, sendmsg, setsockopt, sockopt,
    },
};
use socket2::{Domain, Socket, Type};
use tokio::{io::Interest, net::UdpSocket};

use super::buffers;
use crate::sys;

/// The size of each socket's send and receive buffer. It absorbs bursts, and holds what waits for a
/// neighbour to resolve.
const BUFFER_OCTETS: usize = 4 << 20;
/// Linux's class for interactive traffic. A queue with bands sends it ahead of the slow path's G-PDUs.
const SIGNALLING_PRIORITY: libc::c_int = 6;

/// What the kernel knows of a received datagram.
#[derive(Clone, Copy)]
pub struct Received {
    len: usize,
    /// With UDP GRO, the length of each datagram but the last.
    segment_len: Option<NonZeroUsize>,
    pub from: SocketAddr,
    pub tos: u8,
    pub ifindex: u32,
}

impl Received {
    /// Describes an injected datagram, which has not come from a socket.
    pub fn new(from: SocketAddr, ifindex: u32) -> Self {
        Self { len: 0, segment_len: None, from, tos: 0, ifindex }
    }
}

/// The socket of each port and IP version. The GTPv0 socket also serves GTPv0's user plane, unless
/// that has an address of its own.
pub struct Sockets(Vec<((Port, Family), UdpSocket)>);

impl Sockets {
    pub fn bind(gn: &Gn) -> Result<Self> {
        let all = gn.families().flat_map(|family| Port::ALL.map(|port| (port, family)));
        let ports = all.filter(|&(port, family)| {
            port != Port::V0User || gn.local(family).user != gn.local(family).control
        });
        let bind = |port: (Port, Family)| {
            let local = gn.socket_address(port.0, port.1);
            open(local).map(|socket| (port, socket)).map_err(|error| match error.kind() {
                ErrorKind::AddrInUse => anyhow!(
                    "UDP port {local} is in use; stop the program that \
                     `ss -ulpn sport = {}` shows, or choose another address",
                    local.port()
                ),
                _ => anyhow!("cannot listen on UDP port {local}: {error}; check the address"),
            })
        };
        ports.map(bind).collect::<Result<_>>().map(Self)
    }

    pub fn ports(&self) -> impl Iterator<Item = (Port, Family)> {
        self.0.iter().map(|(port, _)| *port)
    }

    fn get(&self, (port, family): (Port, Family)) -> io::Result<&UdpSocket> {
        let find = |port| self.0.iter().find(|(key, _)| *key == (port, family));
        Ok(&find(port).or_else(|| find(Port::V0)).ok_or(ErrorKind::AddrNotAvailable)?.1)
    }

    /// The datagrams, or GRO batches of them, that found a socket full or had a wrong checksum.
    pub fn dropped(&self) -> u64 {
        sys::all_socket_drops(self.0.iter().map(|(_, socket)| socket))
    }

    /// Waits for datagrams, and gives a batch of them to `take`.
    pub async fn receive(
        &self,
        port: (Port, Family),
        mut take: impl FnMut(&Received, &mut [u8]),
    ) -> io::Result<()> {
        let socket = self.get(port)?;
        socket
            .async_io(Interest::READABLE, || {
                buffers::with(|memory| receive(socket, memory, &mut take))?
            })
            .await
    }

    /// Sends `parts` as one datagram or, with `segment_len`, by UDP GSO as datagrams of that
    /// length. It never waits: a full buffer is an error.
    pub fn send(
        &self,
        from: Port,
        (to, tos): (SocketAddr, u8),
        parts: &[IoSlice],
        segment_len: Option<u16>,
    ) -> io::Result<()> {
        let (class, len) = (i32::from(tos), segment_len.unwrap_or(0));
        let marking = if to.is_ipv4() {
            ControlMessage::Ipv4Tos(&tos)
        } else {
            ControlMessage::Ipv6TClass(&class)
        };
        let controls = [marking, ControlMessage::UdpGsoSegments(&len)];
        // A TOS of 0 is left out, since any TOS would override the socket's priority.
        let controls = &controls[usize::from(tos == 0)..1 + usize::from(segment_len.is_some())];
        let (socket, to) = (self.get((from, Family::of(to.ip())))?, SockaddrStorage::from(to));
        Ok(sendmsg(socket.as_raw_fd(), parts, controls, MsgFlags::empty(), Some(&to)).map(drop)?)
    }
}

fn open(local: SocketAddr) -> io::Result<UdpSocket> {
    const UDP_NO_CHECK6_RX: libc::c_int = 102;
    let socket = Socket::new(Domain::for_address(local), Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    // With UDP GRO, the kernel may hand over several datagrams as one.
    setsockopt(&socket, sockopt::UdpGroSegment, &(local.port() != Port::Control.number()))?;
    if local.is_ipv4() {
        socket.set_recv_tos_v4(true)?;
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        // DF stays clear, as in XDP: backbone routers may fragment (GSM 09.60 12.2.2).
        sys::set_option(&socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DONT)?;
    } else {
        socket.set_recv_tclass_v6(true)?;
        setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        // As in XDP: no flow label is sent, and a tunnel may do without a checksum (RFC 6936).
        sys::set_option(&socket, libc::IPPROTO_IPV6, libc::IPV6_AUTOFLOWLABEL, 0)?;
        let is_user_plane = local.port() != Port::Control.number();
        sys::set_option(&socket, libc::IPPROTO_UDP, UDP_NO_CHECK6_RX, is_user_plane.into())?;
    }
    if local.port() == Port::Control.number() {
        setsockopt(&socket, sockopt::Priority, &SIGNALLING_PRIORITY)?;
    }
    // In a user namespace the sizes cannot be forced beyond the host's limits.
    if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_OCTETS).is_err() {
        socket.set_recv_buffer_size(BUFFER_OCTETS)?;
    }
    if setsockopt(&socket, sockopt::SndBufForce, &BUFFER_OCTETS).is_err() {
        socket.set_send_buffer_size(BUFFER_OCTETS)?;
    }
    socket.bind(&local.into())?;
    UdpSocket::from_std(socket.into())
}

fn receive(
    socket: &UdpSocket,
    memory: &mut [u8],
    take: &mut impl FnMut(&Received, &mut [u8]),
) -> io::Result<()> {
    let mut parts: Vec<_> =
        memory.chunks_exact_mut(buffers::LEN).map(|one| [IoSliceMut::new(one)]).collect();
    let mut headers = MultiHeaders::preallocate(parts.len(), Some(vec![0; 128]));
    let messages = recvmmsg(socket.as_raw_fd(), &mut headers, &mut parts, MsgFlags::empty(), None)?;
    let all = messages.map(describe).collect::<io::Result<Vec<_>>>()?;
    for (received, buffer) in all.iter().zip(memory.chunks_exact_mut(buffers::LEN)) {
        let octets = &mut buffer[..received.len];
        match received.segment_len {
            None => take(received, octets),
            Some(segment_len) => {
                octets.chunks_mut(segment_len.get()).for_each(|datagram| take(received, datagram))
            }
        }
    }
    Ok(())
}

fn describe(message: RecvMsg<SockaddrStorage>) -> io::Result<Received> {
    let from = message.address.and_then(|from| {
        let ipv4 = from.as_sockaddr_in().map(|from| (from.ip(), from.port()).into());
        ipv4.or(from.as_sockaddr_in6().map(|from| (from.ip(), from.port()).into()))
    });
    let mut received =
        Received { len: message.bytes, ..Received::new(from.ok_or(ErrorKind::InvalidData)?, 0) };
    for control in message.cmsgs()? {
        match control {
            ControlMessageOwned::UdpGroSegments(segment_len) => {
                received.segment_len = NonZeroUsize::new(segment_len as usize)
            }
            ControlMessageOwned::Ipv4Tos(tos) => received.tos = tos,
            ControlMessageOwned::Ipv6TClass(class) => received.tos = class as u8,
            ControlMessageOwned::Ipv4PacketInfo(info) => received.ifindex = info.ipi_ifindex as u32,
            ControlMessageOwned::Ipv6PacketInfo(info) => received.ifindex = info.ipi6_ifindex,
            _ => {}
        }
    }
    Ok(received)
}
