//! `egress = "kernel"`: netfilter, and the TC program.

use std::net::{IpAddr, Ipv4Addr};

use anyhow::Result;
use ggsn_tests::{
    gateway::Gateway,
    lab::{GI, GN_V6, INTERNET, Lab, SERVER, SERVER_V6, SGSN, SGSN_V6},
    manual,
    mobile::Mobile,
    packet::{icmp_type, ip},
    sgsn::{self, IPV4, IPV4V6, Sgsn},
    tap::checked_capture,
    transfer::{Connection, file},
    wait_until,
};
use nix::sys::signal::Signal;

use crate::operations::trace::{assert_in_order, stop, trace};

const GATEWAY: Ipv4Addr = Ipv4Addr::new(10, 45, 0, 1);

fn masquerading() -> Result<(Lab, String)> {
    let lab = Lab::new()?;
    lab.net.run("ip route delete 10.0.0.0/8")?;
    lab.gateway.run(&format!("nft -f {}", manual::file("masquerade.nft").display()))?;
    lab.resolve_neighbours()?;
    Ok((lab, manual::config("nat.md", 0)?))
}

fn assert_counts_are_exact(gateway: &Gateway, mobile: &Mobile, imsi: &str) -> Result<()> {
    let _ = wait_until("the last packets", || Ok(gateway.volumes(imsi)? == mobile.volumes()?));
    assert_eq!(gateway.volumes(imsi)?, mobile.volumes()?);
    Ok(())
}

#[test]
fn the_manuals_masquerade_on_every_path() -> Result<()> {
    for datapath in ["native", "generic", "userspace"] {
        let (lab, config) = masquerading()?;
        let (gateway, sgsn) =
            (lab.start(&format!("datapath = '{datapath}'{config}"))?, Sgsn::new(&lab, SGSN)?);
        let (context, gn) = (sgsn.create(1, 1, IPV4)?, lab.tap_gn()?);
        let mobile = Mobile::attach(&sgsn, &context)?;
        let connection = Connection::open(&mobile.host, &lab.net, SERVER)?;
        assert_eq!(connection.server.peer_addr()?.ip(), GI);
        connection.send_both_ways(&file(1 << 20))?;
        let slow =
            [gateway.counter("slow forward uplink")?, gateway.counter("slow forward downlink")?];
        assert_eq!(slow == [0; 2], datapath != "userspace", "{slow:?}");
        // The host's own TCP makes large segments with no checksum.
        Connection::open(&mobile.host, &lab.gateway, GATEWAY)?.download(1 << 20)?;
        assert_counts_are_exact(&gateway, &mobile, &context.imsi)?;
        if datapath != "userspace" {
            assert_eq!(gateway.counter("tc forward downlink")?, mobile.volumes()?[1].0);
            checked_capture(&[&gn])?;
        }

        let refused = mobile
            .host
            .enter(|| Ok(std::net::TcpStream::connect((SERVER, 25)).unwrap_err().kind()))?;
        assert_eq!(refused, std::io::ErrorKind::ConnectionRefused);
        lab.net.run(&format!("ip route add 10.0.0.0/8 via {GI}"))?;
        let before = gateway.volumes(&context.imsi)?;
        assert!(lab.net.run(&format!("ping -c1 -W0.2 {}", context.v4())).is_err());
        assert_eq!(gateway.volumes(&context.imsi)?, before);
    }
    Ok(())
}

#[test]
fn it_goes_on_without_the_daemon_and_follows_a_reload() -> Result<()> {
    let (lab, config) = masquerading()?;
    let (mut gateway, sgsn) = (lab.start(&config)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(0, 1, IPV4)?;
    let traced = trace(&lab, 1, "")?;
    sgsn.ping(&context, SERVER, 100)?;
    assert_in_order(&stop(traced)?, &["gn in xdp", "gi out xdp", "gi in tc", "gn out tc"]);
    gateway.end(Signal::SIGKILL)?;
    sgsn.ping(&context, SERVER, 100)?;
    let gateway = lab.start(&config)?;
    sgsn.ping(&context, SERVER, 100)?;
    // What does not fit the tunnel goes back to the daemon, and is counted once.
    sgsn.ping(&context, SERVER, 1500)?;
    assert_eq!(gateway.volumes(&context.imsi)?, [(4, 1800); 2]);
    assert_eq!(
        [gateway.counter("tc forward downlink")?, gateway.counter("tc pass too-big")?],
        [1, 1]
    );
    // Each way has one hop.
    sgsn.send_up(&context, &ip(context.v4(), SERVER).ttl(2).ping(60))?;
    let reply = sgsn.receive_down(0)?.payload;
    assert_eq!((icmp_type(&reply), reply[8]), (Some(0), 63));

    lab.net.run(&format!("ip route add 10.0.0.0/8 via {GI}"))?;
    for (egress, counter) in [("direct", "xdp forward downlink"), ("kernel", "tc forward downlink")]
    {
        lab.write_config(&config.replace("\"kernel\"", &format!("'{egress}'")))?;
        gateway.cli("reload")?;
        let before = gateway.counter(counter)?;
        sgsn.ping(&context, SERVER, 100)?;
        assert_eq!(gateway.counter(counter)?, before + 1, "{egress}");
    }
    gateway.cli("unload")?;
    assert!(!lab.gateway.run("ip link")?.contains("ggsn"));
    Ok(())
}

/// Both IP versions inside, filters, and a Gn on which every G-PDU needs a checksum.
pub fn carries_all_through_tc(lab: &Lab, address: IpAddr) -> Result<()> {
    let gn = if address.is_ipv6() { format!("[gn]\naddress = '{GN_V6}'") } else { String::new() };
    lab.gateway.run(&format!("ping -c1 -W5 {address}"))?;
    lab.resolve_neighbours()?;
    let gateway =
        lab.start(&format!("{INTERNET}egress = 'kernel'\ncharging.accuracy = 'pair'\n{gn}"))?;
    let sgsn = Sgsn::new(lab, address)?;
    let context = sgsn.create(1, 1, IPV4V6)?;
    let for_icmp = sgsn.activate_secondary(&context, 6, "21 000102 3001")?;
    sgsn.ping(&context, SERVER_V6, 333)?;
    sgsn.ping(&for_icmp, SERVER, 333)?;
    let mobile = Mobile::attach(&sgsn, &context)?;
    Connection::open(&mobile.host, &lab.gateway, GATEWAY)?.download(200_000)?;
    assert_eq!(gateway.counter("slow forward downlink")?, 0);
    assert_eq!(gateway.all_volumes()?[&format!("{}/6", sgsn::imsi(1))], [(1, 333); 2]);
    gateway.cli("unload").map(drop)
}

#[test]
fn tc_tunnels_over_either_ip_version() -> Result<()> {
    [SGSN.into(), SGSN_V6.into()]
        .into_iter()
        .try_for_each(|address| carries_all_through_tc(&Lab::new()?, address))
}
