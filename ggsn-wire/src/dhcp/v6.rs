//! DHCPv6 messages (RFC 8415 clauses 8, 9 and 21).

use std::net::Ipv6Addr;

use bytes::BufMut;
use ipnet::Ipv6Net;

use super::{Options, Times};

pub const CLIENT_PORT: u16 = 546;

/// Why a UDP payload is not the DHCPv6 message that was expected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the message is shorter than its header")]
    Truncated,
    #[error("the message has type {0}")]
    UnexpectedType(u8),
    #[error("an option overruns the message")]
    TruncatedOption,
    #[error("the Relay Message option is missing")]
    NoRelayMessage,
}

/// Option codes.
pub mod option {
    pub const CLIENT_ID: u16 = 1;
    pub const SERVER_ID: u16 = 2;
    pub const IA_NA: u16 = 3;
    pub const IA_TA: u16 = 4;
    pub const IA_ADDRESS: u16 = 5;
    pub const REQUESTED: u16 = 6;
    pub const ELAPSED_TIME: u16 = 8;
    pub const RELAY_MESSAGE: u16 = 9;
    pub const UNICAST: u16 = 12;
    pub const STATUS: u16 = 13;
    pub const INTERFACE_ID: u16 = 18;
    pub const RECONFIGURE_ACCEPT: u16 = 20;
    /// RFC 3319.
    pub const SIP_SERVERS: u16 = 22;
    /// RFC 3646.
    pub const DNS: u16 = 23;
    pub const IA_PD: u16 = 25;
    pub const IA_PREFIX: u16 = 26;
    /// RFC 4580.
    pub const SUBSCRIBER_ID: u16 = 38;
}

/// The `msg-type` field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kind(pub u8);

impl Kind {
    pub const SOLICIT: Self = Self(1);
    pub const ADVERTISE: Self = Self(2);
    pub const REQUEST: Self = Self(3);
    pub const CONFIRM: Self = Self(4);
    pub const RENEW: Self = Self(5);
    pub const REBIND: Self = Self(6);
    pub const REPLY: Self = Self(7);
    pub const RELEASE: Self = Self(8);
    pub const DECLINE: Self = Self(9);
    pub const INFORMATION_REQUEST: Self = Self(11);
    pub const RELAY_FORWARD: Self = Self(12);
    pub const RELAY_REPLY: Self = Self(13);

    pub fn name(self) -> &'static str {
        const NAMES: [&str; 11] = [
            "Solicit",
            "Advertise",
            "Request",
            "Confirm",
            "Renew",
            "Rebind",
            "Reply",
            "Release",
            "Decline",
            "Reconfigure",
            "Information-Request",
        ];
        NAMES.get(usize::from(self.0).wrapping_sub(1)).unwrap_or(&"message")
    }
}

/// The value of a Status Code option.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Status {
    pub code: u16,
    pub message: String,
}

impl Status {
    pub const UNSPECIFIED_FAILURE: u16 = 1;

    pub fn encode(&self) -> Vec<u8> {
        [&self.code.to_be_bytes()[..], self.message.as_bytes()].concat()
    }
}

impl Options<u16> {
    fn decode(mut rest: &[u8]) -> Result<Self, Error> {
        let mut options = Self::default();
        while let Some((&[a, b, c, d], more)) = rest.split_first_chunk() {
            let value;
            (value, rest) = more
                .split_at_checked(u16::from_be_bytes([c, d]).into())
                .ok_or(Error::TruncatedOption)?;
            options.put(u16::from_be_bytes([a, b]), value);
        }
        rest.is_empty().then_some(options).ok_or(Error::TruncatedOption)
    }

    fn append_to(&self, mut octets: Vec<u8>) -> Vec<u8> {
        for (code, value) in &self.0 {
            octets.put_u16(*code);
            octets.put_u16(value.len() as u16);
            octets.put_slice(value);
        }
        octets
    }

    /// The Status Code option, unless it is missing or says Success.
    pub fn failure(&self) -> Option<Status> {
        let (&code, message) = self.get(option::STATUS)?.split_first_chunk()?;
        let code = u16::from_be_bytes(code);
        (code != 0).then(|| Status { code, message: String::from_utf8_lossy(message).into() })
    }
}

/// A message between a client and a server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub kind: Kind,
    /// The `transaction-id`, which has 24 bits.
    pub xid: u32,
    pub options: Options<u16>,
}

impl Message {
    /// Decodes a UDP payload. For the two relay messages, see [`Relayed`].
    pub fn decode(octets: &[u8]) -> Result<Self, Error> {
        let (&[kind, a, b, c], rest) = octets.split_first_chunk().ok_or(Error::Truncated)?;
        if !(Kind::SOLICIT.0..=Kind::INFORMATION_REQUEST.0).contains(&kind) {
            return Err(Error::UnexpectedType(kind));
        }
        Ok(Self {
            kind: Kind(kind),
            xid: u32::from_be_bytes([0, a, b, c]),
            options: Options::decode(rest)?,
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let [_, a, b, c] = self.xid.to_be_bytes();
        self.options.append_to(vec![self.kind.0, a, b, c])
    }

    /// The IA_NA and IA_PD options. `None` if one of them is malformed.
    pub fn associations(&self) -> Option<Vec<Association>> {
        let all =
            self.options.0.iter().filter(|(code, _)| [option::IA_NA, option::IA_PD].contains(code));
        all.map(|(code, value)| Association::decode(*code == option::IA_PD, value)).collect()
    }

    /// Replaces the IAID of each association. `id` is called with `true` for an IA_PD, and with
    /// `false` for an IA_NA.
    pub fn renumber(&mut self, id: impl Fn(bool) -> u32) {
        for (code, value) in &mut self.options.0 {
            if let (option::IA_NA | option::IA_PD, Some(own)) = (*code, value.first_chunk_mut()) {
                *own = id(*code == option::IA_PD).to_be_bytes();
            }
        }
    }

    /// Appends an IA_NA or IA_PD option.
    pub fn put(&mut self, association: &Association) {
        self.options.put(
            if association.is_delegation { option::IA_PD } else { option::IA_NA },
            association.encode(),
        );
    }
}

/// A Relay-forward or Relay-reply message between the first relay agent and a server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Relayed {
    pub kind: Kind,
    /// Tells the server which link the client is on.
    pub link_address: Ipv6Addr,
    /// The client's address.
    pub peer_address: Ipv6Addr,
    /// The relay agent's options, without the Relay Message option.
    pub options: Options<u16>,
    pub message: Message,
}

impl Relayed {
    /// Decodes a UDP payload. The message inside may not be another relay message.
    pub fn decode(octets: &[u8]) -> Result<Self, Error> {
        let (&[kind, _hop_count], rest) = octets.split_first_chunk().ok_or(Error::Truncated)?;
        if !matches!(Kind(kind), Kind::RELAY_FORWARD | Kind::RELAY_REPLY) {
            return Err(Error::UnexpectedType(kind));
        }
        let (&link, rest) = rest.split_first_chunk::<16>().ok_or(Error::Truncated)?;
        let (&peer, rest) = rest.split_first_chunk::<16>().ok_or(Error::Truncated)?;
        let mut options = Options::decode(rest)?;
        let inner = options.remove(option::RELAY_MESSAGE).ok_or(Error::NoRelayMessage)?;
        Ok(Self {
            kind: Kind(kind),
            link_address: link.into(),
            peer_address: peer.into(),
            options,
            message: Message::decode(&inner)?,
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut options = self.options.clone();
        options.put(option::RELAY_MESSAGE, self.message.encode());
        options.append_to(
            [&[self.kind.0, 0][..], &self.link_address.octets(), &self.peer_address.octets()]
                .concat(),
        )
    }
}

/// An identity association: an IA_NA for addresses, or an IA_PD for delegated prefixes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Association {
    /// It is an IA_PD.
    pub is_delegation: bool,
    /// The IAID.
    pub id: u32,
    /// Each prefix with its times. An address is a /128.
    pub leases: Vec<(Ipv6Net, Times)>,
    pub failure: Option<Status>,
}

impl Association {
    /// An association as a client sends it: with at most one prefix, and all times zero.
    pub fn new(is_delegation: bool, id: u32, prefix: Option<Ipv6Net>) -> Self {
        Self {
            is_delegation,
            id,
            leases: prefix.map(|prefix| (prefix, Times::default())).into_iter().collect(),
            failure: None,
        }
    }

    fn decode(is_delegation: bool, value: &[u8]) -> Option<Self> {
        let word =
            |octets: &[u8], at: usize| Some(u32::from_be_bytes(*octets.get(at..)?.first_chunk()?));
        let address = |octets: &[u8], at: usize| {
            Some(Ipv6Addr::from(*octets.get(at..)?.first_chunk::<16>()?))
        };
        let (renew, rebind, options) =
            (word(value, 4)?, word(value, 8)?, Options::decode(value.get(12..)?).ok()?);
        let lease = |value: &[u8]| {
            let (prefix, valid) = match is_delegation {
                true => (
                    Ipv6Net::new(address(value, 9)?, *value.get(8)?).ok()?.trunc(),
                    word(value, 4)?,
                ),
                false => (address(value, 0)?.into(), word(value, 20)?),
            };
            Some((prefix, Times { valid, renew, rebind }))
        };
        let leases =
            options.all(if is_delegation { option::IA_PREFIX } else { option::IA_ADDRESS });
        Some(Self {
            is_delegation,
            id: word(value, 0)?,
            leases: leases.map(lease).collect::<Option<_>>()?,
            failure: options.failure(),
        })
    }

    /// The preferred lifetime of each lease is set to its valid lifetime.
    fn encode(&self) -> Vec<u8> {
        let (mut options, times) =
            (Options::default(), self.leases.first().map(|lease| lease.1).unwrap_or_default());
        for (prefix, Times { valid, .. }) in &self.leases {
            let (lifetimes, address) = ([valid.to_be_bytes(); 2].concat(), prefix.addr().octets());
            match self.is_delegation {
                true => options.put(
                    option::IA_PREFIX,
                    [&lifetimes[..], &[prefix.prefix_len()], &address].concat(),
                ),
                false => options.put(option::IA_ADDRESS, [&address[..], &lifetimes].concat()),
            }
        }
        self.failure.iter().for_each(|status| options.put(option::STATUS, status.encode()));
        options.append_to([self.id, times.renew, times.rebind].map(u32::to_be_bytes).concat())
    }
}
