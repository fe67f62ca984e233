//! Matches requests with their answers, and handles timeouts and failover (RFC 6733 5.5.4).

use std::{
    collections::{BTreeMap, VecDeque},
    time::Instant,
};

use ggsn_config as config;
use ggsn_config::{DiameterConfig, Identity};
use ggsn_core::{limit::LogLimit, time::Timers};
use ggsn_wire::{
    diameter::{Avps, Command, Message, ResultCode, code::*, flag},
    identity::Imsi,
};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::peer::{Event, Peer, State};

/// The limit on pending requests, over all applications.
pub const MAX_IN_FLIGHT: usize = 16_384;
const BATCH: usize = 256;
/// How many finished requests are remembered in case a late answer comes.
const MAX_LATE: usize = 4096;
/// The limit on the Proxy-Info that an answer echoes.
const MAX_PROXY_OCTETS: usize = 8192;

/// Identifies a connection. An ID is never reused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct ConnectionId(pub u64);

pub struct Request<T> {
    /// Returned to the caller with the result.
    pub tag: T,
    pub subscriber: Option<Imsi>,
    pub realm: Identity,
    /// Has its Session-Id, any Destination-Host, and the AVPs of its application. The End-to-End
    /// Identifier is 0, except in a stored request.
    pub message: Message,
    /// The request that ends the session again, if a server opens it with an answer that comes too
    /// late.
    pub undo: Option<Message>,
}

impl<T> Request<T> {
    pub fn new(tag: T, subscriber: Option<Imsi>, realm: &Identity, message: Message) -> Self {
        Self { tag, subscriber, realm: realm.clone(), message, undo: None }
    }
}

/// Whether a peer was sent the request and has not answered, so that it may have received it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MaybeDelivered(pub bool);

/// Set in the End-to-End Identifier of a stored request, and in no other.
pub const STORED: u32 = 1 << 31;

pub enum Output<T> {
    Connect(ConnectionId, config::Peer),
    /// The IMSI is for traces.
    Send(ConnectionId, Vec<u8>, Option<Imsi>),
    /// Close the connection after what is queued has been sent.
    Close(ConnectionId),
    /// `Err` says why there is no answer. A protocol error or a rejected ACR is reported only when
    /// no other peer is left to try.
    Done(T, Result<Message, String>, MaybeDelivered),
    /// A successful answer to a stored request that had timed out. Any retry of that request is
    /// cancelled.
    Late(Message),
}

struct Exchange<T> {
    request: Request<T>,
    /// The connections tried so far. Unless the request is parked, it is pending on the last.
    tried: Vec<ConnectionId>,
    /// The request waits for a peer that is still connecting.
    is_parked: bool,
    /// A relay could not reach the Destination-Host, so any server of the realm will do.
    is_for_any_host: bool,
    since: Instant,
    due: Option<Instant>,
    last_error: Option<Message>,
    /// How many of its transmissions have had no answer.
    unanswered: u8,
}

type Late = (Request<()>, Option<Box<str>>);

pub struct Node<T> {
    settings: DiameterConfig,
    pub(super) origin_state: u32,
    pub(super) peers: Vec<Peer>,
    pub(super) last_connection: ConnectionId,
    /// Keyed by Hop-by-Hop Identifier. That stays the same across peers, so that a late answer
    /// still matches.
    exchanges: BTreeMap<u32, Exchange<T>>,
    /// Under the same key: each finished request's [`Request::undo`], and the server whose answer
    /// was used.
    late: BTreeMap<u32, Late>,
    timers: Timers<u32>,
    last_identifiers: [u32; 2],
    /// During shutdown no request fails, because the next run sends the stored ones again.
    is_shutting_down: bool,
    pub(super) outputs: VecDeque<Output<T>>,
    pub(super) rng: StdRng,
    pub(super) log: LogLimit,
}

impl<T> Node<T> {
    pub fn new(now: Instant, settings: &DiameterConfig, origin_state: u32, seed: [u8; 32]) -> Self {
        let mut rng = StdRng::from_seed(seed);
        let (peers, last_connection, exchanges, timers, outputs, log) = Default::default();
        let (last_identifiers, is_shutting_down) = (rng.random(), false);
        let mut node = Self {
            settings: settings.clone(),
            origin_state,
            peers,
            last_connection,
            exchanges,
            late: BTreeMap::new(),
            timers,
            last_identifiers,
            is_shutting_down,
            outputs,
            rng,
            log,
        };
        node.reconfigure(now, Some(settings));
        node
    }

    pub fn settings(&self) -> &DiameterConfig {
        &self.settings
    }

    pub fn peers(&self) -> &[Peer] {
        &self.peers
    }

    /// A peer that is listed as before keeps its connection.
    pub fn reconfigure(&mut self, now: Instant, new: Option<&DiameterConfig>) {
        let wanted: Vec<_> = new
            .iter()
            .flat_map(|new| new.peers.iter().map(|peer| (peer.clone(), new.uses_tls(peer))))
            .collect();
        let has_same_source =
            new.is_some_and(|new| new.local_address == self.settings.local_address);
        let stays = |peer: &Peer| {
            has_same_source && wanted.contains(&(peer.settings.clone(), peer.uses_tls))
        };
        let gone: Vec<_> =
            (0..self.peers.len()).filter(|&index| !stays(&self.peers[index])).collect();
        gone.iter().for_each(|&index| self.disconnect_peer(now, index));
        let (mut kept, gone): (Vec<_>, Vec<_>) =
            std::mem::take(&mut self.peers).into_iter().partition(stays);
        for (settings, uses_tls) in wanted {
            let known = kept.extract_if(.., |peer| peer.settings == settings).next();
            let mut peer = known.unwrap_or_else(|| Peer::new(now, settings, uses_tls));
            if peer.state == State::Down {
                // The reload may have fixed the cause, so reconnect at once.
                (peer.due, peer.failures) = (Some(now), 0);
            }
            self.peers.push(peer);
        }
        new.into_iter().for_each(|new| self.settings = new.clone());
        for Peer { connection, .. } in gone {
            self.outputs.push_back(Output::Close(connection));
            self.fail_over(now, connection);
        }
    }

    /// Disconnects from all peers at the end of a run.
    pub fn shut_down(&mut self, now: Instant) {
        self.is_shutting_down = true;
        (0..self.peers.len()).for_each(|index| self.disconnect_peer(now, index));
    }

    pub fn is_shut_down(&self) -> bool {
        self.peers.iter().all(|peer| peer.state == State::Down)
    }

    pub(super) fn peer_on(&self, connection: ConnectionId) -> Option<usize> {
        self.peers
            .iter()
            .position(|peer| peer.connection == connection && peer.state != State::Down)
    }

    pub(super) fn origin(&self) -> Avps {
        Avps::of(ORIGIN_HOST, self.settings.origin_host.as_str())
            .with(ORIGIN_REALM, self.settings.origin_realm.as_str())
    }

    /// The next Hop-by-Hop and End-to-End Identifiers.
    pub(super) fn identifiers(&mut self) -> [u32; 2] {
        self.last_identifiers = self.last_identifiers.map(|last| last.wrapping_add(1));
        let [hop_by_hop, end_to_end] = self.last_identifiers;
        [hop_by_hop, (end_to_end & !STORED).max(1)]
    }

    /// Exactly one [`Output::Done`] follows, unless an [`Output::Late`] comes first.
    pub fn request(&mut self, now: Instant, mut request: Request<T>) {
        if self.exchanges.len() >= MAX_IN_FLIGHT {
            return self.outputs.push_back(Output::Done(
                request.tag,
                Err("too many requests wait for answers".into()),
                MaybeDelivered(false),
            ));
        }
        let [key, end_to_end] = self.identifiers();
        request.message.hop_by_hop = key;
        if request.message.end_to_end == 0 {
            request.message.end_to_end = end_to_end;
        }
        let (tried, is_parked, is_for_any_host, due, last_error) = Default::default();
        self.exchanges.insert(
            key,
            Exchange {
                request,
                tried,
                is_parked,
                is_for_any_host,
                since: now,
                due,
                last_error,
                unanswered: 0,
            },
        );
        self.try_next(now, key, true);
    }

    /// Sends the request to the next peer. Without one, parks it if `may_wait`, and else fails it.
    fn try_next(&mut self, now: Instant, key: u32, may_wait: bool) {
        let Some(exchange) = self.exchanges.get(&key).filter(|_| !self.is_shutting_down) else {
            return;
        };
        // A peer that has never failed is worth waiting for, as at startup.
        let is_connecting =
            |peer: &Peer| !peer.is_open() && peer.failures == 0 && peer.state != State::Suspect;
        let (chosen, may_wait) = (
            self.choose(&exchange.request, &exchange.tried),
            may_wait && self.peers.iter().any(is_connecting),
        );
        let octets = chosen.map(|(index, application)| {
            self.compose(
                &exchange.request,
                exchange.is_for_any_host,
                &self.peers[index],
                application,
            )
            .encode()
        });
        let Some(exchange) = self.exchanges.get_mut(&key) else { return };
        match chosen.zip(octets) {
            Some(((index, _), octets)) => {
                let peer = &mut self.peers[index];
                peer.note(if exchange.tried.is_empty() {
                    Event::Sent
                } else {
                    Event::Retransmitted
                });
                exchange.tried.push(peer.connection);
                exchange.unanswered = exchange.unanswered.saturating_add(1);
                exchange.request.message.flags |= flag::RETRANSMITTED;
                (exchange.is_parked, exchange.since) = (false, now);
                self.outputs.push_back(Output::Send(
                    peer.connection,
                    octets,
                    exchange.request.subscriber,
                ));
            }
            None if may_wait && exchange.is_parked => return,
            None if may_wait => exchange.is_parked = true,
            None => return self.give_up(key),
        }
        self.timers.set(key, &mut exchange.due, Some(now + self.settings.timeout));
    }

    /// `server` is the one whose answer is used.
    fn finish(&mut self, key: u32, server: Option<Box<str>>) -> Option<Exchange<T>> {
        let mut exchange = self.exchanges.remove(&key)?;
        self.timers.set(key, &mut exchange.due, None);
        let has_others = exchange.tried.len() > usize::from(server.is_some());
        if let Some(undo) = exchange.request.undo.take().filter(|_| has_others) {
            if self.late.len() >= MAX_LATE {
                self.late.pop_first();
            }
            let Request { subscriber, realm, .. } = &exchange.request;
            self.late.insert(key, (Request::new((), *subscriber, realm, undo), server));
        }
        Some(exchange)
    }

    /// Ends the session that a late `answer` has opened. The request is sent once, on the
    /// connection that the answer came by: at any other server it would end the session that is in
    /// use.
    fn undo(&mut self, index: usize, answer: &Message) -> Option<()> {
        let origin =
            answer.origin().filter(|_| answer.result().is_some_and(ResultCode::is_success))?;
        let (undo, server) = self.late.get(&answer.hop_by_hop)?;
        let is_match = undo.message.avps.get(SESSION_ID) == answer.avps.get(SESSION_ID);
        (is_match && server.as_ref() != Some(&origin)).then_some(())?;
        let (mut undo, _) = self.late.remove(&answer.hop_by_hop)?;
        undo.message.avps.put(DESTINATION_HOST, &*origin);
        [undo.message.hop_by_hop, undo.message.end_to_end] = self.identifiers();
        let peer = &self.peers[index];
        let octets = self.compose(&undo, false, peer, undo.message.application).encode();
        self.outputs.push_back(Output::Send(peer.connection, octets, undo.subscriber));
        Some(())
    }

    /// Handles an answer that matches no pending request.
    fn take_late(&mut self, answer: Message) {
        if answer.command != Command::ACCOUNTING
            || !answer.result().is_some_and(ResultCode::is_success)
        {
            return;
        }
        for key in self.keys(|exchange| answer.is_answer_to(&exchange.request.message)) {
            self.finish(key, None);
        }
        self.outputs.push_back(Output::Late(answer));
    }

    fn give_up(&mut self, key: u32) {
        let Some(Exchange { request, tried, last_error, unanswered, .. }) = self.finish(key, None)
        else {
            return;
        };
        let why = match (
            tried.is_empty(),
            self.peers.iter().find_map(|peer| Some((peer, peer.trouble.as_ref()?))),
        ) {
            (false, _) => "no peer has answered in time".into(),
            (true, Some((peer, trouble))) => {
                format!("the peer {} is down: {trouble}", peer.settings)
            }
            (true, None) => "no open peer offers the application".into(),
        };
        self.outputs.push_back(Output::Done(
            request.tag,
            last_error.ok_or(why),
            MaybeDelivered(unanswered > 0),
        ));
    }

    fn keys(&self, is_match: impl Fn(&Exchange<T>) -> bool) -> Vec<u32> {
        self.exchanges
            .iter()
            .filter(|(_, exchange)| is_match(exchange))
            .map(|(&key, _)| key)
            .collect()
    }

    /// Moves the requests that are pending on `connection` to other peers.
    pub(super) fn fail_over(&mut self, now: Instant, connection: ConnectionId) {
        for key in
            self.keys(|exchange| exchange.is_parked || exchange.tried.last() == Some(&connection))
        {
            self.try_next(now, key, true);
        }
    }

    pub(super) fn unpark(&mut self, now: Instant) {
        self.keys(|exchange| exchange.is_parked)
            .into_iter()
            .for_each(|key| self.try_next(now, key, true));
    }

    pub fn poll_output(&mut self) -> Option<Output<T>> {
        self.outputs.pop_front()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.peers.iter().filter_map(|peer| peer.due).chain(self.timers.next()).min()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for index in 0..self.peers.len() {
            if self.peers[index].due.is_some_and(|due| due <= now) {
                self.peer_timeout(now, index);
            }
        }
        for _ in 0..BATCH {
            let Some(key) = self.timers.pop_due(now) else { return };
            if let Some(Exchange { tried, since, is_parked: false, .. }) = self.exchanges.get(&key)
                && let Some(index) = tried.last().and_then(|&connection| self.peer_on(connection))
            {
                let peer = &mut self.peers[index];
                peer.note(Event::Unanswered);
                // Probe the peer now. Otherwise every request would wait for a dead peer until its
                // watchdog is due.
                if peer.state == (State::Open { awaits_watchdog: false })
                    && peer.last_heard <= *since
                {
                    self.send_watchdog(
                        index,
                        State::Open { awaits_watchdog: true },
                        now + self.settings.timeout,
                    );
                }
            }
            self.try_next(now, key, false);
        }
    }

    /// The subscriber of the pending request that `answer` belongs to.
    pub fn subscriber(&self, answer: &Message) -> Option<Imsi> {
        self.exchanges.get(&answer.hop_by_hop).filter(|_| !answer.is_request())?.request.subscriber
    }

    /// Returns the message if it is a request for an application. The caller must then call
    /// [`Self::answer`].
    pub fn handle_message(
        &mut self,
        now: Instant,
        connection: ConnectionId,
        message: Message,
    ) -> Option<Message> {
        let index = self.peer_on(connection)?;
        if !self.handle_base_protocol(now, index, &message) {
            return None;
        }
        if message.is_request() {
            return Some(message);
        }
        let (key, peer) = (message.hop_by_hop, &mut self.peers[index]);
        let is_match = |exchange: &&mut Exchange<T>| {
            let asked = &exchange.request.message;
            exchange.tried.contains(&connection)
                && (asked.command, asked.end_to_end) == (message.command, message.end_to_end)
        };
        let Some(exchange) = self.exchanges.get_mut(&key).filter(is_match) else {
            peer.note(Event::Stray);
            self.undo(index, &message);
            self.take_late(message);
            return None;
        };
        exchange.unanswered = exchange.unanswered.saturating_sub(1);
        let result = message.result().filter(|result| result.is_protocol_error());
        peer.note(if result.is_some() { Event::ProtocolError } else { Event::Answered });
        // Another server may accept an ACR that this one rejects.
        let is_refused = message.command == Command::ACCOUNTING
            && !message.result().is_some_and(ResultCode::is_success);
        if result.is_none() && !is_refused {
            let Exchange { request, unanswered, .. } = self.finish(key, message.origin())?;
            self.outputs.push_back(Output::Done(
                request.tag,
                Ok(message),
                MaybeDelivered(unanswered > 0),
            ));
        } else if exchange.tried.last() == Some(&connection) {
            let has_host = exchange.request.message.avps.get(DESTINATION_HOST).is_some();
            if result == Some(ResultCode::UNABLE_TO_DELIVER)
                && has_host
                && !std::mem::replace(&mut exchange.is_for_any_host, true)
            {
                exchange.tried.pop();
            }
            exchange.last_error = Some(message);
            self.try_next(now, key, false);
        }
        None
    }

    pub fn answer(
        &mut self,
        (connection, request): (ConnectionId, &Message),
        result: ResultCode,
        more: &Avps,
        subscriber: Option<Imsi>,
    ) {
        let mut avps = Avps::default();
        avps.put_some(
            SESSION_ID,
            request.avps.get(SESSION_ID).filter(|id| id.len() <= MAX_PROXY_OCTETS),
        );
        match result {
            _ if result.is_experimental() => avps.put(
                EXPERIMENTAL_RESULT,
                Avps::default()
                    .with_integer(VENDOR_ID, TGPP)
                    .with_integer(EXPERIMENTAL_RESULT_CODE, result.0),
            ),
            _ => avps.put_integer(RESULT_CODE, result.0),
        }
        avps.append(&self.origin());
        avps.append(more);
        let proxies = request
            .avps
            .all(PROXY_INFO)
            .fold(Avps::default(), |all, info| all.with(PROXY_INFO, info));
        avps.append(
            &Some(proxies).filter(|all| all.0.len() <= MAX_PROXY_OCTETS).unwrap_or_default(),
        );
        let flags = request.flags & flag::PROXIABLE
            | if result.is_protocol_error() { flag::ERROR } else { 0 };
        self.outputs.push_back(Output::Send(
            connection,
            Message { flags, avps, ..*request }.encode(),
            subscriber,
        ));
    }
}
