//! The three GTP sockets.

use std::{
    io::{self, ErrorKind, IoSlice, IoSliceMut},
    net::{IpAddr, SocketAddr},
    os::fd::AsRawFd,
};

use anyhow::{Result, anyhow};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use socket2::{Domain, Socket, Type};
use tokio::{io::Interest, net::UdpSocket};

use crate::wire::gtp::Port;

/// Of each socket, each way. It absorbs bursts, and holds what waits for a neighbour to resolve.
const BUFFER_OCTETS: usize = 4 << 20;

/// What the kernel knows of a received datagram.
pub struct Received {
    pub len: usize,
    pub from: SocketAddr,
    pub tos: u8,
    pub ifindex: u32,
    /// How many datagrams the socket has had no room for so far.
    pub overflows: u32,
}

pub struct Sockets([UdpSocket; 3]);

impl Sockets {
    pub fn bind(address: IpAddr) -> Result<Self> {
        let bind = |port: Port| {
            let local = SocketAddr::new(address, port.number());
            open(local).map_err(|error| match error.kind() {
                ErrorKind::AddrInUse => anyhow!(
                    "UDP port {local} is in use; stop the program that \
                     `ss -ulpn sport = {}` shows, or choose another gn.address",
                    local.port()
                ),
                _ => anyhow!("cannot listen on UDP port {local}: {error}; check gn.address"),
            })
        };
        let [first, second, third] = Port::ALL.map(bind);
        Ok(Self([first?, second?, third?]))
    }

    fn get(&self, port: Port) -> &UdpSocket {
        &self.0[port as usize]
    }

    pub async fn receive(&self, port: Port, buffer: &mut [u8]) -> io::Result<Received> {
        let socket = self.get(port);
        socket.async_io(Interest::READABLE, || receive(socket, buffer)).await
    }

    /// Sends `parts` as one datagram. It never waits: a full buffer is an error.
    pub fn send(&self, port: Port, to: SocketAddr, tos: u8, parts: &[IoSlice]) -> io::Result<()> {
        let (socket, to) = (self.get(port).as_raw_fd(), SockaddrStorage::from(to));
        sendmsg(socket, parts, &[ControlMessage::Ipv4Tos(&tos)], MsgFlags::empty(), Some(&to))?;
        Ok(())
    }
}

fn open(local: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(local), Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    socket.set_recv_tos_v4(true)?;
    setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
    setsockopt(&socket, sockopt::RxqOvfl, &1)?;
    // DF stays clear, as in XDP: backbone routers may fragment (GSM 09.60 12.2.2).
    super::sys::allow_fragmentation(&socket)?;
    // In a user namespace only the host's limits are to be had.
    if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_OCTETS).is_err() {
        socket.set_recv_buffer_size(BUFFER_OCTETS)?;
    }
    if setsockopt(&socket, sockopt::SndBufForce, &BUFFER_OCTETS).is_err() {
        socket.set_send_buffer_size(BUFFER_OCTETS)?;
    }
    socket.bind(&local.into())?;
    UdpSocket::from_std(socket.into())
}

fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<Received> {
    let (mut parts, mut control) = ([IoSliceMut::new(buffer)], [0; 128]);
    let message = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut parts,
        Some(&mut control),
        MsgFlags::empty(),
    )?;
    let from = message.address.and_then(|from| from.as_sockaddr_in().copied());
    let from = SocketAddr::V4(from.ok_or(ErrorKind::InvalidData)?.into());
    let mut received = Received { len: message.bytes, from, tos: 0, ifindex: 0, overflows: 0 };
    for control in message.cmsgs()? {
        match control {
            ControlMessageOwned::Ipv4Tos(tos) => received.tos = tos,
            ControlMessageOwned::Ipv4PacketInfo(info) => received.ifindex = info.ipi_ifindex as u32,
            ControlMessageOwned::RxqOvfl(overflows) => received.overflows = overflows,
            _ => {}
        }
    }
    Ok(received)
}
