//! Monitors the host's links and addresses, and restores the gateway's devices, addresses and
//! routes when they go missing.

use std::{
    io,
    os::fd::AsFd,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use nix::libc;
use rtnetlink::{
    packet_core::{NetlinkMessage, NetlinkPayload},
    packet_route::RouteNetlinkMessage as Message,
    sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE},
};
use socket2::{SockFilter, SockRef};
use tokio::{net::UdpSocket, time::timeout};
use tracing::{info, warn};

use super::GATEWAY_PROTOCOL;
use crate::{Dataplane, Interfaces, Route, tables};

/// The interval between retries after a failure, and between checks of the domains' rules.
const INTERVAL: Duration = Duration::from_secs(2);
/// XDP trusts the state of the bonds for this long after a round has begun.
const LEASE: Duration = Duration::from_secs(5);
/// The shortest pause between two rounds, since one change produces many notifications.
const MIN_PAUSE: Duration = Duration::from_millis(20);
/// After a round, the task pauses this many times as long, to limit its share of a core.
const PAUSE_FACTOR: u32 = 10;

/// What the notifications since the last round call for.
#[derive(Clone, Copy, Default)]
struct Changes {
    links: bool,
    /// A TUN device has lost an address or a route, or has gone down.
    tun_devices: bool,
}

/// A netlink socket for notifications about links, addresses and deleted routes of gateways. It is
/// wrapped as a UDP socket so that tokio can poll it.
pub struct Notifications(UdpSocket);

impl Notifications {
    pub fn subscribe() -> Result<Self> {
        Self::open().context("cannot watch the interfaces")
    }

    fn open() -> io::Result<Self> {
        const TYPE: u32 = 4;
        const PROTOCOL: u32 = 16 + 5;
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind(&SocketAddr::new(0, 0))?;
        socket.set_non_blocking(true)?;
        // The filter drops other route notifications, since a routing daemon may change a million
        // routes. It loads words as big-endian.
        let step = |code: u32, jumps: [u8; 2], value| {
            SockFilter::new(code as u16, jumps[0], jumps[1], value)
        };
        let is = |value: u32, jumps| step(libc::BPF_JMP | libc::BPF_JEQ, jumps, value);
        SockRef::from(&socket).attach_filter(&[
            step(libc::BPF_LD | libc::BPF_H | libc::BPF_ABS, [0; 2], TYPE),
            is(libc::RTM_NEWROUTE.to_be().into(), [4, 0]),
            is(libc::RTM_DELROUTE.to_be().into(), [0, 2]),
            step(libc::BPF_LD | libc::BPF_B | libc::BPF_ABS, [0; 2], PROTOCOL),
            is(u8::from(GATEWAY_PROTOCOL).into(), [0, 1]),
            step(libc::BPF_RET, [0; 2], u32::MAX),
            step(libc::BPF_RET, [0; 2], 0),
        ])?;
        for group in [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
        ] {
            socket.add_membership(group)?;
        }
        UdpSocket::from_std(socket.as_fd().try_clone_to_owned()?.into()).map(Self)
    }

    /// Waits for notifications, and returns a batch. `None` stands for one that is lost or cannot
    /// be parsed.
    async fn take(&self) -> io::Result<Vec<Option<Message>>> {
        self.0.readable().await?;
        let (mut buffer, mut all) = (vec![0; 1 << 15], Vec::new());
        while all.len() < 4096 {
            let message = match self.0.try_recv(&mut buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                received => {
                    received.ok().and_then(|len| NetlinkMessage::deserialize(&buffer[..len]).ok())
                }
            };
            all.push(message.and_then(|message| match message.payload {
                NetlinkPayload::InnerMessage(inner) => Some(inner),
                _ => None,
            }));
        }
        Ok(all)
    }
}

impl Dataplane {
    /// Ends only if the notifications break.
    pub(crate) async fn monitor_host(self: Arc<Self>, notifications: Notifications) -> Result<()> {
        // The host may have changed since the start looked at it.
        let (mut changes, mut has_failed) = (Changes { links: true, tun_devices: false }, false);
        let mut problems = None;
        loop {
            let (start, until) = (Instant::now(), tables::now() + LEASE.as_nanos() as u64);
            self.tables.globals().links_followed_until.set(until);
            let done = self.sync(changes, &mut problems).await;
            match (&done, std::mem::replace(&mut has_failed, done.is_err())) {
                (Err(why), false) => warn!("the host is not as the gateway needs it: {why:#}"),
                (Ok(()), _) => changes = Changes::default(),
                _ => {}
            }
            tokio::time::sleep((start.elapsed() * PAUSE_FACTOR).clamp(MIN_PAUSE, INTERVAL)).await;
            match timeout(INTERVAL, notifications.take()).await {
                Ok(messages) => {
                    for message in messages.context("cannot watch the interfaces")? {
                        self.note(message, &mut changes).await;
                    }
                }
                Err(_) => {
                    let has_domains =
                        self.slow_path.setup().config.apns.iter().any(|apn| apn.domain.is_some());
                    changes.links |=
                        has_domains || self.xdp.as_ref().is_some_and(|xdp| xdp.lacks_a_port());
                }
            }
        }
    }

    async fn note(&self, message: Option<Message>, changes: &mut Changes) {
        let setup = self.slow_path.setup();
        let is_tun_device = |index| {
            setup.tuns().flat_map(|tun| tun.with_tunnel_device()).any(|tun| tun.ifindex == index)
        };
        changes.links |= !matches!(message, Some(Message::DelRoute(_)));
        changes.tun_devices |= match message {
            Some(Message::DelRoute(route)) => match Route::new(&route) {
                Some(route) => self.routes.wants(&(&route).into()).await,
                None => false,
            },
            // A device loses its routes without a notification when it goes down or loses its last
            // IPv4 address.
            Some(Message::DelAddress(address)) => is_tun_device(address.header.index),
            Some(Message::NewLink(link)) => {
                is_tun_device(link.header.index) && !super::interface::Interface::from(link).is_up
            }
            Some(_) => false,
            None => true,
        };
    }

    /// `known` are the problems of Gn and Gi that have been logged.
    async fn sync(&self, changes: Changes, known: &mut Option<Vec<String>>) -> Result<()> {
        if !(changes.links || changes.tun_devices) {
            return Ok(());
        }
        let mut domains = self.domains.lock().await;
        let setup = self.slow_path.setup();
        let mut restored = Ok(());
        if changes.tun_devices {
            let present = self.host.addresses().await?;
            for (id, apn) in setup.config.numbered_apns() {
                let Some(tun) = setup.device(id) else { continue };
                restored =
                    restored.and(tun.configure(&self.host, (apn, &present), &self.owner).await);
            }
            restored = restored.and(self.routes.restore().await);
        }
        let interfaces = Interfaces::read(&setup.config, &self.host).await?;
        let connected = self
            .connect_apns(&mut domains, (&setup.config, &setup.devices), &interfaces, false)
            .await;
        self.update_route_watcher(&interfaces);

        let problems = interfaces.problems(&setup.config);
        if let Some(known) =
            known.replace(problems.clone()).filter(|known| known.len() != problems.len())
        {
            match problems.iter().find(|problem| !known.contains(problem)) {
                Some(problem) => {
                    warn!("the contexts are kept until an interface is back: {problem}")
                }
                None => info!("an interface of Gn or Gi is back"),
            }
        }
        restored.and(connected)
    }
}
