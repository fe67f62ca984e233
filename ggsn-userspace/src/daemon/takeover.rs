//! A run takes over from the last: it fills new maps from the store, swaps the program, and moves
//! the counts across. To make the maps anew each time covers a crash, an upgrade, another
//! `max-contexts` and lost pins alike. Wherever this is cut short, the next start can do it again.

use std::{
    panic::resume_unwind,
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use ggsn_common::ids::ApnId;
use ggsn_config::Config;
use ggsn_core::{
    charging::{Account, RecoveredAccounts},
    gateway::Gateway,
    output::Action,
    time::Clock,
};
use ggsn_dataplane::{ContextTables, Dataplane, Interfaces, Mode, PreviousMaps, conntrack};
use ipnet::IpNet;
use tracing::{debug, info, warn};

use super::{
    billing::Billing,
    core::{environment, program},
    orphans,
};
use crate::store::Startup;

/// A packet that was in the old program when it was replaced, or waited for one of its CPUs, has
/// been counted by then.
pub const GRACE: Duration = Duration::from_millis(100);

/// So many actions are handed to the other thread at once.
const BATCH: usize = 1024;

/// What is left to do once the tables and the accounts are rebuilt.
#[derive(Default)]
struct Rest {
    networks: Vec<(ApnId, IpNet)>,
    /// For the core, once it runs.
    requests: Vec<Action>,
    orphans: Vec<Account>,
}

/// Carries out the actions of a gateway that restores its sessions.
fn rebuild(
    actions: impl Iterator<Item = Action>,
    tables: &ContextTables,
    billing: &mut Billing,
) -> Result<Rest> {
    let (mut rest, mut result, environment) = (Rest::default(), Ok(()), environment(tables));
    let mut recovered = RecoveredAccounts::new(orphans::stored(&billing.database, &mut result));
    for action in actions {
        match action {
            Action::Install(context) => tables.reinstall(&context),
            Action::Account(accounting_update) => {
                recovered.settle(&mut billing.accountant, &environment, *accounting_update)
            }

            Action::Network((apn, _), network, _) => {
                program(tables, &action);
                rest.networks.push((apn, network));
            }
            _ if program(tables, &action) => {}
            _ => rest.requests.push(action),
        }
    }
    rest.orphans = recovered.orphans();
    result.map(|()| rest)
}

/// Runs `items` on a thread of its own, a little ahead of their use. Decoding the records would otherwise
/// add a tenth to the pause of a restart.
fn prefetch<'scope, T: Send + 'scope>(
    scope: &'scope thread::Scope<'scope, '_>,
    mut items: impl Iterator<Item = T> + Send + 'scope,
) -> impl Iterator<Item = T> {
    const BATCH: usize = 256;
    let (batches, received) = mpsc::sync_channel(16);
    scope.spawn(move || {
        let next_batch =
            || Some(Vec::from_iter(items.by_ref().take(BATCH))).filter(|batch| !batch.is_empty());
        // A send fails only if the receiver has panicked, which the scope reports.
        std::iter::from_fn(next_batch).try_for_each(|batch| batches.send(batch).ok())
    });
    received.into_iter().flatten()
}

/// Returns what is left for the core to do, such as requests to peers.
pub async fn take_over(
    (config, interfaces): (&Config, &Interfaces),
    startup: Startup,
    gateway: &mut Gateway,
    dataplane: &mut Dataplane,
    billing: &mut Billing,
) -> Result<Vec<Action>> {
    let Startup { restart_counter, epoch, is_warm, mut sessions, answers } = startup;
    let tables = dataplane.tables.clone();
    let Rest { networks, requests, orphans } = thread::scope(|scope| {
        let ((batches, received), mut batch) = (mpsc::sync_channel(64), Vec::new());
        let rebuilt = scope.spawn(|| rebuild(received.into_iter().flatten(), &tables, billing));
        let records = prefetch(scope, sessions.take_sessions());
        // A send fails only after a panic, which the join reports.
        gateway.restore(Instant::now(), Clock::Own(epoch), sessions, records, answers, |gateway| {
            batch.extend(std::iter::from_fn(|| gateway.poll_action()));
            if batch.len() >= BATCH {
                let _ = batches.send(std::mem::replace(&mut batch, Vec::with_capacity(2 * BATCH)));
            }
        });
        let _ = batches.send(batch);
        drop(batches);
        rebuilt.join().unwrap_or_else(|panic| resume_unwind(panic))
    })?;
    debug!(orphans = orphans.len(), "the sessions and the accounts are restored");

    let previous_maps = PreviousMaps::open(&config.pin_dir);
    // Contexts are to keep their routes if the start fails. With none, it is to leave no program.
    if !is_warm {
        dataplane.set_routes(config, &networks).await?;
    }
    previous_maps.prepare(&tables, |slot| billing.accountant.last_read(slot));
    dataplane.take_over(config, interfaces).await?;
    // Also for those that only XDP has a use for.
    dataplane.set_routes(config, &networks).await?;
    if !previous_maps.is_empty() {
        tokio::time::sleep(GRACE).await;
        previous_maps.finish(&tables, |slot| billing.accountant.last_read(slot));
        if dataplane.mode() == Mode::Userspace {
            // No pinned map will have these counts.
            orphans::catch_up(&mut billing.database, &previous_maps, false)?;
        }
    }
    debug!("the new tables forward, and have the counts");
    // Only now, since the old program has forwarded for sessions that are not restored.
    if let Err(why) = conntrack::sweep(config, gateway.prefixes_in_use()) {
        warn!("{why:#}");
    }
    // A session that is given up leaves the store no later than its account.
    billing.note_changes(Instant::now(), gateway);
    orphans::close(billing, &previous_maps, orphans)?;
    billing.begin(is_warm)?;
    billing.database.begin_run(config, restart_counter, epoch)?;
    dataplane.discard_previous_maps()?;
    if is_warm {
        info!(contexts = gateway.context_count(), "resumed where the last run stopped");
    }
    Ok(requests)
}
