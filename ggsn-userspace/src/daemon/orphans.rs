//! The accounts that an earlier run has left open.

use std::{
    collections::HashMap,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use ggsn_common::ids::Slot;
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

/// Runs `remove`, which may remove the maps in `pin_dir`, and keeps what they have counted. That is
/// saved first, so that it survives a failure or a crash, and then once more for the last packets.
pub async fn rescue<T>(
    database: &mut Database,
    pin_dir: &Path,
    remove: impl Future<Output = Result<T>>,
) -> Result<T> {
    let Some(leftovers) = Leftovers::open(pin_dir) else { return remove.await };
    let path = database.path.display().to_string();
    catch_up(database, &leftovers, true).with_context(|| {
        format!("the maps are left as they are: cannot save their volumes in {path}")
    })?;
    let removed = remove.await;
    tokio::time::sleep(GRACE).await;
    catch_up(database, &leftovers, false).with_context(|| format!("cannot write {path}"))?;
    removed
}

fn catch_up(database: &mut Database, leftovers: &Leftovers, idle_too: bool) -> Result<()> {
    let (time, mut after) = (wall_time(), ChargingId(0));
    while let Some(accounts) = page(database, &mut after)? {
        for mut account in accounts {
            let volumes =
                leftovers.volumes(Slot(account.slot), account.facts.imsi.tid(account.facts.nsapi));
            if let Some(volumes) =
                volumes.filter(|&volumes| idle_too || volumes != account.reading.volumes)
            {
                account.catch_up(time, volumes);
                database.save(account);
            }
        }
        database.commit()?;
    }
    database.sync()
}

/// Gives each its Stop and its last charging record.
pub fn close(billing: &mut Billing) -> Result<()> {
    let (mut last_of_session, mut after, mut closed, mut kept) =
        (HashMap::new(), ChargingId(0), 0, 0);
    let session = |account: &Account| (account.facts.imsi, account.facts.ipv4, account.facts.ipv6);
    while let Some(accounts) = page(&billing.database, &mut after)? {
        last_of_session.extend(
            accounts
                .iter()
                .filter(|account| account.end.is_none())
                .map(|account| (session(account), account.facts.charging_id)),
        );
    }
    after = ChargingId(0);
    while let Some(accounts) = page(&billing.database, &mut after)? {
        for account in accounts {
            let is_last =
                last_of_session.get(&session(&account)) == Some(&account.facts.charging_id);
            match billing.accountant.handle_orphan(account, Ending::Restarted.for_accounts(is_last))
            {
                true => closed += 1,
                false => kept += 1,
            }
        }
        billing.carry_out(Instant::now(), drop);
        billing.try_commit()?;
    }
    if closed > 0 {
        warn!(contexts = closed, "closed the accounts that the last run left open");
    }
    if kept > 0 {
        warn!(contexts = kept, "Stops are kept for APNs that have no accounting server now");
    }
    Ok(())
}
