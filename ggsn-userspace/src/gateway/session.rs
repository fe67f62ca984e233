//! The context model, which is the same for both GTP versions.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Instant,
};

use ggsn_common::{
    ids::{ApnId, FlowLabel, Label, Mtu, Slot, Teid, Version},
    layout::{FarEnd, Forwarding},
};

use crate::{
    link::router::Router,
    wire::{
        gtp::{ChargingId, EndUserAddress, Grant, PdpType, Qos},
        identity::{Imei, Imsi, Msisdn, Nsapi},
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
    pub fn end_user_address(self) -> EndUserAddress {
        let pdp_type = match (self.ipv4, self.ipv6) {
            (Some(_), Some(_)) => PdpType::Ipv4v6,
            (None, Some(_)) => PdpType::Ipv6,
            (_, None) => PdpType::Ipv4,
        };
        EndUserAddress { pdp_type, ipv4: self.ipv4, ipv6: self.ipv6 }
    }
}

/// A mobile's connection to an APN: what all contexts with the same address share.
#[derive(Debug)]
pub struct Session {
    pub id: SessionId,
    pub imsi: Imsi,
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
    pub qos: Qos,
    /// The address for user traffic of the SGSN, or of the RNC in a direct tunnel.
    pub user_address: IpAddr,
    pub far_end: FarEnd,
    pub started: Instant,
}

impl Session {
    pub fn version(&self) -> Version {
        self.peer_label.version()
    }

    pub fn context(&self, nsapi: Nsapi) -> Option<&Context> {
        self.contexts.iter().find(|context| context.nsapi == nsapi)
    }

    pub fn forwarding(&self, context: &Context) -> Forwarding {
        Forwarding {
            slot: context.slot,
            teid: context.teid,
            tid: self.imsi.tid(context.nsapi),
            apn: self.apn,
            mtu: self.mtu,
            ipv4: self.assigned.ipv4,
            prefix: self.assigned.ipv6.map(|address| (address.to_bits() >> 64) as u64),
            far_end: context.far_end,
        }
    }

    /// The gateway's end of `context`, at `address`.
    pub fn grant(&self, context: &Context, address: IpAddr) -> Grant {
        // GTPv0 finds contexts by TID, so a flow label only has to be other than 0.
        let label = |teid: Teid| match self.version() {
            Version::V0 => Label::V0(FlowLabel((teid.0 % 0xffff) as u16 + 1)),
            Version::V1 => Label::V1(teid),
        };
        Grant {
            control_address: address,
            control_label: Some(label(self.id.0)),
            user_address: address,
            data_label: label(context.teid),
            charging_id: context.charging_id,
            qos: context.qos.clone(),
        }
    }
}
