//! Pings a neighbour from addresses that the host does not have.

use std::{
    io::{self, Read},
    net::IpAddr,
    os::fd::AsRawFd,
    time::{Duration, Instant},
};

use etherparse::{Icmpv4Type, Icmpv6Type, PacketBuilder, SlicedPacket, TransportSlice};
use nix::{
    ifaddrs::getifaddrs,
    sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, bind, socket},
};
use socket2::Socket;

use crate::dataplane::Interface;

const TRIES: usize = 3;
const PATIENCE: Duration = Duration::from_millis(400);

pub struct Ping {
    pub to: IpAddr,
    pub mac: [u8; 6],
    pub sources: Vec<IpAddr>,
}

/// Whether each source has had an answer.
pub async fn from_each(device: &Interface, ping: Ping) -> io::Result<Vec<bool>> {
    let device = device.clone();
    tokio::task::spawn_blocking(move || exchange(&device, &ping)).await?
}

fn open(device: &Interface) -> io::Result<Socket> {
    let mut entries = getifaddrs()?.filter(|entry| entry.interface_name == device.name);
    let link = entries
        .find_map(|entry| entry.address?.as_link_addr().copied())
        .ok_or(io::ErrorKind::NotFound)?;
    let socket = Socket::from(socket(
        AddressFamily::Packet,
        SockType::Raw,
        SockFlag::SOCK_CLOEXEC,
        SockProtocol::EthAll,
    )?);
    bind(socket.as_raw_fd(), &link)?;
    socket.set_read_timeout(Some(PATIENCE / 8))?;
    Ok(socket)
}

fn exchange(device: &Interface, ping: &Ping) -> io::Result<Vec<bool>> {
    let (mut socket, id, mut answered) =
        (open(device)?, rand::random(), vec![false; ping.sources.len()]);
    for _ in 0..TRIES {
        for (&source, n) in ping.sources.iter().zip(0..).filter(|&(_, n)| !answered[usize::from(n)])
        {
            let (link, mut frame) = (PacketBuilder::ethernet2(device.mac, ping.mac), Vec::new());
            let written = match (source, ping.to) {
                (IpAddr::V4(from), IpAddr::V4(to)) => link
                    .ipv4(from.octets(), to.octets(), 1)
                    .icmpv4_echo_request(id, n)
                    .write(&mut frame, b"ggsn doctor"),
                (IpAddr::V6(from), IpAddr::V6(to)) => link
                    .ipv6(from.octets(), to.octets(), 1)
                    .icmpv6_echo_request(id, n)
                    .write(&mut frame, b"ggsn doctor"),
                _ => continue,
            };
            written.map_err(io::Error::other)?;
            socket.send(&frame)?;
        }
        let (start, mut frame) = (Instant::now(), [0; 256]);
        while start.elapsed() < PATIENCE && answered.contains(&false) {
            let reply = socket.read(&mut frame).ok().and_then(|len| reply(&frame[..len]));
            if let Some(is_answered) = reply
                .filter(|&(own, _)| own == id)
                .and_then(|(_, n)| answered.get_mut(usize::from(n)))
            {
                *is_answered = true;
            }
        }
    }
    Ok(answered)
}

/// The identifier and the sequence number, if it is an echo reply.
fn reply(frame: &[u8]) -> Option<(u16, u16)> {
    match SlicedPacket::from_ethernet(frame).ok()?.transport? {
        TransportSlice::Icmpv4(icmp) if let Icmpv4Type::EchoReply(echo) = icmp.icmp_type() => {
            Some((echo.id, echo.seq))
        }
        TransportSlice::Icmpv6(icmp) if let Icmpv6Type::EchoReply(echo) = icmp.icmp_type() => {
            Some((echo.id, echo.seq))
        }
        _ => None,
    }
}
