//! A foreign agent's side of Mobile IPv4: RFC 5944, with RFC 2794 and RFC 3024.

use std::net::Ipv4Addr;

use bytes::{Buf, BufMut};
use etherparse::IpNumber;

use super::ip;

/// The UDP port for registrations.
pub const PORT: u16 = 434;

/// The flags of a Registration Request.
pub mod flag {
    /// The D bit: the mobile has a co-located care-of address.
    pub const DECAPSULATES: u8 = 0x20;
    /// The M and G bits: minimal encapsulation, and GRE.
    pub const OTHER_ENCAPSULATIONS: u8 = 0x18;
    /// The T bit.
    pub const REVERSE_TUNNEL: u8 = 0x02;
}

const REQUEST: u8 = 1;
const REPLY: u8 = 3;

const HOME_AUTHENTICATION: u8 = 32;
const GENERAL_AUTHENTICATION: u8 = 36;
const DELIVERY_STYLE: u8 = 130;
const NAI: u8 = 131;

const REQUEST_LEN: usize = 24;
const REPLY_LEN: usize = 20;

/// Why a UDP payload is not the registration message that was expected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the message is shorter than its fixed part")]
    Truncated,
    #[error("the message has type {0}")]
    UnexpectedType(u8),
}

/// What a foreign agent has to know of the extensions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extensions<'a> {
    /// The extensions up to and including the last authenticator between the mobile and its home
    /// network. They must be relayed unchanged. Empty if there is no such authenticator.
    pub protected: &'a [u8],
    /// The mobile's Network Access Identifier (RFC 2794). One that follows `protected` is not
    /// authenticated, and is ignored.
    pub nai: Option<&'a [u8]>,
    /// An Encapsulating Delivery Style extension (RFC 3024) follows `protected`.
    pub has_delivery_style: bool,
    /// An extension that is unknown and may not be skipped follows `protected`.
    pub has_unknown: bool,
}

impl<'a> Extensions<'a> {
    fn decode(all: &'a [u8]) -> Option<Self> {
        let (mut found, mut rest, mut nai) = (Self::default(), all, None);
        while let Some(&kind) = rest.first() {
            let (start, len) = match *rest {
                // RFC 5944 1.10.
                [GENERAL_AUTHENTICATION | 38 | 40..=43, _, high, low, ..] => {
                    (4, u16::from_be_bytes([high, low]))
                }
                [_, len, ..] => (2, len.into()),
                _ => return None,
            };
            let value;
            (value, rest) = rest[start..].split_at_checked(len.into())?;
            match kind {
                HOME_AUTHENTICATION | GENERAL_AUTHENTICATION => {
                    found =
                        Self { protected: &all[..all.len() - rest.len()], nai, ..Self::default() };
                }
                NAI => nai = nai.or(Some(value).filter(|name| !name.is_empty())),
                DELIVERY_STYLE => found.has_delivery_style = true,
                // 33 and 34 authenticate to or from a foreign agent, and the gateway has no key for
                // them. Any type from 128 on may be skipped.
                33 | 34 | 128.. => {}
                _ => found.has_unknown = true,
            }
        }
        Some(Self { nai: found.nai.or(nai.filter(|_| found.protected.is_empty())), ..found })
    }
}

/// A Registration Request (RFC 5944 3.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request<'a> {
    pub flags: u8,
    /// In seconds. Zero asks for deregistration.
    pub lifetime: u16,
    pub home_address: Ipv4Addr,
    pub home_agent: Ipv4Addr,
    pub care_of_address: Ipv4Addr,
    pub identification: u64,
    /// `None` if they are malformed.
    pub extensions: Option<Extensions<'a>>,
}

/// A Registration Reply (RFC 5944 3.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply<'a> {
    pub code: u8,
    /// In seconds.
    pub lifetime: u16,
    pub home_address: Ipv4Addr,
    pub home_agent: Ipv4Addr,
    pub identification: u64,
    /// `None` if they are malformed.
    pub extensions: Option<Extensions<'a>>,
}

/// Checks the type of a message and the length of its fixed part, and returns what follows the type.
fn after_type(octets: &[u8], expected: u8, fixed_len: usize) -> Result<&[u8], Error> {
    match octets {
        [kind, ..] if *kind != expected => Err(Error::UnexpectedType(*kind)),
        [_, rest @ ..] if octets.len() >= fixed_len => Ok(rest),
        _ => Err(Error::Truncated),
    }
}

impl<'a> Request<'a> {
    /// Decodes a UDP payload. Malformed extensions are not an error, since the foreign agent needs
    /// the fixed part to deny the request.
    pub fn decode(octets: &'a [u8]) -> Result<Self, Error> {
        let mut rest = after_type(octets, REQUEST, REQUEST_LEN)?;
        Ok(Self {
            flags: rest.get_u8(),
            lifetime: rest.get_u16(),
            home_address: rest.get_u32().into(),
            home_agent: rest.get_u32().into(),
            care_of_address: rest.get_u32().into(),
            identification: rest.get_u64(),
            extensions: Extensions::decode(rest),
        })
    }

    /// Encodes the request as it is relayed to the home agent: with only its protected extensions.
    pub fn encode(&self) -> Vec<u8> {
        let mut octets = vec![REQUEST, self.flags];
        octets.put_u16(self.lifetime);
        octets.put_u32(self.home_address.into());
        octets.put_u32(self.home_agent.into());
        octets.put_u32(self.care_of_address.into());
        octets.put_u64(self.identification);
        octets.put_slice(self.extensions.unwrap_or_default().protected);
        octets
    }
}

impl<'a> Reply<'a> {
    /// Decodes a UDP payload. As in a request, malformed extensions are not an error.
    pub fn decode(octets: &'a [u8]) -> Result<Self, Error> {
        let mut rest = after_type(octets, REPLY, REPLY_LEN)?;
        Ok(Self {
            code: rest.get_u8(),
            lifetime: rest.get_u16(),
            home_address: rest.get_u32().into(),
            home_agent: rest.get_u32().into(),
            identification: rest.get_u64(),
            extensions: Extensions::decode(rest),
        })
    }

    /// Whether the code is one of the two that accept a registration.
    pub fn is_accepted(&self) -> bool {
        self.code <= 1
    }

    /// Encodes the reply as it is sent to the mobile: with only its protected extensions or, if it
    /// has none, with only its NAI.
    pub fn encode(&self) -> Vec<u8> {
        let mut octets = vec![REPLY, self.code];
        octets.put_u16(self.lifetime);
        octets.put_u32(self.home_address.into());
        octets.put_u32(self.home_agent.into());
        octets.put_u64(self.identification);
        match self.extensions.unwrap_or_default() {
            Extensions { protected: [], nai: Some(nai), .. } => {
                octets.put_slice(&[NAI, nai.len() as u8]);
                octets.put_slice(nai);
            }
            Extensions { protected, .. } => octets.put_slice(protected),
        }
        octets
    }
}

/// An Agent Advertisement: an ICMP Router Advertisement with a Mobility Agent Advertisement
/// Extension (RFC 5944 2.1).
#[derive(Clone, Copy, Debug)]
pub struct Advertisement {
    /// Also the router's address and the source of the packet.
    pub care_of_address: Ipv4Addr,
    pub sequence: u16,
    /// How long the advertisement is valid, in seconds.
    pub lifetime: u16,
    /// The longest lifetime that the agent accepts in a registration, in seconds.
    pub registration_lifetime: u16,
    /// The T bit.
    pub offers_reverse_tunnel: bool,
}

impl Advertisement {
    /// Encodes a whole IPv4 packet, for the limited broadcast address (TS 29.061 11.2.1.4).
    pub fn encode(&self) -> Vec<u8> {
        const ROUTER_ADVERTISEMENT: u8 = 9;
        const MOBILITY_AGENT_ADVERTISEMENT: u8 = 16;
        const REGISTRATION_REQUIRED: u8 = 0x80;
        const FOREIGN_AGENT: u8 = 0x10;
        let address = self.care_of_address;

        // One entry of two words: the router's address, and preference 0.
        let mut message = vec![ROUTER_ADVERTISEMENT, 0, 0, 0, 1, 2];
        message.put_u16(self.lifetime);
        message.put_u32(address.into());
        message.put_u32(0);

        let flags = REGISTRATION_REQUIRED | FOREIGN_AGENT | u8::from(self.offers_reverse_tunnel);
        message.put_slice(&[MOBILITY_AGENT_ADVERTISEMENT, 10]);
        message.put_u16(self.sequence);
        message.put_u16(self.registration_lifetime);
        message.put_slice(&[flags, 0]);
        message.put_u32(address.into());
        ip::encode_v4(address, Ipv4Addr::BROADCAST, IpNumber::ICMP, &[], message)
    }
}

/// Whether a whole IPv4 packet is an Agent Solicitation: an ICMP Router Solicitation with a valid
/// checksum.
pub fn is_solicitation(packet: &[u8]) -> bool {
    const ROUTER_SOLICITATION: u8 = 10;
    ip::payload_v4(packet, IpNumber::ICMP).is_some_and(|icmp| {
        icmp.is_checksum_valid
            && matches!(icmp.message.first_chunk::<8>(), Some([ROUTER_SOLICITATION, 0, ..]))
    })
}
