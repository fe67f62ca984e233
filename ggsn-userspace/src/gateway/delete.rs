//! The end of a context: Delete PDP Context (GSM 09.60 7.5.5, TS 29.060 7.3.5), and the others.

use std::time::{Duration, Instant};

use ggsn_common::ids::{ApnId, Slot, Teid};

use super::{
    Action, BATCH, GRACE, Gateway,
    counters::bump,
    refusal::{Discard, Failure, Refusal},
    session::{Assigned, SessionId},
    timers::Timer,
};
use crate::wire::{
    gtp::{Cause, Delete, Request, Response},
    identity::{Imsi, Nsapi},
};

/// Why a context ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ending {
    /// The SGSN asked.
    Deleted,
    /// A new Create came for its IMSI and NSAPI.
    Replaced,
    PeerRestarted,
}

impl Ending {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Deleted => "deleted",
            Self::Replaced => "replaced",
            Self::PeerRestarted => "peer-restarted",
        }
    }
}

/// What is left of a context that has ended.
#[derive(Debug)]
pub struct Closed {
    pub slot: Slot,
    teid: Teid,
    pub imsi: Imsi,
    pub nsapi: Nsapi,
    pub apn: ApnId,
    pub duration: Duration,
    pub ending: Ending,
}

impl Gateway {
    pub(super) fn delete(&mut self, now: Instant, request: &Request) -> Result<Response, Failure> {
        let Delete { nsapi, teardown } = request.delete()?;
        let session = self.addressed(&request.header).and_then(|id| self.sessions.get(id));
        // A TID can be guessed, so it does not reach a context that is on GTPv1.
        let session = session.filter(|session| session.version() == request.header.version());
        let session = session.filter(|session| session.context(nsapi).is_some());
        let id = session.ok_or(Refusal::NoContext)?.id;
        if !teardown {
            return Err(Failure::Discarded(Discard::NoTeardown));
        }
        self.end_session(now, id, Ending::Deleted);
        Ok(Response::with_cause(Cause::ACCEPTED))
    }

    /// Returns the APN and the addresses that the session had.
    pub(super) fn end_session(
        &mut self,
        now: Instant,
        id: SessionId,
        ending: Ending,
    ) -> Option<(ApnId, Assigned)> {
        let mut session = self.sessions.remove(id)?;
        self.timers.set(Timer::Advertise(id), &mut session.next_advertisement, None);
        self.peers.leave(session.peer, id);
        self.addresses[usize::from(session.apn.0)].release(session.assigned);
        for context in &session.contexts {
            self.actions.push_back(Action::Withdraw(session.forwarding(context)));
            self.paths.release(now, context.user_address);
            bump(&mut self.counters.endings, ending);
            let closed = Closed {
                slot: context.slot,
                teid: context.teid,
                imsi: session.imsi,
                nsapi: context.nsapi,
                apn: session.apn,
                duration: now - context.started,
                ending,
            };
            self.closing.push_back((now + GRACE, Box::new(closed)));
        }
        Some((session.apn, session.assigned))
    }

    /// Ends a batch of the sessions that restarted peers have forgotten.
    pub(super) fn purge(&mut self, now: Instant) {
        for _ in 0..BATCH {
            let Some(id) = self.peers.next_forgotten() else { break };
            if self.sessions.get(id).is_some_and(|session| !self.peers.knows(session.peer, id)) {
                self.end_session(now, id, Ending::PeerRestarted);
            }
        }
    }

    /// Frees a batch of the slots whose grace is over.
    pub(super) fn reclaim(&mut self, now: Instant) {
        for _ in 0..BATCH {
            let Some((_, closed)) = self.closing.pop_front_if(|(over, _)| *over <= now) else {
                break;
            };
            self.slots.release(closed.teid);
            self.actions.push_back(Action::Closed(closed));
        }
    }
}
