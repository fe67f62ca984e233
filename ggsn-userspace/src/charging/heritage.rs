//! Matches the accounts that an earlier run has left with the contexts that have outlasted it.

use std::{collections::BTreeMap, iter::Peekable};

use super::{Account, Accountant, Present, Statement};
use crate::wire::gtp::ChargingId;

/// Both come nearly in the order of their charging IDs, so few accounts wait in memory.
pub struct Heritage<I: Iterator> {
    ahead: Peekable<I>,
    passed: BTreeMap<ChargingId, Account>,
}

impl<I: Iterator<Item = Account>> Heritage<I> {
    pub fn new(accounts: I) -> Self {
        Self { ahead: accounts.peekable(), passed: BTreeMap::new() }
    }

    /// Resumes the context's account. If it has none that can be read, it gets a new one.
    pub fn settle(&mut self, accountant: &mut Accountant, present: &Present, statement: Statement) {
        let wanted = statement.facts.charging_id;
        while let Some(account) = self.ahead.next_if(|next| next.facts.charging_id < wanted) {
            self.passed.insert(account.facts.charging_id, account);
        }
        let next = self.ahead.next_if(|next| next.facts.charging_id == wanted);
        match next.or_else(|| self.passed.remove(&wanted)) {
            Some(account) => accountant.resume(present, account, statement),
            None => accountant.handle_statement(present, statement),
        }
    }

    /// The accounts whose contexts are gone.
    pub fn orphans(self) -> Vec<Account> {
        self.passed.into_values().chain(self.ahead).collect()
    }
}
