//! How a session appears to the servers, and what the gateway makes of their answers.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use ggsn_common::ids::{Family, Tid};
use ggsn_wire::{
    dhcp::{Options, v4, v6},
    identity::Imsi,
    pdp::ChargingId,
};
use xxhash_rust::xxh3::xxh3_64;

use super::{ASSOCIATION, Session};

/// The start of a DUID of RFC 8415 11.3, with the enterprise number of 3GPP. Text follows.
pub const DUID_START: [u8; 6] = [0, 2, 0, 0, 0x28, 0xaf];

/// The server DUID for replies that the gateway makes itself.
pub fn server_duid() -> Vec<u8> {
    [&DUID_START[..], b"ggsn"].concat()
}

/// The client identifier: `IMSI.NSAPI`, followed by a charging ID if that is taken.
#[derive(Clone, Copy, Debug)]
pub struct Name {
    pub tid: Tid,
    pub suffix: Option<ChargingId>,
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (imsi, nsapi) = Imsi::from_tid(self.tid);
        write!(f, "{imsi}.{}", nsapi.value())?;
        self.suffix.map_or(Ok(()), |ChargingId(id)| write!(f, ".{id}"))
    }
}

impl Name {
    pub fn imsi(&self) -> Imsi {
        Imsi::from_tid(self.tid).0
    }

    pub fn is_plain(&self) -> bool {
        self.suffix.is_none()
    }

    /// A locally administered Ethernet address. Servers want one, but go by the client identifier.
    pub fn hardware(&self) -> v4::Hardware {
        let [first, b, c, d, e, f, ..] = xxh3_64(self.to_string().as_bytes()).to_be_bytes();
        [first & !1 | 2, b, c, d, e, f].into()
    }

    fn duid(&self) -> Vec<u8> {
        [&DUID_START[..], self.to_string().as_bytes()].concat()
    }
}

pub enum Answer {
    V4(Box<v4::Message>),
    V6(v6::Message),
}

impl Answer {
    pub fn decode(family: Family, payload: &[u8]) -> Option<Self> {
        match family {
            Family::V4 => v4::Message::decode(payload)
                .ok()
                .filter(|message| message.is_reply)
                .map(|message| Self::V4(message.into())),
            Family::V6 => v6::Relayed::decode(payload)
                .ok()
                .filter(|relayed| relayed.kind == v6::Kind::RELAY_REPLY)
                .map(|relayed| Self::V6(relayed.message)),
        }
    }

    /// Fills in a missing Server Identifier of an offer or acknowledgement from its source address.
    /// Returns whether it was missing.
    pub fn fill_server_id(&mut self, server: IpAddr) -> bool {
        let (Self::V4(message), IpAddr::V4(server)) = (self, server) else { return false };
        let is_unnamed = matches!(message.kind(), v4::Kind::OFFER | v4::Kind::ACK)
            && message.options.get(v4::option::SERVER_ID).is_none();
        if is_unnamed {
            message.options.put(v4::option::SERVER_ID, server.octets());
        }
        is_unnamed
    }

    pub fn xid(&self) -> u32 {
        match self {
            Self::V4(message) => message.xid,
            Self::V6(message) => message.xid,
        }
    }

    pub fn is_for(&self, name: &Name) -> bool {
        match self {
            Self::V4(message) => message.hardware.starts_with(name.hardware()),
            Self::V6(message) => message.options.get(v6::option::CLIENT_ID) == Some(&name.duid()),
        }
    }
}

impl Session<'_> {
    /// The relay address and the link address. `is_opening` is true for a Discover or Solicit.
    pub(super) fn addresses(&mut self, is_opening: bool) -> Option<[IpAddr; 2]> {
        let (apn, family) = (self.config.apn(self.client.apn), self.family);
        let state = self.state();
        if state.link.is_none() || (is_opening && state.leases.is_empty()) {
            state.link = apn.link_address(family);
        }
        Some([apn.relay_address(family)?, state.link?])
    }

    /// Sends a client's message under the session's identity, replacing any that the message has.
    pub(super) fn send_v4(&mut self, only: Option<IpAddr>, mut message: v4::Message) {
        use v4::{agent, option};
        let Some([IpAddr::V4(relay), IpAddr::V4(link)]) =
            self.addresses(message.kind() == v4::Kind::DISCOVER)
        else {
            return;
        };
        let (name, apn) = (self.client.name, self.config.apn(self.client.apn).name.as_str());
        (message.hops, message.relay, message.hardware) = (1, relay, name.hardware());
        (message.yours, message.next_server) = (Ipv4Addr::UNSPECIFIED, Ipv4Addr::UNSPECIFIED);
        message.options.remove(option::SUBNET_SELECTION);
        message.options.remove(option::CLIENT_ID);
        message.options.put(option::CLIENT_ID, [&[0], name.to_string().as_bytes()].concat());
        let (imsi, link) = (name.imsi().to_string(), link.octets());
        let mut parts =
            vec![(agent::CIRCUIT_ID, apn.as_bytes()), (agent::REMOTE_ID, imsi.as_bytes())];
        parts.extend((relay.octets() != link).then_some((agent::LINK_SELECTION, &link[..])));
        parts.push((agent::SUBSCRIBER_ID, imsi.as_bytes()));
        let part = |(kind, value): (u8, &[u8])| [&[kind, value.len() as u8], value].concat();
        message.options.put(option::AGENT, parts.into_iter().flat_map(part).collect::<Vec<_>>());
        self.send(only, message.encode());
    }

    /// Like [`Self::send_v4`]. `peer` is the client's link-local address.
    pub(super) fn send_v6(
        &mut self,
        only: Option<IpAddr>,
        peer: Ipv6Addr,
        mut message: v6::Message,
    ) {
        use v6::option;
        let Some([_, IpAddr::V6(link)]) = self.addresses(message.kind == v6::Kind::SOLICIT) else {
            return;
        };
        message.renumber(|_| ASSOCIATION);
        message.options.remove(option::CLIENT_ID);
        message.options.0.insert(0, (option::CLIENT_ID, self.client.name.duid()));
        let mut options = Options::default();
        options.put(option::INTERFACE_ID, self.config.apn(self.client.apn).name.as_str());
        options.put(option::SUBSCRIBER_ID, self.client.name.imsi().to_string());
        self.send(
            only,
            v6::Relayed {
                kind: v6::Kind::RELAY_FORWARD,
                link_address: link,
                peer_address: peer,
                options,
                message,
            }
            .encode(),
        );
    }
}
