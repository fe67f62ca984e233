//! The gateway's own requests, sent again until they are answered (GSM 09.60 7.8, TS 29.060 7.6).

use std::{
    collections::{BTreeSet, HashMap},
    time::Instant,
};

use ggsn_common::ids::{Tid, TunnelId};
use ggsn_wire::{
    gtp::{Header, Incoming, Message, MessageType, Outgoing, Port},
    identity::Imsi,
};

use super::{
    Action, Datagram, Gateway, counters::Event, modify::Modification, network_activation::Call,
    refusal::Discard, supervision::PathKey, timers::Timer,
};

/// Half the sequence numbers, so that a free one is never far. Beyond this a request is sent once.
const MAX_OUTSTANDING: usize = 32_768;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sequence(u16);

/// What waits for the response.
#[derive(Debug)]
pub enum Purpose {
    Echo,
    /// An Echo that asks whether the peer has restarted.
    Verify,
    /// Nothing does.
    Inform,
    Modify(Box<Modification>),
    Locate(Call),
    Notify(Call),
}

struct Transaction {
    path: PathKey,
    kind: MessageType,
    imsi: Option<Imsi>,
    payload: Vec<u8>,
    attempts: u8,
    due: Option<Instant>,
    purpose: Purpose,
}

pub struct Transactions {
    outstanding: HashMap<Sequence, Transaction>,
    /// The PDU Notifications among them.
    notifications: BTreeSet<(PathKey, Sequence)>,
    last: Sequence,
}

impl Transactions {
    /// A random start keeps clear of the responses that a peer holds from before a restart.
    pub fn new(first: u16) -> Self {
        Self { outstanding: HashMap::new(), notifications: BTreeSet::new(), last: Sequence(first) }
    }

    /// Work in bulk waits while this holds, and so leaves room for all else.
    pub fn is_busy(&self) -> bool {
        self.outstanding.len() >= MAX_OUTSTANDING / 2
    }

    /// Whom an outstanding request, or the response to one, is about.
    pub fn subject(&self, datagram: &Datagram, header: &Header, is_response: bool) -> Option<Imsi> {
        let Transaction { path, kind, imsi, .. } =
            *self.outstanding.get(&Sequence(header.sequence))?;
        let kind = if is_response { kind.response() } else { kind };
        imsi.filter(|_| {
            (path.address, path.port, kind) == (datagram.peer.ip(), datagram.port, header.kind)
        })
    }

    fn next_sequence(&mut self) -> Sequence {
        loop {
            self.last.0 = self.last.0.wrapping_add(1);
            if !self.outstanding.contains_key(&self.last) {
                return self.last;
            }
        }
    }
}

impl Gateway {
    /// Returns whether the request is waited for.
    pub(super) fn request(
        &mut self,
        now: Instant,
        path: PathKey,
        (label, tid): (TunnelId, Tid),
        request: &Outgoing,
        purpose: Purpose,
    ) -> bool {
        let sequence = self.transactions.next_sequence();
        let payload = request.encode(label, tid, sequence.0);
        let imsi = match request {
            Outgoing::Echo => None,
            Outgoing::SendRouteingInformation(imsi) | Outgoing::FailureReport(imsi) => Some(*imsi),
            _ => Some(Imsi::from_tid(tid).0),
        };
        let mut transaction = Transaction {
            path,
            imsi,
            kind: request.kind(),
            payload,
            attempts: 0,
            due: None,
            purpose,
        };
        self.transmit(&mut transaction, Event::RequestSent);
        if self.transactions.outstanding.len() >= MAX_OUTSTANDING {
            self.counters.note(Event::RequestUnwatched);
            return false;
        }
        self.watch(now, sequence, transaction);
        true
    }

    fn transmit(&mut self, transaction: &mut Transaction, event: Event) {
        let Transaction { path, payload, attempts, .. } = transaction;
        *attempts += 1;
        let datagram =
            Datagram { port: path.port, peer: path.socket_address(), payload: payload.clone() };
        self.actions.push_back(Action::Send(datagram));
        self.counters.note(event);
    }

    fn watch(&mut self, now: Instant, sequence: Sequence, mut transaction: Transaction) {
        let due = Some(now + self.config.gn.paths.t3_response);
        self.timers.set(Timer::Retransmit(sequence), &mut transaction.due, due);
        if let Purpose::Notify(_) = transaction.purpose {
            self.transactions.notifications.insert((transaction.path, sequence));
        }
        self.transactions.outstanding.insert(sequence, transaction);
    }

    pub(super) fn retransmit(&mut self, now: Instant, sequence: Sequence) {
        let Some(mut transaction) = self.finish(sequence) else { return };
        if transaction.attempts < self.config.gn.paths.n3_requests {
            self.transmit(&mut transaction, Event::RequestRetransmitted);
            return self.watch(now, sequence, transaction);
        }
        self.counters.note(Event::RequestUnanswered);
        if let Purpose::Echo = transaction.purpose {
            self.path_is_down(now, transaction.path);
        }
        self.conclude(now, transaction, None);
    }

    /// Takes a message that may be the response to an outstanding request.
    pub(super) fn response(
        &mut self,
        now: Instant,
        datagram: &Datagram,
        message: &Message,
    ) -> Result<(), Discard> {
        let (sequence, path) = (
            Sequence(message.header.sequence),
            PathKey { address: datagram.peer.ip(), port: datagram.port },
        );
        let transaction = self
            .transactions
            .outstanding
            .get(&sequence)
            .filter(|transaction| transaction.path == path);
        let kind = message.header.kind;
        transaction
            .filter(|transaction| transaction.kind.response() == kind)
            .ok_or(Discard::Unexpected)?;
        // A broken response is as good as none: the request is sent again.
        let response = Incoming::decode(message).map_err(Discard::Malformed)?;
        let transaction = self.finish(sequence).ok_or(Discard::Unexpected)?;
        self.path_is_up(now, path);
        self.counters.tolerate(&response.deviations);
        if path.port != Port::User && !matches!(transaction.purpose, Purpose::Verify) {
            let about = match &transaction.purpose {
                Purpose::Modify(modification) if response.is_accepted() => {
                    Some(modification.session)
                }
                _ => None,
            };
            self.recovery(now, path, response.recovery, about);
        }
        self.conclude(now, transaction, Some(response));
        Ok(())
    }

    /// Only a PDU Notification goes to a peer whose version is a guess. The message does not say
    /// which request it answers, so all of them on the path are meant.
    pub(super) fn version_not_supported(
        &mut self,
        now: Instant,
        datagram: &Datagram,
    ) -> Result<(), Discard> {
        let path = PathKey { address: datagram.peer.ip(), port: datagram.port };
        let range = (path, Sequence(0))..=(path, Sequence(u16::MAX));
        let meant: Vec<_> = self.transactions.notifications.range(range).map(|key| key.1).collect();
        for &sequence in &meant {
            if let Some(Transaction { purpose: Purpose::Notify(call), .. }) = self.finish(sequence)
            {
                self.notified_in_vain(now, call, path);
            }
        }
        if meant.is_empty() { Err(Discard::Unexpected) } else { Ok(()) }
    }

    fn finish(&mut self, sequence: Sequence) -> Option<Transaction> {
        let mut transaction = self.transactions.outstanding.remove(&sequence)?;
        self.transactions.notifications.remove(&(transaction.path, sequence));
        self.timers.set(Timer::Retransmit(sequence), &mut transaction.due, None);
        Some(transaction)
    }

    fn conclude(
        &mut self,
        now: Instant,
        Transaction { path, purpose, .. }: Transaction,
        response: Option<Incoming>,
    ) {
        match purpose {
            Purpose::Echo => self.schedule_echo(now, path),
            Purpose::Verify => {
                self.verified(now, path.address, response.and_then(|own| own.recovery))
            }
            Purpose::Inform => {}
            Purpose::Modify(modification) => self.modified(now, path, *modification, response),
            Purpose::Locate(call) => self.located(now, call, response),
            Purpose::Notify(call) => self.notified(now, call, response),
        }
    }
}
