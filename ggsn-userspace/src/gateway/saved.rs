//! Makes the record of a session.

use std::time::Instant;

use ggsn_common::ids::{TunnelId, Version};
use ggsn_config::Config;
use ggsn_wire::gtp::RestartCounter;

use super::session::{Context, Session, Subscription};
use crate::{
    journal::record::{self, Stored, stored_fields},
    time::Epoch,
};

stored_fields!(ggsn_config::Billing => record::Billing { has_accounts, has_accounting_server, has_charging_records });

pub fn label(is_v1: bool, value: u32) -> TunnelId {
    TunnelId::new(if is_v1 { Version::V1 } else { Version::V0 }, value)
}

impl Session {
    pub fn save(
        &self,
        now: Instant,
        epoch: Epoch,
        config: &Config,
        (counter, services): (Option<RestartCounter>, Option<Box<record::Services>>),
    ) -> record::Session {
        let (started, idle_timeout, end) = self.watch.terms();
        let none = Subscription::default();
        let own = self.subscription.as_deref().unwrap_or(&none);
        let subscription = self.attrs.save().map(|attrs| record::Subscription {
            attributes: attrs,
            dns: own.names.dns.clone(),
            nbns: own.names.nbns.clone(),
            networks: own.networks.save(),
            rates: own.rates.save(),
            interim_interval: own.interim_interval,
        });
        record::Session {
            written_at: epoch.stamp(now),
            id: self.id.0.0,
            first_charging_id: self.first_charging_id.0,
            imsi: self.imsi.save(),
            is_anonymous: self.is_anonymous,
            msisdn: self.msisdn.save(),
            imei: self.imei.save(),
            apn: config.apn(self.apn).name.as_str().into(),
            ipv4: self.assigned.ipv4,
            ipv6: self.assigned.ipv6,
            mtu: self.mtu.0,
            protocol: if self.version() == Version::V1 {
                record::ControlProtocol::GtpV1
            } else {
                record::ControlProtocol::GtpV0
            },
            peer: self.peer,
            peer_tunnel_id: self.peer_tunnel_id.value(),
            peer_restart_counter: counter.map(|counter| counter.0),
            started: epoch.stamp(started),
            idle_timeout,
            end: end.map(|end| epoch.stamp(end)),
            billing: config.billing_of(self.apn).save(),
            subscription,
            bearers: self.contexts.iter().map(|context| context.save(epoch)).collect(),
            services,
        }
    }
}

impl Context {
    fn save(&self, epoch: Epoch) -> record::Bearer {
        record::Bearer {
            nsapi: self.nsapi.value(),
            teid: self.teid.0,
            charging_id: self.charging_id.0,
            qos_profile: record::Octets(self.qos.profile.encode(Version::V1).into()),
            rates: self.qos.rates.save(),
            limits: self.limits.save(),
            filters: self
                .filters
                .iter()
                .map(|own| record::PacketFilter {
                    id: own.id.0,
                    precedence: own.precedence,
                    is_downlink: own.is_downlink,
                    components: own.components.save(),
                })
                .collect(),
            peer: self.user_address,
            version: if self.far_end.label.version() == Version::V1 {
                record::UserPlaneVersion::GtpV1
            } else {
                record::UserPlaneVersion::GtpV0
            },
            peer_tunnel_id: self.far_end.label.value(),
            is_direct: self.is_direct,
            is_suspended: self.is_suspended,
            awaits_start: self.awaits_start.is_some(),
            started: epoch.stamp(self.started),
        }
    }
}
