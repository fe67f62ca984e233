//! A lease, in memory and in the store.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use ggsn_common::ids::{ApnId, Family, Tid};
use ggsn_wire::{dhcp::Times, gtp::ChargingId};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Dhcp, FAMILIES, messages::Name};
use crate::time::{Epoch, Stamp};

const FOR_EVER: u32 = u32::MAX;

/// A change to it is a change of the store's format.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Lease<Time = Instant> {
    /// An address is a whole prefix.
    pub prefix: IpNet,
    /// In DHCPv6, the client's own IAID.
    pub association: u32,
    pub server: IpAddr,
    pub server_id: Vec<u8>,
    since: Time,
    /// Seconds until T1, T2 and the end.
    seconds: [u32; 3],
}

impl Lease {
    pub fn new(
        now: Instant,
        (prefix, association): (IpNet, u32),
        (server, server_id): (IpAddr, Vec<u8>),
        times: Times,
    ) -> Self {
        // RFC 2131 4.4.5, where the server's own times are absent or out of order.
        let eighths = |count: u64| {
            if times.valid == FOR_EVER {
                FOR_EVER
            } else {
                (u64::from(times.valid) * count / 8) as u32
            }
        };
        let rebind =
            Some(times.rebind).filter(|own| (1..times.valid).contains(own)).unwrap_or(eighths(7));
        let renew = Some(times.renew)
            .filter(|own| (1..=rebind).contains(own))
            .unwrap_or(eighths(4).min(rebind));
        Self {
            prefix,
            association,
            server,
            server_id,
            since: now,
            seconds: [renew.max(1), rebind, times.valid],
        }
    }

    fn after(&self, seconds: u32) -> Option<Instant> {
        (seconds != FOR_EVER).then(|| self.since + Duration::from_secs(seconds.into()))
    }

    pub fn renewal(&self) -> Option<Instant> {
        self.after(self.seconds[0])
    }

    /// From then on, any server may renew it.
    pub fn rebinding(&self) -> Option<Instant> {
        self.after(self.seconds[1])
    }

    pub fn end(&self) -> Option<Instant> {
        self.after(self.seconds[2])
    }

    pub fn is_delegation(&self) -> bool {
        self.prefix.prefix_len() < self.prefix.max_prefix_len()
    }
}

impl<Time: Copy> Lease<Time> {
    fn with_time<Other>(&self, convert: impl Fn(Time) -> Other) -> Lease<Other> {
        let Self { prefix, association, server, ref server_id, since, seconds } = *self;
        Lease {
            prefix,
            association,
            server,
            server_id: server_id.clone(),
            since: convert(since),
            seconds,
        }
    }
}

/// A change to it is a change of the store's format.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct SavedLeases {
    tid: u64,
    suffix: Option<ChargingId>,
    pub is_relayed: bool,
    leases: Vec<Lease<Stamp>>,
    links: [Option<IpAddr>; 2],
}

impl SavedLeases {
    pub fn families(&self) -> impl Iterator<Item = Family> {
        self.leases.iter().map(|lease| Family::of(lease.prefix.addr()))
    }
}

impl Dhcp {
    pub fn save(&self, id: ChargingId, epoch: Epoch) -> Option<SavedLeases> {
        let client = self.clients.get(&id)?;
        let leases = client.sides.iter().flat_map(|side| &side.leases);
        Some(SavedLeases {
            tid: client.name.tid.0,
            suffix: client.name.suffix,
            is_relayed: client.is_relayed,
            links: client.sides.each_ref().map(|side| side.link),
            leases: leases.map(|lease| lease.with_time(|since| epoch.stamp(since))).collect(),
        })
    }

    pub fn restore(
        &mut self,
        (now, epoch): (Instant, Epoch),
        id: ChargingId,
        apn: ApnId,
        saved: &SavedLeases,
    ) {
        let client =
            self.add(id, apn, Name { tid: Tid(saved.tid), suffix: saved.suffix }, saved.is_relayed);
        client.sides.iter_mut().zip(saved.links).for_each(|(side, link)| side.link = link);
        for (lease, family) in saved.leases.iter().zip(saved.families()) {
            client.sides[family as usize]
                .leases
                .push(lease.with_time(|since| epoch.instant(since)));
        }
        for family in FAMILIES {
            self.turn(now, (id, family), |_| ());
        }
    }
}
