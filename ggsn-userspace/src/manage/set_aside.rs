//! The routes for the accounting records that are set aside.

use std::sync::Arc;

use tracing::info;

use super::{
    api::{Answer, Api, Failure},
    model::{Discard, Recalled, RecordPage, RecordSearch, Resend},
};
use crate::{aaa::spool::RecordId, store::SetAside};

/// Signalling waits while so many are read.
const PAGE: usize = 256;

fn is_of(record: &SetAside, apn: Option<&str>) -> bool {
    apn.is_none_or(|name| record.destination.0.eq_ignore_ascii_case(name))
}

pub async fn list(api: Arc<Api>, RecordSearch { from, apn }: RecordSearch) -> Answer<RecordPage> {
    let page = api.inspect(move |_, books| books.database.set_aside_after(RecordId(from), PAGE));
    let page = page.await?.map_err(Failure::internal)?;
    let next = page.last().filter(|_| page.len() == PAGE).map(|last| last.id.0);
    let records = page.into_iter().filter(|own| is_of(own, apn.as_deref())).map(Into::into);
    Ok(RecordPage { records: records.collect(), next })
}

pub async fn resend(api: Arc<Api>, which: Resend) -> Answer<Recalled> {
    let records = recall(&api, which, true).await?;
    info!(records, "records that were set aside are sent again");
    Ok(Recalled { records })
}

pub async fn discard(api: Arc<Api>, Discard { id }: Discard) -> Answer<Recalled> {
    let records = recall(&api, Resend { id: Some(id), apn: None }, false).await?;
    info!(id, records, "the operator has discarded a record that was set aside");
    Ok(Recalled { records })
}

/// Takes them from those that are set aside, a page at a time. Returns how many there were.
async fn recall(api: &Api, Resend { id, apn }: Resend, is_resent: bool) -> Answer<u64> {
    // One that is set aside again meanwhile has a higher ID than this.
    let newest = api.inspect(|_, books| books.database.last_spooled().0).await?;
    let (last, mut next, mut records) =
        (id.unwrap_or(newest), Some(id.map_or(0, |id| id.saturating_sub(1))), 0);
    while let Some(after) = next {
        let apn = apn.clone();
        let step = api.inspect(move |_, books| {
            let mut page = books.database.set_aside_after(RecordId(after), PAGE)?;
            page.retain(|own| own.id.0 <= last);
            let next = page.last().map(|own| own.id.0);
            page.retain(|own| is_of(own, apn.as_deref()));
            let found = page.len() as u64;
            page.into_iter().for_each(|own| books.database.recall(own, is_resent));
            anyhow::Ok((next, found))
        });
        let found;
        (next, found) = step.await?.map_err(Failure::internal)?;
        records += found;
    }
    Ok(records)
}
