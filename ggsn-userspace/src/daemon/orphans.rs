//! The accounts that an earlier run has left open.

use std::time::{Duration, Instant};

use anyhow::Result;
use ggsn_common::ids::Slot;
use std::collections::HashMap;
use tracing::warn;

use super::billing::{Billing, wall_time};
use crate::{
    charging::Account, dataplane::Leftovers, gateway::Ending, store::Database,
    wire::gtp::ChargingId,
};

const PAGE: usize = 4096;
/// A packet that was in the old program when it was detached has been counted by then.
const GRACE: Duration = Duration::from_millis(10);

/// The next page of accounts, if there is one.
fn page(database: &Database, after: &mut ChargingId) -> Result<Option<Vec<Account>>> {
    let accounts = database.accounts(*after, PAGE)?;
    Ok(accounts.last().map(|last| last.facts.charging_id).map(|last| {
        *after = last;
        accounts
    }))
}

/// Brings the accounts up to what XDP has counted, before the maps are gone.
pub fn catch_up(database: &mut Database, leftovers: Option<Leftovers>) -> Result<()> {
    let (Some(leftovers), time, mut after) = (leftovers, wall_time(), ChargingId(0)) else {
        return Ok(());
    };
    std::thread::sleep(GRACE);
    while let Some(accounts) = page(database, &mut after)? {
        for mut account in accounts {
            if let Some(volumes) =
                leftovers.volumes(Slot(account.slot), account.facts.imsi.tid(account.facts.nsapi))
            {
                account.catch_up(time, volumes);
                database.save(account);
            }
        }
        database.commit()?;
    }
    Ok(())
}

/// Gives each its Stop and its last charging record.
pub fn close(billing: &mut Billing) -> Result<()> {
    let (mut last_of_session, mut after, mut closed) = (HashMap::new(), ChargingId(0), 0);
    let session = |account: &Account| (account.facts.imsi, account.facts.ipv4, account.facts.ipv6);
    while let Some(accounts) = page(&billing.database, &mut after)? {
        last_of_session
            .extend(accounts.iter().map(|account| (session(account), account.facts.charging_id)));
    }
    after = ChargingId(0);
    while let Some(accounts) = page(&billing.database, &mut after)? {
        closed += accounts.len();
        for account in accounts {
            let is_last =
                last_of_session.get(&session(&account)) == Some(&account.facts.charging_id);
            billing.accountant.handle_orphan(account, Ending::Restarted.for_accounts(is_last));
        }
        billing.carry_out(Instant::now(), drop);
        billing.try_commit()?;
    }
    if closed > 0 {
        warn!(contexts = closed, "closed the accounts that the last run left open");
    }
    Ok(())
}
