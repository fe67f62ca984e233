//! Makes rates of the counters, and remembers them.

use std::{collections::VecDeque, time::Instant};

use ggsn_core::aaa::Volumes;
use jiff::Timestamp;
use serde::Serialize;

use super::Reading;
use crate::manage::model::{PoolUse, Rate, Status, Talker};

/// How many seconds are remembered.
const MEMORY: usize = 600;

/// All rates are for a second.
#[derive(Serialize)]
pub struct Rates {
    pub time: Timestamp,
    pub contexts: u64,
    pub uplink: Rate,
    pub downlink: Rate,
    pub activations: f64,
    pub refusals: f64,
    /// The packets that the slow path has forwarded.
    pub slow_path: f64,
    /// The fastest first.
    pub drops: Vec<Drops>,
    /// The fullest first.
    pub pools: Vec<Pool>,
    pub talkers: Vec<Talker>,
}

#[derive(Serialize)]
pub struct Drops {
    pub path: String,
    pub reason: String,
    pub rate: f64,
    pub total: u64,
}

#[derive(Serialize)]
pub struct Pool {
    pub apn: String,
    pub family: &'static str,
    pub used: u64,
    pub size: u64,
}

impl Pool {
    pub fn share(&self) -> f64 {
        (self.used as f64 / self.size as f64).min(1.0)
    }
}

/// One second of the charts.
#[derive(Clone, Copy)]
pub struct Point {
    pub at: Instant,
    pub uplink: f64,
    pub downlink: f64,
    pub activations: f64,
    pub refusals: f64,
}

pub struct History {
    pub at: Instant,
    pub status: Status,
    pub latest: Rates,
    /// Oldest first.
    pub points: VecDeque<Point>,
}

fn creates(status: &Status, is_meant: fn(&str) -> bool) -> u64 {
    let rows = status
        .messages
        .iter()
        .filter(|row| row.message.starts_with("create") && is_meant(&row.result));
    rows.map(|row| row.count).sum()
}

fn slow(status: &Status) -> u64 {
    status
        .packets
        .iter()
        .filter(|row| row.path == "slow" && row.action == "forward")
        .map(|row| row.count)
        .sum()
}

/// A counter that has gone back, as in a restart, makes no rate.
fn rates(old: &Status, new: &Status, seconds: f64) -> Rates {
    let rate = |count: fn(&Status) -> u64| count(new).saturating_sub(count(old)) as f64 / seconds;
    let used = new.apns.iter().fold(Volumes::default(), |sum, apn| {
        let before = old.apns.iter().find(|had| had.name == apn.name).unwrap_or(apn);
        let [now, before] =
            [apn, before].map(|apn| Volumes { uplink: apn.uplink, downlink: apn.downlink });
        sum.plus(now.combine(before, u64::saturating_sub))
    });
    let drops = new.packets.iter().filter(|row| row.action == "drop" && row.count > 0).map(|row| {
        let before =
            old.packets.iter().find(|had| (&had.path, &had.reason) == (&row.path, &row.reason));
        let rate = row.count.saturating_sub(before.map_or(0, |had| had.count)) as f64 / seconds;
        Drops { path: row.path.clone(), reason: row.reason.clone(), rate, total: row.count }
    });
    let pools = new.apns.iter().flat_map(|apn| {
        let pools = [("ipv4", apn.ipv4_pool), ("ipv6", apn.ipv6_pool)]
            .into_iter()
            .filter(|(_, pool)| pool.size > 0);
        pools.map(|(family, PoolUse { used, size })| Pool {
            apn: apn.name.clone(),
            family,
            used,
            size,
        })
    });
    let (mut drops, mut pools): (Vec<_>, Vec<_>) = (drops.collect(), pools.collect());
    drops.sort_by(|one, other| other.rate.total_cmp(&one.rate).then(other.total.cmp(&one.total)));
    pools.sort_by(|one, other| other.share().total_cmp(&one.share()));
    Rates {
        time: Timestamp::now(),
        contexts: new.contexts,
        uplink: Rate::new(used.uplink, seconds),
        downlink: Rate::new(used.downlink, seconds),
        activations: rate(|status| creates(status, |result| result == "accepted")),
        refusals: rate(|status| {
            creates(status, |result| !["accepted", "retransmission"].contains(&result))
        }),
        slow_path: rate(slow),
        drops,
        pools,
        talkers: Vec::new(),
    }
}

impl History {
    pub fn new(at: Instant, status: Status) -> Self {
        Self { at, latest: rates(&status, &status, 1.0), status, points: VecDeque::new() }
    }

    pub fn add(&mut self, (at, status, talkers): Reading) {
        let rates = rates(&self.status, &status, (at - self.at).as_secs_f64());
        let Rates { uplink, downlink, activations, refusals, .. } = rates;
        if self.points.len() == MEMORY {
            self.points.pop_front();
        }
        self.points.push_back(Point {
            at,
            uplink: uplink.bits,
            downlink: downlink.bits,
            activations,
            refusals,
        });
        (self.at, self.status, self.latest) =
            (at, status, Rates { talkers: talkers.talkers, ..rates });
    }
}
