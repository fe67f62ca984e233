//! The JSON of the API. Fields are only ever added.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    num::NonZeroU32,
    time::Instant,
};

use ggsn_common::layout;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::server::Books;
use crate::{
    aaa::{
        Facts, Volume,
        radius::{Group, Radius},
    },
    config::{Config, link_prefix},
    dataplane::{Mode, PacketCount},
    gateway::{Context, Gateway, Session},
};

#[derive(Debug, Deserialize, Serialize)]
pub struct Status {
    pub version: String,
    /// "native", "generic" or "userspace".
    pub datapath: String,
    pub restart_counter: u8,
    pub contexts: u64,
    pub max_contexts: u32,
    pub apns: Vec<ApnStatus>,
    pub packets: Vec<Packets>,
    pub messages: Vec<Messages>,
    pub link_events: Vec<Named>,
    pub contexts_ended: Vec<Named>,
    pub events: Vec<Named>,
    pub paths_down: u64,
    pub radius: RadiusStatus,
    pub records_filed: u64,
    pub records_waiting: u64,
    pub store_fails: bool,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct RadiusStatus {
    pub servers: Vec<ServerStatus>,
    pub spools: Vec<SpoolStatus>,
    /// Disconnect-Requests and CoA-Requests, by their result.
    pub orders: Vec<Named>,
    pub stray_answers: u64,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct ServerStatus {
    pub apn: String,
    pub role: String,
    pub address: SocketAddr,
    pub up: bool,
    pub events: Vec<Named>,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct SpoolStatus {
    pub apn: String,
    pub role: String,
    pub waiting: u64,
    pub dropped: u64,
}

fn named(name: &str, &count: &u64) -> Named {
    Named { name: name.into(), count }
}

impl RadiusStatus {
    fn new(config: &Config, radius: &Radius) -> Self {
        let names =
            |group: Group| (config.apn(group.apn).name.to_string(), group.role.name().to_owned());
        let servers = radius.client.servers().map(|(group, address, health)| {
            let ((apn, role), events) = (names(group), health.events.iter());
            let events = events.map(|(event, n)| named(event.name(), n)).collect();
            ServerStatus { apn, role, address, up: health.is_up(), events }
        });
        let spools = radius.queues.iter().map(|(&group, queue)| {
            let (apn, role) = names(group);
            SpoolStatus { apn, role, waiting: queue.waiting(), dropped: queue.dropped }
        });
        Self {
            servers: servers.collect(),
            spools: spools.collect(),
            orders: radius.orders.results.iter().map(|(name, n)| named(name, n)).collect(),
            stray_answers: radius.client.strays,
        }
    }
}

#[derive(Debug, Deserialize, Serialize)]
pub struct ApnStatus {
    pub name: String,
    pub mtu: u16,
    pub contexts: u64,
    pub ipv4_pool: PoolUse,
    pub ipv6_pool: PoolUse,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct PoolUse {
    pub used: u64,
    pub size: u64,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Packets {
    pub path: String,
    pub action: String,
    pub reason: String,
    pub count: u64,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Messages {
    pub gtp_version: u8,
    pub message: String,
    pub result: String,
    pub count: u64,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Named {
    pub name: String,
    pub count: u64,
}

impl Status {
    pub fn new(
        config: &Config,
        gateway: &Gateway,
        books: &Books,
        mode: Mode,
        packets: &[PacketCount],
    ) -> Self {
        let apns: Vec<_> = (config.numbered_apns())
            .map(|(id, apn)| {
                let (used, pool) = (gateway.apn_use(id), |(used, size)| PoolUse { used, size });
                ApnStatus {
                    name: apn.name.to_string(),
                    mtu: used.mtu.0,
                    contexts: used.contexts,
                    ipv4_pool: pool(used.ipv4),
                    ipv6_pool: pool(used.ipv6),
                }
            })
            .collect();
        let packets = packets.iter().map(|count| Packets {
            path: count.path.into(),
            action: count.action.name().into(),
            reason: count.outcome.name().into(),
            count: count.packets,
        });
        let counters = gateway.counters();
        let messages = counters.messages.iter().map(|(key, &count)| Messages {
            gtp_version: key.version as u8,
            message: key.message.into(),
            result: key.result.into(),
            count,
        });
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            datapath: mode.name().into(),
            restart_counter: gateway.restart_counter().0,
            contexts: apns.iter().map(|apn| apn.contexts).sum(),
            max_contexts: config.max_contexts,
            apns,
            events: counters.events.iter().map(|(event, n)| named(event.name(), n)).collect(),
            paths_down: gateway.paths_down(),
            radius: RadiusStatus::new(config, books.radius),
            records_filed: books.records_filed,
            records_waiting: books.records_waiting,
            store_fails: books.store_fails,
            packets: packets.collect(),
            messages: messages.collect(),
            link_events: counters.link.iter().map(|(event, n)| named(event.name(), n)).collect(),
            contexts_ended: counters.endings.iter().map(|(why, n)| named(why.name(), n)).collect(),
        }
    }
}

/// Which contexts a command is about.
#[derive(Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Selection {
    pub imsi: String,
    /// Without it, all of the subscriber's.
    pub nsapi: Option<u8>,
}

#[derive(Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct NewRates {
    pub contexts: Selection,
    pub max_uplink_kbit: Option<NonZeroU32>,
    pub max_downlink_kbit: Option<NonZeroU32>,
}

/// How many contexts a command has found.
#[derive(Debug, Deserialize, Serialize)]
pub struct Found {
    pub contexts: usize,
}

/// One page of the contexts. `next` is the `from` of the next page.
#[derive(Debug, Deserialize, Serialize)]
pub struct Page {
    pub contexts: Vec<ContextRow>,
    pub next: Option<u32>,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct ContextRow {
    pub imsi: String,
    pub nsapi: u8,
    pub msisdn: Option<String>,
    pub imei: Option<String>,
    pub apn: String,
    pub ipv4: Option<Ipv4Addr>,
    pub ipv6_prefix: Option<String>,
    pub gtp_version: u8,
    pub sgsn_control_address: IpAddr,
    pub sgsn_user_address: IpAddr,
    pub direct_tunnel: bool,
    pub anonymous: bool,
    pub packet_filters: usize,
    /// `None` is no limit.
    pub max_uplink_kbit: Option<u32>,
    pub max_downlink_kbit: Option<u32>,
    pub charging_id: u32,
    /// What RADIUS servers know it by.
    pub user_name: Option<String>,
    pub session_id: Option<String>,
    /// Behind the mobile.
    pub networks: Vec<IpNet>,
    pub age_seconds: u64,
    pub uplink: Volume,
    pub downlink: Volume,
}

impl ContextRow {
    pub fn new(
        now: Instant,
        config: &Config,
        (session, context): (&Session, &Context),
        (uplink, downlink): (layout::Volume, layout::Volume),
    ) -> Self {
        let facts = session.facts_of(context, config).filter(|facts| !facts.user_name.is_empty());
        let prefix = session.assigned.ipv6.map(link_prefix);
        Self {
            imsi: session.imsi.to_string(),
            nsapi: context.nsapi.value(),
            msisdn: session.msisdn.map(|digits| digits.to_string()),
            imei: session.imei.map(|digits| digits.to_string()),
            apn: config.apn(session.apn).name.to_string(),
            ipv4: session.assigned.ipv4,
            ipv6_prefix: prefix.map(|prefix| prefix.to_string()),
            gtp_version: session.version() as u8,
            sgsn_control_address: session.peer,
            sgsn_user_address: context.user_address,
            direct_tunnel: context.is_direct,
            anonymous: session.is_anonymous,
            packet_filters: context.filters.len(),
            max_uplink_kbit: context.qos.rates[0].map(|rate| rate.kbit),
            max_downlink_kbit: context.qos.rates[1].map(|rate| rate.kbit),
            charging_id: context.charging_id.0,
            user_name: facts.as_ref().map(|facts| String::from_utf8_lossy(&facts.user_name).into()),
            session_id: facts.as_deref().map(Facts::session_id),
            networks: session.networks().into(),
            age_seconds: (now - context.started).as_secs(),
            uplink: uplink.into(),
            downlink: downlink.into(),
        }
    }
}
