//! The values of information elements.

use std::net::IpAddr;

use ggsn_common::ids::{TunnelId, Version};

/// Changes when a GSN restarts and has lost its contexts (GSM 09.60 10.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RestartCounter(pub u8);

pub fn decode_gsn_address(value: &[u8]) -> Option<IpAddr> {
    let ipv4 = <[u8; 4]>::try_from(value).map(IpAddr::from);
    ipv4.or_else(|_| <[u8; 16]>::try_from(value).map(IpAddr::from)).ok()
}

pub fn encode_gsn_address(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// A flow label has two octets and a TEID four.
pub fn decode_tunnel_id(value: &[u8]) -> Option<TunnelId> {
    match *value {
        [a, b] => Some(TunnelId::new(Version::V0, u16::from_be_bytes([a, b]).into())),
        [a, b, c, d] => Some(TunnelId::new(Version::V1, u32::from_be_bytes([a, b, c, d]))),
        _ => None,
    }
}

pub fn encode_tunnel_id(tunnel_id: TunnelId) -> Vec<u8> {
    match tunnel_id {
        TunnelId::V0(flow) => flow.0.to_be_bytes().into(),
        TunnelId::V1(teid) => teid.0.to_be_bytes().into(),
    }
}

/// The bit of the Direct Tunnel Flags that says that the user plane ends at an RNC.
pub const DIRECT_TUNNEL: u8 = 0b001;

/// Reads one bit of an element's first octet.
pub fn flag(bit: u8) -> impl Fn(&[u8]) -> Option<bool> {
    move |value| Some(value.first()? & bit != 0)
}
