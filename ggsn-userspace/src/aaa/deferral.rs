//! The questions that wait for the Stop of their subscriber's last context. A server that still has
//! that session may reject a second one, or free the new one's address when the Stop comes. An
//! Accounting-On is waited for likewise.

use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use crate::{aaa::Question, wire::identity::Imsi};

/// The Stop is made 100 ms after the end.
const PATIENCE: Duration = Duration::from_secs(1);
/// Any more do not wait.
const MAX_DEFERRED: usize = 8192;

/// One for each subscriber.
#[derive(Default)]
pub struct Deferrals {
    questions: HashMap<Imsi, (Instant, Question)>,
    deadlines: BTreeSet<(Instant, [u8; 8])>,
}

impl Deferrals {
    /// Returns any question that is to be asked at once.
    pub fn defer(&mut self, now: Instant, question: Question) -> Option<Question> {
        let (imsi, until) = (question.facts.imsi, now + PATIENCE);
        if self.questions.len() >= MAX_DEFERRED || self.questions.contains_key(&imsi) {
            return Some(question);
        }
        self.deadlines.insert((until, imsi.encode()));
        self.questions.insert(imsi, (until, question));
        None
    }

    pub fn release(&mut self, imsi: Imsi) -> Option<Question> {
        let (until, question) = self.questions.remove(&imsi)?;
        self.deadlines.remove(&(until, imsi.encode()));
        Some(question)
    }

    pub fn release_all(&mut self) -> Vec<Question> {
        self.deadlines.clear();
        self.questions.drain().map(|(_, (_, question))| question).collect()
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.first().map(|(at, _)| *at)
    }

    pub fn pop_overdue(&mut self, now: Instant) -> Option<Question> {
        let &(_, imsi) = self.deadlines.first().filter(|(at, _)| *at <= now)?;
        self.release(Imsi::from_octets(imsi))
    }
}
