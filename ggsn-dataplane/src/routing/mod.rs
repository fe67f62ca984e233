//! Watches the host's routes and rules, and tells the packet paths which packets are routed alike.

mod partition;
pub mod pool_routes;
mod snapshot;

use std::{
    io,
    os::fd::AsFd,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use ggsn_common::{
    ids::Family,
    ranges::{Generation, Ranges},
};
use ipnet::IpNet;
use nix::{
    libc,
    poll::{PollFd, PollFlags, poll},
};
use rtnetlink::sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};
use tokio::sync::oneshot;
use tracing::{info, warn};

use self::snapshot::RouteSnapshot;
use super::tables::{self, ContextTables};

/// Should the daemon end, the ranges are trusted no longer than this.
const LEASE: Duration = Duration::from_secs(1);
const RENEWAL_MS: u8 = 250;
/// The shortest time between two snapshots. By then, no packet is still reading the old bank.
const MIN_PAUSE: Duration = Duration::from_millis(20);
/// After a snapshot, the thread waits this many times as long, to limit its share of a core.
const PAUSE_FACTOR: u32 = 100;

/// The gateway's links, devices and prefixes.
#[derive(Default, PartialEq)]
pub struct GatewayResources {
    /// Gi, and the interfaces of the domains.
    pub links: Vec<u32>,
    /// The TUN devices. Their routes come and go with the mobiles' networks, which are never looked up.
    pub devices: Vec<u32>,
    /// The pools and the backbone. They get ranges of their own, whatever the routes say.
    pub prefixes: Vec<IpNet>,
}

fn subscribe() -> io::Result<Socket> {
    const RTNLGRP_NEXTHOP: u32 = 32;
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    socket.bind(&SocketAddr::new(0, 0))?;
    socket.set_non_blocking(true)?;
    for group in [
        libc::RTNLGRP_IPV4_ROUTE,
        libc::RTNLGRP_IPV6_ROUTE,
        libc::RTNLGRP_IPV4_RULE,
        libc::RTNLGRP_IPV6_RULE,
        RTNLGRP_NEXTHOP,
    ] {
        socket.add_membership(group)?;
    }
    Ok(socket)
}

/// Reads the pending notifications. Returns whether they may change the ranges.
fn has_changes(socket: &Socket, resources: &GatewayResources) -> bool {
    let (mut buffer, mut matters) = ([0; 8192], false);
    // The loop is bounded, since a routing daemon may never fall silent.
    for _ in 0..4096 {
        match socket.recv(&mut &mut buffer[..], 0) {
            Ok(len) => {
                matters = matters || snapshot::matters(&buffer[..len.min(buffer.len())], resources)
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return matters,
            // Notifications have been lost.
            Err(_) => matters = true,
        }
    }
    true
}

/// Ends only on a failure. The work runs on its own thread, so that load does not delay it.
pub async fn watch(
    tables: Arc<ContextTables>,
    resources: Arc<ArcSwap<GatewayResources>>,
) -> Result<()> {
    let (notifications, (alive, broken)) =
        (subscribe().context("cannot watch the routes")?, oneshot::channel::<()>());
    thread::Builder::new()
        .name("watching routes".into())
        .spawn(move || update_ranges(&tables, &resources, &notifications, || !alive.is_closed()))?;
    broken.await.context("the routes are no longer watched")
}

/// Keeps the ranges up to date. While none are in force, each uplink packet needs a FIB look-up.
fn update_ranges(
    tables: &ContextTables,
    latest: &ArcSwap<GatewayResources>,
    notifications: &Socket,
    is_wanted: impl Fn() -> bool,
) {
    let (globals, mut count, mut is_second_bank, mut has_failed) =
        (tables.globals(), 0, false, false);
    while is_wanted() {
        let resources = &latest.load_full();
        has_changes(notifications, resources);
        let start = Instant::now();
        let snapshot = RouteSnapshot::take(resources);
        let next = Instant::now() + (start.elapsed() * PAUSE_FACTOR).max(MIN_PAUSE);
        match (&snapshot, std::mem::replace(&mut has_failed, snapshot.is_err())) {
            (Err(why), false) => {
                warn!("the route of each uplink packet is looked up, which is slower: {why}")
            }
            (Ok(_), true) => info!("the routes of the uplink are remembered again"),
            _ => {}
        }
        if let Some(found) =
            snapshot.as_ref().map_or(Some(true), |taken| Some(taken.as_ref()?.has_multipath))
        {
            globals.has_multipath.set(found.into());
        }
        if let Ok(Some(snapshot)) = snapshot {
            is_second_bank ^= true;
            let by_source = write(tables, &snapshot, is_second_bank);
            while is_wanted()
                && !has_changes(notifications, resources)
                && Arc::ptr_eq(resources, &latest.load())
            {
                count += 1;
                globals.lease.set(tables::now() + LEASE.as_nanos() as u64);
                globals.edition.set(Generation::new(count, is_second_bank, by_source).0);
                // If it is interrupted, the lease is renewed early.
                let _ =
                    poll(&mut [PollFd::new(notifications.as_fd(), PollFlags::POLLIN)], RENEWAL_MS);
            }
            globals.edition.set(Generation::NONE.0);
        }
        thread::sleep(next.saturating_duration_since(Instant::now()));
    }
}

/// Returns for each IP version whether sources matter.
fn write(tables: &ContextTables, snapshot: &RouteSnapshot, is_second_bank: bool) -> [bool; 2] {
    let generation = Generation::new(0, is_second_bank, [false; 2]);
    [Family::V4, Family::V6].map(|family| {
        let [destinations, sources] = &snapshot.partitions[family as usize];
        tables.ranges(Ranges::row(generation, family, false)).write(&destinations.ranges());
        tables.ranges(Ranges::row(generation, family, true)).write(&sources.ranges());
        !sources.is_empty()
    })
}
