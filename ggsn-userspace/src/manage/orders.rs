//! The routes that change something.

use std::{sync::Arc, time::Instant};

use axum::http::StatusCode;
use ggsn_common::{ids::ApnId, police::BitRate};
use tokio::sync::oneshot;
use tracing::info;

use super::{
    api::{Answer, Api, Failure, aside},
    model::{ApnChanged, ApnState, Drain, Found, NewRates, Nothing, Reloaded, Resume, Selection},
};
use crate::{
    gateway::Gateway,
    store::drained,
    wire::identity::{Imsi, Nsapi},
};

pub fn selected(Selection { imsi, nsapi }: &Selection) -> Answer<(Imsi, Option<Nsapi>)> {
    let known = |asked| {
        Nsapi::all()
            .find(|nsapi| nsapi.value() == asked)
            .ok_or_else(|| Failure::wrong("an NSAPI is 0 to 15"))
    };
    Ok((imsi.parse().map_err(Failure::wrong)?, nsapi.map(known).transpose()?))
}

pub fn apn_named(gateway: &Gateway, name: &str) -> Answer<ApnId> {
    let found = gateway.config().apn_named(&name.to_ascii_lowercase()).map(|(id, _)| id);
    found.ok_or_else(|| {
        Failure(StatusCode::NOT_FOUND, format!("no APN is named {name:?}; `ggsn apns` lists them"))
    })
}

pub async fn disconnect(api: Arc<Api>, selection: Selection) -> Answer<Found> {
    let (imsi, nsapi) = selected(&selection)?;
    api.inspect(move |gateway, _| Found {
        contexts: gateway.disconnect(Instant::now(), imsi, nsapi),
    })
    .await
}

pub async fn modify(api: Arc<Api>, new: NewRates) -> Answer<Found> {
    let (imsi, nsapi) = selected(&new.contexts)?;
    let rates = [new.max_uplink_kbit, new.max_downlink_kbit]
        .map(|kbit| Some(BitRate { kbit: kbit?.get() }));
    api.inspect(move |gateway, _| Found {
        contexts: gateway.modify(Instant::now(), imsi, nsapi, rates),
    })
    .await
}

pub async fn drain(api: Arc<Api>, Drain { apn, disconnect }: Drain) -> Answer<ApnChanged> {
    set_drained(api, apn, Some(disconnect)).await
}

pub async fn resume(api: Arc<Api>, Resume { apn }: Resume) -> Answer<ApnChanged> {
    set_drained(api, apn, None).await
}

/// `drain` says whether the contexts are to end too. `None` resumes.
async fn set_drained(api: Arc<Api>, name: String, drain: Option<bool>) -> Answer<ApnChanged> {
    // On its own, so that a client that goes away cannot part the file from the gateway.
    let change = tokio::spawn(async move {
        let (_turn, apn) = (api.draining.lock().await, name.to_ascii_lowercase());
        let names = api.inspect(move |gateway, _| {
            apn_named(gateway, &name).map(|_| gateway.drained().clone())
        });
        let mut names = names.await??;
        let has_changed =
            if drain.is_some() { names.insert(apn.clone()) } else { names.remove(&apn) };
        if has_changed {
            let (directory, names) = (api.state_dir.clone(), names.clone());
            aside(move || drained::write(&directory, names)).await?.map_err(Failure::internal)?;
            info!(%apn, "the APN is {}", if drain.is_some() { "drained" } else { "open again" });
        }
        let changed = api.inspect(move |gateway, _| {
            gateway.set_drained(names);
            let id = apn_named(gateway, &apn)?;
            if drain == Some(true) {
                gateway.disconnect_apn(Instant::now(), id);
            }
            Ok(ApnChanged {
                apn,
                state: ApnState::of(gateway, id),
                contexts: gateway.apn_use(id).contexts,
            })
        });
        changed.await?
    });
    change.await.map_err(Failure::stopping)?
}

pub async fn reload(api: Arc<Api>, _: Nothing) -> Answer<Reloaded> {
    let (sender, result) = oneshot::channel();
    api.reloader.send(sender).await.map_err(Failure::stopping)?;
    result.await.map_err(Failure::stopping)?.map_err(|why| Failure(StatusCode::CONFLICT, why))
}

pub async fn stop(api: Arc<Api>, _: Nothing) -> Answer<()> {
    api.stop.notify_one();
    Ok(())
}
