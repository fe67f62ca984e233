//! The gateway's MBMS requests, and what its responses grant.

use std::net::IpAddr;

use ggsn_common::ids::{Teid, Version};

use super::{EnhancedNsapi, Service, ServiceType, SessionAttributes, Tmgi};
use crate::{
    gtp::{Ie, MessageType, RestartCounter, element::Writer, values::encode_gsn_address},
    identity::{Imsi, Nsapi},
    pdp::ChargingId,
};

/// Each `teid` and `own` are the gateway's TEID and address for signalling.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outgoing {
    /// Asks the SGSN to have the mobile activate an MBMS UE context. `nsapi` is that of the PDP context that the
    /// mobile's join has come by.
    Notification {
        imsi: Imsi,
        nsapi: Nsapi,
        service: Service,
        teid: Teid,
        own: IpAddr,
    },
    /// Deletes an MBMS UE context that this gateway has.
    Delete(EnhancedNsapi),
    /// Deletes one that another GGSN has.
    DeleteElsewhere {
        imsi: Imsi,
        service: Service,
        teid: Teid,
    },
    DeRegistration(Service),
    SessionStart {
        service: Service,
        kind: ServiceType,
        attributes: SessionAttributes,
        recovery: RestartCounter,
        /// A multicast has its control tunnel from the registration, so only a broadcast sends these.
        teid: Teid,
        own: IpAddr,
    },
    SessionUpdate(Service, SessionAttributes),
    SessionStop(Service),
}

impl Outgoing {
    pub fn kind(&self) -> MessageType {
        match self {
            Self::Notification { .. } => MessageType::MBMS_NOTIFICATION_REQUEST,
            Self::Delete(_) | Self::DeleteElsewhere { .. } => {
                MessageType::DELETE_MBMS_CONTEXT_REQUEST
            }
            Self::DeRegistration(_) => MessageType::MBMS_DE_REGISTRATION_REQUEST,
            Self::SessionStart { .. } => MessageType::MBMS_SESSION_START_REQUEST,
            Self::SessionUpdate(..) => MessageType::MBMS_SESSION_UPDATE_REQUEST,
            Self::SessionStop(_) => MessageType::MBMS_SESSION_STOP_REQUEST,
        }
    }

    pub(in crate::gtp) fn write(&self, writer: &mut Writer) {
        const BROADCAST: u8 = 0b0010;
        const COUNTING: u8 = 0b1000;
        match self {
            Self::Notification { imsi, nsapi, service, teid, own } => {
                writer.put(Ie::IMSI, imsi.encode());
                writer.put(Ie::NSAPI, [nsapi.value()]);
                put_own_end(writer, *teid, *own);
                put_service(writer, service);
            }
            Self::Delete(nsapi) => writer.put(Ie::ENHANCED_NSAPI, [nsapi.0]),
            Self::DeleteElsewhere { imsi, service, teid } => {
                writer.put(Ie::IMSI, imsi.encode());
                writer.put(Ie::CONTROL_TUNNEL_ID, teid.0.to_be_bytes());
                put_service(writer, service);
            }
            Self::DeRegistration(service) | Self::SessionStop(service) => {
                put_service(writer, service)
            }
            Self::SessionStart { service, kind, attributes, recovery, teid, own } => {
                let mut flags = if attributes.is_counted { COUNTING } else { 0 };
                if *kind == ServiceType::Broadcast {
                    flags |= BROADCAST;
                    put_own_end(writer, *teid, *own);
                }
                writer.put(Ie::RECOVERY, [recovery.0]);
                writer.put(Ie::QOS_V1, attributes.qos.encode(Version::V1));
                writer.put(Ie::COMMON_FLAGS, [flags]);
                writer.put(Ie::MBMS_COVERAGE, [attributes.coverage as u8]);
                writer.put(Ie::MBMS_TIME_TO_DATA, [attributes.time_to_data_transfer]);
                put_session(writer, service, attributes);
            }
            Self::SessionUpdate(service, attributes) => put_session(writer, service, attributes),
        }
    }
}

fn put_own_end(writer: &mut Writer, teid: Teid, own: IpAddr) {
    writer.put(Ie::CONTROL_TUNNEL_ID, teid.0.to_be_bytes());
    writer.put(Ie::GSN_ADDRESS, encode_gsn_address(own));
}

fn put_service(writer: &mut Writer, service: &Service) {
    writer.put(Ie::END_USER_ADDRESS, service.end_user_address().encode());
    writer.put(Ie::APN, service.apn.encode());
}

/// What a session's start and its update both have.
fn put_session(writer: &mut Writer, service: &Service, attributes: &SessionAttributes) {
    put_service(writer, service);
    writer.put(Ie::TMGI, attributes.tmgi.0);
    writer.put(Ie::MBMS_SERVICE_AREA, attributes.service_area.encode());
    writer.put(Ie::MBMS_SESSION_DURATION, attributes.duration.encode());
    for (ie, octet) in [
        (Ie::MBMS_SESSION_IDENTIFIER, attributes.identity),
        (Ie::MBMS_REPETITION_NUMBER, attributes.repetition_number),
    ] {
        octet.into_iter().for_each(|octet| writer.put(ie, [octet]));
    }
}

/// The gateway's end of an MBMS UE context, or of an SGSN's registration.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grant {
    pub teid: Teid,
    pub address: IpAddr,
    /// These two are for an MBMS UE context. The address is that of the other IP version.
    pub alternative_address: Option<IpAddr>,
    pub charging_id: Option<ChargingId>,
    /// These two are for a registration.
    pub tmgi: Option<Tmgi>,
    pub bearer_capabilities: Option<Vec<u8>>,
}

impl Grant {
    pub(in crate::gtp) fn write(&self, writer: &mut Writer) {
        put_own_end(writer, self.teid, self.address);
        let optional = [
            (Ie::GSN_ADDRESS, self.alternative_address.map(encode_gsn_address)),
            (Ie::CHARGING_ID, self.charging_id.map(|id| id.0.to_be_bytes().into())),
            (Ie::TMGI, self.tmgi.map(|tmgi| tmgi.0.into())),
            (Ie::MBMS_BEARER_CAPABILITIES, self.bearer_capabilities.clone()),
        ];
        for (ie, value) in optional {
            value.into_iter().for_each(|value| writer.put(ie, value));
        }
    }
}
