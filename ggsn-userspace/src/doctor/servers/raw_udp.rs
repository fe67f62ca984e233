//! UDP from a port that the daemon may hold. A raw socket gets a copy of each datagram, so it takes
//! none away from the daemon.

use std::{
    io,
    net::{IpAddr, SocketAddr},
};

use etherparse::{Ipv4Header, Ipv4Slice, Ipv6Header, UdpSlice};
use ggsn_wire::udp::Datagram;
use socket2::{Domain, Protocol, Socket, Type};
use tokio::net::UdpSocket;

pub struct RawUdp {
    socket: UdpSocket,
    local: SocketAddr,
}

impl RawUdp {
    /// It needs CAP_NET_RAW.
    pub fn bind(local: SocketAddr) -> io::Result<Self> {
        let kind = Type::RAW.nonblocking();
        let socket = Socket::new(Domain::for_address(local), kind, Some(Protocol::UDP))?;
        socket.bind(&SocketAddr::new(local.ip(), 0).into())?;
        Ok(Self { socket: UdpSocket::from_std(socket.into())?, local })
    }

    pub async fn send_to(&self, payload: &[u8], to: SocketAddr) -> io::Result<()> {
        let packet = Datagram { from: self.local, to, payload }.encode();
        // The kernel makes the IP header.
        let header_len = if to.is_ipv4() { Ipv4Header::MIN_LEN } else { Ipv6Header::LEN };
        self.socket.send_to(&packet[header_len..], (to.ip(), 0)).await.map(drop)
    }

    /// The payload of the next datagram to the own port, and its sender.
    pub async fn receive(&self) -> io::Result<(Vec<u8>, IpAddr)> {
        let mut buffer = vec![0; u16::MAX.into()];
        loop {
            let (len, from) = self.socket.recv_from(&mut buffer).await?;
            if let Some(payload) = self.payload(&buffer[..len]) {
                return Ok((payload.into(), from.ip()));
            }
        }
    }

    /// The checksum is not checked: from a virtual device it may come unfinished.
    fn payload<'a>(&self, received: &'a [u8]) -> Option<&'a [u8]> {
        let datagram = match self.local {
            SocketAddr::V4(_) => Ipv4Slice::from_slice(received).ok()?.payload().payload,
            SocketAddr::V6(_) => received,
        };
        let udp = UdpSlice::from_slice(datagram).ok()?;
        (udp.destination_port() == self.local.port()).then(|| udp.payload())
    }
}
