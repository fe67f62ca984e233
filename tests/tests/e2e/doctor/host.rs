//! `ggsn doctor`, on a healthy host and with one fault at a time.

use std::process::Command;

use anyhow::{Context, Result};
use ggsn_tests::{
    freeradius::{ANYONE, FreeRadius, SECRET},
    gateway::binary,
    lab::{GI, Lab, SERVER, SERVER_V6, SGSN},
    packet::ip,
    sgsn::{IPV4, Sgsn},
    wait_until,
};
use serde_json::Value;

use crate::doctor::firewall::follow_cures;

const INTERNET: &str =
    "[[apn]]\nname = 'internet'\nipv4-pool = '10.45.0.0/16'\nipv6-pool = '2001:db8:45::/48'\n";
const PEERS: &str = "[gn]\npeers = '192.0.2.2'";

pub fn healthy_lab() -> Result<Lab> {
    let lab = Lab::new()?;
    lab.gateway.script(&format!(
        "ip route add default via {SERVER} \n ip route add default via {SERVER_V6}"
    ))?;
    Ok(lab)
}

/// The warnings and what blocks, each as `level check: finding; cure`.
pub fn problems(doctor: &mut Command) -> Result<Vec<String>> {
    let output = doctor.output()?;
    let report: Value = serde_json::from_slice(&output.stdout)?;
    let findings = report["findings"].as_array().context("no findings")?;
    assert!(
        findings.iter().all(|one| (one["level"] == "ok") == one["cure"].is_null()),
        "{report:#}"
    );
    assert!(!report.to_string().contains("fix that") || findings[0]["level"] != "ok", "{report:#}");
    let blocks = findings.iter().any(|one| one["level"] == "blocks");
    assert_eq!((output.status.code(), &report["ok"]), (Some(blocks.into()), &(!blocks).into()));
    let words = |one: &Value| {
        let [level, check, finding, cure] =
            ["level", "check", "finding", "cure"].map(|key| one[key].as_str().unwrap_or_default());
        ["warning", "blocks"]
            .contains(&level)
            .then(|| format!("{level} {check}: {finding}; {cure}"))
    };
    Ok(findings.iter().filter_map(words).collect())
}

/// Just so many problems, each with all the parts of its line of `expected` between the dots.
#[track_caller]
pub fn assert_problems(lab: &Lab, expected: &str) -> Result<()> {
    let found = problems(&mut lab.ggsn("doctor --json"))?;
    let agree = found
        .iter()
        .zip(expected.lines())
        .all(|(trouble, line)| line.trim().split("...").all(|part| trouble.contains(part)));
    assert!(
        agree && found.len() == expected.lines().count(),
        "expected {expected:?}, found {found:#?}"
    );
    Ok(())
}

/// How the printed cure is followed.
enum Cure {
    /// It is a command for the gateway's host, where `ROUTER` stands for this address.
    Printed(&'static str),
    /// It is in words, which come to these commands: on the gateway's host, and on the net's.
    Commands(&'static str, &'static str),
    /// It is in words, which come to these settings.
    Settings(&'static str),
}

impl Cure {
    fn follow(&self, lab: &Lab) -> Result<()> {
        match self {
            Self::Printed(router) => {
                let found = problems(&mut lab.ggsn("doctor --json"))?;
                let command = found[0].split('`').nth(1).context("the cure has no command")?;
                follow_cures(lab, &[format!("`{}`", command.replace("ROUTER", router))])
            }
            Self::Commands(own, net) => lab.gateway.script(own).and_then(|()| lab.net.script(net)),
            Self::Settings(settings) => {
                lab.write_config(&format!("{INTERNET}{settings}")).map(drop)
            }
        }
    }
}

#[test]
fn each_fault_of_the_host_is_named_and_goes_when_its_cure_is_followed() -> Result<()> {
    use Cure::{Commands, Printed, Settings};
    let (far_peer, far_peers) =
        ("[gn]\npeers = '203.0.113.1'", "[gn]\npeers = ['203.0.113.1', '203.0.113.2']");
    let masquerade = "nft add table ip t { chain c { type nat hook postrouting priority 100 ; masquerade ; } ; }";
    // The fault on the gateway's host, that on the net's, more settings, what is found, and its cure.
    for (own, net, settings, expected, cure) in [
        (
            "sysctl -w net.ipv4.ip_forward=0",
            "",
            PEERS,
            "blocks forwarding: IPv4...sysctl -w net.ipv4.ip_forward=1",
            Printed(""),
        ),
        (
            "sysctl -w net.ipv6.conf.all.forwarding=0",
            "",
            PEERS,
            "blocks forwarding: IPv6",
            Printed(""),
        ),
        ("ip link set gn down", "", PEERS, "blocks interfaces: ...ip link set gn up", Printed("")),
        (
            "ip -4 address flush dev gn",
            "",
            "",
            "blocks interfaces: gn.address 192.0.2.1 is not an address of this host",
            Commands("ip address add 192.0.2.1/24 dev gn", ""),
        ),
        (
            "",
            "ethtool -K eth0 gro off",
            PEERS,
            "warning xdp: the far end of gi...gro on",
            Commands("", "ethtool -K eth0 gro on"),
        ),
        (
            "",
            "",
            "dns = '198.51.100.53'",
            "warning next hops: 198.51.100.53 does not answer",
            Commands("", "ip address add 198.51.100.53/24 dev eth0"),
        ),
        (
            "",
            "",
            "mtu = 1500",
            "warning mtu: ...does not fit a tunnel on gn",
            Commands("ip link set gn mtu 1548", ""),
        ),
        (
            "ip link set gi mtu 1300",
            "",
            PEERS,
            "warning mtu: ...set mtu = 1300",
            Settings("mtu = 1300"),
        ),
        (
            "ip route delete default",
            "",
            PEERS,
            "warning routes: ...no route to the IPv4 internet...dev gi",
            Printed("198.51.100.2"),
        ),
        (
            "ip -6 route delete default",
            "",
            PEERS,
            "warning routes: ...no route to the IPv6 internet...dev gi",
            Printed("2001:db8:100::2"),
        ),
        (
            "ip route replace default via 192.0.2.2",
            "",
            PEERS,
            "blocks routes: the IPv4 internet is routed by Gn",
            Printed("198.51.100.2"),
        ),
        (
            "ip route add 10.99.0.0/16 via 192.0.2.2",
            "",
            "allow-destinations = ['10.99.0.0/16', '2001:db8:100::2']",
            "warning routes: 10.99.0.0/16 is routed by Gn",
            Printed("198.51.100.2"),
        ),
        (
            "ip route replace default via 198.51.100.9",
            "",
            PEERS,
            "blocks next hops: 198.51.100.9 does not answer on gi",
            Commands("ip route replace default via 198.51.100.2", ""),
        ),
        (
            "ip neighbour add 198.51.100.2 lladdr 02:00:00:00:02:02 nud stale dev gi",
            "ip -4 address flush dev eth0",
            PEERS,
            "blocks next hops: 198.51.100.2",
            Commands(
                "",
                "ip address add 198.51.100.2/24 dev eth0 \n ip route add 10.0.0.0/8 via 198.51.100.1",
            ),
        ),
        (
            "ip route add 203.0.113.0/24 via 192.0.2.9",
            "",
            far_peers,
            "blocks next hops: 192.0.2.9 does not answer on gn",
            Commands("ip route replace 203.0.113.0/24 via 192.0.2.2", ""),
        ),
        (
            "",
            "",
            far_peer,
            "blocks routes: the peer 203.0.113.1 is routed by gi",
            Printed("192.0.2.2"),
        ),
        (
            "sysctl -w net.ipv4.conf.all.rp_filter=1",
            "",
            far_peer,
            "blocks rp_filter: ...net.ipv4.conf.gn.rp_filter=2",
            Printed("192.0.2.2"),
        ),
        (
            "",
            "",
            "dns = '198.51.100.2'\nallow-destinations = ['203.0.113.0/24', '2001:db8:100::2']",
            "blocks zones: ...name server 198.51.100.2...add \"198.51.100.2/32\" to allow-destinations",
            Settings(
                "dns = '198.51.100.2'\nallow-destinations = ['203.0.113.0/24', '198.51.100.2/32', '2001:db8:100::2']",
            ),
        ),
        (
            "",
            "ip route delete 10.0.0.0/8",
            PEERS,
            "blocks route back: ...route 10.45.0.0/16 to 198.51.100.1",
            Commands("", "ip route add 10.45.0.0/16 via 198.51.100.1"),
        ),
        (
            "",
            "ip route delete 2001:db8::/32",
            PEERS,
            "blocks route back: ...route 2001:db8:45::/48 to 2001:db8:100::1",
            Commands("", "ip route add 2001:db8:45::/48 via 2001:db8:100::1"),
        ),
        (
            "",
            "ip route delete 10.0.0.0/8",
            "egress = 'kernel'",
            "blocks route back: ...masquerade",
            Commands(masquerade, ""),
        ),
        (
            "nft add table inet t { chain c { type filter hook input priority 0 ; icmpv6 type != 0 accept ; reject ; } ; }",
            "",
            PEERS,
            "blocks firewall: chain inet t c drops GTP...2123",
            Printed(""),
        ),
        (
            "nft add table inet t { chain c { type filter hook forward priority 0 ; policy drop ; ct state established accept ; } ; }",
            "",
            PEERS,
            "warning firewall: chain inet t c drops...only those that XDP passes up",
            Printed(""),
        ),
    ] {
        let lab = healthy_lab()?;
        lab.write_config(&format!("{INTERNET}{settings}"))?;
        lab.gateway.script(own).and_then(|()| lab.net.script(net))?;
        assert_problems(&lab, expected).with_context(|| format!("{own}{net}"))?;
        cure.follow(&lab).with_context(|| expected)?;
        assert_eq!(
            problems(&mut lab.ggsn("doctor --json"))?,
            [""; 0],
            "after the cure of {expected}"
        );
    }
    Ok(())
}

#[test]
fn an_apn_with_a_router_of_its_own_is_not_tried_at_the_others() -> Result<()> {
    let lab = healthy_lab()?;
    lab.net.run("ip address add 198.51.100.3/24 dev eth0")?;
    lab.gateway.run("ip route add 192.168.0.0/16 via 198.51.100.3")?;
    let apn = "[[apn]]\nname = 'corp'\nipv4-pool = '172.16.0.0/24'\nallow-destinations = '192.168.0.0/16'";
    lab.write_config(&format!("{INTERNET}{apn}"))?;
    assert_problems(&lab, "warning route back: 198.51.100.3...172.16.0.0/24")
}

#[test]
fn a_bad_config_and_missing_privileges() -> Result<()> {
    let lab = healthy_lab()?;
    let config = lab.write_config(&format!("{INTERNET}mut = 1"))?;
    assert_problems(&lab, "blocks config: ...did you mean `mtu`?")?;
    lab.write_config(&format!("{INTERNET}{PEERS}"))?;
    for (lacking, expected) in [
        ("-net_admin", "blocks privileges"),
        ("-bpf,-sys_admin", "warning xdp: the slow path does all the work"),
    ] {
        let mut doctor = lab.gateway.command("setpriv");
        doctor
            .args(["--bounding-set", lacking])
            .arg(binary())
            .args(["doctor", "--json", "--config"])
            .arg(&config);
        let found = problems(&mut doctor)?;
        assert!(found[0].starts_with(expected), "{found:#?}");
    }
    Ok(())
}

#[test]
fn each_radius_server_is_asked() -> Result<()> {
    let lab = healthy_lab()?;
    let _radius = FreeRadius::start(&lab, ANYONE)?;
    let server = |port: u16, secret: &str| {
        format!("{{ address = '{SERVER}:{port}', secret = \"{secret}\" }}")
    };
    for (auth, accounting, expected) in [
        (server(1812, SECRET), server(1813, SECRET), ""),
        (
            server(1812, "wrong"),
            server(1813, SECRET),
            &format!("blocks aaa: auth server...has {GI} as a client with this secret"),
        ),
        (
            format!("[{}, {}]", server(9, SECRET), server(1812, SECRET)),
            server(1813, SECRET),
            "warning aaa: ...is not listening",
        ),
        (
            server(1812, SECRET),
            server(1812, SECRET),
            "warning aaa: accounting server...is the port for authentication",
        ),
    ] {
        lab.write_config(&format!(
            "{INTERNET}[apn.radius]\nauth = {auth}\naccounting = {accounting}\n{PEERS}"
        ))?;
        assert_problems(&lab, expected)?;
    }
    Ok(())
}

#[test]
fn a_running_gateway_is_asked_too() -> Result<()> {
    let lab = healthy_lab()?;
    let settings = format!("[[apn]]\nname = 'internet'\nipv4-pool = '10.45.0.0/30'\n{PEERS}");
    let (gateway, sgsn) = (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?);
    assert_problems(&lab, "")?;
    assert!(gateway.cli("doctor")?.contains("native on gn (veth) and gi (veth)"));

    let context = sgsn.create(1, 1, IPV4)?;
    sgsn.create(1, 2, IPV4)?;
    lab.net.run("ip route delete 10.0.0.0/8")?;
    sgsn.send_up(&context, &ip(context.v4(), SERVER).ping(60))?;
    wait_until("the packet", || Ok(gateway.volumes(&context.imsi)?[0].0 == 1))?;
    assert_problems(&lab, "blocks route back \n blocks gateway: ...2 of 2 of its ipv4-pool \n warning gateway: ...had none back".replace(" \n", "\n").as_str())?;

    lab.net.run(&format!("ip route add 10.0.0.0/8 via {GI}"))?;
    lab.write_config(&settings.replace("'10.45.0.0/30'", "['10.45.0.0/30', '10.46.0.0/24']"))?;
    gateway.cli("reload")?;
    sgsn.ping(&context, SERVER, 60)?;
    assert_problems(&lab, "")
}

#[test]
fn domains_and_their_servers() -> Result<()> {
    let lab = Lab::new()?;
    let apn = |name: &str, more: &str| {
        format!("[[apn]]\nname = '{name}'\nexternal-prefixes = '10.45.0.0/24'\n{more}\n")
    };
    let gre = |remote: &str| {
        format!("domain = {{ table = 7, tunnel = 'gre', local = '{GI}', remote = '{remote}' }}")
    };
    let check = |apns: String, expected: &str| {
        lab.write_config(&format!("{PEERS}\n{}", apns.replace("external-prefixes", "ipv4-pool")))?;
        assert_problems(&lab, expected)
    };
    check(apn("a", &gre(&SERVER.to_string())), "")?;
    check(apn("a", &gre("203.0.113.9")), "blocks domains: 203.0.113.9...is not routed by Gi")?;
    check(
        apn("a", &gre("198.51.100.77")),
        "blocks next hops: 198.51.100.77 does not answer on gi",
    )?;

    let by_link = || apn("a", "domain = { table = 7, interface = 'acme', routers = '172.16.0.2' }");
    check(by_link(), "blocks interfaces: the interface \"acme\"...does not exist")?;
    lab.gateway.script(
        "ip link add acme type veth peer far \n ip link set acme up \n ethtool -K far tx off",
    )?;
    check(
        by_link(),
        "warning xdp: ...its link takes the slow path\nblocks domains: acme...has no carrier",
    )?;
    lab.gateway.script("ip link set far up \n ethtool -K far gro on")?;
    check(
        by_link(),
        "warning domains: acme...has no IPv4 address\nblocks next hops: 172.16.0.2 does not answer on acme",
    )?;
    lab.gateway.script(&format!(
        "ip address add 172.16.0.1/24 dev acme \n ip link set far netns {} up",
        lab.sgsn.path()
    ))?;
    lab.sgsn.script(
        "ip address add 172.16.0.2/24 dev far \n ip route add 10.45.0.0/24 via 172.16.0.1",
    )?;
    check(by_link(), "")?;

    let relayed =
        "[[apn]]\nname = 'a'\nppp = { mode = 'l2tp', lns = { address = '203.0.113.9:1701' } }";
    check(relayed.into(), "blocks servers: there is no route to the LNS 203.0.113.9")
}
