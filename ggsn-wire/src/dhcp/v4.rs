//! A DHCPv4 message (RFC 2131 clause 2, RFC 2132).

use std::net::Ipv4Addr;

use bytes::{Buf, BufMut};

use super::{Options, Times};

pub const CLIENT_PORT: u16 = 68;

const COOKIE: [u8; 4] = [99, 130, 83, 99];
const FIXED_LEN: usize = 236;
/// A shorter message is padded to this length (RFC 1542 2.1).
const MIN_LEN: usize = 300;
const BOOTREQUEST: u8 = 1;
const BOOTREPLY: u8 = 2;
const ETHERNET: u8 = 1;

/// Why a UDP payload is not a DHCPv4 message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the message is shorter than its fixed part")]
    Truncated,
    #[error("the magic cookie is missing")]
    NoMagicCookie,
    #[error("option {0} overruns its field")]
    TruncatedOption(u8),
    #[error("there is no valid DHCP Message Type option, as in plain BOOTP")]
    NoMessageType,
    #[error("op is {0}, which is neither BOOTREQUEST nor BOOTREPLY")]
    Op(u8),
    #[error("hlen is {0}, but chaddr has only 16 octets")]
    Hlen(u8),
}

/// Option codes.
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

/// The value of the DHCP Message Type option.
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

/// The client's hardware address, with its type and length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hardware {
    htype: u8,
    hlen: u8,
    chaddr: [u8; 16],
}

impl From<[u8; 6]> for Hardware {
    fn from(mac: [u8; 6]) -> Self {
        let chaddr = std::array::from_fn(|n| mac.get(n).copied().unwrap_or(0));
        Self { htype: ETHERNET, hlen: 6, chaddr }
    }
}

impl Hardware {
    /// Whether `chaddr` starts with the address of `other`. The padding after it is not compared.
    pub fn starts_with(&self, other: Self) -> bool {
        self.chaddr.starts_with(&other.chaddr[..other.hlen.into()])
    }
}

/// A DHCPv4 message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// `op` is BOOTREPLY.
    pub is_reply: bool,
    pub hops: u8,
    pub xid: u32,
    /// `secs`: the time since the client began.
    pub seconds: u16,
    pub flags: u16,
    /// `ciaddr`: the address that the client already has.
    pub client: Ipv4Addr,
    /// `yiaddr`: the address that the server offers or assigns.
    pub yours: Ipv4Addr,
    /// `siaddr`: the server to boot from.
    pub next_server: Ipv4Addr,
    /// `giaddr`: the address of the relay agent.
    pub relay: Ipv4Addr,
    pub hardware: Hardware,
    /// `sname` and then `file`. A field that held options is zeroed.
    pub names: [u8; 192],
    /// Each code occurs once: the parts of a long option are joined (RFC 3396).
    pub options: Options<u8>,
}

fn read_options(mut rest: &[u8], options: &mut Options<u8>) -> Result<(), Error> {
    loop {
        rest = match *rest {
            [] | [option::END, ..] => return Ok(()),
            [option::PAD, ref rest @ ..] => rest,
            [code, len, ref rest @ ..] => {
                let (value, rest) =
                    rest.split_at_checked(len.into()).ok_or(Error::TruncatedOption(code))?;
                match options.0.iter_mut().find(|(own, _)| *own == code) {
                    Some((_, begun)) => begun.extend(value),
                    None => options.put(code, value),
                }
                rest
            }
            [code] => return Err(Error::TruncatedOption(code)),
        };
    }
}

impl Message {
    /// A message from a client, with no address and no option but its type.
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

    /// Decodes a UDP payload. Options that overload `file` or `sname` are moved to `options`.
    pub fn decode(octets: &[u8]) -> Result<Self, Error> {
        let (fixed, rest) = octets.split_first_chunk::<FIXED_LEN>().ok_or(Error::Truncated)?;
        let mut fields = &fixed[..];
        let [op, htype, hlen, hops] = fields.get_u32().to_be_bytes();
        if !matches!(op, BOOTREQUEST | BOOTREPLY) {
            return Err(Error::Op(op));
        }
        if hlen > 16 {
            return Err(Error::Hlen(hlen));
        }
        let mut message = Self {
            is_reply: op == BOOTREPLY,
            hops,
            xid: fields.get_u32(),
            seconds: fields.get_u16(),
            flags: fields.get_u16(),
            client: fields.get_u32().into(),
            yours: fields.get_u32().into(),
            next_server: fields.get_u32().into(),
            relay: fields.get_u32().into(),
            hardware: Hardware { htype, hlen, chaddr: fields.get_u128().to_be_bytes() },
            names: std::array::from_fn(|_| fields.get_u8()),
            options: Options::default(),
        };
        let Self { names, options, .. } = &mut message;
        read_options(rest.strip_prefix(&COOKIE).ok_or(Error::NoMagicCookie)?, options)?;
        let overload = options.fixed(option::OVERLOAD).map_or(0, |[which]| which);
        let (sname, file) = names.split_at_mut(64);
        for (bit, field) in [(1, file), (2, sname)] {
            if overload & bit != 0 {
                read_options(field, options)?;
                field.fill(0);
            }
        }
        options.remove(option::OVERLOAD);
        options.fixed::<1>(option::MESSAGE_TYPE).ok_or(Error::NoMessageType)?;
        Ok(message)
    }

    /// Encodes a UDP payload. An option of over 255 octets is split.
    pub fn encode(&self) -> Vec<u8> {
        let Hardware { htype, hlen, chaddr } = self.hardware;
        let op = if self.is_reply { BOOTREPLY } else { BOOTREQUEST };
        let mut octets = vec![op, htype, hlen, self.hops];
        octets.put_u32(self.xid);
        octets.put_u16(self.seconds);
        octets.put_u16(self.flags);
        octets.extend(
            [self.client, self.yours, self.next_server, self.relay]
                .iter()
                .flat_map(Ipv4Addr::octets),
        );
        octets.extend(chaddr.iter().chain(&self.names).chain(&COOKIE));
        for (code, value) in &self.options.0 {
            for part in value.chunks(255).chain(value.is_empty().then_some(&[][..])) {
                octets.extend([*code, part.len() as u8].iter().chain(part));
            }
        }
        octets.push(option::END);
        octets.resize(octets.len().max(MIN_LEN), option::PAD);
        octets
    }

    pub fn kind(&self) -> Kind {
        Kind(self.options.fixed(option::MESSAGE_TYPE).map_or(0, |[kind]| kind))
    }

    /// The value of an option that holds one address.
    pub fn address(&self, code: u8) -> Option<Ipv4Addr> {
        self.options.fixed::<4>(code).map(Into::into)
    }

    /// The times of the lease. `None` if the lease time is missing or zero.
    pub fn times(&self) -> Option<Times> {
        let seconds = |code| self.options.fixed(code).map(u32::from_be_bytes);
        Some(Times {
            valid: seconds(option::LEASE_TIME).filter(|&seconds| seconds > 0)?,
            renew: seconds(option::RENEWAL_TIME).unwrap_or(0),
            rebind: seconds(option::REBINDING_TIME).unwrap_or(0),
        })
    }
}
