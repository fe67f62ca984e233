//! The routes for the accounting records that are set aside.

use std::{collections::HashSet, sync::Arc};

use ggsn_aaa::spool::{RecordId, Summary};
use ggsn_config::{Config, Role};
use ggsn_wire::pdp::ChargingId;
use tracing::info;

use super::{
    api::{Answer, Api, Failure},
    model::{Discard, Recalled, RecordPage, RecordSearch, Resend},
};
use crate::store::{Database, SetAside};

/// The records in one page. Signalling waits while a page is read.
const PAGE: usize = 256;

fn is_of(record: &SetAside, apn: Option<&str>) -> bool {
    apn.is_none_or(|name| record.destination.0.eq_ignore_ascii_case(name))
}

pub async fn list(api: Arc<Api>, RecordSearch { from, apn }: RecordSearch) -> Answer<RecordPage> {
    let page =
        api.inspect(move |_, billing| billing.database.set_aside_after(RecordId(from), PAGE));
    let page = page.await?.map_err(Failure::internal)?;
    let next = page.last().filter(|_| page.len() == PAGE).map(|last| last.id.0);
    let records = page.into_iter().filter(|entry| is_of(entry, apn.as_deref())).map(Into::into);
    Ok(RecordPage { records: records.collect(), next })
}

pub async fn resend(api: Arc<Api>, which: Resend) -> Answer<Recalled> {
    let is_named = which.id.is_some();
    let stops = visit(&api, &which, HashSet::new(), |stops, _, _, entry| {
        stops.extend(
            context_of(&entry)
                .filter(|&(_, is_stop)| is_stop)
                .map(|(id, _)| (entry.destination, id)),
        );
        Ok(())
    });
    let state = (stops.await?, Recalled::default());
    let (_, recalled) =
        visit(&api, &which, state, move |(stops, recalled), config, database, entry| {
            // After its Stop, a server would open the session again, or write lower counts over the last.
            let is_superseded = match context_of(&entry) {
                Some((id, false)) if !is_named => {
                    !stops.contains(&(entry.destination.clone(), id))
                        && !database.has_account(id)?
                }
                _ => false,
            };
            if is_superseded {
                recalled.superseded += 1;
                database.recall(entry, false);
            } else if has_server(config, &entry) {
                recalled.records += 1;
                database.recall(entry, true);
            } else {
                recalled.without_server += 1;
            }
            Ok(())
        })
        .await?;
    let Recalled { records, superseded, without_server } = recalled;
    info!(records, superseded, without_server, "records that were set aside are sent again");
    Ok(recalled)
}

pub async fn discard(api: Arc<Api>, Discard { id }: Discard) -> Answer<Recalled> {
    let which = Resend { id: Some(id), apn: None };
    let records = visit(&api, &which, 0, |records, _, database, entry| {
        *records += 1;
        database.recall(entry, false);
        Ok(())
    });
    let records = records.await?;
    info!(id, records, "the operator has discarded a record that was set aside");
    Ok(Recalled { records, ..Recalled::default() })
}

/// The record's charging ID, and whether the record is a Stop.
fn context_of(entry: &SetAside) -> Option<(ChargingId, bool)> {
    let summary = Summary::of(&entry.destination.1, &entry.record.body)?;
    Some((summary.charging_id?, summary.status == "stop"))
}

fn has_server(config: &Config, SetAside { destination: (apn, role), .. }: &SetAside) -> bool {
    let role = Role::RADIUS.into_iter().chain(Role::DIAMETER).find(|known| known.name() == role);
    config.apn_named(apn).zip(role).is_some_and(|((_, apn), role)| apn.spool_for(role).is_some())
}

/// Gives `each` the records that are set aside and that `which` names, a page at a time.
async fn visit<S: Send + 'static>(
    api: &Api,
    which: &Resend,
    mut state: S,
    each: impl Fn(&mut S, &Config, &mut Database, SetAside) -> anyhow::Result<()>
    + Copy
    + Send
    + 'static,
) -> Answer<S> {
    // One that is set aside again meanwhile has a higher ID than this.
    let newest = api.inspect(|_, billing| billing.database.last_spooled().0).await?;
    let (last, mut next) =
        (which.id.unwrap_or(newest), Some(which.id.map_or(0, |id| id.saturating_sub(1))));
    while let Some(after) = next {
        let apn = which.apn.clone();
        let step = api.inspect(move |gateway, billing| {
            let mut page = billing.database.set_aside_after(RecordId(after), PAGE)?;
            page.retain(|entry| entry.id.0 <= last);
            let next = page.last().map(|entry| entry.id.0);
            for entry in page.into_iter().filter(|entry| is_of(entry, apn.as_deref())) {
                each(&mut state, gateway.config(), billing.database, entry)?;
            }
            anyhow::Ok((next, state))
        });
        (next, state) = step.await?.map_err(Failure::internal)?;
    }
    Ok(state)
}
