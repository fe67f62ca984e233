//! XDP remembers next hops. Each packet must still go where the kernel's tables say.

use std::{net::IpAddr, thread, time::Duration};

use anyhow::{Context as _, Result};
use aya::maps::{Map, PerCpuArray};
use ggsn_tests::{
    fixtures::{Side, from_gi, tunnelled},
    lab::{INTERNET, Lab, Mac, SERVER, SGSN, mac_text},
    packet::ip,
    sgsn::{Context, IPV4V6, Sgsn},
    wait_until,
};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::dataplane::{
    fast_path::cut_off_general_program,
    fixtures::{
        GENERAL_PROGRAM, Global, PROGRAM, Runner, XDP_REDIRECT, global, let_next_hops_expire,
        pinned, wait_for_routes,
    },
};

const DESTINATIONS: [&str; 12] = [
    "8.8.8.8",
    "203.0.112.255",
    "203.0.113.0",
    "203.0.113.9",
    "203.0.113.200",
    "203.0.114.0",
    "198.51.100.11",
    "198.51.100.12",
    "2001:db8:9::1",
    "2001:db8:9::2",
    "2001:db8:a::1",
    "2001:db8:100::11",
];

/// Each comes on top of those before it.
const CHANGES: [&str; 20] = [
    "ip route add default via 198.51.100.11 \n ip route add default via 2001:db8:100::11",
    "ip route add 203.0.113.0/24 via 198.51.100.12 \n ip route add 2001:db8:9::2/128 via 2001:db8:100::12",
    "ip route add blackhole 203.0.113.9 \n ip route add prohibit 2001:db8:a::/48",
    "ip route add default via 198.51.100.13 table 7 \n ip rule add from 10.45.0.3 table 7",
    "ip route add default via 2001:db8:100::13 table 7 \n ip -6 rule add from 2001:db8:45:1::/64 table 7",
    "ip rule add iif apn0 to 203.0.113.128/25 table 7",
    "ip rule add tos 0x10 table 7",
    "ip route add 203.0.114.0/24 dev apn0",
    "ip route replace default nexthop via 198.51.100.11 nexthop via 198.51.100.12",
    "ip route replace default via 198.51.100.12 \n ip address add 8.8.8.8/32 dev lo",
    "ip rule add ipproto udp dport 53 table 7",
    "ip rule delete ipproto udp dport 53 table 7 \n ip route replace default via 198.51.100.13",
    "ip route append 203.0.113.0/24 via 198.51.100.11 \n ip route add 203.0.112.0/24 via 198.51.100.12",
    "ip route delete 203.0.113.0/24 via 198.51.100.12",
    "ip route append 2001:db8:9::2/128 via 2001:db8:100::11 \n ip route delete 2001:db8:9::2/128 via 2001:db8:100::12",
    "ip route add 203.0.112.0/23 via 198.51.100.13 table 8 \n ip route add default via 198.51.100.13 table 8 \n ip route replace default via 198.51.100.11 \n ip route delete 203.0.112.0/24 \n ip rule add table 8 suppress_prefixlength 0",
    "ip address add 198.51.100.99/32 dev lo \n ip route add 0.0.0.0/1 via 198.51.100.12 src 198.51.100.99 \n ip route add 128.0.0.0/1 via 198.51.100.12 src 198.51.100.99",
    // The routes go without a notification.
    "ip address delete 198.51.100.99/32 dev lo",
    // These differ only in who has added them.
    "ip route add 203.0.112.0/24 via 198.51.100.12 table 8 proto static \n ip route append 203.0.112.0/24 via 198.51.100.12 table 8 proto bird",
    "ip route delete 203.0.112.0/24 table 8 proto static",
];

fn mac_of(hop: IpAddr) -> Mac {
    let last = hop.to_string().rsplit(['.', ':']).next().and_then(|last| last.parse().ok());
    [2, 0, 0, 9, hop.is_ipv6().into(), last.unwrap_or(0)]
}

/// A description, a frame, and the link address that the kernel would send its packet to by Gi.
type Probe = (String, Vec<u8>, Option<Mac>);

fn probes(lab: &Lab, contexts: &[Context]) -> Result<Vec<Probe>> {
    let mut probes = Vec::new();
    for (context, destination) in
        contexts.iter().flat_map(|context| DESTINATIONS.map(|to| (context, to)))
    {
        let to: IpAddr = destination.parse()?;
        let from = if to.is_ipv4() { IpAddr::from(context.v4()) } else { context.v6().into() };
        for (tos, port) in [(0, 80), (0x10, 80), (0, 53)] {
            let question =
                format!("{to} from {from} iif apn0 tos {tos:#x} ipproto udp sport 9 dport {port}");
            let route =
                lab.gateway.run(&format!("ip -json route get {question}")).unwrap_or("[]".into());
            let route = &serde_json::from_str::<Value>(&route)?[0];
            let hop = route["gateway"].as_str().unwrap_or(destination).parse()?;
            let frame = tunnelled(context, &ip(from, to).tos(tos).udp_between(9, port, b"probe"));
            probes.push((question, frame, (route["dev"] == "gi").then(|| mac_of(hop))));
        }
    }
    Ok(probes)
}

/// Runs `script`, and waits until XDP has address ranges that were worked out after it.
fn change_routes(lab: &Lab, script: &str) -> Result<()> {
    lab.gateway.script(script)?;
    // The daemon publishes or renews ranges only while no notification of a route or a rule waits.
    let stale = [0, global(lab, Global::Edition)?];
    wait_until("new ranges", || Ok(!stale.contains(&global(lab, Global::Edition)?)))
}

/// Many follow each other within a tick of the kernel.
fn check(lab: &Lab, probes: &[Probe], change: &str) -> Result<()> {
    lab.gateway.enter(|| {
        let runner = Runner::new(PROGRAM)?;
        for (question, frame, expected) in probes.iter().cycle().take(10 * probes.len()) {
            let (verdict, sent) = runner.run(Side::Gn, frame)?;
            let sent_to = sent.first_chunk().copied().filter(|_| verdict == XDP_REDIRECT);
            assert_eq!(sent_to, *expected, "{question}, after {change}");
        }
        Ok(())
    })
}

#[test]
fn the_uplink_follows_routes_rules_and_several_next_hops_with_and_without_a_daemon() -> Result<()> {
    let lab = Lab::new()?;
    let mut gateway = lab.start(&format!("{INTERNET}tun-device = 'apn0'"))?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    let contexts = [sgsn.create(1, 1, IPV4V6)?, sgsn.create(1, 2, IPV4V6)?];
    for hop in (11..=13).flat_map(|n| [format!("198.51.100.{n}"), format!("2001:db8:100::{n}")]) {
        lab.gateway.run(&format!(
            "ip neighbour replace {hop} lladdr {} dev gi",
            mac_text(mac_of(hop.parse()?))
        ))?;
    }
    for change in CHANGES {
        change_routes(&lab, change)?;
        check(&lab, &probes(&lab, &contexts)?, change)?;
    }
    // A rule sees the protocol and the ports behind an extension header.
    change_routes(&lab, "ip -6 rule add ipproto udp dport 25 prohibit")?;
    let behind_options = |port: u16| {
        let payload =
            [&[17, 0, 1, 4, 0, 0, 0, 0, 0, 9][..], &port.to_be_bytes(), &[0, 8, 0, 0]].concat();
        tunnelled(
            &contexts[0],
            &ip(contexts[0].v6(), "2001:db8:9::1".parse::<IpAddr>().unwrap()).raw(60, &payload),
        )
    };
    let hop = mac_of("2001:db8:100::11".parse()?);
    check(
        &lab,
        &[
            ("port 25".into(), behind_options(25), None),
            ("port 26".into(), behind_options(26), Some(hop)),
        ],
        "a rule",
    )?;
    let remembered = lab.gateway.enter(|| {
        let hops = PerCpuArray::<_, [u64; 8]>::try_from(Map::PerCpuArray(pinned("hops")?))?;
        Ok(hops.iter().flatten().filter(|row| row.iter().any(|hop| hop[3] != 0)).count())
    })?;
    assert!(remembered > 10, "only {remembered} next hops were ever remembered");

    gateway.end(Signal::SIGKILL)?;
    // This timeout has to pass: XDP trusts the ranges of a daemon that is gone for one second.
    thread::sleep(Duration::from_millis(1100));
    let change = "ip route add 203.0.112.255/32 via 198.51.100.11 \n ip rule add from 10.45.0.2 to 203.0.113.0/25 table 7";
    lab.gateway.script(change)?;
    check(&lab, &probes(&lab, &contexts)?, change)
}

#[test]
fn the_downlink_follows_each_peers_route_and_its_mtu() -> Result<()> {
    let lab = Lab::new()?;
    let _gateway = lab.start(INTERNET)?;
    let (near, far) = (Sgsn::new(&lab, SGSN)?, Sgsn::new(&lab, ggsn_tests::lab::OTHER_SGSN)?);
    let contexts = [near.create(1, 1, IPV4V6)?, far.create(1, 2, IPV4V6)?];
    for (hop, mtu) in [(11, 1500), (12, 1000)] {
        let mac = mac_of([192, 0, 2, hop].into());
        lab.gateway.script(&format!(
            "ip neighbour replace 192.0.2.{hop} lladdr {} dev gn \n ip route replace 192.0.2.3 via 192.0.2.{hop} mtu lock {mtu}",
            mac_text(mac)
        ))?;
        let_next_hops_expire();
        lab.gateway.enter(|| {
            let runner = Runner::new(PROGRAM)?;
            for (n, len) in [(0, 100), (1, 100), (1, 1200), (0, 1200)].into_iter().cycle().take(200)
            {
                let (verdict, sent) =
                    runner.run(Side::Gi, &from_gi(&ip(SERVER, contexts[n].v4()).udp(len)))?;
                let sent_to =
                    (verdict == XDP_REDIRECT).then_some(*sent.first_chunk().context("no frame")?);
                let expected = if n == 0 {
                    Some(ggsn_tests::lab::SGSN_MAC)
                } else {
                    (len < mtu).then_some(mac)
                };
                assert_eq!(sent_to, expected);
            }
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_large_table_and_its_changes_are_followed_without_a_look_up_for_each_packet() -> Result<()> {
    let lab = Lab::new()?;
    let routes = (0..60_000).map(|n| {
        format!(
            "route add 32.{}.{}.0/24 via 198.51.100.{}
",
            n >> 8,
            n & 255,
            11 + n % 2
        )
    });
    let path = lab.directory().join("routes");
    std::fs::write(&path, routes.collect::<String>())?;
    lab.gateway.run(&format!("ip -batch {}", path.display()))?;
    let hops = [11, 12].map(|n| IpAddr::from([198, 51, 100, n]));
    for hop in hops {
        lab.gateway
            .run(&format!("ip neighbour add {hop} lladdr {} dev gi", mac_text(mac_of(hop))))?;
    }
    let (gateway, sgsn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4V6)?;
    gateway.cli("reload")?;
    let probe = |n: u8, hop: u8| {
        let frame = tunnelled(&context, &ip(context.v4(), [32, 230, n, 1]).udp(60));
        (n.to_string(), frame, Some(mac_of(hops[usize::from(hop % 2)])))
    };
    let mut probes: Vec<_> = (0..20).map(|n| probe(n, n)).collect();
    check(&lab, &probes, "many routes")?;
    change_routes(
        &lab,
        "ip route replace 32.230.4.0/24 via 198.51.100.12 
 ip route delete 32.230.5.0/24 
 ip route add 32.230.0.0/16 via 198.51.100.11",
    )?;
    (probes[4], probes[5]) = (probe(4, 1), probe(5, 0));
    check(&lab, &probes, "a few changes")?;
    lab.gateway.enter(cut_off_general_program)?;
    // One look-up for each of the two next hops serves all the destinations.
    wait_until("the fast path to forward them all", || are_cached(&lab, &probes[..2], &probes))
}

/// Whether the fast path alone sends the `probes` their way, once the general program has seen `known`.
fn are_cached(lab: &Lab, known: &[Probe], probes: &[Probe]) -> Result<bool> {
    lab.gateway.enter(|| {
        let (fast, general) = (Runner::new(PROGRAM)?, Runner::new(GENERAL_PROGRAM)?);
        known.iter().try_for_each(|(_, frame, _)| general.run(Side::Gn, frame).map(drop))?;
        probes.iter().try_fold(true, |all, (_, frame, expected)| {
            let (verdict, sent) = fast.run(Side::Gn, frame)?;
            Ok(all && verdict == XDP_REDIRECT && sent.first_chunk() == expected.as_ref())
        })
    })
}

#[test]
fn under_ecmp_each_flow_keeps_the_next_hop_that_the_kernel_has_chosen() -> Result<()> {
    let lab = Lab::new()?;
    for n in [11, 12] {
        let mac = mac_text(mac_of([198, 51, 100, n].into()));
        lab.gateway.run(&format!("ip neighbour add 198.51.100.{n} lladdr {mac} dev gi"))?;
    }
    lab.gateway.set("ipv4/fib_multipath_hash_policy", "1")?;
    lab.gateway.run("ip route add default nexthop via 198.51.100.11 nexthop via 198.51.100.12")?;
    let (_gateway, sgsn) =
        (lab.start(&format!("{INTERNET}tun-device = 'apn0'"))?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4V6)?;
    let probe = |port: u16| {
        let question =
            format!("8.8.8.8 from {} iif apn0 ipproto udp sport {port} dport 80", context.v4());
        let route: Value =
            serde_json::from_str(&lab.gateway.run(&format!("ip -json route get {question}"))?)?;
        let hop = route[0]["gateway"].as_str().context("no gateway")?.parse()?;
        let frame =
            tunnelled(&context, &ip(context.v4(), [8, 8, 8, 8]).udp_between(port, 80, b"probe"));
        Ok((question, frame, Some(mac_of(hop))))
    };
    let probes = (1000..1024).map(probe).collect::<Result<Vec<Probe>>>()?;
    assert!(probes.iter().any(|probe| probe.2 != probes[0].2), "all flows have one next hop");
    wait_for_routes(&lab)?;
    check(&lab, &probes, "ECMP")?;
    lab.gateway.enter(cut_off_general_program)?;
    wait_until("the fast path to forward them all", || are_cached(&lab, &probes, &probes))
}
