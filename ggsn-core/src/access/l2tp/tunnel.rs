//! A tunnel's control connection (RFC 2661 5.1, 5.5, 5.7).

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    time::{Duration, Instant},
};

use ggsn_common::ids::ApnId;
use ggsn_config::{Lns, PppConfig};
use ggsn_wire::{
    identity::Imsi,
    l2tp::{self, CallId, Header, Kind, Message, TunnelId, avp},
    pdp::ChargingId,
    radius::Secret,
};
use rand::RngExt;
use subtle::ConstantTimeEq;

use super::{
    Lac, Output, Problem, Timer,
    call::Stage,
    channel::{Channel, DEFAULT_WINDOW, Sent},
};
use crate::access::{LinkEvent, ServerDatagram, Service};

const MAX_TUNNELS: usize = 4096;
/// The limit on closed tunnels to one LNS, so that an LNS that refuses all cannot fill the table.
const MAX_CLOSED: usize = 8;
/// A tunnel without calls is closed after this.
const IDLE: Duration = Duration::from_secs(60);
/// RFC 2661 5.7: how long a closed tunnel still acknowledges messages.
const CLOSE_LINGER: Duration = Duration::from_secs(31);
/// The receive window that the gateway offers. It takes messages only in order, so the size costs
/// nothing.
const WINDOW: u16 = 64;

/// The Result Codes of StopCCN.
pub mod stop {
    pub const CLEAR: [u8; 4] = [0, 1, 0, 0];
    pub const UNKNOWN_MANDATORY: [u8; 4] = [0, 2, 0, 8];
    pub const NOT_AUTHORIZED: [u8; 4] = [0, 4, 0, 0];
    pub const SHUTDOWN: [u8; 4] = [0, 6, 0, 0];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// With the gateway's challenge.
    Opening([u8; 16]),
    Open,
    Closed,
}

pub struct Tunnel {
    pub apn: ApnId,
    /// The APN's settings, which follow reloads as long as the APN lists this LNS.
    pub settings: PppConfig,
    pub lns: SocketAddr,
    /// The LNS may answer from another port (RFC 2661 8.1).
    pub peer: SocketAddr,
    pub local: SocketAddr,
    pub state: State,
    pub channel: Channel,
    pub calls: BTreeMap<CallId, ChargingId>,
    /// The calls whose ICRQ waits for room in the window, so that an ICRQ never delays an ICCN or a
    /// CDN.
    pub awaiting_icrq: VecDeque<ChargingId>,
    /// How often the messages in flight have been sent, and when they are next retransmitted.
    pub attempts: u8,
    pub retransmission: Option<Instant>,
    pub last_heard: Instant,
    /// When the tunnel times out while opening, is closed as idle, or is forgotten after closing.
    pub deadline: Option<Instant>,
    pub due: Option<Instant>,
}

impl Tunnel {
    pub fn new(
        now: Instant,
        (apn, settings): (ApnId, &PppConfig),
        lns: SocketAddr,
        state: State,
    ) -> Self {
        Self {
            apn,
            settings: settings.clone(),
            lns,
            peer: lns,
            local: settings.local_toward(lns),
            state,
            channel: Channel::new(),
            calls: BTreeMap::new(),
            awaiting_icrq: VecDeque::new(),
            attempts: 0,
            retransmission: None,
            last_heard: now,
            deadline: None,
            due: None,
        }
    }

    fn secret(&self) -> Secret {
        self.settings
            .lns
            .iter()
            .find(|lns| lns.address == self.lns)
            .map(|lns| lns.secret.clone())
            .unwrap_or_default()
    }

    fn hello(&self) -> Option<Instant> {
        let is_wanted = self.state == State::Open
            && !self.channel.is_waiting()
            && !self.settings.keep_alive.is_zero();
        is_wanted.then(|| self.last_heard + self.settings.keep_alive)
    }

    fn retransmission_timeout(&self) -> Duration {
        self.settings.timeout() * (1 << self.attempts.saturating_sub(1).min(3))
    }
}

/// How long an LNS has to open a tunnel, or to take a call: three attempts.
pub fn setup_timeout(settings: &PppConfig) -> Duration {
    settings.timeout() * 4
}

/// The SCCRQ. It has the challenge only if the LNS has a secret.
pub fn sccrq(settings: &PppConfig, lns: &Lns, id: TunnelId, challenge: [u8; 16]) -> Message {
    // Either framing, and either bearer.
    let request = Message::new(Kind::SCCRQ)
        .with(avp::PROTOCOL_VERSION, [1, 0])
        .with(avp::HOST_NAME, &settings.host_name)
        .with(avp::FRAMING_CAPABILITIES, 3u32.to_be_bytes())
        .with(avp::BEARER_CAPABILITIES, 3u32.to_be_bytes())
        .with(avp::ASSIGNED_TUNNEL, id.0.to_be_bytes())
        .with(avp::RECEIVE_WINDOW, WINDOW.to_be_bytes());
    if lns.secret.is_empty() { request } else { request.with(avp::CHALLENGE, challenge) }
}

impl Lac {
    pub(super) fn open_tunnel(
        &mut self,
        now: Instant,
        apn: (ApnId, &PppConfig),
        lns: &Lns,
    ) -> Option<TunnelId> {
        let closed = self
            .tunnels
            .iter()
            .filter(|(_, old)| (old.lns, old.state) == (lns.address, State::Closed));
        if closed.clone().count() >= MAX_CLOSED
            && let Some((&oldest, _)) = closed.min_by_key(|(_, old)| old.deadline)
            && let Some(mut old) = self.tunnels.remove(&oldest)
        {
            self.timers.set(Timer::Tunnel(oldest), &mut old.due, None);
        }
        let ids = std::iter::repeat_with(|| TunnelId(self.rng.random_range(1..=u16::MAX)));
        let id = ids
            .take_while(|_| self.tunnels.len() < MAX_TUNNELS)
            .find(|id| !self.tunnels.contains_key(id))?;
        let challenge = self.rng.random();
        let mut tunnel = Tunnel::new(now, apn, lns.address, State::Opening(challenge));
        let request = sccrq(apn.1, lns, id, challenge);
        tunnel.channel.enqueue(CallId(0), &request, None);
        tunnel.deadline = Some(now + setup_timeout(apn.1));
        self.tunnels.insert(id, tunnel);
        Some(id)
    }

    fn send(&mut self, id: TunnelId, all: Vec<Sent>) {
        let Some(&Tunnel { local, peer, .. }) = self.tunnels.get(&id) else { return };
        let datagram =
            |payload| ServerDatagram { service: Service::L2tp, own: local, server: peer, payload };
        self.outputs
            .extend(all.into_iter().map(|(payload, imsi)| Output::Send((datagram(payload), imsi))));
    }

    /// Sends what the window allows, and sets the tunnel's timer. Call it after any change to a
    /// tunnel.
    pub(super) fn flush_tunnel(&mut self, now: Instant, id: TunnelId) {
        let may_send =
            |tunnel: &&mut Tunnel| tunnel.state == State::Open && tunnel.channel.has_room();
        while let Some(call) = self
            .tunnels
            .get_mut(&id)
            .filter(may_send)
            .and_then(|tunnel| tunnel.awaiting_icrq.pop_front())
        {
            self.send_icrq(now, call);
        }
        let Some(tunnel) = self.tunnels.get_mut(&id) else { return };
        let sent = tunnel.channel.flush();
        if !tunnel.channel.is_waiting() {
            tunnel.retransmission = None;
        } else if tunnel.retransmission.is_none() {
            tunnel.attempts = 1;
            tunnel.retransmission = Some(now + tunnel.retransmission_timeout());
        }
        if tunnel.state == State::Open {
            tunnel.deadline =
                tunnel.calls.is_empty().then(|| tunnel.deadline.unwrap_or(now + IDLE));
        }
        let due =
            [tunnel.retransmission, tunnel.deadline, tunnel.hello()].into_iter().flatten().min();
        self.timers.set(Timer::Tunnel(id), &mut tunnel.due, due);
        self.changed.insert(id);
        self.send(id, sent);
    }

    /// Closes the tunnel and ends its calls. With a `result`, a StopCCN is sent.
    pub(super) fn close_tunnel(
        &mut self,
        now: Instant,
        id: TunnelId,
        result: Option<[u8; 4]>,
        problem: Option<Problem>,
    ) {
        let Some(tunnel) = self.tunnels.get_mut(&id).filter(|tunnel| tunnel.state != State::Closed)
        else {
            return;
        };
        match result {
            Some(result) => {
                let notice = Message::new(Kind::STOP_CCN)
                    .with(avp::ASSIGNED_TUNNEL, id.0.to_be_bytes())
                    .with(avp::RESULT_CODE, result);
                // The StopCCN makes the queued messages unnecessary.
                tunnel.channel.forget_queued();
                tunnel.channel.set_window(u16::MAX);
                tunnel.channel.enqueue(CallId(0), &notice, None);
            }
            None => tunnel.channel.forget_all(),
        }
        let (was, calls) = (
            std::mem::replace(&mut tunnel.state, State::Closed),
            std::mem::take(&mut tunnel.calls),
        );
        (tunnel.deadline, tunnel.awaiting_icrq) = (Some(now + CLOSE_LINGER), VecDeque::new());
        if was == State::Open {
            self.outputs.push_back(Output::Note(LinkEvent::L2tpTunnelClosed));
        }
        if let Some(problem) = problem {
            // An LNS that rejects the SCCCN closes a tunnel that seemed open.
            let is_connecting = |id| {
                self.calls.get(id).is_some_and(|call| matches!(call.stage, Stage::Connecting(_)))
            };
            let has_served =
                was == State::Open && (calls.is_empty() || !calls.values().all(is_connecting));
            if !has_served || matches!(problem, Problem::Timeout(_)) {
                self.dead.insert((tunnel.apn, tunnel.lns), now + tunnel.settings.dead_time);
            }
            self.outputs.push_back(Output::TunnelFailed(tunnel.apn, problem.clone()));
            calls.into_values().for_each(|call| self.fail(now, call, problem.clone()));
        }
        self.flush_tunnel(now, id);
    }

    pub(super) fn tunnel_timeout(&mut self, now: Instant, id: TunnelId) {
        let Some(tunnel) = self.tunnels.get_mut(&id) else { return };
        let (is_over, is_due) = (
            tunnel.deadline.is_some_and(|at| at <= now),
            tunnel.retransmission.is_some_and(|at| at <= now),
        );
        let (is_spent, silence) =
            (is_due && tunnel.attempts >= tunnel.settings.attempts(), Problem::Timeout(tunnel.lns));
        match tunnel.state {
            State::Closed if is_over || is_spent => return drop(self.tunnels.remove(&id)),
            State::Open if is_over => return self.close_tunnel(now, id, Some(stop::CLEAR), None),
            _ if is_over || is_spent => return self.close_tunnel(now, id, None, Some(silence)),
            _ if is_due => {
                tunnel.attempts += 1;
                tunnel.retransmission = Some(now + tunnel.retransmission_timeout());
                let again = tunnel.channel.retransmissions();
                self.outputs
                    .extend(again.iter().map(|_| Output::Note(LinkEvent::L2tpRetransmitted)));
                self.send(id, again);
            }
            _ if tunnel.hello().is_some_and(|at| at <= now) => {
                tunnel.channel.enqueue(CallId(0), &Message::new(Kind::HELLO), None)
            }
            _ => {}
        }
        self.flush_tunnel(now, id);
    }

    /// Handles a control message. Returns the subscriber that it is about.
    pub fn handle_datagram(&mut self, now: Instant, datagram: &ServerDatagram) -> Option<Imsi> {
        let handled = self.receive(now, datagram);
        self.outputs.extend(handled.is_none().then_some(Output::Note(LinkEvent::L2tpUnexpected)));
        handled.flatten()
    }

    fn receive(
        &mut self,
        now: Instant,
        ServerDatagram { own: local, server, payload, .. }: &ServerDatagram,
    ) -> Option<Option<Imsi>> {
        let (Header { is_control: true, tunnel: id, call, sequence: Some([number, next]) }, body) =
            Header::decode(payload).ok()?
        else {
            return None;
        };
        let tunnel = self
            .tunnels
            .get_mut(&id)
            .filter(|tunnel| tunnel.local == *local && tunnel.peer.ip() == server.ip())?;
        let message = if body.is_empty() {
            None
        } else {
            Some(Message::decode(body, &tunnel.secret()).ok()?)
        };
        match tunnel.state {
            State::Opening(_) => tunnel.peer = *server,
            _ if tunnel.peer != *server => return None,
            _ => {}
        }
        tunnel.last_heard = now;
        if tunnel.channel.take_acknowledgement(next) {
            tunnel.retransmission = None;
        }
        let subscriber = tunnel.calls.get(&call).and_then(|call| Some(self.calls.get(call)?.imsi));
        if let Some(message) = message.filter(|_| tunnel.channel.take_number(number)) {
            self.handle_control_message(now, (id, call), &message);
        }
        self.flush_tunnel(now, id);
        Some(subscriber)
    }

    fn handle_control_message(
        &mut self,
        now: Instant,
        (id, call): (TunnelId, CallId),
        message: &Message,
    ) {
        let Some(tunnel) = self.tunnels.get_mut(&id) else { return };
        let lns = tunnel.lns;
        if matches!(tunnel.state, State::Opening(_)) {
            tunnel.channel.remote = TunnelId(message.number(avp::ASSIGNED_TUNNEL).unwrap_or(0));
        }
        let is_tunnels =
            matches!(message.kind, Kind::SCCRQ | Kind::SCCRP | Kind::SCCCN | Kind::HELLO);
        let is_unsupported = message
            .kind
            .name()
            .map_or(message.is_mandatory, |_| message.has_unknown_mandatory_avp && is_tunnels);
        match (message.kind, tunnel.state) {
            (_, State::Closed) => {}
            (Kind::STOP_CCN, _) => {
                self.close_tunnel(now, id, None, Some(Problem::Stopped(lns, message.result())))
            }
            _ if is_unsupported => self.close_tunnel(
                now,
                id,
                Some(stop::UNKNOWN_MANDATORY),
                Some(Problem::Unintelligible(lns)),
            ),
            (Kind::SCCRP, State::Opening(challenge)) => match scccn(tunnel, &challenge, message) {
                Ok(scccn) => {
                    (tunnel.state, tunnel.deadline) = (State::Open, None);
                    tunnel
                        .channel
                        .set_window(message.number(avp::RECEIVE_WINDOW).unwrap_or(DEFAULT_WINDOW));
                    tunnel.channel.enqueue(CallId(0), &scccn, None);
                    self.dead.remove(&(tunnel.apn, lns));
                    self.outputs.push_back(Output::Note(LinkEvent::L2tpTunnelOpened));
                }
                Err(problem) => {
                    self.close_tunnel(now, id, Some(stop::NOT_AUTHORIZED), Some(problem))
                }
            },
            (_, State::Open) => self.handle_call_message(now, (id, call), message),
            _ => {}
        }
    }
}

/// The SCCCN for an SCCRP, if the LNS has passed authentication.
fn scccn(tunnel: &Tunnel, challenge: &[u8], reply: &Message) -> Result<Message, Problem> {
    let (secret, scccn) = (tunnel.secret(), Message::new(Kind::SCCCN));
    let (expected, given) = (
        l2tp::response(Kind::SCCRP, &secret, challenge),
        reply.get(avp::CHALLENGE_RESPONSE).unwrap_or_default(),
    );
    match reply.get(avp::CHALLENGE) {
        _ if tunnel.channel.remote == TunnelId(0) => Err(Problem::Unintelligible(tunnel.lns)),
        _ if !secret.is_empty() && !bool::from(given.ct_eq(&expected)) => {
            Err(Problem::WrongSecret(tunnel.lns))
        }
        Some(_) if secret.is_empty() => Err(Problem::WrongSecret(tunnel.lns)),
        Some(challenge) => {
            Ok(scccn.with(avp::CHALLENGE_RESPONSE, l2tp::response(Kind::SCCCN, &secret, challenge)))
        }
        None => Ok(scccn),
    }
}
