//! Matches the accounts that an earlier run has left with the contexts that have outlasted it.

use std::{collections::BTreeMap, iter::Peekable};

use ggsn_wire::pdp::ChargingId;

use super::{Account, Accountant, AccountingUpdate, Environment};

/// Both come nearly in the order of their charging IDs, so few accounts wait in memory.
pub struct RecoveredAccounts<I: Iterator> {
    ahead: Peekable<I>,
    passed: BTreeMap<ChargingId, Account>,
}

impl<I: Iterator<Item = Account>> RecoveredAccounts<I> {
    pub fn new(accounts: I) -> Self {
        Self { ahead: accounts.peekable(), passed: BTreeMap::new() }
    }

    /// Resumes the context's account, or opens a new one if none was recovered.
    pub fn settle(
        &mut self,
        accountant: &mut Accountant,
        environment: &Environment,
        accounting_update: AccountingUpdate,
    ) {
        let wanted = accounting_update.attrs.charging_id;
        while let Some(account) = self.ahead.next_if(|next| next.attrs.charging_id < wanted) {
            self.passed.insert(account.attrs.charging_id, account);
        }
        let next = self.ahead.next_if(|next| next.attrs.charging_id == wanted);
        match next.or_else(|| self.passed.remove(&wanted)) {
            Some(account) => accountant.resume(environment, account, accounting_update),
            None => accountant.handle_update(environment, accounting_update),
        }
    }

    /// The accounts whose contexts are gone.
    pub fn orphans(self) -> Vec<Account> {
        self.passed.into_values().chain(self.ahead).collect()
    }
}
