//! The messages that the gateway initiates.

use std::net::IpAddr;

use ggsn_common::{
    gpdu,
    ids::{Teid, Tid, TunnelId, Version},
};

use super::{
    Cause, Header, MessageType, RestartCounter,
    element::{Ie, Writer},
    values::{encode_gsn_address, encode_tunnel_id},
};
use crate::{
    apn::Apn,
    identity::{Imsi, Nsapi},
    pdp::EndUserAddress,
    qos::QosProfile,
};

/// A request or a notification from the gateway to an SGSN, or to the GSN that speaks to the HLR.
#[derive(Clone, Debug)]
pub enum Outgoing {
    Echo,
    VersionNotSupported,
    /// Supported Extension Headers Notification (TS 29.060 7.2.4).
    SupportedExtensions,
    /// Says that a G-PDU for `teid` came to the address `own`, and has no context (TS 29.281
    /// 7.3.1). In GTPv0 the message has no elements: the header's TID names the context (GSM 09.60
    /// 7.5.11).
    ErrorIndication {
        teid: Teid,
        own: IpAddr,
    },
    /// GTPv1 only. libgtp reads it as if an SGSN had sent it, and so needs `own` and `qos` in each.
    /// Other SGSNs skip what they do not expect (TS 29.060 11.1.11).
    Update {
        recovery: RestartCounter,
        nsapi: Nsapi,
        address: Option<EndUserAddress>,
        qos: QosProfile,
        /// The gateway's TEID for data, and its addresses for signalling and for user traffic.
        own: (Teid, [IpAddr; 2]),
        /// An RNC has sent an Error Indication.
        tunnel_lost: bool,
    },
    /// Delete PDP Context Request.
    Delete {
        nsapi: Nsapi,
        teardown: bool,
    },
    /// Delete AA PDP Context Request, in GTPv0 only.
    DeleteAnonymous,
    /// Asks the SGSN to have the mobile activate a context. `teid` and `own` are the gateway's TEID
    /// and address for signalling.
    PduNotification {
        imsi: Imsi,
        teid: Teid,
        address: EndUserAddress,
        apn: Apn,
        own: IpAddr,
    },
    SendRouteingInformation(Imsi),
    FailureReport(Imsi),
    /// GTPv1 only.
    Mbms(Box<super::mbms::Outgoing>),
}

impl Outgoing {
    /// The request that deletes a context. An anonymous context of GTPv0 has a message type of its
    /// own.
    pub fn delete((version, is_anonymous): (Version, bool), nsapi: Nsapi, teardown: bool) -> Self {
        if is_anonymous && version == Version::V0 {
            Self::DeleteAnonymous
        } else {
            Self::Delete { nsapi, teardown }
        }
    }

    pub fn kind(&self) -> MessageType {
        match self {
            Self::Echo => MessageType::ECHO_REQUEST,
            Self::VersionNotSupported => MessageType::VERSION_NOT_SUPPORTED,
            Self::SupportedExtensions => MessageType::SUPPORTED_EXTENSION_HEADERS,
            Self::ErrorIndication { .. } => MessageType::ERROR_INDICATION,
            Self::Update { .. } => MessageType::UPDATE_REQUEST,
            Self::Delete { .. } => MessageType::DELETE_REQUEST,
            Self::DeleteAnonymous => MessageType::DELETE_AA_REQUEST,
            Self::PduNotification { .. } => MessageType::PDU_NOTIFICATION_REQUEST,
            Self::SendRouteingInformation(_) => MessageType::SEND_ROUTEING_INFORMATION_REQUEST,
            Self::FailureReport(_) => MessageType::FAILURE_REPORT_REQUEST,
            Self::Mbms(request) => request.kind(),
        }
    }

    /// Encodes a message that concerns no context and gets no response: its tunnel ID and sequence
    /// number are zero.
    pub fn encode_notice(&self, version: Version) -> Vec<u8> {
        self.encode(TunnelId::new(version, 0), Tid(0), 0)
    }

    /// Encodes the whole message, in the version of `tunnel_id`. Only GTPv0 uses `tid`.
    pub fn encode(&self, tunnel_id: TunnelId, tid: Tid, sequence: u16) -> Vec<u8> {
        const TUNNEL_LOST: u8 = 0b100;
        let mut writer = Writer::default();
        match (self, tunnel_id.version()) {
            (Self::Echo | Self::VersionNotSupported, _) => {}
            (Self::SupportedExtensions, _) => {
                writer.put(
                    Ie::EXTENSION_HEADER_TYPES,
                    (0x80..=0xff).filter(|&kind| gpdu::may_skip(kind)).collect::<Vec<_>>(),
                );
            }
            (Self::ErrorIndication { .. } | Self::Delete { .. }, Version::V0) => {}
            (Self::ErrorIndication { teid, own }, Version::V1) => {
                writer.put(Ie::DATA_TUNNEL_ID, encode_tunnel_id(TunnelId::V1(*teid)));
                writer.put(Ie::GSN_ADDRESS, encode_gsn_address(*own));
            }
            (
                Self::Update { recovery, nsapi, address, qos, own: (teid, own), tunnel_lost },
                version,
            ) => {
                writer.put(Ie::DATA_TUNNEL_ID, encode_tunnel_id(TunnelId::V1(*teid)));
                own.iter().for_each(|&own| writer.put(Ie::GSN_ADDRESS, encode_gsn_address(own)));
                writer.put(Ie::RECOVERY, [recovery.0]);
                writer.put(Ie::NSAPI, [nsapi.value()]);
                address
                    .iter()
                    .for_each(|address| writer.put(Ie::END_USER_ADDRESS, address.encode()));
                writer.put(Ie::QOS_V1, qos.encode(version));
                if *tunnel_lost {
                    writer.put(Ie::DIRECT_TUNNEL_FLAGS, [TUNNEL_LOST]);
                }
            }
            (Self::Delete { nsapi, teardown }, Version::V1) => {
                writer.put(Ie::TEARDOWN, [0xfe | u8::from(*teardown)]);
                writer.put(Ie::NSAPI, [nsapi.value()]);
            }
            (Self::Mbms(request), _) => request.write(&mut writer),
            (Self::DeleteAnonymous, _) => writer.put(Ie::CAUSE, [Cause::NO_IDENTITY_NEEDED.0]),
            (Self::PduNotification { imsi, teid, address, apn, own }, version) => {
                writer.put(Ie::END_USER_ADDRESS, address.encode());
                if version == Version::V1 {
                    writer.put(Ie::IMSI, imsi.encode());
                    writer.put(Ie::CONTROL_TUNNEL_ID, encode_tunnel_id(TunnelId::V1(*teid)));
                    writer.put(Ie::APN, apn.encode());
                    writer.put(Ie::GSN_ADDRESS, encode_gsn_address(*own));
                }
            }
            (Self::SendRouteingInformation(imsi) | Self::FailureReport(imsi), _) => {
                writer.put(Ie::IMSI, imsi.encode())
            }
        }
        Header { kind: self.kind(), sequence, tunnel_id, tid }.encode(&writer.finish())
    }
}
