//! A lease, in memory and in the store.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use ggsn_common::ids::{ApnId, Family, Tid};
use ggsn_wire::{dhcp::Times, pdp::ChargingId};
use ipnet::IpNet;

use super::{Dhcp, FAMILIES, messages::Name};
use crate::{
    journal::record::{self, Stored},
    time::Epoch,
};

const INFINITY: u32 = u32::MAX;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lease {
    /// An address is a whole prefix.
    pub prefix: IpNet,
    /// In DHCPv6, the IAID that the client chose.
    pub association: u32,
    pub server: IpAddr,
    pub server_id: Vec<u8>,
    since: Instant,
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
            if times.valid == INFINITY {
                INFINITY
            } else {
                (u64::from(times.valid) * count / 8) as u32
            }
        };
        let rebind =
            Some(times.rebind).filter(|time| (1..times.valid).contains(time)).unwrap_or(eighths(7));
        let renew = Some(times.renew)
            .filter(|time| (1..=rebind).contains(time))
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
        (seconds != INFINITY).then(|| self.since + Duration::from_secs(seconds.into()))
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

    fn save(&self, epoch: Epoch) -> record::Lease {
        let Self {
            prefix,
            association,
            server,
            ref server_id,
            since,
            seconds: [renew, rebind, valid],
        } = *self;
        record::Lease {
            prefix: prefix.save(),
            association,
            server,
            server_id: server_id.save(),
            since: epoch.stamp(since),
            renew,
            rebind,
            valid,
        }
    }

    fn load(saved: record::Lease, epoch: Epoch) -> Self {
        let record::Lease { prefix, association, server, server_id, since, renew, rebind, valid } =
            saved;
        Self {
            prefix: prefix.0,
            association,
            server,
            server_id: Stored::load(server_id),
            since: epoch.instant(since),
            seconds: [renew, rebind, valid],
        }
    }
}

impl Dhcp {
    pub fn save(&self, id: ChargingId, epoch: Epoch) -> Option<record::Leases> {
        let client = self.clients.get(&id)?;
        let leases = client.states.iter().flat_map(|state| &state.leases);
        Some(record::Leases {
            tid: client.name.tid.0,
            suffix: client.name.suffix.save(),
            is_relayed: client.is_relayed,
            ipv4_link: client.states[0].link,
            ipv6_link: client.states[1].link,
            leases: leases.map(|lease| lease.save(epoch)).collect(),
        })
    }

    pub fn restore(
        &mut self,
        (now, epoch): (Instant, Epoch),
        id: ChargingId,
        apn: ApnId,
        saved: &record::Leases,
    ) {
        let client = self.add(
            id,
            apn,
            Name { tid: Tid(saved.tid), suffix: saved.suffix.map(ChargingId) },
            saved.is_relayed,
        );
        client
            .states
            .iter_mut()
            .zip([saved.ipv4_link, saved.ipv6_link])
            .for_each(|(state, link)| state.link = link);
        for lease in &saved.leases {
            client.states[Family::of(lease.prefix.0.addr()) as usize]
                .leases
                .push(Lease::load(lease.clone(), epoch));
        }
        for family in FAMILIES {
            self.with_session(now, (id, family), |_| ());
        }
    }
}
