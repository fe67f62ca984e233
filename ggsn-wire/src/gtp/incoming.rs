//! The responses and notices that the gateway receives.

use std::net::IpAddr;

use ggsn_common::ids::{TunnelId, Version};

use super::{
    Cause, Deviation, Fault, Message, MessageType, RestartCounter,
    element::{Elements, Ie},
    values::{DIRECT_TUNNEL, decode_gsn_address, decode_tunnel_id, flag},
};
use crate::{location::AccessNetworkInfo, qos::QosProfile};

/// The elements of any response to a request of the gateway's, or of an Error Indication.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Incoming {
    /// `None` only for a message type that has no Cause.
    pub cause: Option<Cause>,
    pub recovery: Option<RestartCounter>,
    pub data_tunnel_id: Option<TunnelId>,
    pub control_tunnel_id: Option<TunnelId>,
    /// The first three GSN Addresses, in their order.
    pub addresses: Vec<IpAddr>,
    /// The GSN Address. In the response to an Update, it is the address for user traffic.
    pub address: Option<IpAddr>,
    pub qos: Option<QosProfile>,
    /// The user plane ends at an RNC.
    pub direct_tunnel: bool,
    /// The HLR knows that the mobile cannot be reached, and will say when it can.
    pub not_reachable: bool,
    pub access_network: AccessNetworkInfo,
    pub deviations: Vec<Deviation>,
}

impl Incoming {
    /// Decodes the elements of `message`, and checks that the mandatory ones are present.
    pub fn decode(message: &Message) -> Result<Self, Fault> {
        /// TS 29.002: the MAP error "absent subscriber".
        const ABSENT_SUBSCRIBER: &[u8] = &[27];
        let (version, is_echo) =
            (message.header.version(), message.header.kind == MessageType::ECHO_REQUEST.response());
        let elements = Elements::decode(message.body, version);
        message.fault.or(elements.fault).map_or(Ok(()), Err)?;
        elements.require(match (message.header.kind, version) {
            (MessageType::ERROR_INDICATION, Version::V0) => &[],
            (MessageType::ERROR_INDICATION, Version::V1) => &[Ie::DATA_TUNNEL_ID],
            _ if is_echo => &[],
            _ => &[Ie::CAUSE],
        })?;
        let mut deviations = elements.deviations(message);
        deviations.extend(
            (is_echo && elements.nth(Ie::RECOVERY, 0).is_none()).then_some(Deviation::Omission),
        );
        // In TS 29.060 7.3.4 the first address is for user traffic, and a second one is an
        // alternative of the other IP version. libgtp sends its address for signalling first, so
        // of two addresses of the same IP version the second is taken.
        let is_update = message.header.kind == MessageType::UPDATE_REQUEST.response();
        let address =
            match [0, 1].map(|n| elements.nth(Ie::GSN_ADDRESS, n).and_then(decode_gsn_address)) {
                [Some(control), Some(user)] if is_update && control.is_ipv4() == user.is_ipv4() => {
                    Some(user)
                }
                [first, _] => first,
            };
        let octet = |ie| elements.optional(ie, |value| value.first().copied());
        let reason =
            if version == Version::V0 { Ie::NOT_REACHABLE_V0 } else { Ie::NOT_REACHABLE_V1 };
        Ok(Self {
            cause: octet(Ie::CAUSE).map(Cause),
            recovery: octet(Ie::RECOVERY).map(RestartCounter),
            data_tunnel_id: elements.optional(Ie::DATA_TUNNEL_ID, decode_tunnel_id),
            control_tunnel_id: elements.optional(Ie::CONTROL_TUNNEL_ID, decode_tunnel_id),
            addresses: (0..3)
                .map_while(|n| elements.nth(Ie::GSN_ADDRESS, n).and_then(decode_gsn_address))
                .collect(),
            address,
            access_network: AccessNetworkInfo::decode(&elements),
            deviations,
            qos: elements.optional(Ie::QOS_V1, |value| QosProfile::decode(value, Version::V1)),
            direct_tunnel: elements.optional(Ie::DIRECT_TUNNEL_FLAGS, flag(DIRECT_TUNNEL))
                == Some(true),
            not_reachable: octet(reason).is_some()
                || elements.nth(Ie::MAP_CAUSE, 0) == Some(ABSENT_SUBSCRIBER),
        })
    }

    /// Whether it has a cause that accepts the request.
    pub fn is_accepted(&self) -> bool {
        self.cause.is_some_and(Cause::is_acceptance)
    }
}
