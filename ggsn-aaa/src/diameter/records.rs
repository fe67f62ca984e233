//! The requests that wait in the store until they are answered: ACR, STR and the last CCR.

use std::time::Instant;

use ggsn_config::Role;
use ggsn_core::aaa::{AaaEvent, Report, SessionAttributes, Status};
use ggsn_wire::diameter::{Application, Command, Message, ResultCode, code, flag};
use jiff::Timestamp;
use tracing::warn;

use super::{
    Diameter, Output, Request, Tag, gx,
    nasreq::{self, Cause},
    node::{MaybeDelivered, STORED},
};
use crate::spool::{Group, LoadRequest, Record, RecordId, SendFailure, SpoolEntry};

/// The End-to-End Identifier of a stored request. It is the same in each attempt and each run, so
/// that a server can detect a duplicate (RFC 6733 clause 3). A record that may have been delivered
/// before it was set aside has the T flag, and keeps its old identifier.
fn end_to_end(RecordId(id): RecordId, entry: &SpoolEntry) -> u32 {
    const FLAGS: usize = 4;
    let body = &entry.record.body;
    let retransmitted = || {
        body.get(FLAGS).filter(|&flags| flags & flag::RETRANSMITTED != 0)?;
        Some(Message::decode(body).ok()?.end_to_end)
    };
    entry.end_to_end.or_else(retransmitted).unwrap_or(id as u32 | STORED)
}

fn stored_request(id: RecordId, entry: &SpoolEntry) -> Option<Message> {
    Some(Message { end_to_end: end_to_end(id, entry), ..Message::decode(&entry.record.body).ok()? })
}

impl Diameter {
    /// Queues an accounting record. A full queue drops Interims, because the Stop repeats their
    /// counts.
    pub fn report(&mut self, now: Instant, report: &Report) {
        let (config, attrs) = (self.config.clone(), &report.attrs);
        let (Some(diameter_session), Some((apn, settings))) =
            (attrs.diameter_session(), config.apn_named(&attrs.apn))
        else {
            return;
        };
        let (Some(diameter), group) = (&settings.diameter, Group { apn, role: Role::Nasreq })
        else {
            return;
        };
        if diameter.accounting
            && report.status == Status::Interim
            && self.queues.is_full(&config, group)
        {
            self.queues.note_dropped((now, &self.config), group, "max-spooled records wait");
        } else if diameter.accounting {
            // Acct-Authentic: 2 is Local, 4 is Diameter, and 1 is RADIUS.
            let authentic = if !diameter_session.is_authenticated {
                2
            } else if diameter.auth {
                4
            } else {
                1
            };
            let body = nasreq::accounting(
                report,
                (&diameter_session.id, authentic),
                diameter.aaa(),
                &config.plmns,
            )
            .encode();
            let starts = (report.status == Status::Start).then_some(attrs.charging_id);
            self.outputs.push_back(Output::Store(
                group,
                Record { subscriber: Some(attrs.imsi), starts, time: report.time, body },
            ));
        }
        if let Status::Stop { cause, is_last: true } = report.status {
            // TS 29.061 16a.3.1: accounting alone opens a session too.
            self.end_sessions(
                (now, report.time),
                attrs,
                cause.into(),
                diameter.accounting && !diameter.auth,
            );
        }
    }

    /// Ends the Diameter sessions of a session that ended before it had an account.
    pub fn abandon(&mut self, now: (Instant, Timestamp), attrs: &SessionAttributes) {
        self.end_sessions(now, attrs, Cause::ServiceNotProvided, false);
    }

    pub(super) fn end_sessions(
        &mut self,
        (now, time): (Instant, Timestamp),
        attrs: &SessionAttributes,
        cause: Cause,
        is_accounted: bool,
    ) {
        let config = self.config.clone();
        let (Some(diameter_session), Some((apn, settings))) =
            (attrs.diameter_session(), config.apn_named(&attrs.apn))
        else {
            return;
        };
        let termination = (diameter_session.server.is_some() || is_accounted)
            .then(|| nasreq::termination(attrs, diameter_session, cause));
        if termination.is_none() {
            self.release_deferred(now, attrs.imsi);
        }
        let last = diameter_session
            .pcrf
            .as_ref()
            .and(settings.gx())
            .map(|diameter| gx::termination(attrs, diameter_session, cause, diameter.aaa()));
        for (role, message) in [(Role::Nasreq, termination), (Role::Gx, last)] {
            let group = Group { apn, role };
            match message.filter(|_| self.queues.0.contains_key(&group)) {
                // Only the Gx queue drops here: a full NASREQ queue refuses new contexts instead.
                Some(_) if role == Role::Gx && self.queues.is_full(&self.config, group) => {
                    self.queues.note_dropped((now, &self.config), group, "max-spooled records wait")
                }
                Some(message) => {
                    let record = Record {
                        subscriber: Some(attrs.imsi),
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

    /// Sends the records that are ready. `load` reads a group's records from the store.
    pub fn feed<E>(
        &mut self,
        now: (Instant, Timestamp),
        load: impl FnMut(Group, LoadRequest) -> Result<Vec<(RecordId, Record)>, E>,
    ) -> Result<(), E> {
        let Some(node) = &mut self.node else { return Ok(()) };
        let [nasreq, gx] =
            [&[Application::NASREQ, Application::ACCOUNTING][..], &[Application::GX]]
                .map(|applications| node.serves(applications));
        self.queues.feed(
            now,
            load,
            |group| if group.role == Role::Gx { gx } else { nasreq },
            |group, id, entry| {
                let (Some(mut message), Some(diameter)) =
                    (stored_request(id, entry), &self.config.apn(group.apn).diameter)
                else {
                    return;
                };
                if entry.is_maybe_delivered || entry.record.time < self.started {
                    message.flags |= flag::RETRANSMITTED;
                }
                let (tag, realm) =
                    (Tag::Record(group, id), diameter.realm(group.role, node.settings()));
                node.request(now.0, Request::new(tag, entry.record.subscriber, realm, message));
            },
        )
    }

    /// An ACR is kept until a server accepts it or it is set aside. An STR or CCR-Termination may
    /// be dropped.
    pub(super) fn handle_record_outcome(
        &mut self,
        now: Instant,
        which @ (group, id): (Group, RecordId),
        outcome: Result<Message, String>,
        MaybeDelivered(is_maybe_delivered): MaybeDelivered,
    ) -> Option<()> {
        let (node, spool) = (self.node.as_mut()?, &mut self.queues.0.get_mut(&group)?.spool);
        let (entry, result) = (spool.get_mut(id)?, outcome.as_ref().ok().and_then(Message::result));
        let request = stored_request(id, entry)?;
        let (is_acr, host) =
            (request.command == Command::ACCOUNTING, request.avps.get(code::DESTINATION_HOST));
        // The STR of a session that was only accounted for is of no use to a server without NASREQ.
        let is_optional = request.command == Command::TERMINATION && host.is_none();
        let failure = match (&outcome, result) {
            (_, Some(result)) if result.is_success() => return self.acknowledge(now, which),
            (Ok(answer), Some(ResultCode::UNKNOWN_SESSION)) if !is_acr => {
                match host.is_none_or(|host| answer.is_from(host)) {
                    true => return self.acknowledge(now, which),
                    false => SendFailure::Transient,
                }
            }
            (_, Some(ResultCode::APPLICATION_UNSUPPORTED | ResultCode::COMMAND_UNSUPPORTED))
                if is_optional =>
            {
                return self.acknowledge(now, which);
            }
            (Err(_), _) if is_optional && !node.serves(&[Application::NASREQ]) => {
                return self.acknowledge(now, which);
            }
            // The server that has the session may be the one that is down.
            (_, Some(ResultCode::UNKNOWN_SESSION))
                if !node.peers().iter().all(super::Peer::is_open) =>
            {
                SendFailure::Transient
            }
            (_, Some(result)) if result.is_transient() => SendFailure::Transient,
            (Ok(_), _) => SendFailure::Rejected,
            (Err(_), _) if is_maybe_delivered => SendFailure::Timeout,
            (Err(_), _) => SendFailure::NotSent,
        };
        entry.is_maybe_delivered |= is_maybe_delivered
            || entry.record.time < self.started
            || request.flags & flag::RETRANSMITTED != 0;
        // A server that had accepted an earlier copy would not ask for a retry.
        let is_transient =
            result.is_some_and(|result| result.is_transient() && !result.is_protocol_error());
        if outcome.is_ok() && (!entry.is_maybe_delivered || (is_transient && !is_maybe_delivered)) {
            // No server has the record. Use a new identifier, or the one that rejected it would see
            // a duplicate.
            entry.end_to_end = Some(node.identifiers()[1]);
        }
        // A server that keeps rejecting the record may be replaying its first answer to that
        // identifier.
        let is_duplicate = entry.is_maybe_delivered && outcome.is_err();

        let (apn, why) = (
            self.config.apn(group.apn),
            outcome.map_or_else(
                |why| why,
                |answer| format!("the server answers with {}", answer.outcome()),
            ),
        );
        let blocks_accounting = request.command == Command::TERMINATION
            && apn.diameter.as_ref().is_some_and(|diameter| diameter.accounting);
        let is_given_up = spool.fail(now, id, failure)
            || (!is_acr && failure == SendFailure::Rejected)
            || (blocks_accounting && !spool.allow_overtaking(id));
        if !is_given_up {
            self.log.log(now, |suppressed| warn!(apn = %apn.name, role = %group.role.name(), suppressed, "a record will be sent again: {why}"));
        } else if is_acr {
            let mut record = self.queues.set_aside((now, &self.config), which, &why)?;
            let flags = request.flags & !flag::RETRANSMITTED;
            let flags = if is_duplicate { flags | flag::RETRANSMITTED } else { flags };
            record.body = Message { flags, ..request }.encode();
            self.outputs.push_back(Output::SetAside(group, id, record, why));
        } else {
            let record = spool.remove(id)?;
            self.queues.note_dropped((now, &self.config), group, &why);
            self.discard(now, which, &record);
        }
        Some(())
    }

    /// Handles the acceptance of an ACR that arrives after the request timed out.
    pub(super) fn handle_late_answer(&mut self, now: Instant, answer: &Message) -> Option<()> {
        let is_match = |&(id, entry): &(RecordId, &SpoolEntry)| {
            end_to_end(id, entry) == answer.end_to_end
                && stored_request(id, entry).is_some_and(|request| answer.is_answer_to(&request))
        };
        let which =
            self.queues.0.iter().find_map(|(&group, queue)| {
                Some((group, queue.spool.entries().find(is_match)?.0))
            })?;
        self.acknowledge(now, which)
    }

    fn acknowledge(&mut self, now: Instant, which @ (group, id): (Group, RecordId)) -> Option<()> {
        let record = self.queues.of(group).spool.acknowledge(id)?;
        self.discard(now, which, &record);
        self.outputs.extend(record.starts.map(|id| Output::Event(AaaEvent::Started(id))));
        Some(())
    }

    fn discard(&mut self, now: Instant, (group, id): (Group, RecordId), record: &Record) {
        self.outputs.push_back(Output::Discard(group, id));
        if Message::decode(&record.body)
            .is_ok_and(|message| message.command == Command::TERMINATION)
        {
            record.subscriber.into_iter().for_each(|imsi| self.release_deferred(now, imsi));
        }
    }
}

#[cfg(test)]
mod tests {
    use ggsn_wire::diameter::Avps;

    use super::*;
    use crate::spool::Spool;

    #[test]
    fn a_record_that_was_set_aside_unanswered_keeps_its_identifier_under_a_new_id() {
        for (flags, identifier) in [(flag::RETRANSMITTED, 77), (0, 5 | STORED)] {
            let request =
                Message::request(Command::ACCOUNTING, Application::ACCOUNTING, Avps::default());
            let body = Message { flags: request.flags | flags, end_to_end: 77, ..request }.encode();
            let (subscriber, time) = ("001010000000001".parse().ok(), Timestamp::UNIX_EPOCH);
            let (mut spool, record) =
                (Spool::default(), Record { subscriber, starts: None, time, body });
            let load_request = LoadRequest { after: RecordId(0), subscriber: None, limit: 1 };
            spool.load((Instant::now(), time), load_request, vec![(RecordId(5), record)]);
            let (id, entry) = spool.next_to_send().unwrap();
            assert_eq!(stored_request(id, entry).unwrap().end_to_end, identifier);
        }
    }
}
