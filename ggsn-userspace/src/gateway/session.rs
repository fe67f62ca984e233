//! The context model, which is the same for both GTP versions.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    sync::Arc,
    time::Instant,
};

use ggsn_common::{
    ids::{ApnId, FlowLabel, Label, Mtu, Slot, Teid, Tid, Version},
    layout::{FarEnd, Forwarding, Geometry, Service},
    police::BitRate,
};
use ipnet::IpNet;

use super::{
    Action,
    accounting::Subscription,
    peers::Member,
    qos::{Negotiated, Rates},
    supervision::PathKey,
    timeouts::Watch,
};
use crate::{
    aaa::Facts,
    config::{Config, link_prefix},
    link::router::Router,
    wire::{
        gtp::{ChargingId, Circumstances, EndUserAddress, Grant, PdpType},
        identity::{Imei, Imsi, Msisdn, Nsapi},
        tft::PacketFilter,
    },
};

/// Names a session, and is the gateway's control-plane TEID for it. A GTPv0 session has one too,
/// which it needs if it moves to GTPv1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SessionId(pub Teid);

/// The addresses of a mobile on an APN.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Assigned {
    pub ipv4: Option<Ipv4Addr>,
    /// The /64, and the interface identifier for the mobile's link-local address.
    pub ipv6: Option<Ipv6Addr>,
}

impl Assigned {
    /// The /32 and the /64.
    pub fn prefixes(self) -> impl Iterator<Item = IpNet> {
        let ipv6 = self.ipv6.map(|address| IpNet::V6(link_prefix(address)));
        self.ipv4.map(|address| IpNet::V4(address.into())).into_iter().chain(ipv6)
    }

    /// Leads each of `networks` to these addresses.
    pub(super) fn routes(
        self,
        apn: ApnId,
        context: ChargingId,
        networks: &[IpNet],
    ) -> impl Iterator<Item = Action> {
        let router = move |network| self.router_of(network).map(|address| (address, context));
        networks.iter().map(move |&network| Action::Network(apn, network, router(network)))
    }

    /// The address of the IP version of `network`.
    pub fn router_of(self, network: IpNet) -> Option<IpAddr> {
        if network.addr().is_ipv4() { self.ipv4.map(Into::into) } else { self.ipv6.map(Into::into) }
    }

    pub fn end_user_address(self) -> EndUserAddress {
        let pdp_type = match (self.ipv4, self.ipv6) {
            (Some(_), Some(_)) => PdpType::Ipv4v6,
            (None, Some(_)) => PdpType::Ipv6,
            (_, None) => PdpType::Ipv4,
        };
        EndUserAddress { pdp_type, ipv4: self.ipv4, ipv6: self.ipv6 }
    }
}

impl From<IpAddr> for Assigned {
    fn from(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self { ipv4: Some(address), ipv6: None },
            IpAddr::V6(address) => Self { ipv4: None, ipv6: Some(address) },
        }
    }
}

/// A mobile's connection to an APN: what all contexts with the same address share.
#[derive(Debug)]
pub struct Session {
    pub id: SessionId,
    pub first_charging_id: ChargingId,
    pub imsi: Imsi,
    pub is_anonymous: bool,
    pub msisdn: Option<Msisdn>,
    pub imei: Option<Imei>,
    pub apn: ApnId,
    pub assigned: Assigned,
    pub mtu: Mtu,
    /// The SGSN's address for signalling.
    pub peer: IpAddr,
    /// What the SGSN wants in the header of signalling messages.
    pub peer_label: Label,
    pub router: Router,
    pub next_advertisement: Option<Instant>,
    pub watch: Watch,
    /// On an APN with servers or charging records. Those that belong to a context may be out of date.
    /// The account of the first context shares them.
    pub facts: Option<Arc<Facts>>,
    pub subscription: Option<Box<Subscription>>,
    /// Oldest first. The index of the maps leads to the first.
    pub contexts: Vec<Context>,
}

/// A PDP context: one tunnel of a session.
#[derive(Debug)]
pub struct Context {
    pub nsapi: Nsapi,
    pub slot: Slot,
    /// The gateway's user-plane TEID. It contains the slot.
    pub teid: Teid,
    pub charging_id: ChargingId,
    pub qos: Negotiated,
    /// The rates that the operator has set for this context.
    pub limits: Rates,
    /// Its Traffic Flow Template. It has none if this is empty.
    pub filters: Vec<PacketFilter>,
    /// The address for user traffic of the SGSN or, if `is_direct`, of the RNC.
    pub user_address: IpAddr,
    pub far_end: FarEnd,
    pub is_direct: bool,
    /// The RNC has lost the tunnel, and the SGSN has not named another yet.
    pub is_suspended: bool,
    /// It carries no traffic until its Start is answered, or until then.
    pub awaits_start: Option<Instant>,
    pub started: Instant,
}

impl Context {
    pub fn tunnel(&self) -> (IpAddr, Label) {
        (self.user_address, self.far_end.label)
    }

    pub fn path(&self) -> PathKey {
        PathKey::user(self.user_address, self.far_end.label.version())
    }
}

impl Session {
    pub fn member(&self) -> Member {
        Member(self.first_charging_id, self.id)
    }

    pub fn version(&self) -> Version {
        self.peer_label.version()
    }

    pub fn path(&self) -> PathKey {
        PathKey::control(self.peer, self.version())
    }

    /// The header of a request about the context `nsapi`.
    pub fn header(&self, nsapi: Nsapi) -> (Label, Tid) {
        (self.peer_label, self.imsi.tid(nsapi))
    }

    pub fn context(&self, nsapi: Nsapi) -> Option<&Context> {
        self.contexts.iter().find(|context| context.nsapi == nsapi)
    }

    pub fn context_mut(&mut self, nsapi: Nsapi) -> Option<&mut Context> {
        self.contexts.iter_mut().find(|context| context.nsapi == nsapi)
    }

    pub fn networks(&self) -> &[IpNet] {
        self.subscription.as_ref().map_or(&[], |subscription| &subscription.networks)
    }

    /// The rates that a new context starts with.
    pub fn limits(&self) -> Rates {
        self.subscription.as_ref().map_or([None; 2], |subscription| subscription.rates)
    }

    /// Takes what an SGSN at `peer` says of the mobile, before the session moves there.
    pub fn learn(&mut self, peer: IpAddr, circumstances: Circumstances) {
        if let Some(facts) = &mut self.facts {
            Arc::make_mut(facts).circumstances.update(circumstances, peer != self.peer);
        }
    }

    pub fn forwarding(&self, context: &Context, config: &Config) -> Forwarding {
        let service = context.qos.service(config.apn(self.apn));
        let unless = |is_held: bool, rate| if is_held { Some(BitRate { kbit: 0 }) } else { rate };
        let uplink = unless(context.awaits_start.is_some(), service.uplink);
        let downlink =
            unless(context.awaits_start.is_some() || context.is_suspended, service.downlink);
        Forwarding {
            slot: context.slot,
            teid: context.teid,
            tid: self.imsi.tid(context.nsapi),
            apn: self.apn,
            mtu: self.mtu,
            ipv4: self.assigned.ipv4,
            prefix: self.assigned.ipv6.map(|address| (address.to_bits() >> 64) as u64),
            far_end: context.far_end,
            service: Service { uplink, downlink, ..service },
        }
    }

    /// The gateway's, for signalling and for user traffic.
    pub fn own_labels(&self, context: &Context, geometry: Geometry) -> [Label; 2] {
        match self.version() {
            // Signalling finds contexts by TID, so its flow label only has to be other than 0.
            Version::V0 => {
                [FlowLabel((self.id.0.0 % 0xffff) as u16 + 1), geometry.flow_label(context.slot)]
                    .map(Label::V0)
            }
            Version::V1 => [self.id.0, context.teid].map(Label::V1),
        }
    }

    /// The gateway's end of `context`, for the response to a request that came with `label`.
    pub fn grant(
        &self,
        context: &Context,
        (config, geometry): (&Config, Geometry),
        label: Label,
    ) -> Grant {
        let [control, data_label] = self.own_labels(context, geometry);
        Grant {
            control_address: config.gn.address,
            // TS 29.060 7.3.2: not once the SGSN has shown that it knows it.
            control_label: Some(control).filter(|_| label != Label::V1(self.id.0)),
            user_address: config.gn.user_address(),
            data_label,
            charging_id: context.charging_id,
            qos: context.qos.profile.clone(),
        }
    }
}
