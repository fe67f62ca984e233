//! After a restart, loads the deferred sessions: each as soon as an input is about it, and the rest in between.

use std::{collections::BTreeMap, path::PathBuf, thread, time::Instant};

use anyhow::{Context, Result};
use ggsn_core::{charging::Account, gateway::Gateway, session::SessionKey, time::Epoch};
use ggsn_dataplane::PreviousMaps;
use ggsn_wire::pdp::ChargingId;
use tokio::sync::{oneshot, watch};
use tracing::{debug, info};

use super::{core::Core, net::radius_sockets::Incoming, orphans};
use crate::store::{self, Damaged, Database};

/// So many sessions are loaded between two inputs, in about a millisecond.
const BATCH: usize = 128;

pub struct Loading {
    /// Those of the sessions that have just been loaded, until the gateway asks for them.
    pub accounts: BTreeMap<ChargingId, Account>,
    since: Instant,
    /// The API waits until this is dropped.
    _is_loading: watch::Sender<()>,
}

impl Loading {
    pub fn new(is_loading: watch::Sender<()>) -> Self {
        Self { accounts: BTreeMap::new(), since: Instant::now(), _is_loading: is_loading }
    }

    fn load(
        &mut self,
        gateway: &mut Gateway,
        (database, epoch): (&Database, Epoch),
        keys: &[SessionKey],
    ) -> Result<()> {
        let now = Instant::now();
        let loaded = database.read_deferred(keys, |row, account| {
            self.accounts.extend(account.map(|account| (account.attrs.charging_id, account)));
            Ok(gateway.load(now, epoch, row).map_err(|why| Damaged(why.into()))?)
        });
        loaded.context("cannot load a session of the last run")
    }
}

/// Checks the store at `path` while the gateway runs. It ends only if there is damage.
pub async fn check_store(path: PathBuf) -> Result<()> {
    let (result, checked) = oneshot::channel();
    thread::Builder::new()
        .name("checking the store".into())
        .spawn(move || result.send(store::check(&path)))?;
    checked.await?.context("cannot check the store")?;
    debug!("the store is checked");
    std::future::pending().await
}

impl Core {
    /// Loads the sessions that `wanted` returns, unless all are loaded.
    pub(super) fn load(&mut self, wanted: impl FnOnce(&Gateway) -> Vec<SessionKey>) -> Result<()> {
        let Self { gateway, billing, loading: Some(loading), .. } = self else { return Ok(()) };
        let keys = wanted(gateway);
        loading.load(gateway, (&billing.database, billing.epoch), &keys)
    }

    pub(super) fn handle_radius(&mut self, incoming: Incoming) -> Result<()> {
        let (Self { gateway, billing, loading, .. }, mut loaded) = (self, Ok(()));
        billing.clients.handle_radius(gateway, incoming, |gateway, request| {
            if let Some(loading) = loading {
                let keys = gateway.deferred_for_coa(request);
                loaded = loading.load(gateway, (&billing.database, billing.epoch), &keys);
            }
        });
        loaded
    }

    /// The actions of the last batch must have been carried out.
    pub(super) fn load_batch(&mut self) -> Result<()> {
        let is_done = self.gateway.deferred().count() == 0;
        let Some(Loading { accounts, since, .. }) = self.loading.take_if(|_| is_done) else {
            return self.load(|gateway| gateway.deferred().keys().take(BATCH).collect());
        };
        if !accounts.is_empty() {
            let maps = PreviousMaps::open(&self.gateway.config().pin_dir);
            orphans::close(&mut self.billing, &maps, accounts.into_values().collect())?;
        }
        ggsn_dataplane::release_freed_memory();
        info!(milliseconds = since.elapsed().as_millis(), "all sessions are loaded");
        Ok(())
    }
}
