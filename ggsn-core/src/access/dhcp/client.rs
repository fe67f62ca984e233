//! The gateway as the client: an IPv4 address (RFC 2131), or a delegated prefix (RFC 8415).

use std::{
    net::{IpAddr, Ipv6Addr},
    time::{Duration, Instant},
};

use ggsn_common::ids::{ApnId, Family, Tid};
use ggsn_wire::{
    dhcp::{Times, v4, v6},
    pdp::ChargingId,
};
use ipnet::{IpNet, Ipv6Net};

use super::{
    ASSOCIATION, Dhcp, Exchange, FAMILIES, IGNORED_XID, Initiator, Loss, Output, Problem, Session,
    Settings,
    lease::Lease,
    messages::{Answer, Name},
};
use crate::access::{LinkEvent, router::LINK_LOCAL};

const MAX_ACQUIRING: usize = 8192;
/// The limit for each kind of name server and IP version. More would crowd the PCO.
const MAX_NAME_SERVERS: usize = 4;

/// The numbers count the attempts.
pub enum Step {
    /// Holds the last reason that a server gave for making no usable offer.
    Discover(u8, Option<Problem>),
    Request(u8, Lease),
    Renew,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum MessageType {
    Discover,
    Request,
    Renew,
    Rebind,
    Release,
    Decline,
}

/// A server's answer, in either protocol.
struct ServerReply {
    is_offer: bool,
    /// `Err` is a refusal, with the server's message.
    leases: Result<Vec<Lease>, Option<String>>,
    settings: Settings,
}

impl ServerReply {
    /// `None` if the message is not an offer, an acknowledgement or a refusal.
    fn read(now: Instant, server: IpAddr, answer: &Answer) -> Option<Self> {
        match answer {
            Answer::V4(message) => Self::read_v4(now, server, message),
            Answer::V6(message) => Self::read_v6(now, server, message),
        }
    }

    fn read_v4(now: Instant, server: IpAddr, message: &v4::Message) -> Option<Self> {
        use v4::{Kind, option};
        let (kind, options) = (message.kind(), &message.options);
        let leases = match kind {
            Kind::NAK => {
                Err(options.get(option::MESSAGE).map(|text| String::from_utf8_lossy(text).into()))
            }
            Kind::OFFER | Kind::ACK => Ok(vec![lease_in(now, server, message)?]),
            _ => return None,
        };
        let settings = Settings {
            prefixes: Vec::new(),
            dns: options.each::<4, _>(option::DNS),
            nbns: options.each::<4, _>(option::NBNS),
            mtu: options.fixed(option::MTU).map(u16::from_be_bytes),
        };
        Some(Self { is_offer: kind == Kind::OFFER, leases, settings })
    }

    fn read_v6(now: Instant, server: IpAddr, message: &v6::Message) -> Option<Self> {
        let is_offer = message.kind == v6::Kind::ADVERTISE;
        let association =
            message.associations()?.into_iter().find(|ia| ia.is_delegation && ia.id == ASSOCIATION);
        // A Reply without the association is a server fault, so the request is sent again.
        if !is_offer && (message.kind != v6::Kind::REPLY || association.is_none()) {
            return None;
        }
        let leases = association
            .as_ref()
            .map_or(Some(Vec::new()), |ia| leases_in(now, server, message, ia))?;
        let failure = association.and_then(|ia| ia.failure).or(message.options.failure());
        let settings =
            Settings { dns: message.options.each::<16, _>(v6::option::DNS), ..Settings::default() };
        let leases =
            if leases.is_empty() { Err(failure.map(|status| status.message)) } else { Ok(leases) };
        Some(Self { is_offer, leases, settings })
    }
}

pub fn lease_in(now: Instant, server: IpAddr, message: &v4::Message) -> Option<Lease> {
    let (address, server_id) =
        (IpAddr::V4(message.yours), message.address(v4::option::SERVER_ID)?.octets().into());
    Some(Lease::new(
        now,
        (address.into(), 0),
        (server, server_id),
        message.times().filter(|_| !address.is_unspecified())?,
    ))
}

/// The valid leases of `association`.
pub fn leases_in(
    now: Instant,
    server: IpAddr,
    message: &v6::Message,
    association: &v6::Association,
) -> Option<Vec<Lease>> {
    // RFC 8415 11.1 has the longest DUID.
    let server_id = message.options.get(v6::option::SERVER_ID).filter(|id| id.len() <= 130)?;
    let is_valid = |(prefix, times): &&(Ipv6Net, Times)| {
        times.valid > 0 && association.is_delegation == (prefix.prefix_len() < 128)
    };
    let lease = |&(prefix, times): &(Ipv6Net, Times)| {
        Lease::new(now, (prefix.into(), association.id), (server, server_id.into()), times)
    };
    Some(association.leases.iter().filter(is_valid).map(lease).collect())
}

impl Dhcp {
    /// One [`Output::Acquired`] follows, unless [`Self::end`] comes first.
    pub fn acquire(
        &mut self,
        now: Instant,
        id: ChargingId,
        (apn, tid): (ApnId, Tid),
        families: [bool; 2],
    ) -> Result<(), Problem> {
        if self.shared.acquiring >= MAX_ACQUIRING {
            return Err(Problem::Busy);
        }
        self.shared.acquiring += 1;
        self.add(id, apn, Name { tid, suffix: None }, false).gathered = Some(Box::default());
        for family in FAMILIES.into_iter().filter(|&family| families[family as usize]) {
            self.with_session(now, (id, family), |session| {
                let xid = session.begin(
                    now + session.settings.timeout,
                    Initiator::Gateway(Step::Discover(1, None)),
                );
                session.send_request(MessageType::Discover, xid, None);
            });
        }
        Ok(())
    }

    /// RFC 2131 3.1: declines a leased address that is already in use. After a release, the server
    /// would offer it again.
    pub fn decline(&mut self, now: Instant, id: ChargingId) {
        self.with_session(now, (id, Family::V4), |session| {
            for lease in std::mem::take(&mut session.state().leases) {
                session.send_request(MessageType::Decline, IGNORED_XID, Some(&lease));
            }
        });
    }
}

impl Session<'_> {
    fn send_request(&mut self, message_type: MessageType, xid: u32, lease: Option<&Lease>) {
        // A Request goes to all servers, so that those whose offer is not taken learn of it.
        let only = lease
            .filter(|_| {
                matches!(
                    message_type,
                    MessageType::Renew | MessageType::Release | MessageType::Decline
                )
            })
            .map(|lease| lease.server);
        // The standby server of a failover pair uses the elapsed time to tell that its partner does
        // not answer.
        let since = self
            .state()
            .exchange
            .as_ref()
            .filter(|exchange| exchange.xid == xid)
            .map(|exchange| exchange.since);
        let elapsed = since.map_or(Duration::ZERO, |since| self.now - since);
        match self.family {
            Family::V4 => {
                let seconds = elapsed.as_secs().try_into().unwrap_or(u16::MAX);
                self.send_v4(
                    only,
                    v4::Message {
                        seconds,
                        ..request_v4(message_type, xid, self.client.name, lease)
                    },
                )
            }
            Family::V6 => self.send_v6(
                only,
                Ipv6Addr::from_bits(LINK_LOCAL | 2),
                request_v6(message_type, (xid, elapsed), lease),
            ),
        }
    }

    pub(super) fn release(&mut self, lease: &Lease) {
        self.send_request(MessageType::Release, IGNORED_XID, Some(lease));
    }

    /// Releases requested offers too: the server may have committed one whose acknowledgement was
    /// lost.
    pub(super) fn release_all(&mut self) {
        let mut leases = std::mem::take(&mut self.state().leases);
        match self.finish() {
            Some(Initiator::Gateway(Step::Request(_, offer))) => leases.push(offer),
            Some(Initiator::Mobile(relayed)) => leases.extend(
                relayed
                    .into_requested()
                    .filter(|offer| leases.iter().all(|lease| lease.prefix != offer.prefix))
                    .collect::<Vec<_>>(),
            ),
            _ => {}
        }
        leases.iter().for_each(|lease| self.release(lease));
    }

    pub(super) fn finish_acquiring(&mut self, problem: Option<Problem>) {
        let is_done = problem.is_some()
            || self
                .client
                .states
                .iter()
                .all(|state| state.exchange.is_none() || !state.leases.is_empty());
        if let Some(settings) = self.client.gathered.take_if(|_| is_done) {
            self.shared.acquiring -= 1;
            self.put(Output::Acquired(self.id, problem.map_or(Ok(*settings), Err)));
        }
    }

    fn give_up(&mut self, problem: Problem) {
        self.release_all();
        self.finish_acquiring(Some(problem));
    }

    pub(super) fn client_timeout(&mut self) {
        let (next, attempts) = (self.now + self.settings.timeout, self.settings.attempts);
        let Some(exchange) = &mut self.state().exchange else { return self.renew() };
        let (xid, Initiator::Gateway(step)) = (exchange.xid, &mut exchange.initiator) else {
            return;
        };
        exchange.until = next;
        match step {
            Step::Discover(sent, _) if *sent < attempts => {
                *sent += 1;
                self.send_request(MessageType::Discover, xid, None);
            }
            Step::Request(sent, offer) if *sent < attempts => {
                *sent += 1;
                let offer = offer.clone();
                self.send_request(MessageType::Request, xid, Some(&offer));
            }
            Step::Discover(_, last_problem) => {
                let problem = last_problem.take().unwrap_or(Problem::Timeout);
                self.give_up(problem);
            }
            Step::Request(..) => self.give_up(Problem::Timeout),
            Step::Renew => self.renew(),
        }
    }

    /// A renewal is retried after half of the remaining time (RFC 2131 4.4.5).
    fn renew(&mut self) {
        let (now, since) =
            (self.now, self.state().exchange.as_ref().map(|exchange| exchange.since));
        self.finish();
        let Some(lease) = self
            .state()
            .leases
            .first()
            .filter(|lease| lease.renewal().is_some_and(|at| at <= now))
            .cloned()
        else {
            return;
        };
        let rebinding = lease.rebinding().filter(|&at| now < at);
        let left = rebinding
            .or(lease.end())
            .map(|end| end.saturating_duration_since(now))
            .unwrap_or_default();
        let until = (now + (left / 2).max(self.settings.timeout))
            .min(rebinding.unwrap_or(now + left.max(self.settings.timeout)));
        let xid = self.begin(until, Initiator::Gateway(Step::Renew));
        self.state().exchange.iter_mut().for_each(|exchange| exchange.since = since.unwrap_or(now));
        self.send_request(
            if rebinding.is_some() { MessageType::Renew } else { MessageType::Rebind },
            xid,
            Some(&lease),
        );
    }

    /// `None` if the answer is not expected in the current state.
    pub(super) fn take_answer(&mut self, server: IpAddr, answer: &Answer) -> Option<()> {
        let ServerReply { is_offer, leases, settings } =
            ServerReply::read(self.now, server, answer)?;
        let Initiator::Gateway(step) = &self.state().exchange.as_ref()?.initiator else {
            return None;
        };
        match (step, is_offer) {
            (Step::Discover(..), true) => self.take_offer(answer.xid(), leases),
            (Step::Request(_, offer), false) if offer.server == server => {
                self.finish();
                match leases {
                    Ok(leases) => self.take_first(leases, settings),
                    Err(text) => self.finish_acquiring(Some(Problem::Refused(text))),
                }
            }
            (Step::Renew, false) => {
                let prefix = self.state().leases.first()?.prefix;
                self.finish();
                self.take_renewal(prefix, leases.unwrap_or_default());
            }
            // An offer from a second server is ignored.
            (Step::Request(..), true) => {}
            _ => return None,
        }
        Some(())
    }

    fn take_offer(&mut self, xid: u32, offered: Result<Vec<Lease>, Option<String>>) {
        let apn = self.config.apn(self.client.apn);
        let is_usable = |lease: &Lease| {
            (lease.prefix.addr().is_ipv4() || lease.prefix.prefix_len() <= 64)
                && apn.listed_prefixes().any(|prefix| prefix.contains(&lease.prefix))
        };
        let offer =
            offered.map_err(Problem::Refused).and_then(|mut leases| match leases.swap_remove(0) {
                lease if is_usable(&lease) => Ok(lease),
                lease => Err(Problem::Foreign(lease.prefix)),
            });
        let (until, is_alone) =
            (self.now + self.settings.timeout, self.settings.servers(self.family).count() == 1);
        match (offer, self.state().exchange.as_deref_mut()) {
            (Ok(offer), Some(exchange)) => {
                (exchange.until, exchange.initiator) =
                    (until, Initiator::Gateway(Step::Request(1, offer.clone())));
                self.send_request(MessageType::Request, xid, Some(&offer));
            }
            (Err(problem), _) if is_alone => self.give_up(problem),
            (
                Err(problem),
                Some(Exchange {
                    initiator: Initiator::Gateway(Step::Discover(_, last_problem)),
                    ..
                }),
            ) => *last_problem = Some(problem),
            _ => {}
        }
    }

    fn take_first(&mut self, mut leases: Vec<Lease>, given: Settings) {
        let lease = leases.swap_remove(0);
        leases.iter().for_each(|spare| self.release(spare));
        if let Some(all) = &mut self.client.gathered {
            all.prefixes.push(lease.prefix);
            all.dns.extend(given.dns.into_iter().take(MAX_NAME_SERVERS));
            all.nbns.extend(given.nbns.into_iter().take(MAX_NAME_SERVERS));
            all.mtu = all.mtu.or(given.mtu);
        }
        self.state().leases.push(lease);
        self.finish_acquiring(None);
    }

    /// `given` is what the server has for the session in the place of `prefix`.
    pub(super) fn take_renewal(&mut self, prefix: IpNet, given: Vec<Lease>) {
        match (given.iter().find(|lease| lease.prefix == prefix), given.first()) {
            (Some(renewed), _) => {
                self.state()
                    .leases
                    .iter_mut()
                    .filter(|lease| lease.prefix == prefix)
                    .for_each(|lease| *lease = renewed.clone());
                self.put(Output::Renewed(self.id));
                self.note(LinkEvent::DhcpRenewed);
            }
            (None, Some(other)) => {
                self.release(other);
                self.lose(prefix, Loss::Changed);
            }
            (None, None) => self.lose(prefix, Loss::Refused),
        }
    }
}

fn request_v4(
    message_type: MessageType,
    xid: u32,
    name: Name,
    lease: Option<&Lease>,
) -> v4::Message {
    use v4::{Kind, option};
    let kind = match message_type {
        MessageType::Discover => Kind::DISCOVER,
        MessageType::Release => Kind::RELEASE,
        MessageType::Decline => Kind::DECLINE,
        _ => Kind::REQUEST,
    };
    let mut message = v4::Message::request(kind, xid, name.hardware());
    if let Some(Lease { prefix: IpNet::V4(prefix), server_id, .. }) = lease {
        // RFC 2131 table 4.
        match message_type {
            MessageType::Request | MessageType::Decline => {
                message.options.put(option::REQUESTED_ADDRESS, prefix.addr().octets())
            }
            _ => message.client = prefix.addr(),
        }
        if matches!(
            message_type,
            MessageType::Request | MessageType::Release | MessageType::Decline
        ) {
            message.options.put(option::SERVER_ID, server_id);
        }
    }
    if !matches!(message_type, MessageType::Release | MessageType::Decline) {
        message.options.put(option::PARAMETERS, [option::DNS, option::MTU, option::NBNS]);
    }
    message
}

fn request_v6(
    message_type: MessageType,
    (xid, elapsed): (u32, Duration),
    lease: Option<&Lease>,
) -> v6::Message {
    use v6::{Association, Kind, option};
    let kind = match message_type {
        MessageType::Discover => Kind::SOLICIT,
        MessageType::Request => Kind::REQUEST,
        MessageType::Renew => Kind::RENEW,
        MessageType::Rebind => Kind::REBIND,
        MessageType::Release => Kind::RELEASE,
        MessageType::Decline => Kind::DECLINE,
    };
    let mut message = v6::Message { kind, xid, options: Default::default() };
    message.put(&match lease {
        Some(lease @ &Lease { prefix: IpNet::V6(prefix), association, .. }) => {
            Association::new(lease.is_delegation(), association, Some(prefix))
        }
        _ => Association::new(
            true,
            ASSOCIATION,
            Some(Ipv6Net::new_assert(Ipv6Addr::UNSPECIFIED, 64)),
        ),
    });
    if let Some(lease) = lease.filter(|_| message_type != MessageType::Rebind) {
        message.options.put(option::SERVER_ID, &lease.server_id);
    }
    let centiseconds = u16::try_from(elapsed.as_millis() / 10).unwrap_or(u16::MAX);
    message.options.put(option::ELAPSED_TIME, centiseconds.to_be_bytes());
    if !matches!(message_type, MessageType::Release | MessageType::Decline) {
        message.options.put(option::REQUESTED, option::DNS.to_be_bytes());
    }
    message
}
