//! The context model, which is the same for both GTP versions.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    sync::Arc,
    time::{Duration, Instant},
};

use ggsn_common::{
    ids::{ApnId, Family, FlowLabel, Mtu, Slot, Teid, Tid, TunnelId, Version},
    layout::{FarEnd, Forwarding, Geometry, Service},
    police::BitRate,
};
use ggsn_config::{Config, link_prefix, unit};
use ggsn_wire::{
    gtp::Grant,
    identity::{Imei, Imsi, Msisdn, Nsapi},
    location::AccessNetworkInfo,
    pdp::{ChargingId, EndUserAddress, PdpType},
    tft::PacketFilter,
};
use ipnet::IpNet;

use super::{
    Access, Action,
    access::Visitor,
    peers::Member,
    policy::Policy,
    qos::{Negotiated, Rates},
    supervision::PathKey,
    timeouts::Watch,
};
use crate::{
    aaa::SessionAttributes,
    access::{names::NameServers, router::Router},
};

/// Names a session, and is the gateway's control-plane TEID for it. A GTPv0 session has one too,
/// which it needs if it moves to GTPv1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SessionId(pub Teid);

/// The addresses of a mobile on an APN.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Assigned {
    /// 0.0.0.0 until the mobile's DHCP client has leased one, and for a visitor.
    pub ipv4: Option<Ipv4Addr>,
    /// The /64, and the interface identifier for the mobile's link-local address. With the link-local
    /// prefix, the mobile has only what its DHCP client leases: those are among its networks.
    pub ipv6: Option<Ipv6Addr>,
}

impl Assigned {
    /// Without those that are left to the mobile's DHCP client.
    pub fn granted(self) -> Self {
        Self {
            ipv4: self.ipv4.filter(|address| !address.is_unspecified()),
            ipv6: self.ipv6.filter(|address| !address.is_unicast_link_local()),
        }
    }

    /// The /32 and the /64.
    pub fn prefixes(self) -> impl Iterator<Item = IpNet> {
        let Self { ipv4, ipv6 } = self.granted();
        let ipv6 = ipv6.map(|address| IpNet::V6(link_prefix(address)));
        ipv4.map(|address| IpNet::V4(address.into())).into_iter().chain(ipv6)
    }

    pub fn has(self, family: Family) -> bool {
        if family == Family::V4 { self.ipv4.is_some() } else { self.ipv6.is_some() }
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

/// What a server has set for a session.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Subscription {
    pub names: NameServers,
    pub networks: Vec<IpNet>,
    /// For every context.
    pub rates: Rates,
    pub interim_interval: Duration,
    /// The name of one of the APN's filters.
    pub filter: Option<Box<str>>,
}

impl Subscription {
    /// Most sessions have none, and take no memory for it.
    pub fn boxed(self) -> Option<Box<Self>> {
        (self != Self::default()).then(|| Box::new(self))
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
    pub access: Access,
    pub mtu: Mtu,
    /// The SGSN's address for signalling.
    pub peer: IpAddr,
    /// What the SGSN wants in the header of signalling messages.
    pub peer_tunnel_id: TunnelId,
    pub router: Router,
    pub next_advertisement: Option<Instant>,
    pub watch: Watch,
    /// On an APN with servers or charging records. Those that belong to a context may be out of date.
    /// The account of the first context shares them.
    pub attrs: Option<Arc<SessionAttributes>>,
    pub subscription: Option<Box<Subscription>>,
    /// On an APN with Gx.
    pub policy: Option<Box<Policy>>,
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
    /// It is dedicated to IMS signalling: the static filters take the place of a template.
    pub is_signalling: bool,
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
    /// Whether it gets the packets that no filter matches.
    pub fn takes_the_rest(&self) -> bool {
        self.filters.is_empty() && !self.is_signalling
    }

    pub fn tunnel(&self) -> (IpAddr, TunnelId) {
        (self.user_address, self.far_end.label)
    }

    pub fn path(&self) -> PathKey {
        PathKey::user(self.user_address, self.far_end.label.version())
    }
}

impl Session {
    /// `None` if it is anonymous.
    pub fn subscriber(&self) -> Option<Imsi> {
        (!self.is_anonymous).then_some(self.imsi)
    }

    pub fn member(&self) -> Member {
        Member(self.first_charging_id, self.id)
    }

    pub fn version(&self) -> Version {
        self.peer_tunnel_id.version()
    }

    pub fn path(&self) -> PathKey {
        PathKey::control(self.peer, self.version())
    }

    /// The header of a request about the context `nsapi`.
    pub fn header(&self, nsapi: Nsapi) -> (TunnelId, Tid) {
        (self.peer_tunnel_id, self.imsi.tid(nsapi))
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

    /// What it holds: its assigned addresses, and the networks behind its mobile.
    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.assigned.prefixes().chain(self.networks().iter().copied())
    }

    /// Its single address from DHCPv6.
    pub fn ipv6_address(&self) -> Option<Ipv6Addr> {
        self.networks().iter().find_map(|network| match network {
            IpNet::V6(own) if own.prefix_len() == 128 && self.assigned.granted().ipv6.is_none() => {
                Some(own.addr())
            }
            _ => None,
        })
    }

    /// Those that it is assigned, or for IPv4 a visitor's home address.
    pub fn addresses(&self) -> Assigned {
        let home = self.access.visitor().and_then(|own| own.latest).map(|own| own.home);
        Assigned { ipv4: home.or(self.assigned.ipv4), ..self.assigned }
    }

    /// As the SGSN is to know it.
    pub fn end_user_address(&self) -> EndUserAddress {
        match self.access {
            Access::Ip | Access::Visitor(_) => {
                Assigned { ipv6: self.ipv6_address().or(self.assigned.ipv6), ..self.addresses() }
                    .end_user_address()
            }
            _ => EndUserAddress { pdp_type: PdpType::PPP, ipv4: None, ipv6: None },
        }
    }

    /// Whether it can carry anything yet. Its accounts open only then, so that a Start has the address.
    pub fn is_provided(&self) -> bool {
        self.access == Access::L2tp
            || self.addresses().granted() != Assigned::default()
            || self.ipv6_address().is_some()
            || self.attrs.as_ref().is_some_and(|attrs| attrs.delegated_prefix().is_some())
    }

    pub fn has_account(&self, context: &Context) -> bool {
        self.is_provided() && !self.awaits_policy(context)
    }

    /// Its address of `family` as the maps have it, or 0.
    fn unit(&self, family: Family) -> u64 {
        match (family, self.assigned.ipv4, self.assigned.ipv6) {
            (Family::V4, Some(address), _) => unit(address.into()).1,
            (Family::V6, _, Some(address)) if address.is_unicast_link_local() => self.id.0.0.into(),
            (Family::V6, _, Some(address)) => unit(address.into()).1,
            _ => 0,
        }
    }

    /// Leads each of `networks` to the session, if that has an address for it.
    pub(super) fn routes(
        &self,
        config: &Config,
        networks: &[IpNet],
    ) -> impl Iterator<Item = Action> {
        let (apn, context) = (
            (self.apn, config.domain(self.apn)),
            self.contexts.first().map_or(self.first_charging_id, |head| head.charging_id),
        );
        let routed = networks
            .iter()
            .map(|&network| (network, self.unit(Family::of(network.addr()))))
            .filter(|&(_, own)| own != 0);
        routed.map(move |(network, own)| Action::Network(apn, network, Some((own, context))))
    }

    pub fn filter(&self) -> Option<&str> {
        self.subscription.as_ref()?.filter.as_deref()
    }

    /// The rates that a new context starts with.
    pub fn limits(&self) -> Rates {
        self.subscription.as_ref().map_or([None; 2], |subscription| subscription.rates)
    }

    /// Takes what an SGSN at `peer` says of the mobile, before the session moves there.
    pub fn learn(&mut self, peer: IpAddr, access_network: AccessNetworkInfo) {
        if let Some(attrs) = &mut self.attrs {
            Arc::make_mut(attrs).access_network.update(access_network, peer != self.peer);
        }
    }

    pub fn forwarding(&self, context: &Context, config: &Config) -> Forwarding {
        let service = context.qos.service(config.apn(self.apn));
        let unless = |is_held: bool, rate| if is_held { Some(BitRate { kbit: 0 }) } else { rate };
        let waits = context.awaits_start.is_some() || self.awaits_policy(context);
        let (uplink, downlink) = (
            unless(waits, service.uplink),
            unless(waits || context.is_suspended, service.downlink),
        );
        let address =
            |family| Some(self.unit(family)).filter(|&own| own != 0 && self.access.carries(family));
        let home = self.access.visitor().and_then(Visitor::binding).map(|own| own.home);
        Forwarding {
            slot: context.slot,
            teid: context.teid,
            tid: self.imsi.tid(context.nsapi),
            apn: self.apn,
            domain: config.domain(self.apn),
            payload: self.access.payload(),
            mtu: self.access.limit(self.mtu),
            ipv4: home.or(address(Family::V4).map(|address| Ipv4Addr::from_bits(address as u32))),
            visit: self.access.visitor().map(Visitor::visit),
            prefix: address(Family::V6),
            far_end: context.far_end,
            service: Service { uplink, downlink, ..service },
        }
    }

    /// The gateway's, for signalling and for user traffic.
    pub fn own_tunnel_ids(&self, context: &Context, geometry: Geometry) -> [TunnelId; 2] {
        match self.version() {
            // Signalling finds contexts by TID, so its flow label only has to be other than 0.
            Version::V0 => {
                [FlowLabel((self.id.0.0 % 0xffff) as u16 + 1), geometry.flow_label(context.slot)]
                    .map(TunnelId::V0)
            }
            Version::V1 => [self.id.0, context.teid].map(TunnelId::V1),
        }
    }

    /// The gateway's end of `context`, for the response to a request that came with `label`.
    pub fn grant(
        &self,
        context: &Context,
        (config, geometry): (&Config, Geometry),
        label: TunnelId,
    ) -> Grant {
        let [control, data_tunnel_id] = self.own_tunnel_ids(context, geometry);
        let (gn, is_dual) = (&config.gn, config.gn.families().count() > 1);
        let (for_control, for_user) = (Family::of(self.peer), Family::of(context.path().address));
        Grant {
            control_address: gn.advertised(for_control).control,
            // TS 29.060 7.3.2: not once the SGSN has shown that it knows it.
            control_tunnel_id: Some(control).filter(|_| label != TunnelId::V1(self.id.0)),
            user_address: gn.advertised(for_user).user,
            alternative_addresses: (is_dual && self.version() == Version::V1).then(|| {
                [gn.advertised(for_control.other()).control, gn.advertised(for_user.other()).user]
            }),
            data_tunnel_id,
            charging_id: context.charging_id,
            qos: context.qos.profile.clone(),
        }
    }
}
