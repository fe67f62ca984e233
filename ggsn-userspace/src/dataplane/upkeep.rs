//! Keeps true what XDP takes from the host, and cannot refresh itself.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use arc_swap::ArcSwap;
use tracing::debug;

use super::{host::Host, routing::Own, tables::ContextTables};

const INTERVAL: Duration = Duration::from_secs(2);
/// In one round. The others have their turn in the next.
const MAX_PROBES: usize = 256;

/// `interfaces` are the indexes of Gn and Gi.
pub async fn run(
    host: Host,
    tables: Arc<ContextTables>,
    interfaces: [u32; 2],
    own: Arc<ArcSwap<Own>>,
) -> Result<()> {
    loop {
        tokio::time::sleep(INTERVAL).await;
        if let Err(error) = round(&host, &tables, interfaces, &own.load_full().links).await {
            debug!("cannot refresh the neighbours: {error}");
        }
    }
}

async fn round(
    host: &Host,
    tables: &ContextTables,
    interfaces: [u32; 2],
    links: &[u32],
) -> std::io::Result<()> {
    for (row, index) in interfaces.into_iter().enumerate() {
        tables.set_link_address(row, host.interface(index).await?.mac);
    }
    // XDP uses a stale entry for ever, where the kernel's own packets would have it probed.
    let neighbours = host.neighbours().await?.into_iter();
    for stale in neighbours
        .filter(|one| {
            one.is_stale && (interfaces.contains(&one.interface) || links.contains(&one.interface))
        })
        .take(MAX_PROBES)
    {
        host.use_neighbour(stale.interface, stale.address).await?;
    }
    Ok(())
}
