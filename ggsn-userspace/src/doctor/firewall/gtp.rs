//! Whether the firewall lets GTP in.

use std::{collections::BTreeSet, net::SocketAddr};

use etherparse::IpNumber;
use ggsn_common::{ids::Family, link::Sides};
use ggsn_config::Config;
use ggsn_wire::gtp::Port;
use ipnet::IpNet;

use super::{
    Rules, by_chain, listed, names,
    packet::{Flow, Packet, any_address},
    remedy::NewRule,
    report, routed_by,
    traversal::{self, DroppingChain},
};
use crate::doctor::{Environment, Findings, Level};

/// How many peers are tried.
const MAX_PEERS: usize = 64;

/// GTP from one peer to one port.
struct Arrival {
    peer: IpNet,
    interface: String,
    port: u16,
}

/// Where the gateway listens for GTP.
fn gn_sockets(config: &Config) -> BTreeSet<SocketAddr> {
    config
        .gn
        .families()
        .flat_map(|family| Port::ALL.map(|port| config.gn.socket_address(port, family)))
        .collect()
}

pub async fn check(env: &Environment<'_>, rules: &Rules, findings: &mut Findings) {
    let (sockets, gn) = (gn_sockets(env.config), names(env, Sides::GN));
    let (peers, mut drops) = (peers(env.config, &sockets), Vec::new());
    for &peer in &peers {
        let routed = routed_by(env, peer.addr(), None).await.filter(|name| gn.contains(name));
        for interface in routed.map_or(gn.clone(), |name| vec![name]) {
            for socket in sockets.iter().filter(|socket| socket.is_ipv4() == peer.addr().is_ipv4())
            {
                let (destination, port) = (socket.ip().into(), socket.port());
                let flow =
                    Flow { source: peer, destination, protocol: IpNumber::UDP, port: Some(port) };
                let traversal = traversal::deliver(&rules.0, Packet::new(flow, &interface, ""));
                let arrival = || Arrival { peer, interface: interface.clone(), port };
                drops.extend(traversal.drops.into_iter().map(|drop| (drop, arrival())));
            }
        }
    }
    by_chain(drops).iter().for_each(|drops| report_chain(drops, &peers, findings));
}

/// The peers of the IP versions that the gateway listens on.
fn peers(config: &Config, sockets: &BTreeSet<SocketAddr>) -> BTreeSet<IpNet> {
    let families: BTreeSet<_> = sockets.iter().map(|socket| Family::of(socket.ip())).collect();
    if !config.gn.screens_peers() {
        return families.into_iter().map(any_address).collect();
    }
    let is_heard = |peer: &IpNet| families.contains(&Family::of(peer.addr()));
    config.gn.all_peers().filter(is_heard).take(MAX_PEERS).collect()
}

fn report_chain(
    drops: &[(DroppingChain, Arrival)],
    peers: &BTreeSet<IpNet>,
    findings: &mut Findings,
) {
    let arrivals = || drops.iter().map(|(_, arrival)| arrival);
    let ports: BTreeSet<_> = arrivals().map(|arrival| arrival.port).collect();
    let hit: BTreeSet<_> = arrivals().map(|arrival| arrival.peer).collect();
    let hits_all = hit == *peers;
    let what = format!(
        "GTP that comes in on {}{} for UDP port {}",
        listed(arrivals().map(|arrival| &arrival.interface)),
        if hits_all { String::new() } else { format!(" from {}", listed(&hit)) },
        listed(&ports),
    );
    let accept = |arrival: &Arrival| NewRule {
        input: Some(arrival.interface.clone()),
        source: (!hits_all).then_some(arrival.peer),
        udp_ports: ports.iter().copied().collect(),
        ..NewRule::default()
    };
    report(drops, &what, Level::blocks_if(hits_all), accept, findings);
}
