//! A foreign agent's side of Mobile IPv4: RFC 5944, with RFC 2794 and RFC 3024.

use std::net::Ipv4Addr;

use etherparse::IpNumber;

use super::ip;

pub const PORT: u16 = 434;

/// Of a Registration Request.
pub mod flag {
    /// The mobile has a care-of address of its own.
    pub const DECAPSULATES: u8 = 0x20;
    /// Minimal encapsulation, and GRE.
    pub const OTHER_ENCAPSULATIONS: u8 = 0x18;
    pub const REVERSE_TUNNEL: u8 = 0x02;
}

const REQUEST: u8 = 1;
const REPLY: u8 = 3;

const HOME_AUTHENTICATION: u8 = 32;
const GENERAL_AUTHENTICATION: u8 = 36;
const DELIVERY_STYLE: u8 = 130;
const NAI: u8 = 131;

/// What a foreign agent has to know of the extensions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extensions<'a> {
    /// Those between the mobile and its home, up to the last authenticator. Empty without one.
    pub protected: &'a [u8],
    pub nai: Option<&'a [u8]>,
    /// Of those after them, which are for the foreign agent.
    pub has_delivery_style: bool,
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
                // The gateway has no key for the authenticators of a foreign agent. From 128 on, all may be skipped.
                33 | 34 | 128.. => {}
                _ => found.has_unknown = true,
            }
        }
        Some(Self { nai: found.nai.or(nai.filter(|_| found.protected.is_empty())), ..found })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request<'a> {
    pub flags: u8,
    pub lifetime: u16,
    pub home: Ipv4Addr,
    pub home_agent: Ipv4Addr,
    pub care_of: Ipv4Addr,
    pub identification: u64,
    /// `None` if they are malformed.
    pub extensions: Option<Extensions<'a>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply<'a> {
    pub code: u8,
    pub lifetime: u16,
    pub home: Ipv4Addr,
    pub home_agent: Ipv4Addr,
    pub identification: u64,
    pub extensions: Option<Extensions<'a>>,
}

/// The second octet, the lifetime, the addresses, the identification and the extensions.
type Parts<'a, const N: usize> = (u8, u16, [Ipv4Addr; N], u64, Option<Extensions<'a>>);

fn split<const N: usize>(octets: &[u8], wanted: u8) -> Option<Parts<'_, N>> {
    let (&[kind, second, high, low], rest) = octets.split_first_chunk()?;
    let (addresses, rest) = rest.split_at_checked(4 * N)?;
    let (&identification, rest) = rest.split_first_chunk().filter(|_| kind == wanted)?;
    let addresses = std::array::from_fn(|index| addresses.as_chunks::<4>().0[index].into());
    Some((
        second,
        u16::from_be_bytes([high, low]),
        addresses,
        u64::from_be_bytes(identification),
        Extensions::decode(rest),
    ))
}

fn join<const N: usize>(
    kind: u8,
    (second, lifetime, addresses, identification, extensions): Parts<N>,
) -> Vec<u8> {
    let (addresses, protected) =
        (addresses.map(|address| address.octets()), extensions.unwrap_or_default().protected);
    [
        &[kind, second][..],
        &lifetime.to_be_bytes(),
        addresses.as_flattened(),
        &identification.to_be_bytes(),
        protected,
    ]
    .concat()
}

impl<'a> Request<'a> {
    pub fn decode(octets: &'a [u8]) -> Option<Self> {
        let (flags, lifetime, [home, home_agent, care_of], identification, extensions) =
            split(octets, REQUEST)?;
        Some(Self { flags, lifetime, home, home_agent, care_of, identification, extensions })
    }

    /// With only its protected extensions.
    pub fn encode(&self) -> Vec<u8> {
        join(
            REQUEST,
            (
                self.flags,
                self.lifetime,
                [self.home, self.home_agent, self.care_of],
                self.identification,
                self.extensions,
            ),
        )
    }
}

impl<'a> Reply<'a> {
    pub fn decode(octets: &'a [u8]) -> Option<Self> {
        let (code, lifetime, [home, home_agent], identification, extensions) =
            split(octets, REPLY)?;
        Some(Self { code, lifetime, home, home_agent, identification, extensions })
    }

    pub fn is_accepted(&self) -> bool {
        self.code <= 1
    }

    /// With only its protected extensions or, if it has none, with any NAI.
    pub fn encode(&self) -> Vec<u8> {
        let mut octets = join(
            REPLY,
            (
                self.code,
                self.lifetime,
                [self.home, self.home_agent],
                self.identification,
                self.extensions,
            ),
        );
        if let Some(Extensions { protected: [], nai: Some(nai), .. }) = self.extensions {
            octets.extend([NAI, nai.len() as u8].iter().chain(nai));
        }
        octets
    }
}

pub struct Advertisement {
    pub care_of: Ipv4Addr,
    pub sequence: u16,
    /// Of the advertisement, and the longest of a registration.
    pub lifetimes: [u16; 2],
    pub offers_reverse_tunnel: bool,
}

impl Advertisement {
    /// A whole packet, for the limited broadcast address (TS 29.061 11.2.1.4).
    pub fn encode(&self) -> Vec<u8> {
        const REQUIRED_AND_FOREIGN: u8 = 0x90;
        let ([own, registration], address) =
            (self.lifetimes.map(u16::to_be_bytes), self.care_of.octets());
        let flags = [REQUIRED_AND_FOREIGN | u8::from(self.offers_reverse_tunnel), 0];
        let router = [&[9, 0, 0, 0, 1, 2][..], &own, &address, &[0; 4]].concat();
        let message =
            [&router[..], &[16, 10], &self.sequence.to_be_bytes(), &registration, &flags, &address]
                .concat();
        ip::encode_v4([self.care_of, Ipv4Addr::BROADCAST], (IpNumber::ICMP, &[]), message)
    }
}

/// Whether the packet is an Agent Solicitation.
pub fn is_solicitation(packet: &[u8]) -> bool {
    matches!(ip::decode_v4(packet, IpNumber::ICMP), Some(([10, 0, _, _, _, _, _, _, ..], true)))
}
