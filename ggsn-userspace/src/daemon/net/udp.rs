//! A UDP socket that can answer from the address that it was asked at.

use std::{
    io::{self, IoSlice, IoSliceMut},
    net::{IpAddr, SocketAddr},
    os::fd::{AsFd, AsRawFd},
    sync::Arc,
};

use nix::{
    libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo},
    sys::socket::{
        ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg,
        setsockopt, sockopt,
    },
};
use socket2::{Domain, Socket, Type};
use tokio::{io::Interest, net::UdpSocket, sync::mpsc::Sender, task::JoinHandle};

/// Room for an answer to each of a socket's 256 requests.
const RECEIVE_BUFFER: usize = 1 << 20;
/// Datagrams for an unresolved neighbour count against this buffer, up to the kernel's limit for
/// each neighbour. It must never fill, or one APN's dead servers would block another's requests.
const SEND_BUFFER: usize = 1 << 29;

pub struct Udp(UdpSocket);

pub struct Received {
    pub from: SocketAddr,
    pub to: IpAddr,
    pub interface: u32,
    pub octets: Vec<u8>,
}

/// A socket, and the task that reads it.
pub struct ListeningSocket {
    pub socket: Arc<Udp>,
    reader: JoinHandle<()>,
}

impl ListeningSocket {
    /// What `wrap` makes of a datagram of up to `max_len` octets goes to `queue`, or waits in the socket.
    pub fn new<T: Send + 'static>(
        socket: Udp,
        max_len: usize,
        queue: Sender<T>,
        wrap: impl Fn(Received) -> Option<T> + Send + 'static,
    ) -> Self {
        let socket = Arc::new(socket);
        let reader_socket = socket.clone();
        let reader = tokio::spawn(async move {
            let mut buffer = vec![0; max_len];
            loop {
                // An error is about one datagram.
                if let Some(item) = reader_socket.receive(&mut buffer).await.ok().and_then(&wrap)
                    && queue.send(item).await.is_err()
                {
                    return;
                }
            }
        });
        Self { socket, reader }
    }
}

impl Drop for ListeningSocket {
    fn drop(&mut self) {
        self.reader.abort();
    }
}

impl Udp {
    pub fn bind(at: SocketAddr) -> io::Result<Self> {
        Self::new(std::net::UdpSocket::bind(at)?)
    }

    /// For a well-known port. `is_shared` lets it be bound before its address exists, and beside a
    /// server of the host's that listens on all addresses.
    pub fn bind_service(at: SocketAddr, is_shared: bool) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(at), Type::DGRAM, None)?;
        socket.set_reuse_address(is_shared)?;
        socket.set_freebind_v4(is_shared)?;
        if at.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.bind(&at.into())?;
        Self::new(socket.into())
    }

    /// Another handle, for a thread that is not tokio's.
    pub fn try_clone(&self) -> io::Result<std::net::UdpSocket> {
        Ok(self.0.as_fd().try_clone_to_owned()?.into())
    }

    fn new(socket: std::net::UdpSocket) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        match socket.local_addr()? {
            SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        // In a user namespace the defaults have to do.
        let _ = setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER);
        let _ = setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER);
        UdpSocket::from_std(socket).map(Self)
    }

    pub fn port(&self) -> u16 {
        self.0.local_addr().map_or(0, |local| local.port())
    }

    pub async fn receive(&self, buffer: &mut [u8]) -> io::Result<Received> {
        self.0.async_io(Interest::READABLE, || self.try_receive(buffer)).await
    }

    fn try_receive(&self, buffer: &mut [u8]) -> io::Result<Received> {
        let (mut parts, mut control) = ([IoSliceMut::new(buffer)], [0; 128]);
        let message = recvmsg::<SockaddrStorage>(
            self.0.as_raw_fd(),
            &mut parts,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let from = message.address.and_then(|from| {
            from.as_sockaddr_in()
                .map(|&from| from.into())
                .or(from.as_sockaddr_in6().map(|&from| from.into()))
        });
        let to = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                Some((info.ipi_spec_dst.s_addr.to_ne_bytes().into(), info.ipi_ifindex as u32))
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                Some((info.ipi6_addr.s6_addr.into(), info.ipi6_ifindex))
            }
            _ => None,
        });
        let ((from, (to, interface)), len) =
            (from.zip(to).ok_or(io::ErrorKind::InvalidData)?, message.bytes);
        Ok(Received { from, to, interface, octets: buffer[..len].into() })
    }

    /// Never waits. With the unspecified address as `from`, the kernel chooses.
    pub fn send(&self, from: IpAddr, to: SocketAddr, octets: &[u8]) -> io::Result<()> {
        self.send_by((from, 0), to, octets)
    }

    /// Like [`Self::send`], but by the given interface unless its index is 0.
    pub fn send_by(
        &self,
        (from, interface): (IpAddr, u32),
        to: SocketAddr,
        octets: &[u8],
    ) -> io::Result<()> {
        let (ipv4, ipv6);
        let source = match from {
            IpAddr::V4(from) => {
                let ipi_spec_dst = in_addr { s_addr: u32::from_ne_bytes(from.octets()) };
                ipv4 = in_pktinfo {
                    ipi_ifindex: interface as i32,
                    ipi_spec_dst,
                    ipi_addr: in_addr { s_addr: 0 },
                };
                ControlMessage::Ipv4PacketInfo(&ipv4)
            }
            IpAddr::V6(from) => {
                ipv6 = in6_pktinfo {
                    ipi6_ifindex: interface,
                    ipi6_addr: in6_addr { s6_addr: from.octets() },
                };
                ControlMessage::Ipv6PacketInfo(&ipv6)
            }
        };
        let to = SockaddrStorage::from(to);
        Ok(sendmsg(
            self.0.as_raw_fd(),
            &[IoSlice::new(octets)],
            &[source],
            MsgFlags::empty(),
            Some(&to),
        )
        .map(drop)?)
    }
}
