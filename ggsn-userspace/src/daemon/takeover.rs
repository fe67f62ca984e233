//! A run takes over from the last: it fills new maps from the store, swaps the program, and moves
//! the counts across. To make the maps anew each time covers a crash, an upgrade, another
//! `max-contexts` and lost pins alike. Wherever this is cut short, the next start can do it again.

use std::time::{Duration, Instant};

use anyhow::Result;
use ggsn_common::ids::{Slot, Teid, Tid};
use tracing::info;

use super::{
    billing::Billing,
    core::{present, program},
    orphans,
};
use crate::{
    config::Config,
    dataplane::{Dataplane, Interfaces, Leftovers, Mode},
    gateway::{Action, Context, Datagram, Gateway, Session},
    store::Inheritance,
};

/// A packet that was in the old program when it was replaced has been counted by then.
pub const GRACE: Duration = Duration::from_millis(20);

fn place((session, context): (&Session, &Context)) -> (Slot, Teid, Tid) {
    (context.slot, context.teid, session.imsi.tid(context.nsapi))
}

/// Returns the requests that the gateway has for its peers.
pub async fn take_over(
    (config, interfaces): (&Config, &Interfaces),
    inheritance: Inheritance,
    gateway: &mut Gateway,
    dataplane: &mut Dataplane,
    billing: &mut Billing,
) -> Result<Vec<Datagram>> {
    let Inheritance { restart_counter, epoch, is_warm, sessions, answers } = inheritance;
    let (tables, mut networks, mut requests) = (dataplane.tables.clone(), Vec::new(), Vec::new());
    gateway.restore((Instant::now(), epoch), sessions, answers, |gateway| {
        while let Some(action) = gateway.poll_action() {
            program(&tables, &action);
            match action {
                Action::Network(apn, network, _) => networks.push((apn, network)),
                Action::Send(datagram) => requests.push(datagram),
                _ => {}
            }
        }
    });
    dataplane.set_routes(config, &networks).await?;

    let leftovers = Leftovers::open(&config.pin_dir);
    let numbered = gateway.contexts().filter(|&(session, _)| session.numbers_downlink(config));
    numbered.for_each(|context| leftovers.follow(&tables, place(context)));
    dataplane.take_over(config, interfaces)?;
    if !leftovers.is_empty() {
        tokio::time::sleep(GRACE).await;
        if dataplane.mode() == Mode::Userspace {
            // No pinned map will have these counts.
            orphans::catch_up(&mut billing.database, &leftovers, false)?;
        }
    }

    orphans::close(billing, &leftovers, |billing, account| {
        let found =
            gateway.with_charging_id(account.facts.charging_id).filter(|_| account.end.is_none());
        let Some((context, statement)) =
            found.and_then(|(s, c)| Some(((s, c), gateway.statement(s, c)?)))
        else {
            return Some(account);
        };
        let counted = leftovers.drain(&tables, place(context));
        tables.credit(statement.slot, account.reading.volumes.minus(counted));
        billing.accountant.resume(&present(&tables), account, statement);
        None
    })?;
    let mut contexts = 0;
    for context @ (session, own) in gateway.contexts() {
        contexts += 1;
        if !billing.accountant.knows(own.slot) {
            leftovers.drain(&tables, place(context));
            gateway
                .statement(session, own)
                .into_iter()
                .for_each(|new| billing.accountant.handle_statement(&present(&tables), new));
        }
    }
    billing.begin(is_warm)?;
    billing.database.begin_run(config, restart_counter, epoch)?;
    dataplane.discard_leftovers()?;
    if is_warm {
        info!(contexts, "resumed where the last run stopped");
    }
    Ok(requests)
}
