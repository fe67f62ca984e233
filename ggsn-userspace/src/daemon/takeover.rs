//! A run takes over from the last: it fills new maps from the store, swaps the program, and moves
//! the counts across. To make the maps anew each time covers a crash, an upgrade, another
//! `max-contexts` and lost pins alike. Wherever this is cut short, the next start can do it again.

use std::time::{Duration, Instant};

use anyhow::Result;
use ggsn_common::ids::Slot;
use tracing::info;

use super::{
    billing::Billing,
    core::{present, program},
    orphans,
};
use crate::{
    config::Config,
    dataplane::{Dataplane, Interfaces, Leftovers, Mode},
    gateway::{Action, Datagram, Gateway},
    store::Inheritance,
};

/// A packet that was in the old program when it was replaced has been counted by then.
pub const GRACE: Duration = Duration::from_millis(20);

/// Returns the requests that the gateway has for its peers.
pub async fn take_over(
    (config, interfaces): (&Config, &Interfaces),
    inheritance: Inheritance,
    gateway: &mut Gateway,
    dataplane: &mut Dataplane,
    billing: &mut Billing,
) -> Result<Vec<Datagram>> {
    let Inheritance { restart_counter, epoch, is_warm, sessions, answers } = inheritance;
    let keeps_accounts = config.numbered_apns().any(|(apn, _)| config.keeps_accounts(apn));
    let (tables, mut networks, mut requests) = (dataplane.tables.clone(), Vec::new(), Vec::new());
    gateway.restore((Instant::now(), epoch), sessions, answers, |gateway| {
        while let Some(action) = gateway.poll_action() {
            match action {
                Action::Install(context) => tables.reinstall(&context),
                Action::Send(datagram) => requests.push(datagram),
                _ => {
                    program(&tables, &action);
                    if let Action::Network(apn, network, _) = action {
                        networks.push((apn, network));
                    }
                }
            }
        }
    });
    let orphans = orphans::sort_out(billing, gateway, &present(&tables))?;
    let leftovers = Leftovers::open(&config.pin_dir);
    // Contexts are to keep their routes if the start fails. With none, it is to leave no program.
    if !is_warm {
        dataplane.set_routes(config, &networks).await?;
    }
    leftovers.prepare(&tables, |slot| billing.accountant.last_read(slot));
    dataplane.take_over(config, interfaces)?;
    if is_warm {
        dataplane.set_routes(config, &networks).await?;
    }
    if !leftovers.is_empty() {
        tokio::time::sleep(GRACE).await;
        leftovers.finish(&tables, |slot| billing.accountant.last_read(slot));
        if dataplane.mode() == Mode::Userspace {
            // No pinned map will have these counts.
            orphans::catch_up(&mut billing.database, &leftovers, false)?;
        }
    }
    orphans::close(billing, &leftovers, orphans)?;

    // A context whose account could not be read gets a new one.
    for slot in (0..gateway.geometry().slots).map(Slot) {
        if billing.accountant.last_read(slot).is_none()
            && keeps_accounts
            && let Some(statement) =
                gateway.context(slot).and_then(|(session, own)| gateway.statement(session, own))
        {
            billing.accountant.handle_statement(&present(&tables), statement);
        }
    }
    billing.begin(is_warm)?;
    billing.database.begin_run(config, restart_counter, epoch)?;
    dataplane.discard_leftovers()?;
    if is_warm {
        info!(contexts = gateway.context_count(), "resumed where the last run stopped");
    }
    Ok(requests)
}
