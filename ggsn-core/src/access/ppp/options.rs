//! What the gateway asks for and agrees to in LCP, IPCP and IPV6CP.

use std::net::Ipv4Addr;

use ggsn_config::Authentication;
use ggsn_wire::ppp::{INTERFACE_IDENTIFIER, Packet, Protocol, ipcp, lcp};

use super::automaton::{OptionReply, Options};
use crate::access::options::IpcpValues;

/// RFC 1661 6.1.
const DEFAULT_MRU: u16 = 1500;
const LEAST_MRU: u16 = 128;

#[derive(Debug, Default)]
pub struct Lcp {
    /// Each is `None` once it is rejected.
    pub mru: Option<u16>,
    pub magic: Option<u32>,
    /// The methods that the mobile has not rejected. The first is offered.
    pub methods: Vec<Authentication>,
    pub peer_mru: Option<u16>,
}

fn value_of(method: Authentication) -> Option<Vec<u8>> {
    const MD5: u8 = 5;
    match method {
        Authentication::Chap => Some([&Protocol::CHAP.0.to_be_bytes()[..], &[MD5]].concat()),
        Authentication::Pap => Some(Protocol::PAP.0.to_be_bytes().into()),
        Authentication::None => None,
    }
}

impl Options for Lcp {
    const PROTOCOL: Protocol = Protocol::LCP;

    fn local_options(&self) -> Vec<(u8, Vec<u8>)> {
        let all = [
            (
                lcp::MRU,
                self.mru.filter(|&mru| mru != DEFAULT_MRU).map(|mru| mru.to_be_bytes().into()),
            ),
            (lcp::AUTHENTICATION, self.methods.first().copied().and_then(value_of)),
            (lcp::MAGIC_NUMBER, self.magic.map(|magic| magic.to_be_bytes().into())),
        ];
        all.into_iter().filter_map(|(kind, value)| Some((kind, value?))).collect()
    }

    fn check_option(&self, kind: u8, value: &[u8]) -> OptionReply {
        match (kind, value) {
            (lcp::MRU, &[high, low]) if u16::from_be_bytes([high, low]) < LEAST_MRU => {
                OptionReply::Nak(LEAST_MRU.to_be_bytes().into())
            }
            // The link may be looped back, so that this is the gateway's own request.
            (lcp::MAGIC_NUMBER, &[a, b, c, d])
                if [Some(0), self.magic].contains(&Some(u32::from_be_bytes([a, b, c, d]))) =>
            {
                OptionReply::Nak(vec![!a, !b, !c, d | 1])
            }
            // The framing options apply between the terminal and the mobile (TS 29.061 12.2.1.1).
            (lcp::MRU, [_, _])
            | (lcp::MAGIC_NUMBER | lcp::CONTROL_CHARACTER_MAP, [_, _, _, _])
            | (lcp::PROTOCOL_COMPRESSION | lcp::ADDRESS_COMPRESSION, [])
            | (lcp::FCS_ALTERNATIVES, [_]) => OptionReply::Ack,
            _ => OptionReply::Reject,
        }
    }

    fn apply_acked(&mut self, request: &Packet) {
        self.peer_mru = request.options().find_map(|option| match *option {
            [lcp::MRU, _, high, low] => Some(u16::from_be_bytes([high, low])),
            _ => None,
        });
    }

    fn handle_nak_or_reject(&mut self, kind: u8, value: Option<&[u8]>) {
        match (kind, value) {
            (lcp::MRU, _) => self.mru = None,
            (lcp::MAGIC_NUMBER, None) => self.magic = None,
            (lcp::MAGIC_NUMBER, Some(_)) => {
                self.magic = self.magic.map(|magic| magic.rotate_left(7).wrapping_add(2) | 1)
            }
            (lcp::AUTHENTICATION, None) => {
                self.methods.retain(|&method| method == Authentication::None)
            }
            (lcp::AUTHENTICATION, Some(wanted))
                if self.methods.first().is_some_and(|&first| first != Authentication::None) =>
            {
                self.methods.remove(0);
                self.methods.sort_by_key(|&method| value_of(method).as_deref() != Some(wanted));
            }
            _ => {}
        }
    }
}

#[derive(Debug, Default)]
pub struct Ipcp {
    pub local: Option<Ipv4Addr>,
    pub values: IpcpValues,
}

impl Options for Ipcp {
    const PROTOCOL: Protocol = Protocol::IPCP;

    fn local_options(&self) -> Vec<(u8, Vec<u8>)> {
        self.local.map(|local| (ipcp::ADDRESS, local.octets().into())).into_iter().collect()
    }

    fn check_option(&self, kind: u8, value: &[u8]) -> OptionReply {
        match self.values.value(kind).map(|address| address.octets()) {
            Some(expected) if expected == value => OptionReply::Ack,
            Some(expected) => OptionReply::Nak(expected.into()),
            None => OptionReply::Reject,
        }
    }

    fn required(&self) -> Option<(u8, Vec<u8>)> {
        Some((ipcp::ADDRESS, self.values.address?.octets().into()))
    }

    /// The gateway takes no other address, and needs none.
    fn handle_nak_or_reject(&mut self, kind: u8, _: Option<&[u8]>) {
        self.local.take_if(|_| kind == ipcp::ADDRESS);
    }
}

/// The interface identifiers.
#[derive(Debug, Default)]
pub struct Ipv6cp {
    pub local: u64,
    /// For a mobile that has none of its own. `None` if the session has no IPv6.
    pub mobile: Option<u64>,
    pub is_rejected: bool,
}

impl Options for Ipv6cp {
    const PROTOCOL: Protocol = Protocol::IPV6CP;

    fn local_options(&self) -> Vec<(u8, Vec<u8>)> {
        (!self.is_rejected)
            .then(|| (INTERFACE_IDENTIFIER, self.local.to_be_bytes().into()))
            .into_iter()
            .collect()
    }

    fn check_option(&self, kind: u8, value: &[u8]) -> OptionReply {
        match (kind, value.try_into().map(u64::from_be_bytes), self.mobile) {
            (INTERFACE_IDENTIFIER, Ok(id), Some(given)) if id == 0 || id == self.local => {
                OptionReply::Nak(given.to_be_bytes().into())
            }
            (INTERFACE_IDENTIFIER, Ok(_), _) => OptionReply::Ack,
            _ => OptionReply::Reject,
        }
    }

    fn handle_nak_or_reject(&mut self, kind: u8, _: Option<&[u8]>) {
        self.is_rejected |= kind == INTERFACE_IDENTIFIER;
    }
}
