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
            // These types have a subtype, and a length of two octets (RFC 5944 1.10).
            let is_long = matches!(kind, GENERAL_AUTHENTICATION | 38 | 40..=43);
            let (start, len) = match *rest {
                [_, _, high, low, ..] if is_long => (4, u16::from_be_bytes([high, low])),
                [_, len, ..] if !is_long => (2, len.into()),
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

#[cfg(test)]
mod tests {
    use ggsn_tests::gtp::octets;
    use proptest::{collection::vec, prelude::*};

    use super::*;
    use crate::ip::testing::{ipv4, with_octet};

    const HOME: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);
    const HOME_AGENT: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 2);
    const CARE_OF: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 1);

    /// The fixed part, the NAI "a@b", a Mobile-Home Authentication Extension, and a delivery style.
    const REQUEST_WIRE: &str = "01 02 0708 0a000002 c6336402 c6336401 0102030405060708
                8303 614062
                2014 00000100 11111111111111111111111111111111
                8200";
    /// The fixed part, and a Mobile-Home Authentication Extension.
    const REPLY_WIRE: &str = "03 00 0258 0a000002 c6336402 0102030405060708
                2014 00000100 22222222222222222222222222222222";

    #[test]
    fn a_request_is_parsed_and_emitted_without_the_foreign_agents_extensions() {
        let wire = octets(REQUEST_WIRE);
        let request = Request {
            flags: flag::REVERSE_TUNNEL,
            lifetime: 1800,
            home_address: HOME,
            home_agent: HOME_AGENT,
            care_of_address: CARE_OF,
            identification: 0x0102_0304_0506_0708,
            extensions: Some(Extensions {
                protected: &wire[24..51],
                nai: Some(b"a@b"),
                has_delivery_style: true,
                has_unknown: false,
            }),
        };
        assert_eq!(Request::decode(&wire), Ok(request));
        assert_eq!(request.encode(), wire[..51]);
    }

    #[test]
    fn a_reply_is_parsed_and_emitted() {
        let wire = octets(REPLY_WIRE);
        let reply = Reply {
            code: 0,
            lifetime: 600,
            home_address: HOME,
            home_agent: HOME_AGENT,
            identification: 0x0102_0304_0506_0708,
            extensions: Some(Extensions { protected: &wire[20..], ..Extensions::default() }),
        };
        assert_eq!(Reply::decode(&wire), Ok(reply));
        assert_eq!(reply.encode(), wire);
        assert_eq!(
            [0, 1, 2, 64].map(|code| Reply { code, ..reply }.is_accepted()),
            [true, true, false, false]
        );

        // The foreign agent's own denial has no authenticator, and names the mobile by its NAI.
        let wire = octets("03 46 0258 0a000002 c6336402 0102030405060708 8303 614062");
        let extensions = Some(Extensions { nai: Some(b"a@b"), ..Extensions::default() });
        let denial = Reply { code: 70, extensions, ..reply };
        assert_eq!(Reply::decode(&wire), Ok(denial));
        assert_eq!(denial.encode(), wire);
    }

    #[test]
    fn a_short_message_or_one_of_another_type_is_refused() {
        let (request, reply) = (octets(REQUEST_WIRE), octets(REPLY_WIRE));
        for len in 0..24 {
            assert_eq!(Request::decode(&request[..len]), Err(Error::Truncated));
        }
        for len in 0..20 {
            assert_eq!(Reply::decode(&reply[..len]), Err(Error::Truncated));
        }
        assert_eq!(Request::decode(&reply), Err(Error::UnexpectedType(3)));
        assert_eq!(Reply::decode(&request), Err(Error::UnexpectedType(1)));
    }

    #[test]
    fn a_request_that_is_cut_inside_an_extension_keeps_its_fixed_part() {
        let wire = octets(REQUEST_WIRE);
        for len in 24..=wire.len() {
            let request = Request::decode(&wire[..len]).unwrap();
            assert_eq!(request.identification, 0x0102_0304_0506_0708);
            assert_eq!(request.extensions.is_some(), [24, 29, 51, 53].contains(&len), "{len}");
        }
    }

    #[test]
    fn the_last_authenticator_divides_the_extensions() {
        for (wire, protected_len, nai, has_unknown) in [
            ("", 0, None, false),
            ("8300 830161 830162", 0, Some(&b"a"[..]), false),
            ("2001ff 830161", 3, None, false),
            ("2001ff 830161 24010001ff", 11, Some(b"a"), false),
            ("7f00 8200 2001ff", 7, None, false),
            ("2001ff 7f00", 3, None, true),
            ("2001ff 2101ff 2201ff 8000", 3, None, false),
        ] {
            let all = octets(wire);
            let expected = Extensions {
                protected: &all[..protected_len],
                nai,
                has_delivery_style: false,
                has_unknown,
            };
            assert_eq!(Extensions::decode(&all), Some(expected), "{wire}");
        }
    }

    #[test]
    fn a_long_extension_that_is_cut_in_its_header_is_malformed() {
        for wire in ["24", "2400", "240100", "2600", "280100", "24010002ff"] {
            assert_eq!(Extensions::decode(&octets(wire)), None, "{wire}");
        }
    }

    #[test]
    fn an_agent_advertisement_is_emitted() {
        let wire = octets(
            "4500 0030 0000 4000 01 01 4f99 c6336401 ffffffff
                09 00 f723 01 02 0708 c6336401 00000000
                10 0a 0005 0258 9100 c6336401",
        );
        let advertisement = Advertisement {
            care_of_address: CARE_OF,
            sequence: 5,
            lifetime: 1800,
            registration_lifetime: 600,
            offers_reverse_tunnel: true,
        };
        assert_eq!(advertisement.encode(), wire);
        assert_eq!(
            Advertisement { offers_reverse_tunnel: false, ..advertisement }.encode()[42],
            0x90
        );
    }

    #[test]
    fn only_a_whole_router_solicitation_is_an_agent_solicitation() {
        let wire = octets("4500 001c 0000 0000 01 01 b9e2 00000000 ffffffff 0a 00 f5ff 00000000");
        assert!(is_solicitation(&wire));
        for (what, packet) in [
            ("checksum", with_octet(&wire, 27, 1)),
            ("fragment", with_octet(&wire, 6, 0x20)),
            ("type", ipv4(1, &octets("08 00 0000 00000000"))),
            ("code", ipv4(1, &octets("0a 01 0000 00000000"))),
            ("length", ipv4(1, &octets("0a 00 0000 000000"))),
            ("protocol", ipv4(2, &octets("0a 00 0000 00000000"))),
        ] {
            assert!(!is_solicitation(&packet), "{what}");
        }
    }

    proptest! {
        #![proptest_config(ggsn_tests::seeded())]

        #[test]
        fn a_relayed_request_is_the_original_up_to_its_authenticator(
            fixed: [u8; 23],
            before in vec((prop_oneof![0..36u8, 44..=255u8], vec(any::<u8>(), 0..9)), 0..4),
            after in vec((128..=255u8, vec(any::<u8>(), 0..9)), 0..4),
        ) {
            let encode = |list: &[(u8, Vec<u8>)]| -> Vec<u8> {
                list.iter().flat_map(|(kind, value)| [&[*kind, value.len() as u8], &value[..]].concat()).collect()
            };
            let relayed = [&[1][..], &fixed, &encode(&before), &[32, 1, 0xff]].concat();
            let received = [relayed.clone(), encode(&after)].concat();
            prop_assert_eq!(Request::decode(&received).unwrap().encode(), relayed);
        }
    }
}
