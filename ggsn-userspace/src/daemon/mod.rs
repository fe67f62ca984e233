//! The tokio shell that wires the signalling core, the user plane and the API together.

mod billing;
mod core;
pub mod orphans;
mod sockets;
mod udp;

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use tokio::{
    runtime::Runtime,
    signal::unix::{SignalKind, signal},
    sync::{Notify, mpsc, oneshot},
    task::JoinSet,
};
use tracing::{info, warn};

use self::{
    billing::Billing,
    core::{Core, Inputs, Stop},
    sockets::RadiusSockets,
};
use crate::{
    config::Config,
    dataplane::{self, Dataplane, Host, Interfaces, Mode, Queues, Sockets},
    gateway::{Boot, Gateway},
    manage::server::{self, Api},
    store::{Database, Store},
};

/// The limits of the queues to the core. What finds one full is counted as `queue-full`.
const SIGNALLING_QUEUE: usize = 8192;
const USER_QUEUE: usize = 1024;
const INSPECTION_QUEUE: usize = 16;

/// Runs the gateway on `runtime` until it is told to stop.
pub fn run(runtime: Runtime, config: Config) -> Result<()> {
    dataplane::require_net_admin()?;
    let store = Store::open(&config.state_dir)?.with_context(|| {
        let path = config.state_dir.display();
        format!("another gateway is using state-dir {path}; stop it, or give each gateway its own")
    })?;
    let ended = runtime.block_on(serve(Arc::new(config), &store));
    // Whoever waits for the state directory expects the sockets and the pins to be free too.
    drop(runtime);
    ended
}

async fn serve(config: Arc<Config>, store: &Store) -> Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;

    // What can be checked comes first, so that a start that fails leaves XDP forwarding.
    let restart_counter = store.next_restart_counter()?;
    let host = Host::connect()?;
    let interfaces = Interfaces::check(&config, store.path(), &host).await?;
    let sockets = Sockets::bind(&config.gn)?;
    let (control, _socket_file) = server::bind_control(&config.control_socket)?;
    let metrics = match &config.metrics {
        Some(metrics) => Some(server::bind_metrics(metrics.listen).await?),
        None => None,
    };
    interfaces.check_devices(&config, store.path(), &host).await?;
    let (radius_sockets, radius) = RadiusSockets::bind(&config)?;
    let (mut billing, charging_id) =
        Billing::new(config.clone(), Database::open(store.path())?, radius_sockets)?;
    let mut host_prefixes: Vec<_> =
        host.addresses().await?.into_iter().map(|(_, address)| address.into()).collect();
    if interfaces.gn.index != interfaces.gi.index {
        host_prefixes.extend(host.routes_by(interfaces.gn.index).await?);
    }
    store.save_restart_counter(restart_counter)?;
    let (signalling, datagrams) = mpsc::channel(SIGNALLING_QUEUE);
    let (users, user_events) = mpsc::channel(USER_QUEUE);
    let queues = Queues { signalling, users };
    let start = Dataplane::start(&config, store.path(), host, &interfaces, sockets, queues);
    let dataplane = Arc::new(orphans::rescue(&mut billing.database, &config.pin_dir, start).await?);
    orphans::close(&mut billing)?;
    billing.begin()?;

    let (inspector, inspections) = mpsc::channel(INSPECTION_QUEUE);
    let boot = Boot {
        restart_counter,
        gn_mtu: interfaces.gn.mtu,
        charging_id,
        host_prefixes,
        seed: rand::random(),
    };
    let core =
        Core::new(config.clone(), Gateway::new(config.clone(), boot), billing, dataplane.clone());
    let (stop_core, core_stops) = oneshot::channel();
    let mut core =
        tokio::spawn(core.run(Inputs { datagrams, user_events, radius, inspections }, core_stops));
    let stop = Arc::new(Notify::new());
    let api = Api {
        config: config.clone(),
        dataplane: dataplane.clone(),
        core: inspector,
        stop: stop.clone(),
    };

    let mut tasks = JoinSet::new();
    dataplane.spawn(&mut tasks);
    if let Some(listener) = metrics {
        tasks.spawn(api.clone().serve_metrics(listener));
    }
    tasks.spawn(api.serve_control(control));
    warn_of_open_doors(&config);
    info!(
        gn = %config.gn.interface,
        address = %config.gn.address,
        gi = %config.gi.interface,
        datapath = %dataplane.mode().name(),
        restart_counter = restart_counter.0,
        "ready"
    );

    let (ended, unloading) = tokio::select! {
        _ = interrupt.recv() => (Ok(()), false),
        _ = terminate.recv() => (Ok(()), false),
        () = stop.notified() => (Ok(()), true),
        Some(ended) = tasks.join_next() => (ended.unwrap_or_else(|error| Err(anyhow!(error))), false),
        ended = &mut core => return ended?,
    };
    let forwarding_ends = unloading || dataplane.mode() == Mode::Userspace;
    let _ = stop_core.send(if forwarding_ends { Stop::WindDown } else { Stop::Leave });
    let ended = ended.and(core.await?);
    tasks.shutdown().await;
    if forwarding_ends {
        info!("stopped");
    } else {
        info!("stopped; XDP forwards for the existing contexts until `ggsn unload` or `ggsn run`");
    }
    ended
}

fn warn_of_open_doors(Config { gn, gi, .. }: &Config) {
    if !gn.screens_peers() {
        warn!(
            "any host that reaches {} on {} may create contexts; list the SGSNs in gn.peers",
            gn.address, gn.interface
        );
        if gn.interface == gi.interface {
            warn!(
                "Gn and Gi share {}, so subscribers can reach the SGSNs; list those in gn.peers",
                gn.interface
            );
        }
    }
}
