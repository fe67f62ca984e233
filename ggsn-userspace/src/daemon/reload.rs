//! Reads the config file again, and has the core take it up: all of it, or nothing.

use std::{
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};
use tokio::{
    signal::unix::Signal,
    sync::{mpsc, oneshot},
};
use tracing::{info, warn};

use super::{core::Core, servers, service, warn_of_open_doors};
use crate::{
    config::{Config, Standing},
    dataplane::{Host, Interfaces, Obsolete, Scene},
    manage::{
        api::{Api, ReloadRequest},
        model::Reloaded,
    },
    sync,
};

/// How often it is seen whether what has stayed for live contexts can go.
const TIDYING: Duration = Duration::from_secs(1);

/// An order to the core to run with `file`.
pub struct Change {
    file: Arc<Config>,
    interfaces: Arc<Interfaces>,
    api: Arc<Api>,
    result: oneshot::Sender<Result<(Arc<Config>, Obsolete)>>,
}

impl Core {
    /// No event comes between the look at the contexts and the change.
    pub(super) async fn change(&mut self, Change { file, interfaces, api, result }: Change) {
        let changed = async {
            let old = self.gateway.config().clone();

            let config = Arc::new(
                old.succeeded_by(&file, &(&self.gateway, |apn| self.billing.has_records(apn)))
                    .map_err(|why| anyhow!(why))?,
            );
            if config == old {
                return Ok((old, Obsolete::default()));
            }
            let prepared = self.billing.prepare(&config)?;
            self.servers.open_all(&config)?;
            let networks: Vec<_> = self.gateway.networks_behind_mobiles().collect();
            let scene =
                Scene { owner: &api.state_dir, interfaces: &interfaces, networks: &networks };
            let obsolete = self.dataplane.reconfigure(&config, &scene).await?;
            self.gateway.reconfigure(Instant::now(), config.clone());
            self.billing.reconfigure(config.clone(), prepared);
            Ok((config, obsolete))
        };
        let changed = changed.await;
        self.billing.clients.sockets.close_others(self.gateway.config());
        self.servers.close_others(self.gateway.config(), self.gateway.services().l2tp.sockets());
        let _ = result.send(changed);
    }
}

pub struct Reloader {
    pub api: Arc<Api>,
    pub host: Host,
    pub core: mpsc::Sender<Change>,
    /// The file as it was last taken up.
    pub file: Arc<Config>,
    pub running: Arc<Config>,
}

impl Reloader {
    /// Never ends.
    pub async fn run(
        mut self,
        mut requests: mpsc::Receiver<ReloadRequest>,
        mut hangups: Signal,
    ) -> Result<()> {
        let mut has_warned = false;
        loop {
            tokio::select! {
                Some(request) = requests.recv() => drop(request.send(self.reload().await)),
                _ = hangups.recv() => drop(self.reload().await),
                () = tokio::time::sleep(TIDYING), if self.running.has_remnants() => {
                    let tidied = self.tidy().await;
                    if let (Err(why), false) = (&tidied, std::mem::replace(&mut has_warned, tidied.is_err())) {
                        warn!("what the last reload has removed cannot go yet: {why:#}");
                    }
                }
            }
        }
    }

    async fn tidy(&mut self) -> Result<()> {
        let interfaces = Interfaces::read(&self.file, &self.host).await?;
        self.apply(self.file.clone(), interfaces.into()).await
    }

    async fn reload(&mut self) -> Result<Reloaded, String> {
        service::reloading();
        let result = self.try_reload().await.map_err(|why| format!("{why:#}"));
        match &result {
            Ok(Reloaded { added, changed, removed, warnings, .. }) => {
                let names =
                    |names: &[String]| Some(names.join(",")).filter(|names| !names.is_empty());
                info!(
                    added = names(added),
                    changed = names(changed),
                    removed = names(removed),
                    "reloaded"
                );
                warnings.iter().for_each(|warning| warn!("{warning}"));
            }
            Err(why) => warn!("the reload has changed nothing: {why}"),
        }
        let mut reloads = sync::lock(&self.api.reloads);
        *if result.is_ok() { &mut reloads.applied } else { &mut reloads.refused } += 1;
        reloads.last_error = result.as_ref().err().cloned();
        service::ready();
        result
    }

    async fn try_reload(&mut self) -> Result<Reloaded> {
        let path = self.api.config_file.clone();
        let file = tokio::task::spawn_blocking(move || Config::load_with_secrets(&path)).await??;
        let file = Arc::new(servers::with_relay_addresses(file)?);
        let keys = self.running.keys_for_restart(&file);
        ensure!(
            keys.is_empty(),
            "{} {} a restart; change {} back to reload the rest, or restart the gateway",
            keys.join(", "),
            if keys.len() == 1 { "needs" } else { "need" },
            if keys.len() == 1 { "it" } else { "them" }
        );
        let interfaces = Interfaces::check(&file, &self.api.state_dir, &self.host).await?;
        interfaces.check_devices(&file, &self.api.state_dir, &self.host).await?;

        let old = self.file.clone();
        self.apply(file.clone(), interfaces.into()).await?;
        if old.gn.screens_peers() {
            warn_of_open_doors(&file);
        }
        let peers = self.api.inspect(|gateway, _| gateway.peer_use()).await.unwrap_or_default();
        let busy = peers.into_iter().filter(|(_, used)| used.sessions + used.tunnels > 0);
        let mut warnings = warnings(&self.running, busy.map(|(address, _)| address));
        let drained =
            self.api.inspect(|gateway, _| gateway.drained().clone()).await.unwrap_or_default();
        for name in drained.iter().filter(|name| file.apn_named(name).is_some()) {
            warnings.push(format!("APN \"{name}\" is drained until `ggsn resume {name}`"));
        }
        let displaced =
            self.api.inspect(|gateway, _| gateway.displaced().take(16).collect::<Vec<_>>());
        warnings.extend(displaced.await.unwrap_or_default().into_iter().map(|(imsi, address)| {
            format!("{imsi} gets {address} only once the context that has it ends, as it would at a restart")
        }));
        Ok(Reloaded {
            config_file: self.api.config_file.clone(),
            warnings,
            ..differences(&old, &file)
        })
    }

    async fn apply(&mut self, file: Arc<Config>, interfaces: Arc<Interfaces>) -> Result<()> {
        let (result, changed) = oneshot::channel();
        let change = Change { file: file.clone(), interfaces, api: self.api.clone(), result };
        let _ = self.core.send(change).await;
        let (running, obsolete) = changed.await.ok().context("the gateway is stopping")??;
        for (_, apn) in self.running.numbered_apns().filter(|&(id, apn)| {
            apn.standing == Standing::Retiring && running.apn(id).standing == Standing::Vacant
        }) {
            info!(apn = %apn.name, "the APN has had its last context, and is gone");
        }
        (self.file, self.running) = (file, running);
        self.api.dataplane.delete(obsolete).await;
        Ok(())
    }
}

fn differences(old: &Config, new: &Config) -> Reloaded {
    let mut found =
        Reloaded { general_changed: !old.agrees_outside_apns(new), ..Reloaded::default() };
    for apn in &new.apns {
        match old.apn_named(apn.name.as_str()) {
            None => found.added.push(apn.name.to_string()),
            Some((_, had)) if had != apn => found.changed.push(apn.name.to_string()),
            Some(_) => {}
        }
    }
    let gone = old.apns.iter().filter(|apn| new.apn_named(apn.name.as_str()).is_none());
    Reloaded { removed: gone.map(|apn| apn.name.to_string()).collect(), ..found }
}

/// `peers` are those that have contexts.
fn warnings(running: &Config, peers: impl Iterator<Item = IpAddr>) -> Vec<String> {
    const UNTIL: &str = "no new one comes, and a restart would end them";
    let mut warnings = Vec::new();
    for (_, apn) in running.numbered_apns() {
        let (name, prefixes) = (&apn.name, apn.retiring_prefixes.iter());
        match apn.standing {
            Standing::Retiring => warnings
                .push(format!("APN \"{name}\" stays for its contexts and their records; {UNTIL}, and keep the records until the APN is back")),
            _ => warnings.extend(prefixes.map(|prefix| {
                format!("{prefix} stays routed to APN \"{name}\" for its contexts; {UNTIL}")
            })),
        }
    }
    let barred = peers.filter(|&peer| !running.gn.allows(peer)).take(16);
    warnings.extend(barred.map(|peer| format!("{peer} has contexts and is no longer a peer: its packets are dropped, and they end when its path fails")));
    warnings
}
