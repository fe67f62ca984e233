//! The relay: what both versions share, and DHCPv4 (TS 29.061 13.2.1.1).

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Instant,
};

use ggsn_common::{
    ids::{ApnId, Family, Tid},
    ip::dhcp_server_port,
};
use ggsn_wire::{
    dhcp::{
        v4::{self, Hardware, Kind, option},
        v6::Association,
    },
    pdp::ChargingId,
    udp::Datagram,
};

use super::{
    Dhcp, Exchange, Initiator, Loss, Output, Problem, Session,
    client::lease_in,
    lease::Lease,
    messages::{Answer, Name},
};
use crate::{access::LinkEvent, limit::Rate};

const RATE: Rate = Rate { per_second: 2, burst: 20 };
/// A message of this size needs no fragmentation after the relay has added its options.
const MAX_LEN: usize = 1200;
/// How many offers are remembered for one transaction.
const MAX_OFFERS: usize = 16;

/// The addresses that a session has without DHCP.
#[derive(Clone, Copy, Debug)]
pub struct Mobile {
    /// `None` if it is not of that IP version, and unspecified if the address is to come by DHCP.
    pub ipv4: Option<Ipv4Addr>,
    /// Likewise, with the link-local prefix.
    pub ipv6: Option<Ipv6Addr>,
}

/// A mobile's transaction, and what has to be put back into the answers.
pub struct Relayed {
    pub xid: u32,
    /// The message type of the mobile's latest message.
    pub kind: u8,
    pub client_id: Option<Vec<u8>>,
    pub hardware: Option<Hardware>,
    /// The source and the destination of the answers.
    pub ends: (SocketAddr, SocketAddr),
    /// The address that the mobile asks to keep.
    pub about: Option<IpAddr>,
    /// In DHCPv6, the associations as the mobile sent them.
    pub associations: Vec<Association>,
    /// The identifier of the server that it has chosen.
    pub chosen: Option<Vec<u8>>,
    /// The server whose answer has given it a lease.
    pub bound_by: Option<IpAddr>,
    pub is_answered: bool,
    pub offers: Vec<Lease>,
}

impl Relayed {
    /// Whether the answer is from a server that the mobile has not chosen, or that comes second.
    pub fn is_from_other_server(&self, server: IpAddr, id: Option<&[u8]>) -> bool {
        self.bound_by.is_some_and(|first| first != server)
            || self.chosen.as_deref().zip(id).is_some_and(|(chosen, id)| chosen != id)
    }

    /// The offers that the mobile requested without an answer. A server may have committed them.
    pub fn into_requested(self) -> impl Iterator<Item = Lease> {
        // The type is the same in both versions.
        self.offers.into_iter().filter(move |_| self.kind == Kind::REQUEST.0 && !self.is_answered)
    }
}

impl Dhcp {
    /// From now on the session's own client is relayed.
    pub fn open(&mut self, id: ChargingId, (apn, tid): (ApnId, Tid)) {
        self.add(id, apn, Name { tid, suffix: None }, true);
    }

    /// Returns whether the packet is for the relay.
    pub fn handle_packet(
        &mut self,
        now: Instant,
        id: ChargingId,
        mobile: Mobile,
        packet: &[u8],
    ) -> bool {
        let Ok(datagram) = Datagram::decode(packet) else { return false };
        let family = Family::of(datagram.to.ip());
        let handled = self.with_session(now, (id, family), |session| {
            if !session.client.is_relayed
                || datagram.to.port() != dhcp_server_port(family)
                || !session.settings.serves(family)
            {
                return false;
            }
            let passed = match (family, mobile.ipv4, mobile.ipv6) {
                _ if !session.client.limiter.admits(RATE, now) => Err(LinkEvent::RateLimited),
                _ if datagram.payload.len() > MAX_LEN => Err(LinkEvent::Invalid),
                (Family::V4, Some(assigned), _) => session.relay_up_v4(assigned, datagram),
                (Family::V6, _, Some(assigned)) => session.relay_up_v6(assigned, datagram),
                _ => Err(LinkEvent::DhcpRefused),
            };
            passed.unwrap_or_else(|event| session.note(event));
            true
        });
        handled == Some(true)
    }
}

impl Session<'_> {
    pub(super) fn relayed(&mut self) -> Option<&mut Relayed> {
        match &mut self.state().exchange.as_mut()?.initiator {
            Initiator::Mobile(relayed) => Some(relayed),
            Initiator::Gateway(_) => None,
        }
    }

    /// Tracks the mobile's transaction, and returns the transaction ID to use toward the servers.
    pub(super) fn follow(&mut self, mut asked: Relayed) -> u32 {
        let until = self.now + self.settings.timeout * self.settings.attempts.into();
        if let Some(Exchange { xid, until: end, initiator: Initiator::Mobile(known), .. }) =
            self.state().exchange.as_deref_mut()
        {
            if (known.xid, known.kind) == (asked.xid, asked.kind) {
                return *xid;
            }
            asked.offers = std::mem::take(&mut known.offers);
            if known.xid == asked.xid {
                (*known, *end) = (asked, until);
                return *xid;
            }
            // Keep the deadline, or a client that takes a new ID for each attempt would never be
            // seen to fail.
            if known.kind == asked.kind && !known.is_answered {
                let end = *end;
                return self.begin(end, Initiator::Mobile(asked));
            }
        }
        self.begin(until, Initiator::Mobile(asked))
    }

    pub(super) fn relay_timeout(&mut self) {
        if matches!(self.finish(), Some(Initiator::Mobile(Relayed { is_answered: false, .. }))) {
            self.put(Output::NoLease(self.id, Problem::Timeout));
        }
    }

    pub(super) fn note_offers(&mut self, offers: impl IntoIterator<Item = Lease>) {
        if let Some(relayed) = self.relayed() {
            relayed.offers.extend(offers);
            relayed.offers.truncate(MAX_OFFERS);
        }
    }

    /// Releases the leases in `given` that the session does not hold.
    pub(super) fn release_spare(&mut self, given: impl IntoIterator<Item = Lease>) {
        for lease in given {
            if self.state().leases.iter().all(|held| held.prefix != lease.prefix) {
                self.release(&lease);
            }
        }
    }

    /// `given` is what a server has now for an address or a prefix of the session.
    pub(super) fn bind(&mut self, is_delegation: bool, given: Vec<Lease>) {
        let held = self
            .state()
            .leases
            .iter()
            .find(|lease| lease.is_delegation() == is_delegation)
            .map(|lease| lease.prefix);
        match (held, given.first()) {
            (Some(prefix), _) => self.take_renewal(prefix, given),
            (None, Some(lease)) => {
                self.put(Output::Bound(self.id, lease.prefix));
                self.state().leases.push(lease.clone());
            }
            (None, None) => {}
        }
    }

    pub(super) fn send_to_mobile(&mut self, (from, to): (SocketAddr, SocketAddr), payload: &[u8]) {
        self.put(Output::ToMobile(self.id, Datagram { from, to, payload }.encode()));
    }

    /// Relays a server's answer to the mobile. `None` if the answer is not expected.
    pub(super) fn relay_down(&mut self, server: IpAddr, answer: Answer) -> Option<()> {
        match answer {
            Answer::V4(message) => self.relay_down_v4(server, *message),
            Answer::V6(message) => self.relay_down_v6(server, message),
        }
    }

    fn relay_up_v4(
        &mut self,
        assigned: Ipv4Addr,
        Datagram { to, payload, .. }: Datagram,
    ) -> Result<(), LinkEvent> {
        let mut message = v4::Message::decode(payload)
            .ok()
            .filter(|message| !message.is_reply)
            .ok_or(LinkEvent::Invalid)?;
        let (kind, lease) =
            (message.kind(), self.state().leases.first().map(|lease| (lease.prefix, lease.server)));
        // The mobile may remember the address of an earlier context, which has no place in a
        // Discover.
        if kind == Kind::DISCOVER && ![assigned, Ipv4Addr::UNSPECIFIED].contains(&message.client) {
            message.client = Ipv4Addr::UNSPECIFIED;
            self.note(LinkEvent::DhcpTolerated);
        }
        let named = Some(message.client).filter(|client| !client.is_unspecified());
        let requested = message.address(option::REQUESTED_ADDRESS);
        let about = named.or(requested);
        let is_allowed = match kind {
            Kind::DISCOVER | Kind::REQUEST => assigned.is_unspecified() || lease.is_some(),
            Kind::RELEASE | Kind::DECLINE => {
                lease.is_some()
                    && about == Some(assigned)
                    && requested.is_none_or(|requested| requested == assigned)
            }
            Kind::INFORM => named.is_some(),
            _ => false,
        };
        // RFC 3046 2.1.1: the mobile must not act as a relay agent.
        let is_client =
            message.relay.is_unspecified() && message.options.get(option::AGENT).is_none();
        let Some([relay, _]) = self
            .addresses(false)
            .filter(|_| is_allowed && is_client && named.is_none_or(|named| named == assigned))
        else {
            return Err(LinkEvent::DhcpRefused);
        };
        // A renewal goes only to the lease's server, because another would refuse it.
        let only = lease.filter(|_| to.ip() != Ipv4Addr::BROADCAST).map(|(_, server)| server);
        if let (Kind::RELEASE | Kind::DECLINE, Some((prefix, server))) = (kind, lease) {
            self.send_v4(Some(server), message);
            self.lose(prefix, Loss::Released);
            return Ok(());
        }
        message.xid = self.follow(Relayed {
            xid: message.xid,
            kind: kind.0,
            client_id: message.options.get(option::CLIENT_ID).map(Vec::from),
            hardware: Some(message.hardware),
            ends: (
                (relay, dhcp_server_port(Family::V4)).into(),
                (named.unwrap_or(Ipv4Addr::BROADCAST), v4::CLIENT_PORT).into(),
            ),
            about: about.map(IpAddr::V4),
            associations: Vec::new(),
            chosen: message.options.get(option::SERVER_ID).map(Vec::from),
            bound_by: None,
            is_answered: false,
            offers: Vec::new(),
        });
        self.send_v4(only, message);
        Ok(())
    }

    fn relay_down_v4(&mut self, server: IpAddr, mut message: v4::Message) -> Option<()> {
        let (now, held) = (self.now, self.state().leases.first().map(|lease| lease.prefix));
        let relayed = self.relayed()?;
        let (asked, about, ends) = (Kind(relayed.kind), relayed.about, relayed.ends);
        let lease = match (message.kind(), asked) {
            (Kind::OFFER | Kind::ACK, Kind::DISCOVER | Kind::REQUEST) => {
                Some(lease_in(now, server, &message)?)
            }
            (Kind::NAK, Kind::REQUEST) | (Kind::ACK, Kind::INFORM) => None,
            _ => return None,
        };
        let is_ack = message.kind() == Kind::ACK;
        if relayed.is_from_other_server(server, message.options.get(option::SERVER_ID)) {
            self.release_spare(lease.filter(|_| is_ack));
            return Some(());
        }
        relayed.bound_by = relayed.bound_by.or(Some(server).filter(|_| is_ack && lease.is_some()));
        relayed.is_answered |= (message.kind(), asked) != (Kind::OFFER, Kind::REQUEST);
        (message.xid, message.hardware) = (relayed.xid, relayed.hardware?);
        message.options.remove(option::AGENT);
        // RFC 6842.
        if let (Some(_), Some(client_id)) =
            (message.options.remove(option::CLIENT_ID), &relayed.client_id)
        {
            message.options.put(option::CLIENT_ID, client_id);
        }
        match message.kind() {
            Kind::OFFER => self.note_offers(lease),
            Kind::ACK if asked != Kind::INFORM => self.bind(false, lease.into_iter().collect()),
            _ => {}
        }
        self.send_to_mobile(ends, &message.encode());
        if let (Kind::NAK, Some(prefix)) =
            (message.kind(), held.filter(|held| Some(held.addr()) == about))
        {
            self.lose(prefix, Loss::Refused);
        }
        Some(())
    }
}
