//! Has the kernel refresh stale neighbours. The kernel's own packets would trigger a probe, but XDP
//! would use a stale entry for ever.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use tracing::debug;

use super::Host;
use crate::slow_path::SlowPath;

const INTERVAL: Duration = Duration::from_secs(2);
/// The most probes in one round. Further neighbours wait for the next.
const MAX_PROBES: usize = 256;

pub async fn refresh(host: Host, slow_path: Arc<SlowPath>) -> Result<()> {
    loop {
        tokio::time::sleep(INTERVAL).await;
        let links: Vec<_> = slow_path.zones().links().collect();
        if let Err(error) = round(&host, &links).await {
            debug!("cannot refresh the neighbours: {error}");
        }
    }
}

async fn round(host: &Host, links: &[u32]) -> std::io::Result<()> {
    let neighbours = host.neighbours().await?.into_iter();
    let stale = neighbours.filter(|one| one.is_stale && links.contains(&one.interface));
    for one in stale.take(MAX_PROBES) {
        host.use_neighbour(one.interface, one.address).await?;
    }
    Ok(())
}
