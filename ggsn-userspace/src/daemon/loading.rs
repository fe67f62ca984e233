//! After a restart, loads the deferred sessions: each as soon as an input is about it, and the rest in between.

use std::{collections::BTreeMap, path::PathBuf, thread, time::Instant};

use anyhow::{Context, Result};
use ggsn_core::{charging::Account, session::SessionKey, transport::Datagram};
use ggsn_dataplane::PreviousMaps;
use ggsn_wire::pdp::ChargingId;
use tokio::sync::{oneshot, watch};
use tracing::{debug, info};

use super::{
    core::{Core, handle_datagrams},
    net::radius_sockets::Incoming,
    orphans,
};
use crate::store::{self, Damaged};

/// So many sessions are loaded between two inputs, in about a millisecond.
const BATCH: usize = 128;
/// If so many inputs wait, all others wait too, until every session is loaded.
const MAX_WAITING: usize = 4096;

/// An input that may be about any session.
pub enum Waiting {
    ErrorIndication(Datagram),
    Coa(Incoming),
}

pub struct Loading {
    /// Those of the sessions that have just been loaded, until the gateway asks for them.
    pub accounts: BTreeMap<ChargingId, Account>,
    pub waiting: Vec<Waiting>,
    since: Instant,
    /// The API waits until this is dropped.
    _is_loading: watch::Sender<()>,
}

impl Loading {
    pub fn new(is_loading: watch::Sender<()>) -> Self {
        let (accounts, waiting) = Default::default();
        Self { accounts, waiting, since: Instant::now(), _is_loading: is_loading }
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
    pub(super) fn load(&mut self, keys: &[SessionKey]) -> Result<()> {
        let Self { gateway, billing, loading: Some(loading), .. } = self else { return Ok(()) };
        let now = Instant::now();
        let loaded = billing.database.read_deferred(keys, |row, account| {
            loading.accounts.extend(account.map(|account| (account.attrs.charging_id, account)));
            Ok(gateway.load(now, billing.epoch, row).map_err(|why| Damaged(why.into()))?)
        });
        loaded.context("cannot load a session of the last run")
    }

    pub(super) fn load_and_handle(&mut self, datagram: Datagram) -> Result<()> {
        match (self.gateway.deferred_for(&datagram), &mut self.loading) {
            (None, Some(loading)) => loading.waiting.push(Waiting::ErrorIndication(datagram)),
            (keys, _) => {
                self.load(&keys.unwrap_or_default())?;
                handle_datagrams(
                    &mut self.gateway,
                    &self.dataplane.recorder,
                    [datagram].into_iter(),
                );
            }
        }
        Ok(())
    }

    pub(super) fn has_too_many_waiting(&self) -> bool {
        self.loading.as_ref().is_some_and(|loading| loading.waiting.len() >= MAX_WAITING)
    }

    /// The actions of the last batch must have been carried out.
    pub(super) fn load_batch(&mut self) -> Result<()> {
        let keys = Vec::from_iter(self.gateway.deferred().keys().take(BATCH));
        self.load(&keys)?;
        let Some(Loading { accounts, waiting, since, .. }) =
            self.loading.take_if(|_| keys.is_empty())
        else {
            return Ok(());
        };
        if !accounts.is_empty() {
            let maps = PreviousMaps::open(&self.gateway.config().pin_dir);
            orphans::close(&mut self.billing, &maps, accounts.into_values().collect())?;
        }
        for input in waiting {
            match input {
                Waiting::ErrorIndication(datagram) => self.load_and_handle(datagram)?,
                Waiting::Coa(request) => {
                    self.billing.clients.handle_radius(&mut self.gateway, request)
                }
            }
        }
        ggsn_dataplane::release_freed_memory();
        info!(milliseconds = since.elapsed().as_millis(), "all sessions are loaded");
        Ok(())
    }
}
