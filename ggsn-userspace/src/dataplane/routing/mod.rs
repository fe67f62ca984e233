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
    ranges::{Edition, Ranges},
};
use ipnet::IpNet;
use nix::{
    libc,
    poll::{PollFd, PollFlags, poll},
};
use rtnetlink::sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};
use tokio::sync::oneshot;
use tracing::{info, warn};

use self::snapshot::Survey;
use super::tables::{self, ContextTables};

/// Should the daemon end, the ranges are trusted no longer than this.
const LEASE: Duration = Duration::from_secs(1);
const RENEWAL_MS: u8 = 250;
/// The shortest time between two snapshots. By then, no packet is still reading the old bank.
const LEAST_PAUSE: Duration = Duration::from_millis(20);
/// After a snapshot, the thread waits this many times as long, to limit its share of a core.
const THRIFT: u32 = 100;

/// The gateway's links, devices and prefixes.
#[derive(Default, PartialEq)]
pub struct Own {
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
fn has_news(socket: &Socket, resources: &Own) -> bool {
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
pub async fn watch(tables: Arc<ContextTables>, resources: Arc<ArcSwap<Own>>) -> Result<()> {
    let (news, (alive, broken)) =
        (subscribe().context("cannot watch the routes")?, oneshot::channel::<()>());
    thread::Builder::new()
        .name("watching routes".into())
        .spawn(move || follow(&tables, &resources, &news, || !alive.is_closed()))?;
    broken.await.context("the routes are no longer watched")
}

/// Keeps the ranges up to date. While none are in force, each uplink packet needs a FIB look-up.
fn follow(
    tables: &ContextTables,
    latest: &ArcSwap<Own>,
    news: &Socket,
    goes_on: impl Fn() -> bool,
) {
    let (board, mut count, mut is_second_bank, mut has_failed) = (tables.board(), 0, false, false);
    while goes_on() {
        let resources = &latest.load_full();
        has_news(news, resources);
        let start = Instant::now();
        let survey = Survey::take(resources);
        let next = Instant::now() + (start.elapsed() * THRIFT).max(LEAST_PAUSE);
        match (&survey, std::mem::replace(&mut has_failed, survey.is_err())) {
            (Err(why), false) => {
                warn!("the route of each uplink packet is looked up, which is slower: {why}")
            }
            (Ok(_), true) => info!("the routes of the uplink are remembered again"),
            _ => {}
        }
        if let Some(found) =
            survey.as_ref().map_or(Some(true), |taken| Some(taken.as_ref()?.has_multipath))
        {
            board.has_multipath.set(found.into());
        }
        if let Ok(Some(survey)) = survey {
            is_second_bank ^= true;
            let by_source = write(tables, &survey, is_second_bank);
            while goes_on() && !has_news(news, resources) && Arc::ptr_eq(resources, &latest.load())
            {
                count += 1;
                board.lease.set(tables::now() + LEASE.as_nanos() as u64);
                board.edition.set(Edition::new(count, is_second_bank, by_source).0);
                // If it is interrupted, the lease is renewed early.
                let _ = poll(&mut [PollFd::new(news.as_fd(), PollFlags::POLLIN)], RENEWAL_MS);
            }
            board.edition.set(Edition::NONE.0);
        }
        thread::sleep(next.saturating_duration_since(Instant::now()));
    }
}

/// Returns for each IP version whether sources matter.
fn write(tables: &ContextTables, survey: &Survey, is_second_bank: bool) -> [bool; 2] {
    let edition = Edition::new(0, is_second_bank, [false; 2]);
    [Family::V4, Family::V6].map(|family| {
        let [destinations, sources] = &survey.partitions[family as usize];
        tables.ranges(Ranges::row(edition, family, false)).write(&destinations.ranges());
        tables.ranges(Ranges::row(edition, family, true)).write(&sources.ranges());
        !sources.is_empty()
    })
}
