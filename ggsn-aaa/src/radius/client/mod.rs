//! Requests and their answers: retransmission, fail-over and verification.

mod late;
mod reload;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use ggsn_common::ids::ApnId;
use ggsn_config::{Config, RadiusConfig, Role};
use ggsn_core::limit::LogLimit;
use ggsn_wire::{
    identity::Imsi,
    radius::{Attributes, Authenticator, Code, Packet, Secret, VerifyError, kind},
};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tracing::{info, warn};

use self::late::Late;
use super::{
    identifiers::{RequestId, RequestIds},
    servers::{self, Event, Health},
};
use crate::spool::Group;

/// The limit on pending requests, for each APN and role.
const MAX_IN_FLIGHT: usize = 8192;
const BATCH: usize = 256;

/// Identifies a client socket by its local address, which may be unspecified, and its port index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SocketId(pub IpAddr, pub u8);

impl SocketId {
    pub fn toward(server: SocketAddr, radius: &RadiusConfig, number: u8) -> Self {
        let any = if server.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        Self(
            radius.nas_address.filter(|nas| nas.is_ipv4() == server.is_ipv4()).unwrap_or(any),
            number,
        )
    }
}

pub struct Request {
    pub group: Group,
    /// Returned to the caller with the outcome.
    pub tag: u64,
    pub subscriber: Option<Imsi>,
    pub attributes: Attributes,
    pub password: Option<Secret>,
    /// For Acct-Delay-Time: the age of the event, and when that was measured.
    pub age: Option<(Duration, Instant)>,
    /// The index of the only server that may be used, as after an Access-Challenge.
    pub only: Option<u8>,
}

#[derive(Debug)]
pub enum Outcome {
    /// Holds the answer, and the index of the server that sent it.
    Answer(Packet, u8),
    Timeout,
    Busy,
}

pub enum Output {
    Send(SocketId, SocketAddr, Vec<u8>),
    Done(Group, u64, Outcome),
}

type Key = (SocketAddr, RequestId);

/// A request at one server.
struct Exchange {
    request: Request,
    server: usize,
    /// A bit for each server that has been tried, this one included.
    tried: u8,
    authenticator: Authenticator,
    octets: Vec<u8>,
    attempts: u8,
    since: Instant,
    due: Instant,
}

struct Servers {
    health: Vec<Health>,
    in_flight: usize,
}

pub struct Client {
    config: Arc<Config>,
    host_name: String,
    rng: StdRng,
    groups: BTreeMap<Group, Servers>,
    request_ids: HashMap<SocketAddr, RequestIds>,
    exchanges: HashMap<Key, Exchange>,
    timers: BTreeSet<(Instant, Key)>,
    late: Late,
    outputs: VecDeque<Output>,
    log: LogLimit,
    /// Datagrams that are malformed, or answer no request.
    pub strays: u64,
}

fn settings(config: &Config, group: Group) -> &RadiusConfig {
    config.apn(group.apn).servers_for(group.role).expect("a group is made from its settings")
}

fn groups(
    config: &Config,
    local_address: impl Fn(SocketAddr) -> Option<IpAddr>,
) -> BTreeMap<Group, Servers> {
    let mut groups = BTreeMap::new();
    for (apn, settings) in config.numbered_apns() {
        for (role, radius) in
            Role::RADIUS.into_iter().filter_map(|role| Some((role, settings.servers_for(role)?)))
        {
            let servers = radius.servers(role).iter();
            let health = servers.map(|server| {
                Health::new(radius.nas_address.or_else(|| local_address(server.address)))
            });
            groups.insert(Group { apn, role }, Servers { health: health.collect(), in_flight: 0 });
        }
    }
    groups
}

impl Client {
    /// `local_address` returns the host's source address toward a server.
    pub fn new(
        config: Arc<Config>,
        host_name: String,
        seed: [u8; 32],
        local_address: impl Fn(SocketAddr) -> Option<IpAddr>,
    ) -> Self {
        let groups = groups(&config, local_address);
        Self {
            config,
            host_name,
            rng: StdRng::from_seed(seed),
            groups,
            request_ids: HashMap::new(),
            exchanges: HashMap::new(),
            timers: BTreeSet::new(),
            late: Late::default(),
            outputs: VecDeque::new(),
            log: LogLimit::default(),
            strays: 0,
        }
    }

    /// The subscriber of the pending request that a datagram to or from `server` belongs to.
    pub fn subscriber(
        &self,
        SocketId(_, port_index): SocketId,
        server: SocketAddr,
        datagram: &[u8],
    ) -> Option<Imsi> {
        let request_id = RequestId { port_index, identifier: *datagram.get(1)? };
        self.exchanges.get(&(server, request_id))?.request.subscriber
    }

    pub fn servers(&self) -> impl Iterator<Item = (Group, SocketAddr, &Health)> {
        self.groups.iter().flat_map(|(&group, servers)| {
            let listed = settings(&self.config, group).servers(group.role).iter();
            listed.zip(&servers.health).map(move |(server, health)| (group, server.address, health))
        })
    }

    /// The name and the addresses by which an APN's servers know the gateway.
    pub fn identity(&self, apn: ApnId) -> (&str, Vec<IpAddr>) {
        let name = self
            .config
            .apn(apn)
            .radius
            .as_ref()
            .and_then(|radius| radius.nas_identifier.as_deref());
        let of_role = |role| self.groups.get(&Group { apn, role });
        let health =
            Role::RADIUS.into_iter().filter_map(of_role).flat_map(|servers| &servers.health);
        (name.unwrap_or(&self.host_name), health.filter_map(|health| health.nas_address).collect())
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.first().map(|(at, _)| *at)
    }

    /// An [`Output::Done`] follows, unless it is cancelled. For accounting, a late answer brings another.
    pub fn request(&mut self, now: Instant, request: Request) {
        match self
            .groups
            .get(&request.group)
            .is_some_and(|servers| servers.in_flight < MAX_IN_FLIGHT)
        {
            true => {
                let others = request.only.map_or(0, |only| !1u8.rotate_left(only.into()));
                self.try_next(now, request, others, Outcome::Busy)
            }
            false => {
                self.outputs.push_back(Output::Done(request.group, request.tag, Outcome::Busy))
            }
        }
    }

    /// Sends `request` to the next server. If none is left, the outcome is `otherwise`.
    fn try_next(&mut self, now: Instant, request: Request, mut tried: u8, otherwise: Outcome) {
        let (group, radius) = (request.group, settings(&self.config, request.group));
        let Some(servers) = self.groups.get_mut(&group) else { return };
        while let Some(index) = servers::choose(&mut servers.health, tried, now, radius.dead_time) {
            tried |= 1 << index;
            let (server, health) = (&radius.servers(group.role)[index], &mut servers.health[index]);
            let Some(request_id) = self.request_ids.entry(server.address).or_default().take()
            else {
                continue;
            };

            let (code, authenticator) = match group.role {
                Role::Auth => (Code::ACCESS_REQUEST, Authenticator(self.rng.random())),
                _ => (Code::ACCOUNTING_REQUEST, Authenticator::default()),
            };
            let mut attributes = request.attributes.clone();
            let hidden = request
                .password
                .as_ref()
                .map(|password| server.secret.hide(password, authenticator));
            attributes.put_some(kind::USER_PASSWORD, hidden);
            attributes.put(
                kind::NAS_IDENTIFIER,
                radius.nas_identifier.as_ref().unwrap_or(&self.host_name),
            );
            if let Some(address) = health.nas_address {
                attributes.put_address([kind::NAS_IP_ADDRESS, kind::NAS_IPV6_ADDRESS], address);
            }
            if let Some((age, at)) = request.age {
                // A retransmission keeps this value, so that the server can recognize the
                // duplicate.
                attributes.put_integer(kind::ACCT_DELAY_TIME, (age + (now - at)).as_secs() as u32);
            }
            let octets =
                Packet { code, identifier: request_id.identifier, authenticator, attributes }
                    .seal(&server.secret);
            let authenticator = Authenticator(std::array::from_fn(|n| octets[4 + n]));

            health.note(Event::Sent);
            servers.in_flight += 1;
            let (key, due) = ((server.address, request_id), now + health.timeout(radius.timeout));
            let socket_id = SocketId::toward(server.address, radius, request_id.port_index);
            self.outputs.push_back(Output::Send(socket_id, server.address, octets.clone()));
            self.timers.insert((due, key));
            let exchange = Exchange {
                request,
                server: index,
                tried,
                authenticator,
                octets,
                attempts: 1,
                since: now,
                due,
            };
            self.exchanges.insert(key, exchange);
            return;
        }
        self.outputs.push_back(Output::Done(group, request.tag, otherwise));
    }

    /// The request is not sent again.
    pub fn cancel(&mut self, group: Group, tag: u64) {
        let found = self
            .exchanges
            .iter()
            .find(|(_, exchange)| (exchange.request.group, exchange.request.tag) == (group, tag));
        found.map(|(&key, _)| key).into_iter().for_each(|key| drop(self.finish(key)));
    }

    fn finish(&mut self, key: Key) -> Option<Exchange> {
        self.take(key).inspect(|_| self.release(key))
    }

    fn release(&mut self, (address, request_id): Key) {
        self.request_ids
            .get_mut(&address)
            .into_iter()
            .for_each(|request_ids| request_ids.release(request_id));
    }

    /// Removes an exchange, and leaves its request ID reserved.
    fn take(&mut self, key: Key) -> Option<Exchange> {
        let exchange = self.exchanges.remove(&key)?;
        self.timers.remove(&(exchange.due, key));
        self.groups.get_mut(&exchange.request.group)?.in_flight -= 1;
        Some(exchange)
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for _ in 0..BATCH {
            let Some(&(_, key)) = self.timers.first().filter(|(at, _)| *at <= now) else { return };
            self.timers.pop_first();
            self.time_out(now, key);
        }
    }

    fn time_out(&mut self, now: Instant, key @ (address, request_id): Key) -> Option<()> {
        let exchange = self.exchanges.get_mut(&key)?;
        let group = exchange.request.group;
        let (radius, health) = (
            settings(&self.config, group),
            &mut self.groups.get_mut(&group)?.health[exchange.server],
        );
        if exchange.attempts < radius.attempts {
            (exchange.attempts, exchange.due) =
                (exchange.attempts + 1, now + health.timeout(radius.timeout));
            self.timers.insert((exchange.due, key));
            health.note(Event::Retransmitted);
            let socket_id = SocketId::toward(address, radius, request_id.port_index);
            self.outputs.push_back(Output::Send(socket_id, address, exchange.octets.clone()));
            return Some(());
        }
        if health.unanswered(now, exchange.since, radius.dead_time) {
            let apn = &self.config.apn(group.apn).name;
            self.log.log(now, |suppressed| {
                warn!(
                    %apn, role = %group.role.name(), server = %address, suppressed,
                    "the RADIUS server does not answer in time; check that it runs, and has this gateway as a client with this secret"
                );
            });
        }
        let exchange = self.take(key)?;
        self.await_late_answer(now, key, &exchange);
        let Exchange { request, tried, .. } = exchange;
        self.try_next(now, request, tried, Outcome::Timeout);
        Some(())
    }

    pub fn handle_datagram(
        &mut self,
        now: Instant,
        socket_id: SocketId,
        from: SocketAddr,
        datagram: &[u8],
    ) {
        if self.take_answer(now, socket_id, from, datagram).is_none() {
            self.strays += 1;
        }
    }

    /// `None` if the datagram matches no request. An answer that fails verification leaves its
    /// request pending.
    fn take_answer(
        &mut self,
        now: Instant,
        SocketId(_, port_index): SocketId,
        from: SocketAddr,
        datagram: &[u8],
    ) -> Option<()> {
        let answer = Packet::decode(datagram).ok()?;
        let key = (from, RequestId { port_index, identifier: answer.identifier });
        let Some(exchange) = self.exchanges.get(&key) else {
            return self.take_late_answer(now, key, answer);
        };
        let group @ Group { role, .. } = exchange.request.group;
        let (radius, health) = (
            settings(&self.config, group),
            &mut self.groups.get_mut(&group)?.health[exchange.server],
        );
        let (server, apn) =
            (&radius.servers(role)[exchange.server], &self.config.apn(group.apn).name);
        let codes: &[_] = match role {
            Role::Auth => &[Code::ACCESS_ACCEPT, Code::ACCESS_REJECT, Code::ACCESS_CHALLENGE],
            _ => &[Code::ACCOUNTING_RESPONSE],
        };
        let required =
            server.require_message_authenticator.unwrap_or(radius.require_message_authenticator);
        let (event, why) = match answer.verify(
            &server.secret,
            exchange.authenticator,
            required && role == Role::Auth,
        ) {
            _ if !codes.contains(&answer.code) => {
                (Event::WrongCode, "it is of the wrong kind; check the port")
            }
            Err(VerifyError::WrongAuthenticator) => {
                (Event::WrongAuthenticator, "its authenticator is wrong; check the secret")
            }
            Err(VerifyError::NoMessageAuthenticator) => (
                Event::NoMessageAuthenticator,
                "it has no Message-Authenticator (CVE-2024-3596); update the server, or set require-message-authenticator = false",
            ),
            Ok(()) => {
                health.note_latency(now - exchange.since, false);
                if health.answered(now) {
                    self.log.log(now, |suppressed| {
                        info!(%apn, role = %role.name(), server = %from, suppressed, "the RADIUS server answers again");
                    });
                }
                let Exchange { request: Request { tag, .. }, server, .. } = self.finish(key)?;
                self.outputs.push_back(Output::Done(
                    group,
                    tag,
                    Outcome::Answer(answer, server as u8),
                ));
                return Some(());
            }
        };
        health.note(event);
        self.log.log(now, |suppressed| warn!(%apn, server = %from, suppressed, "discarded a RADIUS answer: {why}"));
        Some(())
    }
}
