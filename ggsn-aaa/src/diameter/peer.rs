//! One peer's connection: its capabilities exchange, its watchdog and its end (RFC 6733 clause 5, RFC 3539).

use std::{
    collections::BTreeMap,
    net::IpAddr,
    time::{Duration, Instant},
};

use ggsn_config as config;
use ggsn_wire::diameter::{Application, Avps, Command, Message, ResultCode, code::*};
use rand::RngExt;
use tracing::{info, warn};

use super::node::{ConnectionId, Node, Output};

/// RFC 3539 3.4.1: the watchdogs that a peer must answer before it is used again after a failure.
const REOPEN_WATCHDOGS: u8 = 3;
/// The first delay before reconnecting. It doubles up to `reconnect`.
const FIRST_RECONNECT_DELAY: Duration = Duration::from_millis(250);
/// The value of Disconnect-Cause that asks for a new connection soon.
const REBOOTING: u32 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Down,
    Connecting,
    Greeting,
    /// Holds the number of watchdogs that the peer has yet to answer.
    Reopening(u8),
    Open {
        awaits_watchdog: bool,
    },
    Suspect,
    Leaving,
}

impl State {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Down => "down",
            Self::Connecting | Self::Greeting | Self::Reopening(_) => "connecting",
            Self::Open { .. } => "open",
            Self::Suspect => "suspect",
            Self::Leaving => "leaving",
        }
    }
}

/// Each peer has a counter for each event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Event {
    Opened,
    Failed,
    Sent,
    Retransmitted,
    Answered,
    ProtocolError,
    Unanswered,
    Stray,
}

impl Event {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Opened => "opened",
            Self::Failed => "failed",
            Self::Sent => "sent",
            Self::Retransmitted => "retransmitted",
            Self::Answered => "answered",
            Self::ProtocolError => "protocol-error",
            Self::Unanswered => "unanswered",
            Self::Stray => "stray",
        }
    }
}

pub struct Peer {
    pub settings: config::Peer,
    pub uses_tls: bool,
    pub state: State,
    /// Why it is not open.
    pub trouble: Option<String>,
    pub events: BTreeMap<Event, u64>,
    /// The Origin-Realm from its CEA.
    pub realm: Option<Box<[u8]>>,
    pub applications: Vec<Application>,
    pub(super) connection: ConnectionId,
    /// The gateway's address on that connection.
    pub(super) local_address: Option<IpAddr>,
    pub(super) due: Option<Instant>,
    pub(super) last_heard: Instant,
    /// The failures since the connection was last stable.
    pub(super) failures: u8,
    /// When the open connection starts to count as stable.
    stable_at: Option<Instant>,
    has_been_silent: bool,
}

impl Peer {
    pub(super) fn new(now: Instant, settings: config::Peer, uses_tls: bool) -> Self {
        let (trouble, events, realm, applications, connection) = Default::default();
        Self {
            settings,
            uses_tls,
            state: State::Down,
            trouble,
            events,
            realm,
            applications,
            connection,
            local_address: None,
            due: Some(now),
            last_heard: now,
            failures: 0,
            stable_at: None,
            has_been_silent: false,
        }
    }

    pub fn is_open(&self) -> bool {
        matches!(self.state, State::Open { .. })
    }

    pub fn is_relay(&self) -> bool {
        self.applications.contains(&Application::RELAY)
    }

    pub(super) fn note(&mut self, event: Event) {
        *self.events.entry(event).or_default() += 1;
    }
}

fn applications(answer: &Avps) -> Vec<Application> {
    let lists = answer.groups(VENDOR_SPECIFIC_APPLICATION_ID).chain([answer.clone()]);
    let offered: Vec<_> = lists
        .flat_map(|list| {
            list.integers(AUTH_APPLICATION_ID)
                .chain(list.integers(ACCT_APPLICATION_ID))
                .collect::<Vec<_>>()
        })
        .collect();
    let known = [
        Application::NASREQ,
        Application::ACCOUNTING,
        Application::GX,
        Application::GMB,
        Application::RELAY,
    ];
    known.into_iter().filter(|application| offered.contains(&application.0)).collect()
}

impl<T> Node<T> {
    /// Sends a request of the base protocol, which is not routed beyond the peer.
    fn send_base_request(&mut self, index: usize, command: Command, more: &Avps) {
        let mut avps = self.origin();
        avps.append(more);
        let [hop_by_hop, end_to_end] = self.identifiers();
        let request = Message {
            hop_by_hop,
            end_to_end,
            ..Message::request(command, Application::BASE, avps)
        };
        self.outputs.push_back(Output::Send(self.peers[index].connection, request.encode(), None));
    }

    fn enter(&mut self, index: usize, state: State, until: Instant) {
        (self.peers[index].state, self.peers[index].due) = (state, Some(until));
    }

    /// RFC 3539 3.4.1 has two seconds of jitter in thirty.
    fn next_watchdog(&mut self, now: Instant) -> Instant {
        now + self.settings().watchdog.mul_f64(self.rng.random_range(0.94..1.06))
    }

    pub(super) fn send_watchdog(&mut self, index: usize, state: State, until: Instant) {
        self.send_base_request(
            index,
            Command::WATCHDOG,
            &Avps::of(ORIGIN_STATE_ID, self.origin_state.to_be_bytes()),
        );
        self.enter(index, state, until);
    }

    /// `local` is the gateway's address on the connection.
    pub fn handle_connected(&mut self, now: Instant, connection: ConnectionId, local: IpAddr) {
        let Some(index) = self.peer_on(connection) else { return };
        let mut avps = Avps::default();
        avps.put_address(HOST_IP_ADDRESS, local);
        self.peers[index].local_address = Some(local);
        let of_3gpp = |Application(id)| {
            Avps::default().with_integer(VENDOR_ID, TGPP).with_integer(AUTH_APPLICATION_ID, id)
        };
        // Advertise all applications, because a reload may change which ones the APNs use.
        let avps = avps
            .with_integer(VENDOR_ID, 0)
            .with(PRODUCT_NAME, "ggsn")
            .with_integer(ORIGIN_STATE_ID, self.origin_state)
            .with_integer(SUPPORTED_VENDOR_ID, TGPP)
            .with_integer(AUTH_APPLICATION_ID, Application::NASREQ.0)
            .with_integer(AUTH_APPLICATION_ID, Application::GX.0)
            .with_integer(AUTH_APPLICATION_ID, Application::GMB.0)
            .with_integer(ACCT_APPLICATION_ID, Application::ACCOUNTING.0)
            .with(VENDOR_SPECIFIC_APPLICATION_ID, of_3gpp(Application::GX))
            .with(VENDOR_SPECIFIC_APPLICATION_ID, of_3gpp(Application::GMB));
        self.send_base_request(index, Command::CAPABILITIES, &avps);
        self.enter(index, State::Greeting, now + self.settings().connect_timeout());
    }

    pub fn handle_closed(&mut self, now: Instant, connection: ConnectionId, why: String) {
        self.peer_on(connection)
            .into_iter()
            .for_each(|index| self.drop_peer(now, index, why.clone()));
    }

    fn drop_peer(&mut self, now: Instant, index: usize, why: String) {
        let (longest, peer) = (self.settings().reconnect, &mut self.peers[index]);
        self.outputs.push_back(Output::Close(peer.connection));
        if std::mem::replace(&mut peer.state, State::Down) == State::Leaving {
            return peer.due = None;
        }
        peer.note(Event::Failed);
        if peer.stable_at.take().is_some_and(|stable_at| stable_at <= now) {
            peer.failures = 0;
        }
        if peer.trouble.as_ref() != Some(&why) {
            self.log.log(now, |suppressed| warn!(peer = %peer.settings, suppressed, "the Diameter peer is down: {why}"));
        }
        peer.due = Some(now + longest.min(FIRST_RECONNECT_DELAY * (1 << peer.failures.min(16))));
        (peer.trouble, peer.failures) = (Some(why), peer.failures.saturating_add(1));
        let connection = peer.connection;
        self.fail_over(now, connection);
    }

    fn open(&mut self, now: Instant, index: usize) {
        let (until, peer) = (self.next_watchdog(now), &mut self.peers[index]);
        peer.note(Event::Opened);
        (peer.trouble, peer.has_been_silent, peer.stable_at) = (None, false, Some(until));
        self.log.log(
            now,
            |suppressed| info!(peer = %peer.settings, suppressed, "the Diameter peer is open"),
        );
        self.enter(index, State::Open { awaits_watchdog: false }, until);
        self.unpark(now);
    }

    /// Sends DPR to an open peer, and waits one timeout for the DPA.
    pub(super) fn disconnect_peer(&mut self, now: Instant, index: usize) {
        if self.peers[index].is_open() {
            self.send_base_request(
                index,
                Command::DISCONNECT,
                &Avps::default().with_integer(DISCONNECT_CAUSE, REBOOTING),
            );
            return self.enter(index, State::Leaving, now + self.settings().timeout);
        }
        self.peers[index].state = State::Leaving;
        self.drop_peer(now, index, String::new());
    }

    pub(super) fn peer_timeout(&mut self, now: Instant, index: usize) {
        let why = match self.peers[index].state {
            State::Down => {
                self.last_connection.0 += 1;
                let peer = &mut self.peers[index];
                peer.connection = self.last_connection;
                self.outputs.push_back(Output::Connect(peer.connection, peer.settings.clone()));
                return self.enter(
                    index,
                    State::Connecting,
                    now + self.settings().connect_timeout(),
                );
            }
            State::Open { awaits_watchdog: false } => {
                let until = self.next_watchdog(now);
                return self.send_watchdog(index, State::Open { awaits_watchdog: true }, until);
            }
            State::Open { awaits_watchdog: true } => {
                let (until, peer) = (self.next_watchdog(now), &mut self.peers[index]);
                (peer.trouble, peer.has_been_silent) =
                    (Some("it answers no watchdog".into()), true);
                self.log.log(now, |suppressed| warn!(peer = %peer.settings, suppressed, "the Diameter peer answers no watchdog"));
                let connection = peer.connection;
                self.enter(index, State::Suspect, until);
                return self.fail_over(now, connection);
            }
            State::Connecting => {
                "the connection attempt timed out; check its address, and any firewall"
            }
            State::Greeting => {
                "it does not answer the capabilities exchange; check that both ends agree on TLS"
            }
            State::Reopening(_) | State::Suspect | State::Leaving => "it answers no watchdog",
        };
        self.drop_peer(now, index, why.into());
    }

    /// Feeds the watchdog, and handles CEA, DWR and DPR. Returns whether the message is for an
    /// application instead.
    pub(super) fn handle_base_protocol(
        &mut self,
        now: Instant,
        index: usize,
        message: &Message,
    ) -> bool {
        let (state, is_watchdog) = (
            self.peers[index].state,
            message.command == Command::WATCHDOG && !message.is_request(),
        );
        self.peers[index].last_heard = now;
        match state {
            State::Greeting => {
                self.handle_cea(now, index, message)
                    .unwrap_or_else(|why| self.drop_peer(now, index, why));
                return false;
            }
            State::Reopening(1) if is_watchdog => self.open(now, index),
            State::Reopening(left) if is_watchdog => {
                self.send_watchdog(index, State::Reopening(left - 1), now + self.settings().timeout)
            }
            State::Suspect => self.open(now, index),
            State::Open { .. } => {
                let until = self.next_watchdog(now);
                self.enter(index, State::Open { awaits_watchdog: false }, until);
            }
            _ => {}
        }
        let connection = self.peers[index].connection;
        match (message.command, message.is_request()) {
            (Command::WATCHDOG, true) => {
                let state = Avps::default().with_integer(ORIGIN_STATE_ID, self.origin_state);
                self.answer((connection, message), ResultCode::SUCCESS, &state, None);
            }
            (Command::WATCHDOG, false) => {}
            (Command::DISCONNECT, true) => {
                self.answer((connection, message), ResultCode::SUCCESS, &Avps::default(), None);
                let cause = message.avps.integers(DISCONNECT_CAUSE).next().unwrap_or(REBOOTING);
                if cause != REBOOTING {
                    (self.peers[index].failures, self.peers[index].stable_at) = (u8::MAX, None);
                }
                self.drop_peer(now, index, format!("it has disconnected, with cause {cause}"));
            }
            (Command::DISCONNECT, false) if state == State::Leaving => {
                self.drop_peer(now, index, String::new())
            }
            _ => return true,
        }
        false
    }

    fn handle_cea(&mut self, now: Instant, index: usize, answer: &Message) -> Result<(), String> {
        let peer = &mut self.peers[index];
        if answer.command != Command::CAPABILITIES || answer.is_request() {
            return Err(format!("it has sent {} instead of a CEA", answer.name()));
        }
        if answer.result() != Some(ResultCode::SUCCESS) {
            return Err(format!(
                "it refuses the gateway with {}; configure it to accept origin-host, with NASREQ or Gx",
                answer.outcome()
            ));
        }
        answer.avps.check().map_err(|error| format!("in its CEA, {error}"))?;
        let name = answer.origin().unwrap_or_default();
        if !peer.settings.host.is(&*name) {
            return Err(format!("it calls itself {name:?}; correct its host"));
        }
        (peer.realm, peer.applications) =
            (answer.avps.get(ORIGIN_REALM).map(Into::into), applications(&answer.avps));
        if peer.applications.is_empty() {
            return Err("it offers none of NASREQ, accounting and Gx, and is no relay".into());
        }
        match peer.has_been_silent {
            true => self.send_watchdog(
                index,
                State::Reopening(REOPEN_WATCHDOGS),
                now + self.settings().timeout,
            ),
            false => self.open(now, index),
        }
        Ok(())
    }
}
