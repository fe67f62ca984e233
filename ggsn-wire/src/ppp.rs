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

#[cfg(test)]
mod tests {
    use ggsn_tests::gtp::octets;
    use proptest::{collection::vec, prelude::*};

    use super::*;

    #[test]
    fn an_lcp_configure_request_is_parsed_and_emitted() {
        // MRU 1500, CHAP with MD5, a magic number, and both compressions.
        let wire = octets("ff03 c021 01 07 0017 010405dc 0305c22305 050601020304 0702 0802");
        let packet = Packet { code: CONFIGURE_REQUEST, identifier: 7, data: &wire[8..] };
        let frame = Frame { is_bare: false, protocol: Protocol::LCP, information: &wire[4..] };
        assert_eq!(Frame::decode(&wire), Ok(frame));
        assert_eq!(Packet::decode(frame.information), Ok(packet));
        assert_eq!(Frame { information: &packet.encode(), ..frame }.encode(), wire);

        let expected: [&[u8]; _] = [
            &[lcp::MRU, 4, 0x05, 0xdc],
            &[lcp::AUTHENTICATION, 5, 0xc2, 0x23, 5],
            &[lcp::MAGIC_NUMBER, 6, 1, 2, 3, 4],
            &[lcp::PROTOCOL_COMPRESSION, 2],
            &[lcp::ADDRESS_COMPRESSION, 2],
        ];
        assert_eq!(packet.options().collect::<Vec<_>>(), expected);
    }

    #[test]
    fn packets_without_address_and_control_are_parsed_and_emitted() {
        let addresses = [ipcp::ADDRESS, 6, 10, 0, 0, 2, ipcp::PRIMARY_DNS, 6, 192, 0, 2, 53];
        let identifier = [INTERFACE_IDENTIFIER, 10, 0, 0, 0, 0, 0, 0, 0, 2];
        for (wire, protocol, code, data) in [
            (
                "8021 03 09 0010 03060a000002 8106c0000235",
                Protocol::IPCP,
                CONFIGURE_NAK,
                &addresses[..],
            ),
            ("8057 02 09 000e 010a0000000000000002", Protocol::IPV6CP, CONFIGURE_ACK, &identifier),
            ("c023 01 09 0009 0161 026263", Protocol::PAP, pap::REQUEST, b"\x01a\x02bc"),
            ("c223 03 09 0004", Protocol::CHAP, chap::SUCCESS, b""),
        ] {
            let (wire, packet) = (octets(wire), Packet { code, identifier: 9, data });
            let frame = Frame { is_bare: true, protocol, information: &packet.encode() };
            assert_eq!(frame.encode(), wire);
            assert_eq!(Frame::decode(&wire), Ok(frame));
            assert_eq!(Packet::decode(&wire[2..]), Ok(packet));
        }
    }

    #[test]
    fn a_compressed_protocol_field_is_parsed_but_not_emitted() {
        for (wire, is_bare, emitted) in
            [("21 45", true, "0021 45"), ("ff03 21 45", false, "ff03 0021 45")]
        {
            let frame = Frame { is_bare, protocol: Protocol(0x21), information: &[0x45] };
            assert_eq!(Frame::decode(&octets(wire)), Ok(frame));
            assert_eq!(frame.encode(), octets(emitted));
        }
    }

    #[test]
    fn a_short_frame_or_packet_is_refused() {
        for wire in ["", "ff", "c0", "ff03", "ff03 c0"] {
            assert_eq!(Frame::decode(&octets(wire)), Err(Error::TruncatedFrame), "{wire}");
        }
        for wire in ["", "01", "01 07", "01 07 00"] {
            assert_eq!(Packet::decode(&octets(wire)), Err(Error::TruncatedPacket), "{wire}");
        }
    }

    #[test]
    fn padding_is_dropped_and_an_impossible_length_is_ignored() {
        for (length, data) in
            [(4, ""), (5, "aa"), (6, "aabb"), (7, "aabb"), (3, "aabb"), (0, "aabb")]
        {
            assert_eq!(Packet::decode(&[1, 7, 0, length, 0xaa, 0xbb]).unwrap().data, octets(data));
        }
    }

    #[test]
    fn options_end_at_the_first_malformed_one() {
        for data in ["0702 08", "0702 0800 0802", "0702 0801 0802", "0702 010405"] {
            let packet = Packet { code: CONFIGURE_REQUEST, identifier: 1, data: &octets(data) };
            assert_eq!(packet.options().collect::<Vec<_>>(), [[7, 2]], "{data}");
        }
    }

    proptest! {
        #![proptest_config(ggsn_tests::seeded())]

        #[test]
        fn a_frame_survives_a_round_trip(
            (is_bare, protocol, code, identifier) in any::<(bool, u16, u8, u8)>(),
            options in vec((any::<u8>(), vec(any::<u8>(), 0..20)), 0..6),
        ) {
            let option = |(kind, value): &(u8, Vec<u8>)| [&[*kind, 2 + value.len() as u8], &value[..]].concat();
            let options: Vec<_> = options.iter().map(option).collect();
            let packet = Packet { code, identifier, data: &options.concat() };
            // The first octet of a protocol number is even, and the second is odd.
            let protocol = Protocol(protocol & !0x100 | 1);
            let frame = Frame { is_bare, protocol, information: &packet.encode() };
            let wire = frame.encode();
            prop_assert_eq!(Frame::decode(&wire), Ok(frame));
            prop_assert_eq!(Packet::decode(frame.information), Ok(packet));
            prop_assert_eq!(packet.options().collect::<Vec<_>>(), options);
        }
    }
}
