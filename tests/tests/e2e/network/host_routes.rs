//! The gateway's routes among the host's own, and those of a routing daemon.

use std::{fs, net::Ipv4Addr};

use anyhow::Result;
use ggsn_tests::{
    lab::{GI, GN, INTERNET, Lab, SERVER, SGSN, cable},
    namespace::Namespace,
    process::Process,
    sgsn::{IPV4, Sgsn},
    wait_until,
};
use nix::sys::signal::Signal;

use crate::{
    doctor::{
        firewall::{assert_findings, follow_cures},
        host::{assert_problems, healthy_lab},
    },
    network::{
        devices::{APN, PEERS},
        topologies::wait_for_xdp,
    },
};

#[test]
fn what_a_tun_device_loses_is_put_back() -> Result<()> {
    let lab = healthy_lab()?;
    let _gateway = lab.start(&format!("{INTERNET}tun-device = 'apn0'"))?;
    let state = || {
        let routes = lab.gateway.run("ip -4 route show dev apn0")?
            + &lab.gateway.run("ip -6 route show dev apn0 proto 152")?;
        anyhow::Ok(routes + &lab.gateway.run("ip -4 -brief address show apn0")?)
    };
    let before = state()?;
    assert!(before.contains("10.45.0.0/16") && before.contains("2001:db8:45::/48"), "{before}");
    for harm in [
        "ip link set apn0 down \n ip link set apn0 up",
        "ip link set apn0 down",
        "ip route delete 10.45.0.0/16 dev apn0",
        "ip -4 address flush dev apn0",
    ] {
        lab.gateway.script(harm)?;
        wait_until(harm, || Ok(state()? == before))?;
    }
    Ok(())
}

#[test]
fn bird_goes_on_announcing_the_pool_while_xdp_forwards() -> Result<()> {
    let lab = Lab::new()?;
    lab.net.run("ip route delete 10.0.0.0/8")?;
    let bird = |host: &Namespace, [own, other]: [Ipv4Addr; 2], kernel: &str| {
        let file = lab.directory().join(format!("bird-{own}"));
        let [as_own, as_other] = [own, other].map(|address| 64512 + u32::from(address.octets()[3]));
        let text = format!(
            "router id {own}; log stderr all; protocol device {{ scan time 1; }}
             protocol kernel {{ learn; scan time 1; debug {{ events }}; ipv4 {{ {kernel} }}; }}
             protocol bgp {{ local {own} as {as_own}; neighbor {other} as {as_other}; connect delay time 1;
               ipv4 {{ import all; export where net = 10.45.0.0/16; }}; }}"
        );
        fs::write(&file, text)?;
        Process::spawn(
            host.command("bird")
                .args(["-f", "-c"])
                .arg(&file)
                .arg("-s")
                .arg(file.with_extension(own.octets()[3].to_string() + "ctl")),
        )
    };
    let [own_bird, _far_bird] = [
        bird(&lab.gateway, [GI, SERVER], "import all;")?,
        bird(&lab.net, [SERVER, GI], "export all;")?,
    ];
    let is_announced = || anyhow::Ok(lab.net.run("ip route show 10.45.0.0/16")?.contains("bird"));
    let (mut gateway, sgsn) = (lab.start(APN)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4)?;
    wait_until("the pool's route", is_announced)?;
    wait_for_xdp(&gateway, &sgsn, &context)?;

    gateway.end(Signal::SIGTERM)?;
    // BIRD would withdraw the route at its next scan of the kernel's table.
    let scans = || own_bird.output().matches("Scanning routing table").count();
    let before = scans();
    wait_until("three more scans", || Ok(scans() >= before + 3))?;
    assert!(is_announced()?);
    let route = lab.gateway.run("ip route show 10.45.0.0/16")?;
    assert!(route.lines().any(|line| !line.contains("linkdown")), "{route}");
    sgsn.ping(&context, SERVER, 100)?;
    gateway.cli("unload")?;
    wait_until("the withdrawal", || Ok(!is_announced()?))
}

#[test]
fn a_pool_that_overlaps_a_route_is_named() -> Result<()> {
    for (route, expected) in [
        ("ip route add 10.45.7.0/24 dev gi", "10.45.7.0/24"),
        ("ip route add 10.45.8.0/22 via 198.51.100.2", "10.45.8.0/22"),
        ("ip address add 10.0.0.1/8 dev gi", "10.0.0.0/8"),
    ] {
        let lab = healthy_lab()?;
        lab.gateway.run(route)?;
        let gateway = lab.start(APN)?;
        assert!(
            gateway
                .process
                .output()
                .lines()
                .any(|line| line.contains("WARN") && line.contains(expected))
        );
        assert_findings(&lab, "pools", &format!("warning...10.45.0.0/16...{expected}"))?;
        lab.gateway.run(&route.replace(" add ", " delete "))?;
        assert_findings(&lab, "pools", "")?;
    }
    Ok(())
}

#[test]
fn the_cures_for_ecmp_can_be_followed() -> Result<()> {
    let lab = healthy_lab()?;
    cable((&lab.gateway, "second"), (&lab.sgsn, "eth1"))?;
    lab.sgsn.run("ip address add 172.16.0.2/30 dev eth1")?;
    lab.gateway.script(&format!(
        "ip address add 172.16.0.1/30 dev second \n ip route add 203.0.113.0/24 nexthop via {SGSN} nexthop via 172.16.0.2"
    ))?;
    lab.write_config(&format!(
        "{APN}[gn]\ninterface = ['gn', 'second']\naddress = '{GN}'\npeers = '203.0.113.0/24'\n[gi]\ninterface = 'gi'"
    ))?;
    follow_cures(
        &lab,
        &assert_findings(&lab, "ecmp", "warning...hash_policy=1\nwarning...linkdown=1")?,
    )?;
    assert_problems(&lab, "")
}

#[test]
fn kernel_egress_needs_its_routes_without_a_carrier() -> Result<()> {
    let lab = healthy_lab()?;
    lab.write_config(&format!("{APN}egress = 'kernel'\n{PEERS}"))?;
    lab.gateway.set("ipv4/conf/all/ignore_routes_with_linkdown", "1")?;
    follow_cures(&lab, &assert_findings(&lab, "routes", "warning...while the daemon is stopped")?)?;
    assert_problems(&lab, "")
}
