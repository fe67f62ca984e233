//! Whether the Diameter peers can be reached.

use futures_util::future::join_all;
use ggsn_config::{DiameterConfig, Peer};
use tokio::time::timeout;

use crate::{
    daemon::net::diameter_transport::Dialer,
    doctor::{Findings, Level, live::Live},
};

/// If a gateway is running, its status is used instead. The probe exchanges no capabilities,
/// because a peer would take that for a reconnect or restart of the gateway.
pub async fn check(settings: &DiameterConfig, live: Option<&Live>, findings: &mut Findings) {
    let dialer = match Dialer::new(settings) {
        Ok(dialer) => dialer,
        Err(why) => {
            return findings.add("diameter", Level::Blocks, format!("{why:#}; correct the file"));
        }
    };
    let running = if let Some(Live::Running(gateway)) = live {
        &gateway.status.diameter.peers[..]
    } else {
        &[]
    };
    let probe = async |peer: &Peer| match running
        .iter()
        .find(|state| (state.address, peer.host.is(&state.host)) == (peer.address, true))
    {
        Some(state) if state.up => Ok("is open"),
        Some(state) => {
            Err(state.trouble.clone().unwrap_or("it is still connecting; ask again".into()))
        }
        None => {
            let dialled = timeout(settings.connect_timeout(), dialer.dial(peer)).await;
            dialled
                .unwrap_or(Err(
                    "the connection attempt timed out; check its address, and any firewall".into(),
                ))
                .map(|_| "takes a connection")
        }
    };
    let results = join_all(settings.peers.iter().map(probe)).await;
    let level = Level::blocks_if(results.iter().all(Result::is_err));
    for (peer, result) in settings.peers.iter().zip(results) {
        match result {
            Ok(message) => findings.ok("diameter", format!("the peer {peer} {message}")),
            Err(why) => findings.add("diameter", level, format!("the peer {peer} is down: {why}")),
        }
    }
}
