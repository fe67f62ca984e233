//! Asks a DHCP server for an offer, as the gateway's relay agent. No request follows, so the server
//! commits no lease (RFC 2131 3.1, RFC 8415 18.3.1).

use std::{
    io::{self, ErrorKind},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use ggsn_common::{ids::Family, ip::dhcp_server_port};
use ggsn_config::{ApnConfig, DhcpConfig, DhcpMode};
use ggsn_core::access::dhcp::{DUID_START, IGNORED_XID};
use ggsn_wire::dhcp::{Options, v4, v6};
use ipnet::{IpNet, Ipv6Net};
use tokio::time::timeout;
use xxhash_rust::xxh3::xxh3_64;

use super::{ATTEMPTS, Failure, MAX_TIMEOUT, Probed, check_source, raw_udp::RawUdp};
use crate::{daemon::local_address, doctor::Environment};

/// The link-local address of the client that a Solicit is relayed for.
const PEER: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 2);

enum Answer {
    Offer(IpNet),
    /// Holds the server's message.
    NoOffer(Option<String>),
    /// The Reply to an Information-Request.
    Information,
}

pub async fn probe(
    env: &Environment<'_>,
    apn: &ApnConfig,
    dhcp: &DhcpConfig,
    server: IpAddr,
) -> Probed {
    let family = Family::of(server);
    let port = dhcp_server_port(family);
    let toward_first = || local_address((dhcp.servers(family).next()?, port).into());
    let relay = apn.relay_address(family).or_else(toward_first).ok_or(Failure::NoRoute)?;
    check_source(env, apn, relay).await?;
    let socket = RawUdp::bind((relay, port).into()).map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => {
            Failure::Skipped("that takes CAP_NET_RAW; run `ggsn doctor` as root".into())
        }
        _ => error.into(),
    })?;

    let (client, link) = (Client { apn, dhcp, server }, apn.link_address(family).unwrap_or(relay));
    let request = match (relay, link) {
        (IpAddr::V4(relay), IpAddr::V4(link)) => client.discover(relay, link).encode(),
        (_, IpAddr::V6(link)) => client.relay_forward(link).encode(),
        _ => unreachable!("both addresses are of the server's IP version"),
    };
    for _ in 0..ATTEMPTS {
        socket.send_to(&request, (server, port).into()).await?;
        let Ok(received) = timeout(dhcp.timeout.min(MAX_TIMEOUT), client.receive(&socket)).await
        else {
            continue;
        };
        let (answer, from) = received?;
        if !dhcp.servers.contains(&from) {
            return Err(Failure::Faulty(format!(
                "answers from {from}, which the gateway ignores; name it by that address in servers"
            )));
        }
        return check_answer(apn, link, answer);
    }
    Err(Failure::Faulty(format!(
        "does not answer; check that it runs, has a route to {relay}, and has a subnet for {link} with \
         a free address, since a server without one is silent"
    )))
}

fn check_answer(apn: &ApnConfig, link: IpAddr, answer: Answer) -> Probed {
    match answer {
        Answer::Information => Ok("answers".into()),
        Answer::Offer(offer) if apn.listed_prefixes().any(|prefix| prefix.contains(&offer)) => {
            Ok(format!("offers {offer}"))
        }
        Answer::Offer(offer) => Err(Failure::Faulty(format!(
            "offers {offer}, which is in none of the APN's prefixes; list the server's range in external-prefixes"
        ))),
        Answer::NoOffer(message) => Err(Failure::Faulty(format!(
            "has nothing to offer{}; give it a subnet for {link}, with free addresses or prefixes to delegate",
            message
                .map(|message| format!(", saying {:?}", message.replace(';', ",")))
                .unwrap_or_default()
        ))),
    }
}

/// The client that the doctor asks for. Its name is always the same, so that a server which sets an
/// offer aside does so only once. The daemon hears the answers too, and ignores their transaction ID.
struct Client<'a> {
    apn: &'a ApnConfig,
    dhcp: &'a DhcpConfig,
    /// It is hashed into the name, which tells the answers to concurrent probes apart.
    server: IpAddr,
}

impl Client<'_> {
    fn name(&self) -> Vec<u8> {
        format!(
            "ggsn-doctor.{:08x}",
            xxh3_64(format!("{} {}", self.apn.name, self.server).as_bytes()) as u32
        )
        .into()
    }

    /// A locally administered Ethernet address.
    fn hardware(&self) -> v4::Hardware {
        let [b, c, d, e, f, ..] = xxh3_64(&self.name()).to_be_bytes();
        [2, b, c, d, e, f].into()
    }

    fn duid(&self) -> Vec<u8> {
        [&DUID_START[..], &self.name()].concat()
    }

    fn discover(&self, relay: Ipv4Addr, link: Ipv4Addr) -> v4::Message {
        let sub_option = |kind, value: &[u8]| [&[kind, value.len() as u8], value].concat();
        let mut agent = sub_option(v4::agent::CIRCUIT_ID, self.apn.name.as_str().as_bytes());
        if link != relay {
            agent.extend(sub_option(v4::agent::LINK_SELECTION, &link.octets()));
        }
        let mut message = v4::Message::request(v4::Kind::DISCOVER, IGNORED_XID, self.hardware());
        (message.hops, message.relay) = (1, relay);
        message.options.put(v4::option::CLIENT_ID, [&[0], &self.name()[..]].concat());
        message.options.put(v4::option::AGENT, agent);
        message
    }

    /// A Solicit for what the APN's mobiles get from the server, or else an Information-Request.
    fn relay_forward(&self, link: Ipv6Addr) -> v6::Relayed {
        let any_64 = Ipv6Net::new_assert(Ipv6Addr::UNSPECIFIED, 64);
        let association = match self.dhcp.mode {
            DhcpMode::Client => Some(v6::Association::new(true, 1, Some(any_64))),
            DhcpMode::Relay => self.dhcp.stateful.then(|| v6::Association::new(false, 1, None)),
        };
        let kind =
            if association.is_some() { v6::Kind::SOLICIT } else { v6::Kind::INFORMATION_REQUEST };
        let mut message = v6::Message { kind, xid: IGNORED_XID, options: Options::default() };
        message.options.put(v6::option::CLIENT_ID, self.duid());
        message.options.put(v6::option::ELAPSED_TIME, [0, 0]);
        association.iter().for_each(|association| message.put(association));
        let mut options = Options::default();
        options.put(v6::option::INTERFACE_ID, self.apn.name.as_str());
        v6::Relayed {
            kind: v6::Kind::RELAY_FORWARD,
            link_address: link,
            peer_address: PEER,
            options,
            message,
        }
    }

    /// The next answer to this client, and its sender.
    async fn receive(&self, socket: &RawUdp) -> io::Result<(Answer, IpAddr)> {
        loop {
            let (payload, from) = socket.receive().await?;
            let answer =
                if from.is_ipv4() { self.read_v4(&payload) } else { self.read_v6(&payload) };
            if let Some(answer) = answer {
                return Ok((answer, from));
            }
        }
    }

    /// `None` if it is no answer to this client.
    fn read_v4(&self, payload: &[u8]) -> Option<Answer> {
        let message = v4::Message::decode(payload).ok()?;
        let is_offer =
            message.kind() == v4::Kind::OFFER && message.hardware.starts_with(self.hardware());
        is_offer.then(|| Answer::Offer(IpAddr::V4(message.yours).into()))
    }

    /// `None` if it is no answer to this client.
    fn read_v6(&self, payload: &[u8]) -> Option<Answer> {
        let v6::Relayed { kind, message, .. } = v6::Relayed::decode(payload).ok()?;
        if kind != v6::Kind::RELAY_REPLY
            || message.options.get(v6::option::CLIENT_ID)? != self.duid()
        {
            return None;
        }
        if !self.dhcp.stateful {
            return Some(Answer::Information);
        }
        let associations = message.associations()?;
        let mut leases = associations.iter().flat_map(|association| &association.leases);
        if let Some(&(prefix, _)) = leases.find(|(_, times)| times.valid > 0) {
            return Some(Answer::Offer(prefix.into()));
        }
        let failure = associations.into_iter().find_map(|association| association.failure);
        Some(Answer::NoOffer(failure.or(message.options.failure()).map(|status| status.message)))
    }
}
