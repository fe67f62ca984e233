//! The gateway as the DHCP client, against dnsmasq and Kea.

use anyhow::Result;
use ggsn_tests::{
    dhcp::Server,
    freeradius::{self, FreeRadius},
    gtp::{self, ie},
    lab::{Lab, SERVER, SERVER_V6, SGSN},
    manual,
    packet::ip,
    sgsn::{IPV4, IPV4V6, IPV6, Sgsn, imsi},
    tap::checked_capture,
    wait_until,
};
use nix::sys::signal::Signal;

use crate::operations::trace::{assert_in_order, stop, trace};

pub const RANGE: &str =
    "--dhcp-range=10.67.0.10,10.67.0.20,255.255.255.0,1h --dhcp-option=6,198.51.100.67";
/// It asks for the name servers of both IP versions.
const PCO: &str = "80 000d00 000300";

#[test]
fn leases_come_with_the_activation_outlast_a_restart_and_go_with_the_context() -> Result<()> {
    let lab = Lab::new()?;
    let (v4, v6) = (
        Server::dnsmasq(&lab.net, &format!("{RANGE} --dhcp-option=option:T1,3"))?,
        Server::kea(&lab, 64, 9)?,
    );
    let users = format!(
        "{} Auth-Type := Accept\n Framed-IP-Address = 10.67.0.99\n{}",
        imsi(2),
        freeradius::ANYONE
    );
    let radius = FreeRadius::start(&lab, &users)?;
    let settings = manual::config("dhcp-client.md", 0)? + &freeradius::settings();
    let (mut gateway, sgsn, taps) =
        (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?, [&lab.tap_gn()?, &lab.tap_gi()?]);
    let traced = trace(&lab, 1, "")?;
    let context =
        sgsn.activate(&sgsn.create_request(1, 1, IPV4V6).and(ie::PCO, gtp::octets(PCO)))?;
    assert_eq!(
        context.response.get(ie::PCO),
        Some(&gtp::octets("80 000d04 c6336443 000310 20010db8000000000000000000006753")[..])
    );
    v4.wait_for_leases(1)?;
    assert_eq!(
        [v4.leases(), v6.leases()],
        [[context.v4().to_string()], ["2001:db8:67:100::".into()]]
    );
    sgsn.ping(&context, SERVER, 100)?;
    sgsn.ping(&context, SERVER_V6, 100)?;
    radius.wait_for("Start", 1)?[0].assert_has(&format!("Framed-IP-Address = {}", context.v4()));
    assert_in_order(
        &stop(traced)?,
        &["Access-Accept", "DHCP DISCOVER", "DHCP OFFER 10.67.0.", "DHCP ACK", "cause 128"],
    );
    assert!(
        gateway
            .cli(&format!("context --imsi {}", imsi(1)))?
            .contains(&format!("{}/32 from {SERVER} for", context.v4()))
    );

    // RADIUS outranks DHCP, and this subscriber cannot go past the gateway to release the other's lease.
    let other = sgsn.create(0, 2, IPV4)?;
    assert_eq!(other.v4().to_string(), "10.67.0.99");
    sgsn.send_up(&other, &ip(other.v4(), SERVER).udp_between(68, 67, &[0; 300]))?;
    gateway.wait_for_counter("slow pass dhcp", 1)?;
    assert_eq!(gateway.volumes(&other.imsi)?, [(0, 0); 2]);

    gateway.end(Signal::SIGKILL)?;
    let gateway = lab.start(&settings)?;
    wait_until("both renewals", || Ok(gateway.counter("link dhcp-renewed")? >= 2))?;
    sgsn.ping(&context, SERVER, 100)?;
    sgsn.request(&sgsn.delete_request(&context))?;
    v4.wait_for_leases(0)?;
    v6.wait_for_leases(0)?;
    let capture = checked_capture(&taps)?;
    let fields = ["dhcp.ip.relay", "dhcp.option.agent_information_option.subscriber_id"];
    assert_eq!(
        capture.fields("dhcp.option.dhcp == 1", &fields)?,
        [format!("10.67.0.1|{}", imsi(1))]
    );
    assert_eq!(gateway.counter("link dhcp-unexpected")?, 0);
    Ok(())
}

#[test]
fn a_lease_that_is_refused_or_runs_out_ends_the_context() -> Result<()> {
    let lab = Lab::new()?;
    let (v4, v6) = (
        Server::dnsmasq(&lab.net, &format!("{RANGE} --dhcp-option=option:T1,3"))?,
        Server::kea(&lab, 60, 3)?,
    );
    // With no address in the APN, the subnet is named by link selection.
    let settings = manual::config("dhcp-client.md", 0)?.replace("gateway-address", "#");
    let (gateway, sgsn) = (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?);
    let (_, router) = (sgsn.create(1, 1, IPV4)?, sgsn.create(1, 2, IPV6)?);
    let behind = ggsn_tests::sgsn::Context { ipv6: Some("2001:db8:67:10f::1".parse()?), ..router };
    sgsn.ping(&behind, SERVER_V6, 100)?;
    drop((v4, v6));
    let _renumbered =
        Server::dnsmasq(&lab.net, "--dhcp-range=10.67.0.200,10.67.0.210,255.255.255.0,1h")?;
    for _ in 0..2 {
        sgsn.expect(1, gtp::DELETE)?;
    }
    assert_eq!(
        [gateway.counter("ended lease-refused")?, gateway.counter("ended lease-expired")?],
        [1, 1]
    );
    Ok(())
}

#[test]
fn a_dead_or_misbehaving_server_gives_a_cause_and_a_reason_and_leaks_nothing() -> Result<()> {
    let lab = Lab::new()?;
    let settings = manual::config("dhcp-client.md", 0)?.replace("10.67.0.0/24", "10.67.0.0/25")
        + "timeout = 0.3\nattempts = 2";
    let (gateway, sgsn) = (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?);
    let cause = |version, n, pdp_type| {
        sgsn.request(&sgsn.create_request(version, n, pdp_type)).map(|response| response.cause())
    };
    assert_eq!(cause(0, 1, IPV4)?, 199);
    assert!(
        gateway.wait_for_refusal("dhcp-silent")?.contains("no DHCP server gave a valid answer")
    );

    let foreign =
        Server::dnsmasq(&lab.net, "--dhcp-range=10.67.0.200,10.67.0.210,255.255.255.0,1h")?;
    assert_eq!(cause(1, 1, IPV4)?, 220);
    assert!(gateway.wait_for_refusal("address-not-allowed")?.contains("offers 10.67.0.2"));
    assert_eq!(foreign.leases(), [""; 0]);
    drop(foreign);

    // The IPv4 lease of a context that gets no prefix is given back.
    let (v4, v6) = (Server::dnsmasq(&lab.net, RANGE)?, Server::kea(&lab, 56, 600)?);
    assert_eq!(cause(1, 2, IPV6)?, 128);
    assert_eq!(cause(1, 3, IPV4V6)?, 211);
    assert!(gateway.wait_for_refusal("dhcp-no-address")?.contains("saying"));
    gateway.cli("unload")?;
    v6.wait_for_leases(0)?;
    v4.wait_for_leases(0)
}

#[test]
fn each_try_tells_how_long_the_client_has_waited() -> Result<()> {
    let lab = Lab::new()?;
    let settings = manual::config("dhcp-client.md", 0)? + "timeout = 1.1\nattempts = 2";
    lab.resolve_neighbours()?;
    let (_gateway, sgsn, gi) = (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?, lab.tap_gi()?);
    assert_eq!(sgsn.request(&sgsn.create_request(1, 1, IPV4))?.cause(), 199);
    assert_eq!(sgsn.request(&sgsn.create_request(1, 2, IPV6))?.cause(), 199);
    let capture = ggsn_tests::tap::Capture::new(&gi.drain()?)?;
    // tshark gives the second in milliseconds.
    for (field, least) in [("dhcp.secs", 1), ("dhcpv6.elapsed_time", 1100)] {
        let told = capture.fields(field, &[field])?;
        assert!(told.len() == 2 && told[0] == "0" && told[1].parse::<u32>()? >= least, "{told:?}");
    }
    Ok(())
}
