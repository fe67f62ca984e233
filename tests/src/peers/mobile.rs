//! A Linux host at the far end of a simulated SGSN's tunnel.

use std::{
    net::Ipv6Addr,
    os::fd::AsFd,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
};

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, poll};
use tun_rs::{DeviceBuilder, Layer};

use crate::{
    gtp::G_PDU,
    lab::{Mac, mac_text},
    namespace::Namespace,
    packet::frame,
    sgsn::{self, Context, Sgsn},
};

const MAC: Mac = [2, 0, 0, 0, 9, 9];

pub struct Mobile {
    pub host: Namespace,
    stop: Arc<AtomicBool>,
    relay: Option<JoinHandle<Result<()>>>,
}

impl Mobile {
    /// The device `tun0` has an MTU of 1500. For IPv6 the host is given only its link-local
    /// address, as a modem would do, and has to learn the rest. While the mobile lives, it takes
    /// all that comes down to `sgsn` in its GTP version.
    pub fn attach(sgsn: &Sgsn, context: &Context) -> Result<Self> {
        Self::new(sgsn, context, Layer::L3)
    }

    /// The same with a device that looks like Ethernet, as a DHCP client wants it.
    pub fn attach_as_ethernet(sgsn: &Sgsn, context: &Context) -> Result<Self> {
        Self::new(sgsn, context, Layer::L2)
    }

    fn new(sgsn: &Sgsn, context: &Context, layer: Layer) -> Result<Self> {
        let host = Namespace::new()?;
        host.set("ipv6/conf/default/addr_gen_mode", "1")?;
        let tun = host.enter(|| {
            Ok(DeviceBuilder::new().name("tun0").layer(layer).mtu(1500).build_sync()?)
        })?;
        let header_len = if layer == Layer::L2 { 14 } else { 0 };
        if layer == Layer::L2 {
            // Every mobile has the same address, which the gateway must not go by.
            host.run(&format!("ip link set tun0 arp off address {}", mac_text(MAC)))?;
        }
        if let Some(address) = context.ipv4.filter(|address| !address.is_unspecified()) {
            host.script(&format!(
                "ip address add {address} dev tun0 \n ip route add default dev tun0"
            ))?;
        }
        if let Some(address) = context.ipv6 {
            let link_local =
                Ipv6Addr::from_bits(0xfe80 << 112 | u128::from(address.to_bits() as u64));
            host.set("ipv6/conf/tun0/addr_gen_mode", "3")?;
            host.run(&format!("ip address add {link_local}/64 dev tun0 nodad"))?;
        }

        let (socket, ggsn) = sgsn.user_plane(context.version);
        let (socket, context, stop) =
            (socket.try_clone()?, context.clone(), Arc::new(AtomicBool::new(false)));
        let stopped = stop.clone();
        let relay = thread::spawn(move || {
            let mut buffer = [0; 2000];
            while !stopped.load(Relaxed) {
                let mut sources =
                    [tun.as_fd(), socket.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
                poll(&mut sources, 20u8)?;
                if sources[0].any() == Some(true) {
                    let len = tun.recv(&mut buffer)?;
                    socket.send_to(&context.g_pdu(&buffer[header_len..len]), ggsn)?;
                }
                if sources[1].any() == Some(true) {
                    let (message, _) = sgsn::receive(&socket)?;
                    if message.kind == G_PDU {
                        tun.send(&frame([2; 6], MAC, &message.payload)[14 - header_len..])?;
                    }
                }
            }
            Ok(())
        });
        Ok(Self { host, stop, relay: Some(relay) })
    }

    /// What the host's own device has sent and received: packets and octets.
    pub fn volumes(&self) -> Result<[(u64, u64); 2]> {
        device_volumes(&self.host, "tun0")
    }
}

/// Packets and octets that a device has sent, and received.
pub fn device_volumes(host: &Namespace, device: &str) -> Result<[(u64, u64); 2]> {
    let links: serde_json::Value =
        serde_json::from_str(&host.run(&format!("ip -json -stats link show {device}"))?)?;
    let number = |way: &str, what: &str| links[0]["stats64"][way][what].as_u64().unwrap_or(0);
    Ok(["tx", "rx"].map(|way| (number(way, "packets"), number(way, "bytes"))))
}

impl Drop for Mobile {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        if let Some(Ok(Err(error))) = self.relay.take().map(JoinHandle::join) {
            eprintln!("the mobile's relay failed: {error:#}");
        }
    }
}
