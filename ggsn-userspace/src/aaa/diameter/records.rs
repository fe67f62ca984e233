//! The requests that wait in the store until they are answered: ACR, STR and the last CCR.

use std::time::Instant;

use jiff::Timestamp;
use tracing::warn;

use super::{
    Diameter, Output, Request, Tag, gx,
    nasreq::{self, Cause},
};
use crate::{
    aaa::{
        Facts, News, Report, Status,
        spool::{Group, Record, RecordId, Want},
    },
    config::Role,
    wire::diameter::{Application, Command, Message, ResultCode, flag},
};

impl Diameter {
    /// A full queue takes no Interim, whose counts the Stop has too.
    pub fn report(&mut self, now: Instant, report: &Report) {
        let (config, facts) = (self.config.clone(), &report.facts);
        let (Some(dialogue), Some((apn, settings))) =
            (facts.dialogue(), config.apn_named(&facts.apn))
        else {
            return;
        };
        let (Some(own), group) = (&settings.diameter, Group { apn, role: Role::Nasreq }) else {
            return;
        };
        if own.accounting && report.status == Status::Interim && self.queues.is_full(&config, group)
        {
            self.queues.note_dropped((now, &self.config), group, "max-spooled records wait");
        } else if own.accounting {
            // By Diameter, by RADIUS, or by the gateway itself.
            let authentic = if !dialogue.is_authenticated {
                2
            } else if own.auth {
                4
            } else {
                1
            };
            let body =
                nasreq::accounting(report, (&dialogue.id, authentic), own.aaa(), &config.plmns)
                    .encode();
            let starts = (report.status == Status::Start).then_some(facts.charging_id);
            self.outputs.push_back(Output::Store(
                group,
                Record { subscriber: Some(facts.imsi), starts, time: report.time, body },
            ));
        }
        if let Status::Stop { cause, is_last: true } = report.status {
            // TS 29.061 16a.3.1: accounting alone opens a session too.
            self.end_sessions((now, report.time), facts, cause.into(), own.accounting && !own.auth);
        }
    }

    /// For a session that servers keep, and that has ended without an account.
    pub fn abandon(&mut self, now: (Instant, Timestamp), facts: &Facts) {
        self.end_sessions(now, facts, Cause::ServiceNotProvided, false);
    }

    pub(super) fn end_sessions(
        &mut self,
        (now, time): (Instant, Timestamp),
        facts: &Facts,
        cause: Cause,
        is_accounted: bool,
    ) {
        let (Some(dialogue), Some((apn, _))) =
            (facts.dialogue(), self.config.apn_named(&facts.apn))
        else {
            return;
        };
        let termination = (dialogue.server.is_some() || is_accounted)
            .then(|| nasreq::termination(facts, dialogue, cause));
        if termination.is_none() {
            self.release_deferred(now, facts.imsi);
        }
        let last = dialogue.pcrf.is_some().then(|| gx::termination(facts, dialogue, cause));
        for (role, message) in [(Role::Nasreq, termination), (Role::Gx, last)] {
            let group = Group { apn, role };
            match message.filter(|_| self.queues.0.contains_key(&group)) {
                // The other queue keeps new contexts away when it is full.
                Some(_) if role == Role::Gx && self.queues.is_full(&self.config, group) => {
                    self.queues.note_dropped((now, &self.config), group, "max-spooled records wait")
                }
                Some(message) => {
                    let record = Record {
                        subscriber: Some(facts.imsi),
                        starts: None,
                        time,
                        body: message.encode(),
                    };
                    self.outputs.push_back(Output::Store(group, record));
                }
                None => {}
            }
        }
    }

    /// Sends the records that may go. `load` reads a group's from the store.
    pub fn feed<E>(
        &mut self,
        now: (Instant, Timestamp),
        load: impl FnMut(Group, Want) -> Result<Vec<(RecordId, Record)>, E>,
    ) -> Result<(), E> {
        let Some(node) = &mut self.node else { return Ok(()) };
        let [nasreq, gx] =
            [&[Application::NASREQ, Application::ACCOUNTING][..], &[Application::GX]]
                .map(|own| node.serves(own));
        self.queues.feed(
            now,
            load,
            |group| if group.role == Role::Gx { gx } else { nasreq },
            |group, id, held| {
                let (Some(mut message), Some(own)) =
                    (Message::decode(&held.record.body), &self.config.apn(group.apn).diameter)
                else {
                    return;
                };
                if held.is_repeat || held.record.time < self.started {
                    message.flags |= flag::RETRANSMITTED;
                }
                let (tag, realm) = (
                    Tag::Record(group, id, message.command),
                    own.realm(group.role, node.settings()),
                );
                node.request(now.0, Request::new(tag, held.record.subscriber, realm, message));
            },
        )
    }

    /// A bill is kept until a server takes it, or all say that they know no such session. The end of a session is not worth as much.
    pub(super) fn settle(
        &mut self,
        now: Instant,
        (group, id, command): (Group, RecordId, Command),
        outcome: Result<Message, String>,
    ) {
        let has_all_peers = self.peers().iter().all(super::Peer::is_open);
        let Some(queue) =
            self.queues.0.get_mut(&group).filter(|queue| queue.spool.get(id).is_some())
        else {
            return;
        };
        let (result, is_bill) =
            (outcome.as_ref().ok().and_then(Message::result), command == Command::ACCOUNTING);
        let is_over = |result: ResultCode| {
            result.is_success()
                || (result == ResultCode::UNKNOWN_SESSION && has_all_peers)
                || !(is_bill || result.is_passing())
        };
        let why = || outcome.as_ref().map_or_else(String::clone, Message::outcome);
        let Some(result) = result.filter(|&result| is_over(result)) else {
            let apn = &self.config.apn(group.apn).name;
            self.log.log(now, |suppressed| warn!(%apn, role = %group.role.name(), suppressed, "a record will be sent again: {}", why()));
            return self.resting.push_back((now + super::REST, group, id));
        };
        let Some(Record { subscriber, starts, .. }) = queue.spool.remove(id) else { return };
        self.outputs.push_back(Output::Discard(group, id));
        match result {
            _ if result.is_success() => {
                self.outputs.extend(starts.map(|id| Output::Tell(News::Started(id))))
            }
            ResultCode::UNKNOWN_SESSION if !is_bill => {}
            _ => self.queues.note_dropped(
                (now, &self.config),
                group,
                &format!("the server answers with {}", why()),
            ),
        }
        subscriber
            .filter(|_| command == Command::TERMINATION)
            .into_iter()
            .for_each(|imsi| self.release_deferred(now, imsi));
    }
}
