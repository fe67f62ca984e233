//! Whether the Diameter peers can be reached.

use futures_util::future::join_all;
use ggsn_config::{DiameterConfig, Peer};
use tokio::time::timeout;

use super::{Findings, Level, live::Live};
use crate::daemon::transport::Dialer;

/// If a gateway is running, its status is used instead. The probe exchanges no capabilities,
/// because a peer would take that for a reconnect or restart of the gateway.
pub async fn examine(settings: &DiameterConfig, live: Option<&Live>, found: &mut Findings) {
    let dialer = match Dialer::new(settings) {
        Ok(dialer) => dialer,
        Err(why) => {
            return found.add("diameter", Level::Blocks, format!("{why:#}; correct the file"));
        }
    };
    let running = if let Some(Live::Answers(answers)) = live {
        &answers.status.diameter.peers[..]
    } else {
        &[]
    };
    let probe = async |peer: &Peer| match running
        .iter()
        .find(|own| (own.address, peer.host.is(&own.host)) == (peer.address, true))
    {
        Some(own) if own.up => Ok("is open"),
        Some(own) => Err(own.trouble.clone().unwrap_or("it is still connecting; ask again".into())),
        None => {
            let dialled = timeout(settings.opening(), dialer.dial(peer)).await;
            dialled
                .unwrap_or(Err(
                    "it takes no connection in time; check its address, and any firewall".into(),
                ))
                .map(|_| "takes a connection")
        }
    };
    let results = join_all(settings.peers.iter().map(probe)).await;
    let level = Level::blocks_if(results.iter().all(Result::is_err));
    for (peer, result) in settings.peers.iter().zip(results) {
        match result {
            Ok(words) => found.ok("diameter", format!("the peer {peer} {words}")),
            Err(why) => found.add("diameter", level, format!("the peer {peer} is down: {why}")),
        }
    }
}
