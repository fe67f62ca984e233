//! The gateway's own requests and their responses, with Echo and the Recovery element.

use std::time::Instant;

use ggsn_common::ids::{Tid, TunnelId};
use ggsn_wire::{
    gtp::{Incoming, Message, MessageType, Outgoing, Port, RestartCounter},
    identity::Imsi,
};

use super::{Gtpv1, cause::count_deviations, discard::Discard, notification, update};
use crate::{
    event::Event,
    lifecycle::{Modification, SessionManager},
    network_activation::Attempt,
    session::SessionId,
    transport::{Datagram, PathKey, Sequence, Transaction},
};

/// What waits for a response.
#[derive(Debug)]
pub(super) enum Purpose {
    /// The supervision of the path.
    Echo,
    /// An Echo that asks whether the peer has restarted.
    Verify,
    /// Nothing does.
    Inform,
    Modify(Box<Modification>),
    Locate(Attempt),
    Notify(Attempt),
    /// With the subscriber that it is about, if any.
    Mbms(Box<crate::mbms::Purpose>, Option<Imsi>),
}

/// An outstanding request.
pub(super) struct Sent {
    pub kind: MessageType,
    /// Whom it is about, for a trace.
    pub imsi: Option<Imsi>,
    pub purpose: Purpose,
}

impl Gtpv1 {
    /// Returns whether the response is waited for.
    pub(super) fn send_request(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        path: PathKey,
        (tunnel_id, tid): (TunnelId, Tid),
        request: &Outgoing,
        purpose: Purpose,
    ) -> bool {
        let imsi = match request {
            _ if let Purpose::Mbms(_, subscriber) = purpose => subscriber,
            Outgoing::Echo => None,
            Outgoing::SendRouteingInformation(imsi) | Outgoing::FailureReport(imsi) => Some(*imsi),
            _ => Some(Imsi::from_tid(tid).0),
        };
        let is_version_guessed = matches!(purpose, Purpose::Notify(_));
        let transaction = Transaction {
            path,
            purpose: Sent { kind: request.kind(), imsi, purpose },
            is_version_guessed,
        };
        let config = sessions.config().clone();
        self.transactions.send(
            now,
            &config.gn,
            sessions.out(),
            transaction,
            |Sequence(sequence)| request.encode(tunnel_id, tid, sequence as u16),
        )
    }

    fn send_echo(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        path: PathKey,
        purpose: Purpose,
    ) -> bool {
        self.send_request(
            now,
            sessions,
            path,
            (TunnelId::new(path.port.version(), 0), Tid(0)),
            &Outgoing::Echo,
            purpose,
        )
    }

    /// Sends the Echo Request that is due on a path.
    pub fn supervise(&mut self, now: Instant, sessions: &mut SessionManager, path: PathKey) {
        if !self.send_echo(now, sessions, path, Purpose::Echo) {
            sessions.transport_mut().supervisor_mut().schedule_echo(now, path);
        }
    }

    /// Takes a message's Recovery element. If the peer has restarted, its sessions go, but for the one to `keep`.
    pub(super) fn note_recovery(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        path: PathKey,
        counter: Option<RestartCounter>,
        keep: Option<SessionId>,
    ) {
        let is_doubtful = counter
            .is_some_and(|counter| sessions.note_restart_counter(now, path.address, counter, keep));
        if is_doubtful && !self.send_echo(now, sessions, path, Purpose::Verify) {
            sessions.verify_restart(now, path.address, None);
        }
    }

    /// Takes a message that may be the response to an outstanding request.
    pub(super) fn handle_response(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        datagram: &Datagram,
        message: &Message,
    ) -> Result<(), Discard> {
        let (sequence, path) = (Sequence(message.header.sequence.into()), datagram.path());
        self.transactions
            .get(path, sequence)
            .filter(|sent| sent.kind.response() == message.header.kind)
            .ok_or(Discard::Unexpected)?;
        // A broken response is as good as none: the request is sent again.
        let response = Incoming::decode(message).map_err(Discard::InvalidFormat)?;
        let transaction = self.transactions.finish(sequence).ok_or(Discard::Unexpected)?;
        sessions.path_is_up(now, path);
        count_deviations(sessions.out(), &response.deviations);
        let purpose = &transaction.purpose.purpose;
        if path.port != Port::User && !matches!(purpose, Purpose::Verify) {
            let about = match purpose {
                Purpose::Modify(modification) if response.is_accepted() => {
                    Some(modification.bearer.session)
                }
                _ => None,
            };
            self.note_recovery(now, sessions, path, response.recovery, about);
        }
        conclude(now, sessions, transaction, Some(response));
        Ok(())
    }
}

/// A request has had its response, or never will.
pub(super) fn conclude(
    now: Instant,
    sessions: &mut SessionManager,
    Transaction { path, purpose: sent, .. }: Transaction<Sent>,
    response: Option<Incoming>,
) {
    match sent.purpose {
        Purpose::Echo => {
            if response.is_none() {
                sessions.path_is_down(now, path);
            }
            sessions.transport_mut().supervisor_mut().schedule_echo(now, path);
        }
        Purpose::Verify => sessions.verify_restart(
            now,
            path.address,
            response.and_then(|response| response.recovery),
        ),
        Purpose::Inform => {}
        Purpose::Mbms(purpose, _) => {
            sessions.out().emit(Event::MbmsAnswered((*purpose, response).into()))
        }
        Purpose::Modify(modification) => {
            sessions.modified(now, path, *modification, response.and_then(update::read_answer))
        }
        Purpose::Locate(attempt) => {
            sessions.out().emit(Event::QueryAnswered(attempt, notification::located(response)))
        }
        Purpose::Notify(attempt) => {
            sessions.out().emit(Event::QueryAnswered(attempt, notification::notified(response)))
        }
    }
}
