//! The packet form that LCP, IPCP, PAP and CHAP share (RFC 1661 clauses 5 and 6).

use bytes::BufMut;

pub const CONFIGURE_REQUEST: u8 = 1;
pub const CONFIGURE_ACK: u8 = 2;
pub const CONFIGURE_NAK: u8 = 3;
pub const CONFIGURE_REJECT: u8 = 4;

/// RFC 1334 2.2.
pub mod pap {
    pub const REQUEST: u8 = 1;
    pub const ACK: u8 = 2;
    pub const NAK: u8 = 3;
}

/// RFC 1994 clause 4.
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    pub code: u8,
    pub identifier: u8,
    pub data: &'a [u8],
}

impl<'a> Packet<'a> {
    const HEADER_LEN: usize = 4;

    /// Modems get the length field wrong: one that cannot be right gives way to the octets there.
    pub fn decode(octets: &'a [u8]) -> Option<Self> {
        let &[code, identifier, high, low, ref rest @ ..] = octets else { return None };
        let claimed = usize::from(u16::from_be_bytes([high, low]));
        let data = octets.get(Self::HEADER_LEN..claimed).unwrap_or(rest);
        Some(Self { code, identifier, data })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut octets = vec![self.code, self.identifier];
        octets.put_u16((Self::HEADER_LEN + self.data.len()) as u16);
        octets.put_slice(self.data);
        octets
    }

    /// The options of a Configure packet, each with its type and length, up to any broken one.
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
