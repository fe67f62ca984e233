//! Whether the next hops are there, and whether those on Gi have a route back to the pools.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv6Addr},
    time::{Duration, Instant},
};

use ggsn_common::ids::Family;
use ipnet::IpNet;

use super::{
    Findings, Level, Patient,
    live::Live,
    ping::{self, Ping},
};
use crate::config::{ApnConfig, Egress, is_routable};

/// The kernel asks three times, a second apart.
const RESOLVING: Duration = Duration::from_millis(2500);
/// So many prefixes are tried at each router.
const MAX_PREFIXES: usize = 32;

#[derive(Clone, Copy)]
pub struct Hop {
    pub interface: u32,
    pub address: IpAddr,
    /// Without it next to nothing flows.
    pub is_vital: bool,
    pub is_toward_gi: bool,
}

pub async fn examine(patient: &Patient<'_>, all: Vec<Hop>, found: &mut Findings) {
    let mut hops = BTreeMap::new();
    for hop in all {
        let known = hops.entry((hop.interface, hop.address)).or_insert(hop);
        (known.is_vital, known.is_toward_gi) =
            (known.is_vital || hop.is_vital, known.is_toward_gi || hop.is_toward_gi);
    }
    let device = |hop: &Hop| patient.interfaces.get(hop.interface);
    let hops: Vec<_> = hops
        .into_values()
        .filter(|hop| device(hop).is_some_and(|device| device.is_ethernet))
        .collect();
    if hops.is_empty() {
        return found
            .ok("next hops", "none is known yet: there is no router, and no peer with contexts");
    }
    let Some(macs) = resolve(patient, &hops).await else {
        return found.add(
            "next hops",
            Level::Note,
            "this user may not have them resolved; run `ggsn doctor` as root",
        );
    };
    for (hop, _) in hops.iter().zip(&macs).filter(|(_, mac)| mac.is_none()) {
        let (address, name) =
            (hop.address, device(hop).map(|device| device.name.as_str()).unwrap_or_default());
        let words = format!(
            "{address} does not answer on {name}; check that it is up and on that link or VLAN, or correct the route to it"
        );
        found.add("next hops", Level::blocks_if(hop.is_vital), words);
    }
    found.else_ok(
        "next hops",
        format!(
            "resolved: {}",
            hops.iter().map(|hop| hop.address.to_string()).collect::<Vec<_>>().join(", ")
        ),
    );
    for (hop, mac) in hops.iter().zip(macs).filter(|(hop, _)| hop.is_toward_gi).take(8) {
        if let Some(mac) = mac {
            route_back(patient, hop, mac, found).await;
        }
    }
}

/// `None` if the kernel may not be asked to.
async fn resolve(Patient { host, .. }: &Patient<'_>, hops: &[Hop]) -> Option<Vec<Option<[u8; 6]>>> {
    let (start, mut has_asked) = (Instant::now(), false);
    loop {
        let neighbours = host.neighbours().await.ok()?;
        let mac = |hop: &Hop| {
            neighbours
                .iter()
                .find(|one| (one.interface, one.address) == (hop.interface, hop.address))?
                .mac
        };
        let macs: Vec<_> = hops.iter().map(mac).collect();
        if macs.iter().all(Option::is_some) || start.elapsed() >= RESOLVING {
            return Some(macs);
        }
        for (hop, _) in hops.iter().zip(macs).filter(|(_, mac)| mac.is_none() && !has_asked) {
            host.use_neighbour(hop.interface, hop.address).await.ok()?;
        }
        has_asked = true;
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// An address of `prefix` that is given out last or never, so that no subscriber gets the answer.
fn spare_address(prefix: IpNet) -> IpAddr {
    match prefix {
        IpNet::V4(prefix) => prefix.network().into(),
        IpNet::V6(prefix) => {
            Ipv6Addr::from_bits(prefix.broadcast().to_bits() >> 64 << 64 | 1).into()
        }
    }
}

/// Pings the router from the host's own address, and from each pool.
async fn route_back(patient: &Patient<'_>, hop: &Hop, mac: [u8; 6], found: &mut Findings) {
    let (Patient { config, host, interfaces, live }, router) = (patient, hop.address);
    let answers = if let Some(Live::Answers(answers)) = live { Some(answers) } else { None };
    let is_of_family = |address: IpAddr| Family::of(address) == Family::of(router);
    let own = host.addresses().await.unwrap_or_default().into_iter();
    let own =
        own.filter(|&(index, own)| index == hop.interface && is_of_family(own)).map(|(_, own)| own);
    let Some(own) = own.max_by_key(|&own| is_routable(own.into())) else { return };

    let mut pools: Vec<(&ApnConfig, IpNet)> = Vec::new();
    // With NAT on this host, no pool is seen on Gi.
    let direct = config.apns.iter().filter(|apn| apn.egress == Egress::Direct);
    for (apn, prefix) in direct
        .flat_map(|apn| apn.prefixes().map(move |prefix| (apn, prefix)))
        .filter(|(_, prefix)| is_of_family(prefix.addr()))
        .take(MAX_PREFIXES)
    {
        if !(async { answers?.is_taken(spare_address(prefix)).await }).await.unwrap_or(false) {
            pools.push((apn, prefix));
        }
    }
    if pools.is_empty() {
        return;
    }
    let sources = [own].into_iter().chain(pools.iter().map(|&(_, prefix)| spare_address(prefix)));
    let answered = match ping::from_each(
        &interfaces.gi,
        Ping { to: router, mac, sources: sources.collect() },
    )
    .await
    {
        Ok(answered) if answered.contains(&true) => answered,
        Ok(_) => {
            let words = format!(
                "{router} answers no ping, so its routes cannot be tried; see to it that it routes the pools to {own}"
            );
            return found.add("route back", Level::Note, words);
        }
        Err(why) => {
            return found.add(
                "route back",
                Level::Note,
                format!("no ping can be sent ({why}); run `ggsn doctor` as root"),
            );
        }
    };
    for (&(apn, prefix), _) in
        pools.iter().zip(&answered[1..]).filter(|&(_, &is_answered)| !is_answered)
    {
        let words = format!(
            "{router} answers this host and not {prefix} of APN \"{}\", so it seems to have no route back; \
             there, route {prefix} to {own}; or set egress = \"kernel\" and masquerade here",
            apn.name
        );
        // It may only filter pings, if traffic has come down.
        let has_downlink = answers.is_some_and(|answers| answers.has_downlink(apn));
        found.add("route back", Level::blocks_if(hop.is_vital && !has_downlink), words);
    }
    if answered[1..].iter().all(|&is_answered| is_answered) {
        found.ok("route back", format!("{router} answers pings from the pools"));
    }
}
