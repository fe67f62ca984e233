//! What `ggsn doctor` says of a firewall, against what the kernel does with real packets.

use std::{cell::Cell, fs, process::Command, time::Duration};

use anyhow::{Context as _, Result, ensure};
use ggsn_tests::{
    TIMEOUT,
    gateway::{Gateway, binary},
    lab::{GI, Lab, SERVER, SERVER_V6, SGSN},
    manual,
    namespace::Namespace,
    sgsn::{IPV4, IPV4V6, Sgsn, is_silent},
};
use serde_json::Value;

use crate::doctor::host::{assert_problems, healthy_lab};

const APN: &str = "[[apn]]\nname = 'internet'\ntun-device = 'internet'\nipv4-pool = '10.45.0.0/16'\nipv6-pool = '2001:db8:45::/48'\n";
const KERNEL: &str = "egress = 'kernel'\n";
const PEERS: &str = "[gn]\npeers = '192.0.2.2'";
const DROPS_ALL: &str = "blocks: chain inet t c drops the packets that APN \"internet\" sends from 10.45.0.0/16, 2001:db8:45::/48 by gi;";

/// Those of one check, each as `level: finding; cure`.
pub fn findings(doctor: &mut Command, check: &str) -> Result<Vec<String>> {
    let report: Value = serde_json::from_slice(&doctor.output()?.stdout)?;
    let all = report["findings"].as_array().context("no findings")?;
    let words = |one: &Value| {
        let [level, finding, cure] =
            ["level", "finding", "cure"].map(|key| one[key].as_str().unwrap_or_default());
        format!("{level}: {finding}; {cure}")
    };
    Ok(all.iter().filter(|one| one["check"] == check).map(words).collect())
}

/// Just so many findings of `check`, each with all the parts of its line of `expected` between the dots.
#[track_caller]
pub fn assert_findings(lab: &Lab, check: &str, expected: &str) -> Result<Vec<String>> {
    let found = findings(&mut lab.ggsn("doctor --json"), check)?;
    let agrees =
        |(one, line): (&String, &str)| line.trim().split("...").all(|part| one.contains(part));
    let agree =
        found.len() == expected.lines().count() && found.iter().zip(expected.lines()).all(agrees);
    ensure!(agree, "expected {expected:?}, found {found:#?}");
    Ok(found)
}

/// Gives each command in backticks to a shell on the gateway's host.
pub fn follow_cures(lab: &Lab, found: &[String]) -> Result<()> {
    for command in found.iter().flat_map(|one| one.split('`').skip(1).step_by(2)) {
        let output = lab.gateway.command("sh").args(["-c", command]).output()?;
        ensure!(output.status.success(), "{command}: {}", String::from_utf8_lossy(&output.stderr));
    }
    Ok(())
}

/// `ggsn doctor` without a capability.
pub fn doctor_without(lab: &Lab, capability: &str) -> Command {
    let mut doctor = lab.gateway.command("setpriv");
    doctor.args(["--bounding-set", &format!("-{capability}")]).arg(binary());
    doctor.args(["doctor", "--json", "--config"]).arg(lab.directory().join("ggsn.toml"));
    doctor
}

/// In the place of all other rules of nftables.
fn load(lab: &Lab, ruleset: &str) -> Result<()> {
    let path = lab.directory().join("rules.nft");
    fs::write(&path, format!("flush ruleset\n{ruleset}\n"))?;
    lab.gateway.run(&format!("nft -f {}", path.display())).map(drop)
}

/// The table `inet t`, with `more` and a base chain `c`.
fn table(hook: &str, rules: &str, more: &str) -> String {
    format!("table inet t {{\n{more}\nchain c {{ type filter hook {hook}; {rules}\n}}\n}}")
}

fn forward(rules: &str, more: &str) -> String {
    table("forward priority 0", rules, more)
}

/// A running gateway with an SGSN.
struct Network {
    sgsn: Sgsn,
    subscribers: Cell<u32>,
    _gateway: Gateway,
    lab: Lab,
}

impl Network {
    fn start(lab: Lab, settings: &str) -> Result<Self> {
        lab.resolve_neighbours()?;
        let (_gateway, sgsn) = (lab.start(&format!("{settings}{PEERS}"))?, Sgsn::new(&lab, SGSN)?);
        Ok(Self { sgsn, subscribers: Cell::new(0), _gateway, lab })
    }

    /// Whether a ping is answered over IPv4 and over IPv6. Each call has a new subscriber, of whom
    /// connection tracking knows nothing.
    fn assert_pings(&self, expected: [bool; 2]) -> Result<()> {
        self.subscribers.update(|n| n + 1);
        let context = self.sgsn.create(1, self.subscribers.get(), IPV4V6)?;
        let servers: [std::net::IpAddr; 2] = [SERVER.into(), SERVER_V6.into()];
        for (server, passes) in servers.into_iter().zip(expected) {
            let timeout = if passes { TIMEOUT } else { Duration::from_millis(200) };
            self.sgsn.user.set_read_timeout(Some(timeout))?;
            let result = self.sgsn.ping(&context, server, 100);
            ensure!(result.is_ok() == passes, "the ping to {server} gives {result:?}");
        }
        Ok(())
    }

    /// The doctor finds `expected` and the pings go as `passes` says. After the cure, all is well.
    fn assert_cured(&self, expected: &str, passes: [bool; 2]) -> Result<()> {
        let found = assert_findings(&self.lab, "firewall", expected)?;
        self.assert_pings(passes)?;
        if expected != "ok" {
            follow_cures(&self.lab, &found)?;
            assert_findings(&self.lab, "firewall", "ok: no chain drops")?;
            self.assert_pings([true; 2])?;
        }
        Ok(())
    }

    fn assert_rulesets(&self, rows: &[(String, &str, [bool; 2])]) -> Result<()> {
        rows.iter().try_for_each(|(ruleset, expected, passes)| {
            load(&self.lab, ruleset)?;
            self.assert_cured(expected, *passes).context(ruleset.clone())
        })
    }
}

#[test]
fn what_the_kernel_lets_through_is_no_finding() -> Result<()> {
    let network = Network::start(healthy_lab()?, &format!("{APN}{KERNEL}"))?;
    let closed = |rules: &str, more: &str| {
        forward(&format!("policy drop; ct state established,related accept; {rules}"), more)
    };
    let rulesets = [
        closed("iifname \"inter*\" oif gi counter accept", ""),
        closed("iifname { \"lo\", \"internet\" } ct state != { established, invalid } accept", ""),
        closed(
            "ip saddr @pools accept; ip6 saddr 2001:db8::/32 accept",
            "set pools { type ipv4_addr; flags interval; elements = { 10.44.0.0-10.46.0.0 }; }",
        ),
        closed("iifname . oifname { \"internet\" . \"gi\" } accept", ""),
        closed(
            "iifname vmap @zones",
            "chain open { accept; }\nmap zones { type ifname : verdict; elements = { \"gn\" : drop, \"internet\" : goto open }; }",
        ),
        closed(
            "jump other; ct direction original accept",
            "chain other { iifname != \"gn\" return; drop; }",
        ),
        forward(
            "tcp dport < 443 drop; tcp dport 444-999 drop; udp sport 53 drop; ip daddr 192.168.0.0/16 drop",
            "",
        ),
        forward("ct state vmap { invalid : drop, new : accept, established : accept }; drop", ""),
        // Before it is routed, a packet has no output interface.
        table("prerouting priority 0", "oifname \"gi\" drop", ""),
    ];
    network.assert_rulesets(&rulesets.map(|ruleset| (ruleset, "ok", [true; 2])))
}

#[test]
fn a_chain_that_drops_is_named_and_its_cure_works() -> Result<()> {
    let network = Network::start(healthy_lab()?, &format!("{APN}{KERNEL}"))?;
    let replies = "blocks: chain inet t c drops the replies to the packets";
    let zones =
        "chain public { meta l4proto { udp, sctp } accept; reject with icmpx admin-prohibited; }
                 chain zones { iifname \"gn\" accept; goto public; }";
    let second =
        "table ip other {\nchain f { type filter hook forward priority 9; policy drop; }\n}";
    network.assert_rulesets(&[
        (forward("policy drop;", ""), DROPS_ALL, [false; 2]),
        (forward("ct state { established, related } accept; ct status dnat accept; jump zones", zones), DROPS_ALL, [false; 2]),
        (forward("policy drop; goto empty; accept", "chain empty { }"), DROPS_ALL, [false; 2]),
        (forward("policy drop; iifname \"internet\" accept", ""), replies, [false; 2]),
        (forward("ip saddr 10.0.0.0/8 drop", ""), "blocks: ...from 10.45.0.0/16 by gi", [false, true]),
        (forward("meta nfproto ipv6 drop", ""), "blocks: ...from 2001:db8:45::/48 by gi", [true, false]),
        (table("prerouting priority raw", "iifname \"gi\" ip daddr 10.45.0.0/16 drop", ""), replies, [false, true]),
        (table("postrouting priority 0", "oifname \"gi\" iifname \"internet\" drop", ""), DROPS_ALL, [false; 2]),
        (
            format!("{}\n{second}", forward("policy drop;", "")),
            "blocks: chain inet t c drops\nblocks: chain ip other f drops",
            [false; 2],
        ),
        (forward("meta mark 7 drop", ""), "note: chain inet t c may drop", [true; 2]),
        (forward("meta mark != 7 drop", ""), "note: chain inet t c may drop", [false; 2]),
        (
            forward("policy drop; ct state established accept; iifname \"internet\" tcp dport 8883 accept", ""),
            "warning: chain inet t c drops HTTPS, though not all else,",
            [false; 2],
        ),
    ])
}

#[test]
fn a_cure_leaves_the_earlier_rules_in_force() -> Result<()> {
    let network = Network::start(healthy_lab()?, &format!("{APN}{KERNEL}"))?;
    load(&network.lab, &forward("icmp type echo-request drop; reject", ""))?;
    follow_cures(&network.lab, &assert_findings(&network.lab, "firewall", DROPS_ALL)?)?;
    assert_findings(&network.lab, "firewall", "ok")?;
    network.assert_pings([false, true])
}

#[test]
fn a_drop_blocks_only_where_all_packets_pass_netfilter() -> Result<()> {
    let direct = "warning: chain inet t c drops...only those that XDP passes up";
    for (datapath, expected, passes) in [("native", direct, true), ("userspace", DROPS_ALL, false)]
    {
        let network = Network::start(healthy_lab()?, &format!("datapath = '{datapath}'\n{APN}"))?;
        network.assert_rulesets(&[(forward("policy drop;", ""), expected, [passes; 2])])?;
    }
    Ok(())
}

#[test]
fn the_tables_of_iptables_are_mended_with_iptables() -> Result<()> {
    for (backend, chain) in [("nft", "ip filter FORWARD"), ("legacy", "ip filter FORWARD (legacy)")]
    {
        let network = Network::start(healthy_lab()?, &format!("{APN}{KERNEL}"))?;
        let (lab, iptables) = (&network.lab, format!("iptables-{backend}"));
        let run = |rules: &str| {
            rules
                .lines()
                .try_for_each(|rule| lab.gateway.run(&format!("{iptables} {rule}")).map(drop))
        };
        // As hosts with containers and with ufw have them.
        run("-P FORWARD DROP
             -N early
             -A FORWARD -j early
             -A early -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
             -A early -m limit --limit 3/min -j LOG
             -A FORWARD -i docker+ ! -o docker0 -m comment --comment don't\" -j ACCEPT
             -t nat -A POSTROUTING -s 172.17.0.0/16 ! -o docker0 -j MASQUERADE")?;
        network.assert_cured(
            &format!("blocks: chain {chain} drops...`{iptables} -t filter -A"),
            [false, true],
        )?;

        lab.gateway.script(&format!(
            "ip6tables-{backend} -A FORWARD -i lo -j LOG \n ip6tables-{backend} -A FORWARD -j REJECT"
        ))?;
        network.assert_cured("blocks: chain ip6 filter FORWARD...-I FORWARD 2", [true, false])?;

        run("-A INPUT -p udp -m multiport --dports 2000:2200 -j DROP")?;
        follow_cures(
            lab,
            &assert_findings(lab, "firewall", "blocks: ...for UDP port 2123, 2152;")?,
        )?;
        network.assert_cured("ok", [true; 2])?;

        lab.net.run("ip route delete 10.0.0.0/8")?;
        run("-t nat -A POSTROUTING -s 10.0.0.0/8 -o eth9 -j MASQUERADE")?;
        network.assert_cured(
            "blocks: chain ip nat POSTROUTING...another interface than gi",
            [false, true],
        )?;
    }
    Ok(())
}

#[test]
fn the_manuals_masquerade_with_a_wrong_interface() -> Result<()> {
    let network = Network::start(healthy_lab()?, &format!("{APN}{KERNEL}"))?;
    let lab = &network.lab;
    lab.net.script("ip route delete 10.0.0.0/8 \n ip route delete 2001:db8::/32")?;
    lab.gateway.run("ip link add side type veth peer far")?;
    let manual = fs::read_to_string(manual::file("masquerade.nft"))?;
    let on = |name: &str| manual.replace("oifname \"gi\"", &format!("oifname \"{name}\""));
    let finding =
        "chain inet ggsn postrouting translates APN \"internet\" on another interface than gi";
    network.assert_rulesets(&[
        (on("gi"), "ok", [true; 2]),
        (on("eth9"), &format!("blocks: {finding}"), [false; 2]),
        (on("gn"), &format!("blocks: {finding}"), [false; 2]),
        (on("side"), &format!("warning: {finding}"), [false; 2]),
    ])
}

#[test]
fn only_the_apns_own_nat_spares_it_a_route_back() -> Result<()> {
    let lab = healthy_lab()?;
    lab.write_config(&format!("{APN}{KERNEL}{PEERS}"))?;
    lab.net.script("ip route delete 10.0.0.0/8 \n ip route delete 2001:db8::/32")?;
    let (ipv4, ipv6) =
        ("blocks route back: ...10.45.0.0/16", "blocks route back: ...2001:db8:45::/48");
    for (rule, expected) in [
        ("ip saddr 172.17.0.0/16 masquerade", format!("{ipv4}\n{ipv6}")),
        (&format!("ip saddr 10.45.0.0/16 snat ip to {GI}"), ipv6.into()),
        ("meta mark 7 masquerade", String::new()),
    ] {
        load(&lab, &table("postrouting priority srcnat", rule, "").replace("filter", "nat"))?;
        assert_problems(&lab, &expected)?;
    }
    Ok(())
}

#[test]
fn gtp_that_is_shut_out_blocks() -> Result<()> {
    let network = Network::start(healthy_lab()?, APN)?;
    let (lab, sgsn) = (&network.lab, &network.sgsn);
    let input = |rules| table("input priority 0", rules, "");
    // The version of GTP is one whose signalling is dropped.
    for (n, (ruleset, version, expected)) in (1..).zip([
        (input("policy drop;"), 1, "on gn for UDP port 2123, 2152, 3386;"),
        (input("udp dport { 2123, 2152 } accept; iifname \"gn\" drop"), 0, "port 3386;"),
        (
            table("prerouting priority raw", "ip saddr 192.0.2.0/24 udp dport 2123 drop", ""),
            1,
            "port 2123;",
        ),
    ]) {
        load(lab, &ruleset)?;
        let found = assert_findings(
            lab,
            "firewall",
            &format!("blocks: chain inet t c drops GTP...{expected}"),
        )?;
        let context = sgsn.create_request(version, n, IPV4).encode();
        let (socket, port) = if version == 0 { (&sgsn.v0, 3386) } else { (&sgsn.control, 2123) };
        socket.send_to(&context, (sgsn.ggsn, port))?;
        assert!(is_silent(socket)?, "{ruleset}");
        follow_cures(lab, &found)?;
        assert_findings(lab, "firewall", "ok")?;
        sgsn.create(version, n, IPV4)?;
    }

    lab.write_config(&format!("{APN}[gn]\npeers = ['192.0.2.2', '192.0.2.3']"))?;
    load(lab, &input("policy drop; ip saddr 192.0.2.2 accept"))?;
    follow_cures(lab, &assert_findings(lab, "firewall", "warning: ...on gn from 192.0.2.3/32")?)?;
    assert_findings(lab, "firewall", "ok").map(drop)
}

#[test]
fn a_domain_leaves_by_its_own_interface() -> Result<()> {
    let (lab, intranet) = (healthy_lab()?, Namespace::new()?);
    lab.connect("acme", [2, 0, 0, 0, 4, 1], &intranet, [2, 0, 0, 0, 4, 2])?;
    lab.gateway.script(
        "ip address add 172.16.0.1/24 dev acme \n ip address add fd00::1/64 dev acme nodad",
    )?;
    intranet.script(&format!(
        "ip address add 172.16.0.2/24 dev eth0
         ip address add fd00::2/64 dev eth0 nodad
         ip address add {SERVER} dev lo
         ip address add {SERVER_V6} dev lo
         ip route add default via 172.16.0.1
         ip route add default via fd00::1"
    ))?;
    let domain =
        "domain = { table = 101, interface = 'acme', routers = ['172.16.0.2', 'fd00::2'] }\n";
    let network = Network::start(lab, &format!("{APN}{KERNEL}{domain}"))?;
    let ruleset = forward("policy drop; ct state established accept; oifname \"gi\" accept", "");
    network.assert_rulesets(&[(ruleset, "blocks: chain inet t c drops...by acme;", [false; 2])])
}

#[test]
fn rules_that_may_not_be_read_are_a_note() -> Result<()> {
    let lab = healthy_lab()?;
    lab.write_config(APN)?;
    let found = findings(&mut doctor_without(&lab, "net_admin"), "firewall")?;
    assert!(
        matches!(&found[..], [one] if one.starts_with("note: its rules cannot be read")),
        "{found:#?}"
    );
    assert_findings(&lab, "firewall", "ok").map(drop)
}
