//! The accounts that an earlier run has left open.

use std::{
    collections::{HashMap, VecDeque},
    path::Path,
    time::Instant,
};

use anyhow::{Context, Result};
use ggsn_common::ids::Teid;
use ggsn_core::{
    aaa::Volumes,
    charging::{Account, Accountant},
    session::ReleaseReason,
};
use ggsn_dataplane::PreviousMaps;
use ggsn_wire::pdp::ChargingId;
use tracing::warn;

use super::{
    billing::{Billing, wall_time},
    takeover::GRACE,
};
use crate::store::Database;

const PAGE: usize = 4096;

/// The accounts that were closed at the start, and whose Stop had no server to go to.
#[derive(Default)]
pub struct KeptStops {
    accounts: VecDeque<Account>,
    /// After a reload that added servers: its time, and how many accounts are still to be retried.
    trying: Option<(Instant, usize)>,
}

impl KeptStops {
    pub fn try_again(&mut self, now: Instant) {
        self.trying = Some((now, self.accounts.len()));
    }

    pub fn due(&self) -> Option<Instant> {
        self.trying.map(|(since, _)| since)
    }

    /// Tries a few, since signalling waits meanwhile.
    pub fn step(&mut self, accountant: &mut Accountant) {
        const STEP: usize = 64;
        let Some((since, left)) = self.trying else { return };
        for account in self.accounts.drain(..left.min(STEP)).collect::<Vec<_>>() {
            let otherwise = ReleaseReason::Restarted.for_accounts(true);
            self.accounts.extend(accountant.handle_orphan(account, otherwise));
        }
        self.trying = (left > STEP).then(|| (since, left - STEP));
    }
}

/// The next page of accounts, if there is one.
fn page(database: &Database, after: &mut ChargingId) -> Result<Option<Vec<Account>>> {
    let accounts = database.accounts(*after, PAGE)?;
    Ok(accounts.last().map(|last| last.attrs.charging_id).map(|last| {
        *after = last;
        accounts
    }))
}

fn counted(previous_maps: &PreviousMaps, account: &Account) -> Option<Volumes> {
    previous_maps.volumes(Teid(account.teid?), account.attrs.imsi.tid(account.attrs.nsapi))
}

/// Runs `remove`, which may remove the maps in `pin_dir`, and keeps what they have counted. That is
/// saved first, so that it survives a failure or a crash, and then once more for the last packets.
pub async fn with_volumes_saved<T>(
    database: &mut Database,
    pin_dir: &Path,
    remove: impl Future<Output = Result<T>>,
) -> Result<T> {
    let previous_maps = PreviousMaps::open(pin_dir);
    let path = database.path.display().to_string();
    catch_up(database, &previous_maps, true).with_context(|| {
        format!("the maps are left as they are: cannot save their volumes in {path}")
    })?;
    let removed = remove.await;
    tokio::time::sleep(GRACE).await;
    catch_up(database, &previous_maps, false).with_context(|| format!("cannot write {path}"))?;
    removed
}

pub fn catch_up(
    database: &mut Database,
    previous_maps: &PreviousMaps,
    idle_too: bool,
) -> Result<()> {
    let (time, mut after) = (wall_time(), ChargingId(0));
    while let Some(accounts) = page(database, &mut after)? {
        for mut account in accounts {
            let volumes = counted(previous_maps, &account);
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

/// Every account, in the order of the charging IDs. A failure ends them early, and is left in `result`.
pub fn stored<'a>(
    database: &'a Database,
    result: &'a mut Result<()>,
) -> impl Iterator<Item = Account> + 'a {
    let mut after = ChargingId(0);
    std::iter::from_fn(move || {
        page(database, &mut after).map_err(|error| *result = Err(error)).ok()?
    })
    .fuse()
    .flatten()
}

/// Gives each its Stop and its last record.
pub fn close(
    billing: &mut Billing,
    previous_maps: &PreviousMaps,
    orphans: Vec<Account>,
) -> Result<()> {
    let session = |Account { attrs, .. }: &Account| {
        (
            attrs.imsi,
            attrs.ipv4,
            attrs.ipv6,
            attrs.diameter_session().map(|session| session.id.clone()),
        )
    };
    let open = orphans.iter().filter(|account| account.end.is_none());
    let last_of_session: HashMap<_, _> =
        open.map(|account| (session(account), account.attrs.charging_id)).collect();

    let (time, mut closed, mut kept) = (wall_time(), 0, 0);
    for mut account in orphans {
        if let Some(volumes) = counted(previous_maps, &account) {
            account.catch_up(time, volumes);
        }
        let is_last = last_of_session.get(&session(&account)) == Some(&account.attrs.charging_id);
        match billing
            .accountant
            .handle_orphan(account, ReleaseReason::Restarted.for_accounts(is_last))
        {
            None => closed += 1,
            Some(account) => {
                billing.kept_stops.accounts.push_back(account);
                kept += 1;
            }
        }
        if (closed + kept) % PAGE == 0 {
            billing.carry_out(Instant::now(), drop);
            billing.try_commit()?;
        }
    }
    billing.carry_out(Instant::now(), drop);
    if closed > 0 {
        warn!(contexts = closed, "closed the accounts that the last run left open");
    }
    if kept > 0 {
        warn!(contexts = kept, "Stops are kept for APNs that have no accounting server now");
    }
    Ok(())
}
