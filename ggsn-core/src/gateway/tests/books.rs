//! The accountant behind the gateway, with what it has stored and reported.

use super::*;
use crate::{
    aaa::{Status, Volumes},
    charging::{Environment, Output, RecoveredAccounts},
};

pub struct Books {
    accountant: Accountant,
    stored: BTreeMap<ChargingId, Vec<u8>>,
    /// Whether each context that has had its Start has had its Stop.
    pub reported: BTreeMap<ChargingId, bool>,
    pub last_record: String,
}

impl Books {
    pub fn new(config: Arc<Config>) -> Self {
        Self {
            accountant: Accountant::new(config),
            stored: BTreeMap::new(),
            reported: BTreeMap::new(),
            last_record: String::new(),
        }
    }

    /// Panics at a second Start or Stop, and at an Interim or a Stop that has no Start.
    pub fn with(&mut self, now: Instant, event: impl FnOnce(&mut Accountant, &Environment)) {
        event(
            &mut self.accountant,
            &Environment { now, time: jiff::Timestamp::UNIX_EPOCH, meters: &Volumes::default() },
        );
        while let Some(output) = self.accountant.poll_output() {
            match output {
                Output::Save(id, row) => {
                    self.stored.insert(id, row);
                }
                Output::Forget(id) => assert!(self.stored.remove(&id).is_some()),
                Output::Report(report) => {
                    let is_stop = matches!(report.status, Status::Stop { .. });
                    let before = self.reported.insert(report.attrs.charging_id, is_stop);
                    assert_eq!(before, (report.status != Status::Start).then_some(false));
                }
                Output::Record(record) => self.last_record = record.line(1).unwrap(),
            }
        }
    }

    /// A new accountant goes on with the accounts of the `restored` contexts, and closes the others.
    pub fn take_over(
        &mut self,
        now: Instant,
        config: Arc<Config>,
        restored: Vec<AccountingUpdate>,
    ) {
        self.accountant = Accountant::new(config);
        let stored = self.stored.clone().into_values();
        let mut recovered = RecoveredAccounts::new(
            stored.map(|stored| crate::charging::Account::decode(&stored).unwrap()),
        );
        self.with(now, |accountant, environment| {
            restored.into_iter().for_each(|accounting_update| {
                recovered.settle(accountant, environment, accounting_update)
            });
            for account in recovered.orphans() {
                accountant.handle_orphan(account, ReleaseReason::Restarted.for_accounts(true));
            }
        });
    }
}
