//! Whether the next hops are there, and whether those on Gi have a route back to the pools.

use std::{
    collections::BTreeMap,
    io::ErrorKind,
    net::{IpAddr, Ipv6Addr},
    time::{Duration, Instant},
};

use ggsn_common::ids::Family;
use ggsn_config::{ApnConfig, Egress, is_routable};
use ipnet::IpNet;

use super::{
    Environment, Findings, Level,
    firewall::Rules,
    live::Live,
    ping::{self, Ping},
};

/// The kernel probes a neighbour three times, a second apart: first by unicast to the known
/// address, then by broadcast.
const RESOLVING: Duration = Duration::from_millis(3200);
/// How many prefixes are tried at each router.
const MAX_PREFIXES: usize = 32;

#[derive(Clone, Copy)]
pub struct Hop<'a> {
    pub interface: u32,
    pub address: IpAddr,
    /// The APN whose packets go there. `None` is toward a peer.
    pub apn: Option<&'a ApnConfig>,
    /// The hop is the APN's route to the internet, or all peers are reached through known hops.
    pub is_required: bool,
}

type Key = (u32, IpAddr);

pub async fn check(
    env: &Environment<'_>,
    all: Vec<Hop<'_>>,
    rules: Option<&Rules>,
    findings: &mut Findings,
) {
    let (mut hops, device) = (BTreeMap::<Key, Vec<Hop>>::new(), |index| env.interfaces.get(index));
    for hop in
        all.into_iter().filter(|hop| device(hop.interface).is_some_and(|device| device.is_ethernet))
    {
        hops.entry((hop.interface, hop.address)).or_default().push(hop);
    }
    if hops.is_empty() {
        return findings
            .ok("next hops", "none is known yet: there is no router, and no peer with contexts");
    }
    let Some(macs) = resolve(env, hops.keys().copied().collect()).await else {
        return findings.add(
            "next hops",
            Level::Note,
            "this user lacks the permission to resolve them; run `ggsn doctor` as root",
        );
    };
    let has_alternative = |hop: &Hop| {
        let is_alike = |other: &Hop| {
            other.is_required && other.apn.map(|apn| &apn.name) == hop.apn.map(|apn| &apn.name)
        };
        hops.iter().any(|(key, uses)| {
            key.1.is_ipv4() == hop.address.is_ipv4()
                && macs.contains_key(key)
                && uses.iter().any(is_alike)
        })
    };
    let reaches_a_peer = hops
        .iter()
        .any(|(key, uses)| macs.contains_key(key) && uses.iter().any(|hop| hop.apn.is_none()));
    for (&(index, address), uses) in hops.iter().filter(|(key, _)| !macs.contains_key(key)) {
        let name = device(index).map(|device| device.name.as_str()).unwrap_or_default();
        let message = format!(
            "{address} does not answer on {name}; check that it is up and on that link or VLAN, or correct the route to it"
        );
        findings.add(
            "next hops",
            Level::blocks_if(uses.iter().any(|hop| {
                hop.is_required
                    && if hop.apn.is_some() { !has_alternative(hop) } else { !reaches_a_peer }
            })),
            message,
        );
    }
    findings.ok_unless_found(
        "next hops",
        format!(
            "resolved: {}",
            hops.keys().map(|(_, address)| address.to_string()).collect::<Vec<_>>().join(", ")
        ),
    );
    let toward_gi = hops.iter().filter(|(_, uses)| uses.iter().any(|hop| hop.apn.is_some()));
    for (uses, mac) in toward_gi.filter_map(|(key, uses)| Some((uses, *macs.get(key)?))).take(8) {
        route_back(env, (uses, mac), rules, findings).await;
    }
}

/// The MAC addresses of the hops that answer. `None` without the permission to probe neighbours.
async fn resolve(
    Environment { host, .. }: &Environment<'_>,
    mut open: Vec<Key>,
) -> Option<BTreeMap<Key, [u8; 6]>> {
    // `asked` has the time of each probe, by hop and by whether the MAC address was known.
    let (mut macs, mut asked) = (BTreeMap::new(), BTreeMap::new());
    while !open.is_empty() {
        let neighbours = host.neighbours().await.ok()?;
        for key @ (index, address) in std::mem::take(&mut open) {
            let known = neighbours.iter().find(|one| (one.interface, one.address) == key);
            let (mac, is_sure) =
                known.map_or((None, false), |one| (one.mac, !one.is_stale && !one.is_probed));
            match (mac, asked.get(&(key, mac.is_some())).map(Instant::elapsed)) {
                (Some(mac), _) if is_sure => _ = macs.insert(key, mac),
                (None, Some(time)) if time >= RESOLVING / 2 => {}
                // The kernel is configured to probe for longer.
                (Some(mac), Some(time)) if time >= 2 * RESOLVING => _ = macs.insert(key, mac),
                (_, Some(_)) => open.push(key),
                (_, None) => {
                    let done = if mac.is_some() {
                        host.probe_neighbour(index, address).await
                    } else {
                        host.use_neighbour(index, address).await
                    };
                    done.err()
                        .filter(|error| error.kind() == ErrorKind::PermissionDenied)
                        .map_or(Some(()), |_| None)?;
                    asked.insert((key, mac.is_some()), Instant::now());
                    open.push(key);
                }
            }
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Some(macs)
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
async fn route_back(
    env: &Environment<'_>,
    (uses, mac): (&[Hop<'_>], [u8; 6]),
    rules: Option<&Rules>,
    findings: &mut Findings,
) {
    let Some(hop) = uses.first() else { return };
    let (Environment { config, host, interfaces, live }, router) = (env, hop.address);
    let gateway = if let Some(Live::Running(gateway)) = live { Some(gateway) } else { None };
    let is_of_family = |address: IpAddr| Family::of(address) == Family::of(router);
    let local = host.addresses().await.unwrap_or_default().into_iter();
    let local = local
        .filter(|&(index, address)| index == hop.interface && is_of_family(address))
        .map(|(_, address)| address);
    let Some(local) = local.max_by_key(|&address| is_routable(address.into())) else { return };

    let mut pools: Vec<(&ApnConfig, IpNet)> = Vec::new();
    // With NAT on this host, or in a tunnel, no pool is seen on Gi.
    let is_seen = |apn: &ApnConfig| {
        let is_tunnelled = apn.domain.as_ref().is_some_and(|domain| domain.ends().is_some());
        let has_nat = rules.zip(interfaces.get(hop.interface)).is_some_and(|(rules, exit)| {
            rules.has_nat(config, apn, Family::of(router), &exit.name)
        });
        !is_tunnelled && (apn.egress == Egress::Direct || !has_nat)
    };
    let uses_of = |apn: &ApnConfig| {
        uses.iter()
            .filter(|hop| hop.apn.is_some_and(|other| other.name == apn.name))
            .collect::<Vec<_>>()
    };
    let direct = config.apns.iter().filter(|apn| is_seen(apn) && !uses_of(apn).is_empty());
    for (apn, prefix) in direct
        .flat_map(|apn| apn.prefixes().map(move |prefix| (apn, prefix)))
        .filter(|(_, prefix)| is_of_family(prefix.addr()))
        .take(MAX_PREFIXES)
    {
        if !(async { gateway?.is_taken(spare_address(prefix)).await }).await.unwrap_or(false) {
            pools.push((apn, prefix));
        }
    }
    if pools.is_empty() {
        return;
    }
    let sources = [local].into_iter().chain(pools.iter().map(|&(_, prefix)| spare_address(prefix)));
    let Some(device) = interfaces.get(hop.interface) else { return };
    let answered = match ping::from_each(
        device,
        Ping { to: router, mac, sources: sources.collect() },
    )
    .await
    {
        Ok(answered) if answered.contains(&true) => answered,
        Ok(_) => {
            let message = format!(
                "{router} answers no ping, so its routes cannot be tried; see to it that it routes the pools to {local}"
            );
            return findings.add("route back", Level::Note, message);
        }
        Err(why) => {
            return findings.add(
                "route back",
                Level::Note,
                format!("no ping can be sent ({why}); run `ggsn doctor` as root"),
            );
        }
    };
    for (&(apn, prefix), _) in
        pools.iter().zip(&answered[1..]).filter(|&(_, &is_answered)| !is_answered)
    {
        let message = format!(
            "{router} answers this host and not {prefix} of APN \"{}\", so it seems to have no route back; \
             there, route {prefix} to {local}; or masquerade here, with egress = \"kernel\"",
            apn.name
        );
        // If downlink traffic has arrived, the router may only be filtering pings. Unreadable rules
        // may hold a NAT.
        let has_downlink = gateway.is_some_and(|gateway| gateway.has_downlink(apn));
        let is_sure = !has_downlink && (apn.egress == Egress::Direct || rules.is_some());
        let is_required = uses_of(apn).iter().any(|hop| hop.is_required);
        findings.add("route back", Level::blocks_if(is_required && is_sure), message);
    }
    if answered[1..].iter().all(|&is_answered| is_answered) {
        findings.ok("route back", format!("{router} answers pings from the pools"));
    }
}
