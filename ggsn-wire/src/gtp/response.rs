//! The gateway's responses.

use std::net::IpAddr;

use ggsn_common::ids::{Tid, TunnelId, Version};

use super::{
    Cause, Header, Port, RestartCounter,
    element::{Ie, Writer},
    values::{encode_gsn_address, encode_tunnel_id},
};
use crate::{
    pco::Pco,
    pdp::{ChargingId, EndUserAddress},
    qos::QosProfile,
};

/// The gateway's end of a context, as the responses to Create and Update both give it.
#[derive(Clone, Debug)]
pub struct Grant {
    pub control_address: IpAddr,
    /// In GTPv1 it is left out once the SGSN has used it.
    pub control_tunnel_id: Option<TunnelId>,
    pub user_address: IpAddr,
    /// The addresses for signalling and for user traffic in the other IP version (TS 29.060 7.3.2).
    pub alternative_addresses: Option<[IpAddr; 2]>,
    pub data_tunnel_id: TunnelId,
    pub charging_id: ChargingId,
    pub qos: QosProfile,
}

/// The elements of a response. Which of them are present depends on the request, and on whether it
/// is accepted.
#[derive(Clone, Debug, Default)]
pub struct Response {
    pub cause: Option<Cause>,
    pub recovery: Option<RestartCounter>,
    pub reordering_required: Option<bool>,
    pub grant: Option<Grant>,
    pub address: Option<EndUserAddress>,
    pub pco: Option<Pco>,
    pub mbms: Option<Box<super::mbms::Grant>>,
}

impl Response {
    /// A response with a Cause and no other element.
    pub fn with_cause(cause: Cause) -> Self {
        Self { cause: Some(cause), ..Self::default() }
    }

    /// The whole response to an Echo Request that has come to `port`.
    pub fn echo(request: Header, port: Port, counter: RestartCounter) -> Vec<u8> {
        // TS 29.060 7.2.2: the user plane has no restart counter.
        let counter = if port == Port::User { RestartCounter(0) } else { counter };
        Self { recovery: Some(counter), ..Self::default() }
            .encode(Header { tid: Tid(0), ..request.response(None) })
    }

    /// Encodes the whole message. For GTPv0, a cause that only GTPv1 has is replaced by the nearest
    /// one.
    pub fn encode(&self, header: Header) -> Vec<u8> {
        const SPARE_BITS: u8 = 0xfe;
        let version = header.version();
        let mut writer = Writer::default();
        if let Some(cause) = self.cause {
            writer.put(Ie::CAUSE, [cause.for_version(version).0]);
        }
        if let Some(RestartCounter(counter)) = self.recovery {
            writer.put(Ie::RECOVERY, [counter]);
        }
        if let Some(required) = self.reordering_required {
            writer.put(Ie::REORDERING_REQUIRED, [SPARE_BITS | u8::from(required)]);
        }
        if let Some(grant) = &self.grant {
            let qos = if version == Version::V0 { Ie::QOS_V0 } else { Ie::QOS_V1 };
            writer.put(qos, grant.qos.encode(version));
            writer.put(Ie::DATA_TUNNEL_ID, encode_tunnel_id(grant.data_tunnel_id));
            if let Some(tunnel_id) = grant.control_tunnel_id {
                writer.put(Ie::CONTROL_TUNNEL_ID, encode_tunnel_id(tunnel_id));
            }
            writer.put(Ie::CHARGING_ID, grant.charging_id.0.to_be_bytes());
            writer.put(Ie::GSN_ADDRESS, encode_gsn_address(grant.control_address));
            writer.put(Ie::GSN_ADDRESS, encode_gsn_address(grant.user_address));
            for address in grant.alternative_addresses.into_iter().flatten() {
                writer.put(Ie::GSN_ADDRESS, encode_gsn_address(address));
            }
        }
        if let Some(address) = &self.address {
            writer.put(Ie::END_USER_ADDRESS, address.encode());
        }
        if let Some(pco) = &self.pco {
            writer.put(Ie::PCO, pco.encode());
        }
        self.mbms.iter().for_each(|grant| grant.write(&mut writer));
        header.encode(&writer.finish())
    }
}
