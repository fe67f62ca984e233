//! Sessions as the store keeps them. The encoding goes by the order of fields and variants, here and
//! in the types that these use, so any change to one is a change of the store's format.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    sync::Arc,
    time::{Duration, Instant},
};

use ggsn_common::{
    ids::{TunnelId, Version},
    police::BitRate,
};
use ggsn_config::Config;
use ggsn_wire::{
    gtp::{ChargingId, RestartCounter},
    identity::{Imei, Imsi, Msisdn, Nsapi},
    qos::Qos,
    tft::Components,
};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{
    access::SavedServices,
    qos::Rates,
    session::{Context, Session, Subscription},
};
use crate::{
    aaa::SessionAttributes,
    time::{Epoch, Stamp},
};

/// In kbit/s.
pub type SavedRates = [Option<u32>; 2];

pub fn save_rates(rates: Rates) -> SavedRates {
    rates.map(|rate| Some(rate?.kbit))
}

pub fn load_rates(rates: SavedRates) -> Rates {
    rates.map(|kbit| Some(BitRate { kbit: kbit? }))
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct SavedSession {
    pub at: Stamp,
    pub id: u32,
    pub first_charging_id: ChargingId,
    pub imsi: Imsi,
    pub is_anonymous: bool,
    pub msisdn: Option<Msisdn>,
    pub imei: Option<Imei>,
    pub apn: Box<str>,
    pub ipv4: Option<Ipv4Addr>,
    pub ipv6: Option<Ipv6Addr>,
    pub mtu: u16,
    pub is_v1: bool,
    pub peer: IpAddr,
    pub peer_tunnel_id: u32,
    /// As it was known `at` that time.
    pub peer_restart_counter: Option<u8>,
    pub started: Stamp,
    pub idle_timeout: Duration,
    pub end: Option<Stamp>,
    /// See [`Config::billing_of`].
    pub billing: [bool; 3],
    pub subscription: Option<SavedSubscription>,
    pub contexts: Vec<SavedContext>,
    /// Format 1 ends before this.
    pub services: Option<Box<SavedServices>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct SavedSubscription {
    pub attrs: Arc<SessionAttributes>,
    pub dns: Vec<IpAddr>,
    pub nbns: Vec<Ipv4Addr>,
    pub networks: Vec<IpNet>,
    pub rates: SavedRates,
    pub interim_interval: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct SavedContext {
    pub nsapi: Nsapi,
    pub teid: u32,
    pub charging_id: ChargingId,
    pub qos: Qos,
    pub rates: SavedRates,
    pub limits: SavedRates,
    /// The identifier, the precedence, and whether it is for the downlink.
    pub filters: Vec<(u8, u8, bool, Components)>,
    pub user_address: IpAddr,
    /// While a session moves between the versions of GTP, its contexts' may differ.
    pub is_v1: bool,
    pub label: u32,
    pub is_direct: bool,
    pub is_suspended: bool,
    pub awaits_start: bool,
    pub started: Stamp,
}

pub fn label(is_v1: bool, value: u32) -> TunnelId {
    TunnelId::new(if is_v1 { Version::V1 } else { Version::V0 }, value)
}

impl Session {
    pub fn save(
        &self,
        now: Instant,
        epoch: Epoch,
        config: &Config,
        (counter, services): (Option<RestartCounter>, Option<Box<SavedServices>>),
    ) -> SavedSession {
        let (started, idle_timeout, end) = self.watch.terms();
        let none = Subscription::default();
        let own = self.subscription.as_deref().unwrap_or(&none);
        let subscription = self.attrs.clone().map(|attrs| SavedSubscription {
            attrs,
            dns: own.names.dns.clone(),
            nbns: own.names.nbns.clone(),
            networks: own.networks.clone(),
            rates: save_rates(own.rates),
            interim_interval: own.interim_interval,
        });
        SavedSession {
            at: epoch.stamp(now),
            id: self.id.0.0,
            first_charging_id: self.first_charging_id,
            imsi: self.imsi,
            is_anonymous: self.is_anonymous,
            msisdn: self.msisdn,
            imei: self.imei,
            apn: config.apn(self.apn).name.as_str().into(),
            ipv4: self.assigned.ipv4,
            ipv6: self.assigned.ipv6,
            mtu: self.mtu.0,
            is_v1: self.version() == Version::V1,
            peer: self.peer,
            peer_tunnel_id: self.peer_tunnel_id.value(),
            peer_restart_counter: counter.map(|counter| counter.0),
            started: epoch.stamp(started),
            idle_timeout,
            end: end.map(|end| epoch.stamp(end)),
            billing: config.billing_of(self.apn),
            subscription,
            contexts: self.contexts.iter().map(|context| context.save(epoch)).collect(),
            services,
        }
    }
}

impl Context {
    fn save(&self, epoch: Epoch) -> SavedContext {
        SavedContext {
            nsapi: self.nsapi,
            teid: self.teid.0,
            charging_id: self.charging_id,
            qos: self.qos.profile.clone(),
            rates: save_rates(self.qos.rates),
            limits: save_rates(self.limits),
            filters: self
                .filters
                .iter()
                .map(|own| (own.id.0, own.precedence, own.is_downlink, own.components))
                .collect(),
            user_address: self.user_address,
            is_v1: self.far_end.label.version() == Version::V1,
            label: self.far_end.label.value(),
            is_direct: self.is_direct,
            is_suspended: self.is_suspended,
            awaits_start: self.awaits_start.is_some(),
            started: epoch.stamp(self.started),
        }
    }
}
