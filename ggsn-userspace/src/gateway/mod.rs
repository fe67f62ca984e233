//! The signalling core: the life of a PDP context.
//!
//! A state machine with no socket and no clock. Events and the time go in through `handle_*`;
//! what has to be done comes out of [`Gateway::poll_action`], and must be done in that order.

mod access;
mod accounting;
mod addresses;
mod aliases;
mod answers;
mod attrs;
mod contexts;
mod counters;
mod create;
mod delete;
mod establish;
mod indication;
mod link;
mod modify;
mod network_activation;
mod networks;
mod orders;
mod overview;
mod paths;
mod peers;
mod ping;
mod policy;
mod pool;
mod purge;
mod qos;
mod receive;
mod refusal;
mod refusals;
mod release_reason;
mod reload;
mod restore;
mod revision;
mod rollback;
mod saved;
mod screening;
mod sdf;
mod session;
mod sessions;
mod slots;
mod stored;
mod supervision;
mod templates;
#[cfg(test)]
mod tests;
mod timeouts;
mod timers;
mod traces;
mod transactions;
mod update;
mod waiting;

use std::{
    collections::{BTreeSet, VecDeque},
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

pub use crate::time::{Epoch, Stamp};
pub use access::{Access, Member as GroupMember};
pub use counters::Counters;
pub use delete::Closed;
use ggsn_common::{
    classify::{Filter, RuleRow},
    ids::{ApnId, Domain, Mtu, PathId, Slot},
    layout::{Forwarding, Geometry, MAX_APNS},
    police::BitRate,
};
use ipnet::IpNet;
pub use modify::Receipt;
pub use overview::PeerUse;
pub use ping::Loan;
use rand::{RngExt, SeedableRng, rngs::StdRng};
pub use refusal::Refusal;
pub use refusals::Refused;
pub use release_reason::ReleaseReason;
pub use reload::Usage;
pub use restore::{Changes, SessionKey};
pub use session::{Assigned, Context, Session};
pub use stored::StoredSessions;

use ggsn_config::Config;
use ggsn_wire::{
    gtp::{Port, RestartCounter},
    identity::Imsi,
    membership::SourceFilter,
    pdp::ChargingId,
};

use self::{
    access::Services,
    addresses::Addresses,
    aliases::Aliases,
    answers::Answers,
    network_activation::NetworkActivation,
    networks::Networks,
    paths::Paths,
    peers::{Member, Peers},
    policy::RuleRows,
    purge::Purges,
    refusals::Refusals,
    revision::Revision,
    rollback::Unstored,
    sessions::Sessions,
    slots::Slots,
    supervision::Supervisor,
    timers::{Timer, Timers},
    traces::Tracing,
    transactions::Transactions,
    waiting::Waiting,
};
use crate::{
    aaa::{AuthRequest, SessionAttributes, policy::Ccr},
    access::{Outgoing, l2tp::Circuit, multicast::GroupKey},
    charging::{AccountingUpdate, End},
    limit::{Limiter, LogLimit},
};

/// How long a slot or a path rests before it is used again. A packet that found it just before it
/// was withdrawn is long gone by then, and has been counted.
const GRACE: Duration = Duration::from_millis(100);

/// The most timers, and the most contexts of a peer, that one call deals with.
const BATCH: usize = 256;

/// A UDP datagram, to or from `peer`, at the gateway's `port`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub port: Port,
    pub peer: SocketAddr,
    pub payload: Vec<u8>,
}

#[derive(Debug)]
pub enum Action {
    Send(Datagram),
    /// Send the gateway's own IP packet through a context's tunnel.
    ToMobile(Slot, Vec<u8>),
    /// The same for a whole PPP frame.
    FrameToMobile(Slot, Vec<u8>),
    /// Like [`Self::Send`], it waits for the store.
    ToServer(Box<Outgoing>),
    /// Relay the frames of a context, until it is closed.
    Relay(Slot, Box<Circuit>),
    SetPath(PathId, IpAddr),
    Install(Forwarding),
    /// The context has a new far end, service or address.
    Change(Forwarding),
    /// The addresses of `head` lead to it from now on, and through any filters to the other
    /// contexts that share them. With filters, a packet that matches none is dropped.
    Route {
        head: Forwarding,
        filters: Option<Vec<Filter>>,
        /// They led nowhere before.
        is_new: bool,
    },
    /// With filters, what the context's mobile sends has to match one.
    Screen(Slot, Option<Vec<Filter>>),
    /// Set a rule's policer, which leads to this context.
    Limit(RuleRow, Slot, BitRate),
    /// The addresses of this context lead nowhere.
    Unroute(Forwarding),
    /// This subscriber's session has given up an address, or a network behind its mobile. After a
    /// mere [`Self::Unroute`] it may still hold them, as while PPP negotiates again.
    Released(IpNet, Imsi),
    /// Forward a user's packet that was held.
    Downlink(Domain, Vec<u8>),
    /// A network of the APN lies behind the mobile with this address, as the maps have it, and this
    /// context. Or it no longer lies behind any.
    Network((ApnId, Domain), IpNet, Option<(u64, ChargingId)>),
    /// Make copies of a group's packets for a session, or no longer.
    Member(Box<GroupMember>),
    /// Ask the upstream router for so much of a group.
    Upstream(Box<(GroupKey, SourceFilter)>),
    /// Ask the APN's servers, and then call [`Gateway::handle_auth_result`].
    Authenticate(Box<AuthRequest>),
    /// Ask the APN's PCRF, and then call [`Gateway::handle_cca`].
    SendCcr(Box<Ccr>),
    /// End the Diameter sessions of a session that has no account to do that.
    Abandon(Arc<SessionAttributes>),
    /// Open a context's account, or bring it up to date.
    State(Box<AccountingUpdate>),
    Withdraw(Forwarding),
    /// For the accountant. Packets that are under way may still be counted.
    Ended(Slot, End),
    /// The context's counts are final. Read them now: its slot is free from here on.
    Closed(Box<Closed>),
}

/// Where the core reads how much a context has been used.
pub trait Meters {
    /// Both ways together.
    fn packets(&self, slot: Slot) -> u64;
}

/// What the gateway learns at start, besides its config.
pub struct Boot {
    pub restart_counter: RestartCounter,
    pub gn_mtu: u32,
    pub geometry: Geometry,
    /// The last that an earlier run may have given out.
    pub charging_id: ChargingId,
    /// The machine's own addresses, and what it routes by Gn.
    pub host_prefixes: Vec<IpNet>,
    /// TEIDs are as hard to guess as this is.
    pub seed: [u8; 32],
}

#[derive(Default)]
struct Logs {
    contexts: LogLimit,
    refusals: LogLimit,
    discards: LogLimit,
    peers: LogLimit,
    security: LogLimit,
}

pub struct Gateway {
    config: Arc<Config>,
    restart_counter: RestartCounter,
    gn_mtu: u32,
    rng: StdRng,
    geometry: Geometry,
    sessions: Sessions,
    aliases: Aliases,
    revision: Revision,
    /// Since the store was last told.
    changed: BTreeSet<Member>,
    unstored: Unstored,
    /// By APN.
    addresses: Vec<Addresses>,
    is_billable: Vec<bool>,
    /// By name, so that it holds for an APN that comes back.
    drained: BTreeSet<String>,
    is_winding_down: bool,
    networks: Networks,
    waiting: Waiting,
    services: Services,
    rule_rows: RuleRows,
    slots: Slots,
    paths: Paths,
    peers: Peers,
    supervisor: Supervisor,
    purges: Purges,
    answers: Answers,
    transactions: Transactions,
    network_activation: NetworkActivation,
    timers: Timers,
    /// Withdrawn contexts, oldest first, with the end of their grace.
    closing: VecDeque<(Instant, Box<Closed>)>,
    /// The APN that has lent an address to `ggsn ping`.
    lender: Option<ApnId>,
    last_charging_id: ChargingId,
    actions: VecDeque<Action>,
    counters: Counters,
    refusals: Refusals,
    tracing: Tracing,
    logs: Logs,
    /// For what any stranger can make the gateway send.
    notices: Limiter,
}

impl Gateway {
    pub fn new(config: Arc<Config>, boot: Boot) -> Self {
        let mut rng = StdRng::from_seed(boot.seed);
        let geometry = boot.geometry;
        Self {
            restart_counter: boot.restart_counter,
            gn_mtu: boot.gn_mtu,
            geometry,
            changed: BTreeSet::new(),
            unstored: Unstored::new(),
            sessions: Sessions::new(geometry),
            aliases: Aliases::default(),
            revision: Revision::default(),
            addresses: config.apns.iter().map(Addresses::new).collect(),
            is_billable: vec![true; MAX_APNS as usize],
            drained: BTreeSet::new(),
            is_winding_down: false,
            services: Services::new(&config, &boot.host_prefixes, &mut rng),
            networks: Networks::new(boot.host_prefixes),
            waiting: Waiting::default(),
            rule_rows: RuleRows::new(config.max_rule_rates()),
            slots: Slots::new(geometry, Geometry::new(config.max_contexts).slots, &mut rng),
            paths: Paths::default(),
            peers: Peers::default(),
            supervisor: Supervisor::new(config.gn.paths.echo_interval),
            purges: Purges::default(),
            answers: Answers::new(config.gn.paths.t3_response * config.gn.paths.n3_requests.into()),
            transactions: Transactions::new(rng.random()),
            network_activation: NetworkActivation::new(&config),
            timers: Timers::default(),
            closing: VecDeque::new(),
            lender: None,
            last_charging_id: boot.charging_id,
            actions: VecDeque::new(),
            counters: Counters::default(),
            refusals: Refusals::default(),
            tracing: Tracing::default(),
            logs: Logs::default(),
            notices: Limiter::default(),
            rng,
            config,
        }
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// When [`Self::handle_timeout`] is next due. It may be in the past.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let closing = self.closing.front().map(|(at, _)| *at);
        let deadlines = [
            self.timers.next(),
            closing,
            self.purges.due(&self.transactions),
            self.answers.next_expiry(),
            self.services.poll_timeout(),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Does a bounded share of the work that is due, so that signalling is never kept waiting.
    pub fn handle_timeout(&mut self, now: Instant, meters: &impl Meters) {
        for _ in 0..BATCH {
            match self.timers.pop_due(now) {
                Some(Timer::Advertise(session)) => self.advertise(now, session),
                Some(Timer::IdleCheck(session)) => self.check_idle(now, session, meters),
                Some(Timer::Echo(path)) => self.send_echo(now, path),
                Some(Timer::GiveUp(path)) => self.give_up(now, path),
                Some(Timer::Retransmit(sequence)) => self.retransmit(now, sequence),
                Some(Timer::Page(callee)) => self.page_timer(now, callee),
                Some(Timer::Start(id)) => self.start_is_overdue(now, id),
                Some(Timer::Recover(slot)) => self.recover_tunnel(now, slot),
                Some(Timer::Announce(session)) => self.announce_address(now, session),
                Some(Timer::Revalidate(session)) => self.revalidate(session),
                Some(Timer::GxRetry(session)) => drop(self.retry_gx(session)),
                Some(Timer::SendCcr(session)) => drop(self.resend_ccr(now, session)),
                Some(Timer::Revise) => self.revise(now),
                None => break,
            }
        }
        self.services_timeout(now);
        self.purge(now);
        self.reclaim(now);
        self.answers.expire(now);
    }

    pub fn config(&self) -> &Arc<Config> {
        &self.config
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    pub fn restart_counter(&self) -> RestartCounter {
        self.restart_counter
    }

    pub fn paths_down(&self) -> u64 {
        self.supervisor.paths_down()
    }

    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    pub fn context_count(&self) -> usize {
        self.sessions.contexts()
    }

    /// Every context, in no order.
    #[cfg(any(test, fuzzing))]
    pub fn contexts(&self) -> impl Iterator<Item = (&Session, &Context)> {
        self.sessions
            .all()
            .flat_map(|session| session.contexts.iter().map(move |context| (session, context)))
    }

    /// What all sessions hold: their addresses, and the networks behind their mobiles.
    pub fn prefixes_in_use(&self) -> impl Iterator<Item = IpNet> {
        self.sessions.all().flat_map(Session::prefixes)
    }

    /// The context in `slot`.
    pub fn context(&self, slot: Slot) -> Option<(&Session, &Context)> {
        let session = self.sessions.get(self.sessions.in_slot(slot)?)?;
        Some((session, session.contexts.iter().find(|context| context.slot == slot)?))
    }

    fn mtu(&self, apn: ApnId) -> Mtu {
        self.config.apn(apn).effective_mtu(&self.config.gn, self.gn_mtu)
    }
}
