//! A DHCPv4 message (RFC 2131 clause 2, RFC 2132).

use std::net::Ipv4Addr;

use bytes::BufMut;

use super::{Options, Times};

pub const CLIENT_PORT: u16 = 68;

const COOKIE: [u8; 4] = [99, 130, 83, 99];
const FIXED_LEN: usize = 236;
/// RFC 1542 2.1.
const LEAST_LEN: usize = 300;
const ETHERNET: u8 = 1;

pub mod option {
    pub const PAD: u8 = 0;
    pub const DNS: u8 = 6;
    pub const MTU: u8 = 26;
    pub const NBNS: u8 = 44;
    pub const REQUESTED_ADDRESS: u8 = 50;
    pub const LEASE_TIME: u8 = 51;
    pub const OVERLOAD: u8 = 52;
    pub const MESSAGE_TYPE: u8 = 53;
    pub const SERVER_ID: u8 = 54;
    pub const PARAMETERS: u8 = 55;
    pub const MESSAGE: u8 = 56;
    pub const RENEWAL_TIME: u8 = 58;
    pub const REBINDING_TIME: u8 = 59;
    pub const CLIENT_ID: u8 = 61;
    /// RFC 3046.
    pub const AGENT: u8 = 82;
    /// RFC 3011.
    pub const SUBNET_SELECTION: u8 = 118;
    pub const END: u8 = 255;
}

/// The sub-options of [`option::AGENT`]: RFC 3046, RFC 3527 and RFC 3993.
pub mod agent {
    pub const CIRCUIT_ID: u8 = 1;
    pub const REMOTE_ID: u8 = 2;
    pub const LINK_SELECTION: u8 = 5;
    pub const SUBSCRIBER_ID: u8 = 6;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kind(pub u8);

impl Kind {
    pub const DISCOVER: Self = Self(1);
    pub const OFFER: Self = Self(2);
    pub const REQUEST: Self = Self(3);
    pub const DECLINE: Self = Self(4);
    pub const ACK: Self = Self(5);
    pub const NAK: Self = Self(6);
    pub const RELEASE: Self = Self(7);
    pub const INFORM: Self = Self(8);

    pub fn name(self) -> &'static str {
        const NAMES: [&str; 8] =
            ["DISCOVER", "OFFER", "REQUEST", "DECLINE", "ACK", "NAK", "RELEASE", "INFORM"];
        NAMES.get(usize::from(self.0).wrapping_sub(1)).unwrap_or(&"message")
    }
}

/// `htype`, `hlen` and `chaddr`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hardware(u8, u8, [u8; 16]);

impl From<[u8; 6]> for Hardware {
    fn from(mac: [u8; 6]) -> Self {
        Self(ETHERNET, 6, std::array::from_fn(|n| mac.get(n).copied().unwrap_or(0)))
    }
}

impl Hardware {
    /// Whatever the padding is.
    pub fn starts_with(&self, Self(_, len, address): Self) -> bool {
        self.2.starts_with(&address[..len.into()])
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub is_reply: bool,
    pub hops: u8,
    pub xid: u32,
    pub seconds: u16,
    pub flags: u16,
    /// `ciaddr`, `yiaddr`, `siaddr` and `giaddr`.
    pub client: Ipv4Addr,
    pub yours: Ipv4Addr,
    pub next_server: Ipv4Addr,
    pub relay: Ipv4Addr,
    pub hardware: Hardware,
    /// `sname` and `file`, unless they held options.
    pub names: [u8; 192],
    /// Each once: the parts of a long one are joined (RFC 3396).
    pub options: Options<u8>,
}

fn read_options(mut rest: &[u8], options: &mut Options<u8>) -> Option<()> {
    loop {
        rest = match *rest {
            [] | [option::END, ..] => return Some(()),
            [option::PAD, ref rest @ ..] => rest,
            [code, len, ref rest @ ..] => {
                let (value, rest) = rest.split_at_checked(len.into())?;
                match options.0.iter_mut().find(|(own, _)| *own == code) {
                    Some((_, begun)) => begun.extend(value),
                    None => options.put(code, value),
                }
                rest
            }
            [_] => return None,
        };
    }
}

impl Message {
    pub fn request(kind: Kind, xid: u32, hardware: Hardware) -> Self {
        let none = Ipv4Addr::UNSPECIFIED;
        Self {
            is_reply: false,
            hops: 0,
            xid,
            seconds: 0,
            flags: 0,
            client: none,
            yours: none,
            next_server: none,
            relay: none,
            hardware,
            names: [0; _],
            options: Options(vec![(option::MESSAGE_TYPE, vec![kind.0])]),
        }
    }

    /// `None` for plain BOOTP too.
    pub fn decode(octets: &[u8]) -> Option<Self> {
        let (fixed, rest) = octets.split_first_chunk::<FIXED_LEN>()?;
        let (mut names, mut options) = (*fixed.last_chunk::<192>()?, Options::default());
        read_options(rest.strip_prefix(&COOKIE)?, &mut options)?;
        let overload = options.fixed(option::OVERLOAD).map_or(0, |[which]| which);
        for (_, field) in
            [(1, 64..192), (2, 0..64)].into_iter().filter(|(bit, _)| overload & bit != 0)
        {
            read_options(&names[field.clone()], &mut options)?;
            names[field].fill(0);
        }
        options.remove(option::OVERLOAD);
        options.fixed::<1>(option::MESSAGE_TYPE)?;
        let words = fixed.as_chunks::<4>().0;
        let ([operation @ 1..=2, kind, len @ ..=16, hops], [a, b, c, d]) = (words[0], words[2])
        else {
            return None;
        };
        Some(Self {
            is_reply: operation == 2,
            hops,
            xid: u32::from_be_bytes(words[1]),
            seconds: u16::from_be_bytes([a, b]),
            flags: u16::from_be_bytes([c, d]),
            client: words[3].into(),
            yours: words[4].into(),
            next_server: words[5].into(),
            relay: words[6].into(),
            hardware: Hardware(kind, len, *fixed[28..].first_chunk()?),
            names,
            options,
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let Hardware(kind, len, address) = self.hardware;
        let mut octets = vec![1 + u8::from(self.is_reply), kind, len, self.hops];
        octets.put_u32(self.xid);
        octets.put_u16(self.seconds);
        octets.put_u16(self.flags);
        octets.extend(
            [self.client, self.yours, self.next_server, self.relay]
                .iter()
                .flat_map(Ipv4Addr::octets),
        );
        octets.extend(address.iter().chain(&self.names).chain(&COOKIE));
        for (code, value) in &self.options.0 {
            for part in value.chunks(255).chain(value.is_empty().then_some(&[][..])) {
                octets.extend([*code, part.len() as u8].iter().chain(part));
            }
        }
        octets.push(option::END);
        octets.resize(octets.len().max(LEAST_LEN), option::PAD);
        octets
    }

    pub fn kind(&self) -> Kind {
        Kind(self.options.fixed(option::MESSAGE_TYPE).map_or(0, |[kind]| kind))
    }

    pub fn address(&self, code: u8) -> Option<Ipv4Addr> {
        self.options.fixed::<4>(code).map(Into::into)
    }

    /// `None` unless it gives a lease.
    pub fn times(&self) -> Option<Times> {
        let seconds = |code| self.options.fixed(code).map(u32::from_be_bytes);
        Some(Times {
            valid: seconds(option::LEASE_TIME).filter(|&seconds| seconds > 0)?,
            renew: seconds(option::RENEWAL_TIME).unwrap_or(0),
            rebind: seconds(option::REBINDING_TIME).unwrap_or(0),
        })
    }
}
