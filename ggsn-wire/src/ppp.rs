//! PPP frames, and the packet form that LCP, the NCPs, PAP and CHAP share (RFC 1661 clauses 5 and 6).

use bytes::BufMut;
use ggsn_common::{
    octets::Span,
    ppp::{self, ADDRESS_AND_CONTROL},
};

pub const CONFIGURE_REQUEST: u8 = 1;
pub const CONFIGURE_ACK: u8 = 2;
pub const CONFIGURE_NAK: u8 = 3;
pub const CONFIGURE_REJECT: u8 = 4;
pub const TERMINATE_REQUEST: u8 = 5;
pub const TERMINATE_ACK: u8 = 6;
pub const CODE_REJECT: u8 = 7;

/// The Protocol field of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Protocol(pub u16);

impl Protocol {
    pub const IPCP: Self = Self(0x8021);
    pub const IPV6CP: Self = Self(0x8057);
    pub const LCP: Self = Self(0xc021);
    pub const PAP: Self = Self(0xc023);
    pub const CHAP: Self = Self(0xc223);
}

/// Why octets are not a PPP frame or packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the frame is too short for its Protocol field")]
    TruncatedFrame,
    #[error("the packet is shorter than its header")]
    TruncatedPacket,
}

/// A PPP frame as GTP and L2TP carry it: without HDLC flags, escapes or FCS.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    /// The Address and Control fields are left out (Address-and-Control-Field-Compression).
    pub is_bare: bool,
    pub protocol: Protocol,
    pub information: &'a [u8],
}

impl<'a> Frame<'a> {
    /// Decodes a frame. Its Address, Control and Protocol fields may be compressed.
    pub fn decode(octets: &'a [u8]) -> Result<Self, Error> {
        let (protocol, start) =
            ppp::parse(octets, Span::of(octets)).ok_or(Error::TruncatedFrame)?;
        Ok(Self {
            is_bare: !octets.starts_with(&ADDRESS_AND_CONTROL),
            protocol: Protocol(protocol),
            information: &octets[start..],
        })
    }

    /// Encodes the frame. The Protocol field is never compressed.
    pub fn encode(&self) -> Vec<u8> {
        let front = if self.is_bare { &[][..] } else { &ADDRESS_AND_CONTROL };
        [front, &self.protocol.0.to_be_bytes(), self.information].concat()
    }
}

/// The codes and option types of RFC 1661, RFC 1662 and RFC 1570.
pub mod lcp {
    pub const PROTOCOL_REJECT: u8 = 8;
    pub const ECHO_REQUEST: u8 = 9;
    pub const ECHO_REPLY: u8 = 10;
    pub const DISCARD_REQUEST: u8 = 11;

    pub const MRU: u8 = 1;
    pub const CONTROL_CHARACTER_MAP: u8 = 2;
    pub const AUTHENTICATION: u8 = 3;
    pub const MAGIC_NUMBER: u8 = 5;
    pub const PROTOCOL_COMPRESSION: u8 = 7;
    pub const ADDRESS_COMPRESSION: u8 = 8;
    pub const FCS_ALTERNATIVES: u8 = 9;
}

/// The option type of IPV6CP (RFC 5072 4.1).
pub const INTERFACE_IDENTIFIER: u8 = 1;

/// The codes of PAP (RFC 1334 2.2).
pub mod pap {
    pub const REQUEST: u8 = 1;
    pub const ACK: u8 = 2;
    pub const NAK: u8 = 3;
}

/// The codes of CHAP (RFC 1994 clause 4).
pub mod chap {
    pub const CHALLENGE: u8 = 1;
    pub const RESPONSE: u8 = 2;
    pub const SUCCESS: u8 = 3;
    pub const FAILURE: u8 = 4;
}

/// Option types of RFC 1332 and RFC 1877.
pub mod ipcp {
    pub const ADDRESS: u8 = 3;
    pub const PRIMARY_DNS: u8 = 129;
    pub const PRIMARY_NBNS: u8 = 130;
    pub const SECONDARY_DNS: u8 = 131;
    pub const SECONDARY_NBNS: u8 = 132;
}

/// A packet of LCP, an NCP, PAP or CHAP: the Information field of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    pub code: u8,
    pub identifier: u8,
    pub data: &'a [u8],
}

impl<'a> Packet<'a> {
    const HEADER_LEN: usize = 4;

    /// Decodes a packet, and drops any padding after it. Some modems get the Length field wrong, so
    /// if it is below 4 or more than `octets` has, all of `octets` is taken.
    pub fn decode(octets: &'a [u8]) -> Result<Self, Error> {
        let &[code, identifier, high, low, ref rest @ ..] = octets else {
            return Err(Error::TruncatedPacket);
        };
        let claimed = usize::from(u16::from_be_bytes([high, low]));
        let data = octets.get(Self::HEADER_LEN..claimed).unwrap_or(rest);
        Ok(Self { code, identifier, data })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut octets = vec![self.code, self.identifier];
        octets.put_u16((Self::HEADER_LEN + self.data.len()) as u16);
        octets.put_slice(self.data);
        octets
    }

    /// The options of a Configure packet, each with its Type and Length octets. The iterator ends
    /// at the first malformed option.
    pub fn options(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let mut rest = self.data;
        std::iter::from_fn(move || {
            let len = usize::from(*rest.get(1).filter(|&&len| len >= 2)?);
            let option;
            (option, rest) = rest.split_at_checked(len)?;
            Some(option)
        })
    }
}
