//! The gateway as the IPv6 router of a mobile's link (TS 29.061 11.2.1.3).

use std::{
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use ggsn_common::ids::{Family, Mtu};
use ggsn_config::{ApnConfig, DhcpMode, RouterAdvertisements};
use ggsn_wire::ndp::{self, ALL_NODES, Received, Reply, Request, RouterAdvertisement};
use rand::{Rng, RngExt};

use super::{LinkEvent, information, names::NameServers};
use crate::limit::{Limiter, Rate};

pub const LINK_LOCAL: u128 = 0xfe80 << 112;
const ANSWER_RATE: Rate = Rate { per_second: 2, burst: 20 };

/// What the router needs to know of a link.
#[derive(Clone, Copy)]
pub struct Link<'a> {
    pub apn: &'a ApnConfig,
    /// The prefix and interface identifier that the mobile was given. With the link-local prefix, it
    /// gets its address by DHCPv6.
    pub mobile: Ipv6Addr,
    pub mtu: Mtu,
    pub names: &'a NameServers,
}

/// `fe80::1`, unless the mobile's static address took that identifier (11.2.1.3.1).
pub fn link_local_address(mobile: Ipv6Addr) -> Ipv6Addr {
    Ipv6Addr::from_bits(LINK_LOCAL | if mobile.to_bits() as u64 == 1 { 2 } else { 1 })
}

impl Link<'_> {
    fn advertisement(&self) -> Vec<u8> {
        let settings = &self.apn.router_advertisements;
        let dns = self.names.ipv6_dns(self.apn);
        let advertisement = RouterAdvertisement {
            // RFC 4861's three intervals, up to the limit of RFC 8319.
            router_lifetime: settings.max_interval.saturating_mul(3),
            prefix: Some(Ipv6Addr::from_bits(self.mobile.to_bits() >> 64 << 64))
                .filter(|prefix| !prefix.is_unicast_link_local()),
            // TS 29.061 13a.2.1.
            other_configuration: self.apn.ims().is_some()
                || self.apn.dhcp_in(DhcpMode::Relay).is_some_and(|dhcp| dhcp.serves(Family::V6)),
            valid_lifetime: settings.valid_lifetime,
            preferred_lifetime: settings.preferred_lifetime.unwrap_or(settings.valid_lifetime),
            mtu: self.mtu,
            dns: &dns,
        };
        Reply::RouterAdvertisement(advertisement).encode(link_local_address(self.mobile), ALL_NODES)
    }
}

/// The router's state for one link.
#[derive(Clone, Copy, Debug, Default, serde::Deserialize, serde::Serialize)]
pub struct Router {
    advertised: u8,
    answers: Limiter,
}

impl Router {
    /// For a link that has had its first advertisements. Also returns the time until its next.
    pub fn resume(settings: &RouterAdvertisements, rng: &mut impl Rng) -> (Self, Duration) {
        let router = Self { advertised: settings.initial_count, ..Self::default() };
        (router, rng.random_range(Duration::ZERO..=settings.shortest_interval()))
    }

    /// An unsolicited advertisement, and the time until the next.
    pub fn advertise(&mut self, link: Link, rng: &mut impl Rng) -> (Vec<u8>, Duration) {
        self.advertised = self.advertised.saturating_add(1);
        (link.advertisement(), self.interval(&link.apn.router_advertisements, rng))
    }

    fn interval(&self, settings: &RouterAdvertisements, rng: &mut impl Rng) -> Duration {
        if self.advertised < settings.initial_count {
            let doubled = u64::from(settings.initial_interval) << (self.advertised - 1);
            Duration::from_secs(doubled).min(settings.longest_interval())
        } else {
            // At random, so that contexts made together do not stay in step.
            rng.random_range(settings.shortest_interval()..=settings.longest_interval())
        }
    }

    /// Takes a packet that the mobile sent to its link, and returns any answer.
    pub fn handle_packet(
        &mut self,
        now: Instant,
        link: Link,
        packet: &[u8],
    ) -> (LinkEvent, Option<Vec<u8>>) {
        if let Some(answer) = information::answer(link, packet) {
            return self.limit(now, LinkEvent::InformationRequest, answer);
        }
        let Received { source, destination, request } = match Received::decode(packet) {
            Ok(received) => received,
            Err(ndp::Error::Other) => return (LinkEvent::Unhandled, None),
            Err(ndp::Error::Invalid) => return (LinkEvent::Invalid, None),
        };
        let router = link_local_address(link.mobile);
        let has_source = !source.is_unspecified();
        let (event, answer) = match request {
            Request::RouterSolicitation => (LinkEvent::RouterSolicitation, link.advertisement()),
            Request::NeighbourSolicitation { target } if target == router => {
                // RFC 4861 7.2.4.
                let reply = Reply::NeighbourAdvertisement { target, solicited: has_source };
                let to = if has_source { source } else { ALL_NODES };
                (LinkEvent::NeighbourSolicitation, reply.encode(router, to))
            }
            Request::Echo(body) if destination == router && has_source => {
                (LinkEvent::Echo, Reply::Echo(body).encode(router, source))
            }
            _ => return (LinkEvent::NotForUs, None),
        };
        self.limit(now, event, answer)
    }

    fn limit(
        &mut self,
        now: Instant,
        event: LinkEvent,
        answer: Vec<u8>,
    ) -> (LinkEvent, Option<Vec<u8>>) {
        match self.answers.admits(ANSWER_RATE, now) {
            true => (event, Some(answer)),
            false => (LinkEvent::RateLimited, None),
        }
    }
}
