//! `ggsn unload`.

use std::{
    io::{self, Write},
    time::{Duration, Instant},
};

use anyhow::{Result, bail};

use crate::{
    config::Config,
    dataplane::{self, Dataplane, Host},
    manage::client,
    store::Store,
};

const PATIENCE: Duration = Duration::from_secs(10);

pub async fn run(config: &Config) -> Result<()> {
    dataplane::require_net_admin()?;
    let (store, was_running) = match Store::open(&config.state_dir)? {
        Some(store) => (store, false),
        None => (stop_daemon(config).await?, true),
    };
    let removed = Dataplane::unload(config, store.path(), &Host::connect()?).await?;
    Ok(writeln!(
        io::stdout(),
        "{}",
        if removed || was_running { "unloaded" } else { "nothing to unload" }
    )?)
}

/// The state directory comes free when the daemon has ended.
async fn stop_daemon(config: &Config) -> Result<Store> {
    // The daemon may end before its answer is out.
    let asked = client::post::<()>(&config.control_socket, "/v1/stop", &()).await;
    let deadline = Instant::now() + PATIENCE;
    while Instant::now() < deadline {
        if let Some(store) = Store::open(&config.state_dir)? {
            return Ok(store);
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    asked?;
    bail!(
        "the gateway on {} does not stop; end its process, and try again",
        config.state_dir.display()
    )
}
