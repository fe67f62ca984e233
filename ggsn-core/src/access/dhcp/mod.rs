//! DHCP toward an APN's servers: as a client for the mobile (TS 29.061 11.2.1.2), or as the relay of
//! the mobile's own client (clause 13).
//!
//! Either way the servers see a relay agent, and know each session by a name that the gateway gives it.
//! So no mobile can speak for another, and the gateway can release what a session leaves behind.

mod client;
mod lease;
mod messages;
mod relay;
mod relay_v6;
mod sessions;

use std::{
    collections::VecDeque,
    net::{IpAddr, Ipv4Addr},
    sync::Arc,
    time::Instant,
};

use ggsn_common::{
    ids::{ApnId, Family, Tid},
    ip::dhcp_server_port,
};
use ipnet::IpNet;
pub use messages::{DUID_START, server_duid};
use rand::{RngExt, rngs::StdRng};
pub use relay::Mobile;

use ggsn_config::{Config, DhcpConfig};
use ggsn_wire::{identity::Imsi, pdp::ChargingId};

use self::{
    client::Step,
    lease::Lease,
    messages::{Answer, Name},
    relay::Relayed,
};
use super::{BATCH, LinkEvent, Machine, Outgoing, ServerDatagram, Service};
use crate::{limit::Limiter, sharded::ShardedMap, time::Timers};

const FAMILIES: [Family; 2] = [Family::V4, Family::V6];
/// The transaction ID of the gateway's releases and of the doctor's probes. Answers to it are
/// ignored.
pub const IGNORED_XID: u32 = 0;
/// The only IAID that the servers see, so that a session never has more than one lease of a kind.
const ASSOCIATION: u32 = 1;

/// Why there is no lease.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("no DHCP server gave a valid answer; one with no address left may be silent too")]
    Timeout,
    /// Holds the server's message.
    #[error("the DHCP server gives no address{}", .0.as_ref().map(|text| format!(", saying {text:?}")).unwrap_or_default())]
    Refused(Option<String>),
    #[error(
        "the DHCP server offers {0}, which is in none of the APN's prefixes, or less than a /64; see external-prefixes"
    )]
    Foreign(IpNet),
    #[error("too many requests wait for DHCP servers")]
    Busy,
}

/// Why a lease is over (TS 29.061 13.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    Expired,
    Refused,
    Changed,
    /// The mobile released it.
    Released,
}

/// What the servers have given to a session that the gateway asked for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    pub prefixes: Vec<IpNet>,
    pub dns: Vec<IpAddr>,
    pub nbns: Vec<Ipv4Addr>,
    pub mtu: Option<u16>,
}

/// A session is known by the charging ID of its first context.
#[derive(Debug)]
pub enum Output {
    Send(Outgoing),
    ToMobile(ChargingId, Vec<u8>),
    /// The result of [`Dhcp::acquire`].
    Acquired(ChargingId, Result<Settings, Problem>),
    /// The mobile's own client has leased an address or a prefix.
    Bound(ChargingId, IpNet),
    /// The mobile's own client gets no lease.
    NoLease(ChargingId, Problem),
    Renewed(ChargingId),
    Lost(ChargingId, IpNet, Loss),
    Note(LinkEvent),
}

struct Client {
    apn: ApnId,
    name: Name,
    is_relayed: bool,
    /// By IP version.
    states: [FamilyState; 2],
    /// Collects the settings while the first leases are being acquired.
    gathered: Option<Box<Settings>>,
    /// Limits the rate of the mobile's messages.
    limiter: Limiter,
}

#[derive(Default)]
struct FamilyState {
    /// An address, a prefix, or one of each.
    leases: Vec<Lease>,
    exchange: Option<Box<Exchange>>,
    /// The link address that selected the subnet. It stays the same for a lease across a reload.
    link: Option<IpAddr>,
    due: Option<Instant>,
}

struct Exchange {
    xid: u32,
    /// When the first message of the exchange was sent.
    since: Instant,
    /// When it is tried again, or given up.
    until: Instant,
    initiator: Initiator,
}

enum Initiator {
    Gateway(Step),
    Mobile(Relayed),
}

/// The clients are kept apart from the shared state, so that both can be borrowed at once.
pub struct Dhcp {
    clients: ShardedMap<ChargingId, Box<Client>>,
    shared: Shared,
}

struct Shared {
    config: Arc<Config>,
    /// The TIDs that are in use as a client identifier without a suffix.
    plain_names: ShardedMap<Tid, ()>,
    exchanges: ShardedMap<(Family, u32), ChargingId>,
    /// How many sessions wait for their first leases.
    acquiring: usize,
    timers: Timers<(ChargingId, Family)>,
    outputs: VecDeque<Output>,
    rng: StdRng,
}

/// A mutable view of one session's DHCP state for one IP version, for the handling of one event.
struct Session<'a> {
    now: Instant,
    id: ChargingId,
    family: Family,
    client: &'a mut Client,
    shared: &'a mut Shared,
    config: &'a Config,
    settings: &'a DhcpConfig,
}

impl Session<'_> {
    fn state(&mut self) -> &mut FamilyState {
        &mut self.client.states[self.family as usize]
    }

    fn put(&mut self, output: Output) {
        self.shared.outputs.push_back(output);
    }

    fn note(&mut self, event: LinkEvent) {
        self.put(Output::Note(event));
    }

    /// Starts an exchange, replacing any current one. Returns its transaction ID.
    fn begin(&mut self, until: Instant, initiator: Initiator) -> u32 {
        self.finish();
        let most = if self.family == Family::V4 { u32::MAX } else { 0xff_ffff };
        let xid = loop {
            let xid = self.shared.rng.random_range(IGNORED_XID + 1..=most);
            if self.shared.exchanges.get(&(self.family, xid)).is_none() {
                break xid;
            }
        };
        self.shared.exchanges.insert((self.family, xid), self.id);
        self.state().exchange = Some(Box::new(Exchange { xid, since: self.now, until, initiator }));
        xid
    }

    fn finish(&mut self) -> Option<Initiator> {
        let exchange = self.state().exchange.take()?;
        self.shared.exchanges.remove(&(self.family, exchange.xid));
        Some(exchange.initiator)
    }

    /// Sends to the server `only`, or else to all servers.
    fn send(&mut self, only: Option<IpAddr>, payload: Vec<u8>) {
        let Some(relay) = self.config.apn(self.client.apn).relay_address(self.family) else {
            return;
        };
        let (port, all) = (
            dhcp_server_port(self.family),
            self.settings.servers(self.family).filter(|_| only.is_none()),
        );
        for server in only.into_iter().chain(all) {
            let datagram = ServerDatagram {
                service: Service::Dhcp,
                own: (relay, port).into(),
                server: (server, port).into(),
                payload: payload.clone(),
            };
            self.put(Output::Send((datagram, Some(self.client.name.imsi()))));
            self.note(LinkEvent::DhcpSent);
        }
    }

    /// Unless it has been refused or has run out, the lease stays, to be released with the session.
    fn lose(&mut self, prefix: IpNet, loss: Loss) {
        if self.state().leases.iter().all(|lease| lease.prefix != prefix) {
            return;
        }
        if loss != Loss::Changed {
            self.state().leases.retain(|lease| lease.prefix != prefix);
        }
        match self.client.gathered {
            Some(_) => self.finish_acquiring(Some(Problem::Refused(None))),
            None => self.put(Output::Lost(self.id, prefix, loss)),
        }
    }

    fn handle_timeout(&mut self) {
        let now = self.now;
        while let Some(lease) =
            self.state().leases.iter().find(|lease| lease.end().is_some_and(|end| end <= now))
        {
            let prefix = lease.prefix;
            self.lose(prefix, Loss::Expired);
        }
        match self.state().exchange.as_ref().map(|exchange| exchange.until) {
            Some(until) if now < until => {}
            _ if self.client.is_relayed => self.relay_timeout(),
            _ => self.client_timeout(),
        }
    }

    fn schedule(&mut self) {
        let (is_relayed, timer) = (self.client.is_relayed, (self.id, self.family));
        let FamilyState { leases, exchange, due, .. } =
            &mut self.client.states[self.family as usize];
        let renewal =
            leases.first().filter(|_| !is_relayed && exchange.is_none()).and_then(Lease::renewal);
        let next = leases
            .iter()
            .filter_map(Lease::end)
            .chain(renewal)
            .chain(exchange.as_ref().map(|exchange| exchange.until));
        self.shared.timers.set(timer, due, next.min());
    }
}

impl Dhcp {
    pub fn new(config: Arc<Config>, rng: StdRng) -> Self {
        let (plain_names, exchanges, timers, outputs) = Default::default();
        Self {
            clients: ShardedMap::default(),
            shared: Shared { config, plain_names, exchanges, acquiring: 0, timers, outputs, rng },
        }
    }

    fn add(&mut self, id: ChargingId, apn: ApnId, mut name: Name, is_relayed: bool) -> &mut Client {
        // A session outlasts its first context, whose TID another may then have.
        if name.is_plain() && self.shared.plain_names.insert(name.tid, ()).is_some() {
            name.suffix = Some(id);
        }
        let (states, limiter) = Default::default();
        self.clients.insert(
            id,
            Box::new(Client { apn, name, is_relayed, states, gathered: None, limiter }),
        );
        self.clients.get_mut(&id).expect("it has just been inserted")
    }

    fn with_session<T>(
        &mut self,
        now: Instant,
        (id, family): (ChargingId, Family),
        work: impl FnOnce(&mut Session) -> T,
    ) -> Option<T> {
        let (client, config) = (self.clients.get_mut(&id)?, self.shared.config.clone());
        let settings = config.apn(client.apn).dhcp.as_ref()?;
        let mut session = Session {
            now,
            id,
            family,
            client,
            shared: &mut self.shared,
            config: &config,
            settings,
        };
        let result = work(&mut session);
        session.schedule();
        Some(result)
    }

    /// Returns the subscriber that the datagram is about.
    pub fn handle_datagram(
        &mut self,
        now: Instant,
        ServerDatagram { server, payload, .. }: &ServerDatagram,
    ) -> Option<Imsi> {
        let (server, family) = (server.ip(), Family::of(server.ip()));
        let answer = Answer::decode(family, payload);
        if answer.as_ref().is_some_and(|answer| answer.xid() == IGNORED_XID) {
            return None;
        }
        let handled = answer.and_then(|mut answer| {
            let &id = self.shared.exchanges.get(&(family, answer.xid()))?;
            self.with_session(now, (id, family), |session| {
                // A lease is renewed with its own server, even if a reload has removed that.
                let is_known = session.settings.servers.contains(&server)
                    || session.state().leases.iter().any(|lease| lease.server == server);
                let is_due = is_known && answer.is_for(&session.client.name);
                let was_unnamed = answer.fill_server_id(server);
                let is_taken = is_due
                    && if session.client.is_relayed {
                        session.relay_down(server, answer)
                    } else {
                        session.take_answer(server, &answer)
                    }
                    .is_some();
                if is_taken && was_unnamed {
                    session.note(LinkEvent::DhcpTolerated);
                }
                (session.client.name.imsi(), is_taken)
            })
        });
        let event = if matches!(handled, Some((_, true))) {
            LinkEvent::DhcpAnswered
        } else {
            LinkEvent::DhcpUnexpected
        };
        self.shared.outputs.push_back(Output::Note(event));
        handled.map(|(imsi, _)| imsi)
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.shared.outputs.pop_front()
    }

    /// Each lease of a session, with its server and its end.
    pub fn leases(&self, id: ChargingId) -> impl Iterator<Item = (IpNet, IpAddr, Option<Instant>)> {
        let states = self.clients.get(&id).into_iter().flat_map(|client| &client.states);
        states
            .flat_map(|state| &state.leases)
            .map(|lease| (lease.prefix, lease.server, lease.end()))
    }
}

impl Machine for Dhcp {
    fn poll_timeout(&self) -> Option<Instant> {
        self.shared.timers.next()
    }

    fn handle_timeout(&mut self, now: Instant) {
        for _ in 0..BATCH {
            let Some(timer) = self.shared.timers.pop_due(now) else { return };
            self.with_session(now, timer, |session| session.handle_timeout());
        }
    }

    fn reconfigure(&mut self, _: Instant, config: Arc<Config>) {
        self.shared.config = config;
    }

    /// Releases all that a session has, or has asked for.
    fn end(&mut self, now: Instant, id: ChargingId) {
        for family in FAMILIES {
            self.with_session(now, (id, family), |session| session.release_all());
        }
        let Some(client) = self.clients.remove(&id) else { return };
        self.shared.acquiring -= usize::from(client.gathered.is_some());
        if client.name.is_plain() {
            self.shared.plain_names.remove(&client.name.tid);
        }
    }
}
