//! MBMS: its bearers, and who has joined them.

use std::net::IpAddr;

use ggsn_core::{
    aaa::Volume,
    mbms::{Bearer, Delivery, Join, Mbms, UeContext},
    output::Meters,
};
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Named, servers::named};

#[derive(Debug, Default, Deserialize, Serialize, JsonSchema)]
pub struct MbmsStatus {
    pub bearers: u64,
    /// The bearers whose session is running.
    pub sessions: u64,
    /// The SGSNs that get a stream, counted once for each session.
    pub tunnels: u64,
    pub ue_contexts: u64,
    pub joins: u64,
    pub events: Vec<Named>,
}

impl MbmsStatus {
    pub fn new(mbms: &Mbms) -> Self {
        let nodes = mbms.bearers().flat_map(|bearer| bearer.nodes.values());
        Self {
            bearers: mbms.bearers().len() as u64,
            sessions: mbms.bearers().filter(|bearer| bearer.session.is_some()).count() as u64,
            tunnels: nodes.filter(|node| node.tunnel().is_some()).count() as u64,
            ue_contexts: mbms.ue_context_count() as u64,
            joins: mbms.join_count() as u64,
            events: mbms.events().iter().map(|(event, n)| named(event.name(), n)).collect(),
        }
    }
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MbmsSearch {
    /// Only this subscriber's MBMS UE contexts and joins, and the bearers of those contexts.
    pub imsi: Option<String>,
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct MbmsListing {
    pub bearers: Vec<MbmsBearer>,
    /// Each of these two lists has the first 1,000, by IMSI.
    pub ue_contexts: Vec<MbmsUeContext>,
    pub joins: Vec<MbmsJoin>,
    /// How many more MBMS UE contexts and joins there are.
    pub omitted: u64,
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct MbmsBearer {
    pub apn: String,
    pub group: IpAddr,
    /// "multicast" or "broadcast".
    pub service_type: String,
    /// "registering", "standby" or "active".
    pub state: String,
    pub tmgi: Option<String>,
    pub ue_contexts: u64,
    pub sgsns: Vec<MbmsSgsn>,
    pub session: Option<MbmsSession>,
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct MbmsSgsn {
    pub address: IpAddr,
    /// "standby", "waiting", "starting", "active" or "declined".
    pub state: String,
    /// Where its copies go, while it is active.
    pub user_address: Option<IpAddr>,
    pub teid: Option<u32>,
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct MbmsSession {
    pub charging_id: u32,
    /// How the BM-SC sends the stream: "multicast" or "unicast".
    pub delivery: String,
    /// The source of the multicast, or the gateway's addresses for the unicast.
    pub addresses: Vec<IpAddr>,
    pub max_kbit: Option<u32>,
    pub service_area: Vec<u16>,
    /// When its announced duration is over.
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub ends: Option<Timestamp>,
    /// Each packet counts once, however many SGSNs have got it.
    pub downlink: Volume,
}

impl MbmsBearer {
    pub fn new(mbms: &Mbms, bearer: &Bearer, meters: &impl Meters) -> Self {
        let sgsns = bearer.nodes.values().map(|node| MbmsSgsn {
            address: node.peer.address,
            state: <&str>::from(node.state).into(),
            user_address: node.tunnel().map(|(address, _)| address),
            teid: node.tunnel().map(|(_, teid)| teid.0),
        });
        let session = bearer.session.as_ref().and_then(|session| {
            let id = mbms.stream(session.row)?.charging_id();
            let (delivery, addresses) = match &session.delivery {
                Delivery::Multicast { source } => ("multicast", vec![*source]),
                Delivery::Unicast { local } => ("unicast", local.clone()),
            };
            Some(MbmsSession {
                charging_id: id.0,
                delivery: delivery.into(),
                addresses,
                max_kbit: session.rate().map(|rate| rate.kbit),
                service_area: session.attributes.service_area.0.clone(),
                ends: session.end(),
                downlink: meters.stream(session.row, id).unwrap_or_default(),
            })
        });
        let state = match (bearer.tmgi, &session) {
            (None, _) => "registering",
            (_, None) => "standby",
            (_, Some(_)) => "active",
        };
        Self {
            apn: bearer.service.apn.to_string(),
            group: bearer.service.group,
            service_type: bearer.kind.name().into(),
            state: state.into(),
            tmgi: bearer.tmgi.map(|tmgi| tmgi.to_string()),
            ue_contexts: bearer.users as u64,
            sgsns: sgsns.collect(),
            session,
        }
    }
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct MbmsUeContext {
    pub imsi: String,
    pub msisdn: Option<String>,
    /// The Enhanced NSAPI.
    pub nsapi: u8,
    pub apn: String,
    pub group: IpAddr,
    pub sgsn: IpAddr,
    pub routeing_area: Option<String>,
    pub charging_id: u32,
    /// The SGSN has had a trace activated in the BM-SC.
    pub traced: bool,
}

impl From<&UeContext> for MbmsUeContext {
    fn from(context: &UeContext) -> Self {
        Self {
            imsi: context.identity.imsi.to_string(),
            msisdn: context.identity.msisdn.map(|msisdn| msisdn.to_string()),
            nsapi: context.nsapi.0,
            apn: context.service.apn.to_string(),
            group: context.service.group,
            sgsn: context.peer.address,
            routeing_area: context.location.routeing_area.and_then(|area| area.text()),
            charging_id: context.charging_id().0,
            traced: context.is_traced(),
        }
    }
}

/// A group that a mobile has joined on a PDP context. Its MBMS UE context may be at another GGSN.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct MbmsJoin {
    pub imsi: String,
    /// That of the MBMS UE context.
    pub apn: String,
    pub group: IpAddr,
    /// "authorizing", "notified", "fallen-back" or "refused".
    pub state: String,
}

impl From<&Join> for MbmsJoin {
    fn from(Join { imsi, service, state, .. }: &Join) -> Self {
        Self {
            imsi: imsi.to_string(),
            apn: service.apn.to_string(),
            group: service.group,
            state: <&str>::from(state).into(),
        }
    }
}
