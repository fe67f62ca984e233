//! Reports the senders whose GTP is dropped unread, in the log and among the refusals.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use ggsn_common::unknown_peer::Sample;
use ggsn_core::{
    limit::{Limiter, Rate},
    refusal::Refusal,
};
use ggsn_dataplane::Host;
use ggsn_wire::gtp::{MessageType, Port};

use crate::manage::api::Api;

const INTERVAL: Duration = Duration::from_millis(500);
/// A sender is reported again after this time.
const REPEAT: Duration = Duration::from_secs(60);
/// For all senders together, so that a scan does not push the other refusals out of their list.
const RATE: Rate = Rate { per_second: 1, burst: 16 };

/// Never ends.
pub async fn report(api: Arc<Api>, host: Host) -> Result<()> {
    let (mut named, mut limiter) = (HashMap::new(), Limiter::default());
    loop {
        tokio::time::sleep(INTERVAL).await;
        let (now, samples) = (Instant::now(), api.dataplane.tables.take_unknown_peers());
        named.retain(|_, &mut at| now < at + REPEAT);
        for Sample { family, source, port, message_type, interface } in samples.collect::<Vec<_>>()
        {
            let peer = source.to_ip(family);
            if named.contains_key(&(peer, interface)) || !limiter.admits(RATE, now) {
                continue;
            }
            named.insert((peer, interface), now);
            let refusal = match interface {
                0 => Refusal::UnknownPeer(peer),
                index => {
                    let name = host.interface(index).await.map(|device| device.name);
                    Refusal::NotFromGn(peer, name.unwrap_or_else(|_| format!("interface {index}")))
                }
            };
            let message = (Port::version_at(port), MessageType(message_type));
            // It fails only while the gateway stops.
            let _ = api
                .inspect_at_once(move |gateway, _| {
                    gateway.note_dropped(now, peer, message, refusal)
                })
                .await;
        }
    }
}
