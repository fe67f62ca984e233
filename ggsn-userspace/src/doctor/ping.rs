//! Pings a neighbour from addresses that the host does not have.

use std::{
    io,
    net::IpAddr,
    os::fd::AsRawFd,
    time::{Duration, Instant},
};

use etherparse::PacketBuilder;
use ggsn_common::ids::Family;
use ggsn_dataplane::{Interface, inject::Sniffer};
use nix::{
    ifaddrs::getifaddrs,
    sys::socket::{AddressFamily, SockFlag, SockType, bind, socket},
};
use socket2::Socket;

const TRIES: usize = 3;
const REPLY_TIMEOUT: Duration = Duration::from_millis(400);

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
    let socket =
        Socket::from(socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?);
    bind(socket.as_raw_fd(), &link)?;
    Ok(socket)
}

fn exchange(device: &Interface, ping: &Ping) -> io::Result<Vec<bool>> {
    let (socket, id, mut answered) =
        (open(device)?, rand::random::<u16>(), vec![false; ping.sources.len()]);
    // A router may answer by another of the host's links.
    let sniffer = Sniffer::open(Family::of(ping.to), id).map_err(io::Error::other)?;
    let payload = [&id.to_be_bytes()[..], b"ggsn doctor"].concat();
    for _ in 0..TRIES {
        for (&source, n) in ping.sources.iter().zip(0..).filter(|&(_, n)| !answered[usize::from(n)])
        {
            let (link, mut frame) = (PacketBuilder::ethernet2(device.mac, ping.mac), Vec::new());
            let written = match (source, ping.to) {
                (IpAddr::V4(from), IpAddr::V4(to)) => link
                    .ipv4(from.octets(), to.octets(), 1)
                    .icmpv4_echo_request(id, n)
                    .write(&mut frame, &payload),
                (IpAddr::V6(from), IpAddr::V6(to)) => link
                    .ipv6(from.octets(), to.octets(), 1)
                    .icmpv6_echo_request(id, n)
                    .write(&mut frame, &payload),
                _ => continue,
            };
            written.map_err(io::Error::other)?;
            socket.send(&frame)?;
        }
        let start = Instant::now();
        while start.elapsed() < REPLY_TIMEOUT && answered.contains(&false) {
            std::thread::sleep(REPLY_TIMEOUT / 40);
            for answer in
                sniffer.take()?.iter().filter(|one| !one.is_outgoing && one.source == ping.to)
            {
                let asked = ping.sources.iter().zip(&mut answered);
                asked.for_each(|(&source, is_answered)| {
                    *is_answered |= source == answer.destination
                });
            }
        }
    }
    Ok(answered)
}
