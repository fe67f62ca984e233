//! `ggsn doctor` asks dnsmasq, Kea and l2tpns.

use std::{net::UdpSocket, thread};

use anyhow::Result;
use ggsn_tests::{
    TIMEOUT,
    dhcp::Server,
    gtp,
    lab::{GI, Lab, SERVER, SGSN},
    manual,
    namespace::Namespace,
    ppp::{Lns, Terminal},
    sgsn::{IPV4V6, Sgsn},
    tap::Capture,
};

use crate::{
    access::dhcp_client::RANGE,
    doctor::firewall::{assert_findings, doctor_without, findings, follow_cures},
};

const SECRET: &str = "the tunnel's secret";
const USERS: &str = "alice Cleartext-Password := sesame\n Framed-IP-Address = 10.99.0.2";
const OFFERS_V4: &str = "ok: the DHCP server 198.51.100.2 of APN \"internet\" offers 10.67.0.";
const OFFERS_V6: &str =
    "ok: the DHCP server 2001:db8:100::2 of APN \"internet\" offers 2001:db8:67:";
const HAS_SECRET: &str =
    "ok: the LNS 198.51.100.2:1701 of APN \"internet\" answers, and has the same secret";

fn assert_servers(lab: &Lab, expected: &str) -> Result<Vec<String>> {
    assert_findings(lab, "servers", expected)
}

/// The manual's, with no address in the APN.
fn dhcp_from_gi(page: &str) -> Result<String> {
    Ok(manual::config(page, 0)?.replace("gateway-address", "#") + "timeout = 0.5\n")
}

#[test]
fn dhcp_servers_are_asked_beside_the_daemon_and_lease_nothing() -> Result<()> {
    let lab = Lab::new()?;
    let (v4, v6) = (Server::dnsmasq(&lab.net, RANGE)?, Server::kea(&lab, 64, 600)?);
    let settings = manual::config("dhcp-client.md", 0)?;
    lab.write_config(&settings)?;
    assert_servers(&lab, &format!("note: ...does not have 10.67.0.1 yet; start\n{OFFERS_V6}"))?;

    let (gateway, sgsn) = (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4V6)?;
    v4.wait_for_leases(1)?;
    let (leases, tap) = ([v4.leases(), v6.leases()], lab.tap_gi()?);
    assert_servers(&lab, &format!("{OFFERS_V4}\n{OFFERS_V6}"))?;
    let sent = Capture::new(&tap.drain()?)?;
    let mut kinds =
        sent.fields("(dhcp || dhcpv6) && !_ws.malformed", &["dhcp.option.dhcp", "dhcpv6.msgtype"])?;
    kinds.sort();
    kinds.dedup();
    assert_eq!(kinds, ["1|", "|12,1"], "only a DISCOVER and a relayed Solicit");
    assert_eq!(([v4.leases(), v6.leases()], gateway.counter("link dhcp-unexpected")?), (leases, 0));
    sgsn.ping(&context, SERVER, 100)
}

#[test]
fn each_fault_of_a_dhcp_server_is_named_with_its_cure() -> Result<()> {
    let (lab, settings) = (Lab::new()?, dhcp_from_gi("dhcp-client.md")?);
    lab.write_config(&settings)?;
    let silent = format!("does not answer; ...a route to {GI}, and has a subnet for 10.67.0.0");
    assert_servers(&lab, &format!("blocks: ...{silent}\nblocks: ...a subnet for 2001:db8:67::"))?;

    let _v6 = Server::kea(&lab, 64, 600)?;
    let elsewhere =
        Server::dnsmasq(&lab.net, "--dhcp-range=10.68.0.10,10.68.0.20,255.255.255.0,1h")?;
    assert_servers(&lab, &format!("warning: ...{silent}\n{OFFERS_V6}"))?;
    drop(elsewhere);

    let _v4 = Server::dnsmasq(&lab.net, RANGE)?;
    lab.write_config(
        &settings.replace("10.67.0.0/24", "10.67.0.0/29").replace("67::/48", "68::/48"),
    )?;
    assert_servers(
        &lab,
        "blocks: ...none of the APN's prefixes; list the server's range
         blocks: ...has nothing to offer, saying...a subnet for 2001:db8:68::",
    )?;

    lab.write_config(&format!("{settings}relay-address = '10.1.1.1'"))?;
    follow_cures(
        &lab,
        &assert_servers(&lab, &format!("warning: ...which the host lacks\n{OFFERS_V6}"))?,
    )?;
    assert_servers(&lab, &format!("{OFFERS_V4}\n{OFFERS_V6}"))?;

    let found = findings(&mut doctor_without(&lab, "net_raw"), "servers")?;
    let is_note = |one: &String| one.starts_with("note") && one.contains("CAP_NET_RAW");
    assert!(found.len() == 2 && found.iter().all(is_note), "{found:#?}");
    Ok(())
}

#[test]
fn a_relay_asks_for_what_its_mobiles_would() -> Result<()> {
    let (lab, settings) = (Lab::new()?, dhcp_from_gi("dhcp-relay.md")?);
    let _servers = (Server::dnsmasq(&lab.net, RANGE)?, Server::kea(&lab, 64, 600)?);
    lab.write_config(&settings)?;
    assert_servers(&lab, &format!("{OFFERS_V4}\n{OFFERS_V6}:1.../128"))?;
    let stateless =
        settings.replace(", \"2001:db8:67::/48\"]", "]\nipv6-pool = '2001:db8:67::/48'");
    lab.write_config(&format!("{stateless}stateful = false"))?;
    assert_servers(&lab, &format!("{OFFERS_V4}\nok: ...2001:db8:100::2...answers")).map(drop)
}

#[test]
fn a_server_in_a_domain_is_asked_there() -> Result<()> {
    let (lab, intranet) = (Lab::new()?, Namespace::new()?);
    lab.connect("acme", [2, 0, 0, 0, 4, 1], &intranet, [2, 0, 0, 0, 4, 2])?;
    lab.gateway.run("ip address add 172.16.0.1/24 dev acme noprefixroute")?;
    // The main table leads to another host with the second address, which has no server.
    intranet.script(&format!(
        "ip address add 172.16.0.2/24 dev eth0 \n ip address add {SERVER} dev eth0"
    ))?;
    let _server = Server::dnsmasq(&intranet, RANGE)?;
    let settings = format!(
        "[[apn]]\nname = 'internet'\nexternal-prefixes = '10.67.0.0/24'
         domain = {{ table = 101, interface = 'acme', routers = '172.16.0.2' }}
         dhcp = {{ mode = 'client', servers = '{SERVER}', relay-address = '172.16.0.1' }}"
    );
    lab.write_config(&settings)?;
    assert_servers(&lab, "note: ...its routing domain is not up; start")?;
    let _gateway = lab.start(&settings)?;
    assert_servers(&lab, "blocks: ...answers from 172.16.0.2, which the gateway ignores; name it")?;
    lab.write_config(&settings.replace(&SERVER.to_string(), "172.16.0.2"))?;
    assert_servers(&lab, "ok: the DHCP server 172.16.0.2...offers 10.67.0.").map(drop)
}

#[test]
fn an_lns_is_asked_beside_a_call_and_keeps_no_tunnel() -> Result<()> {
    let lab = Lab::new()?;
    let mut lns = Lns::start(&lab, SECRET, USERS)?;
    let (gateway, sgsn) = (lab.start(&manual::config("l2tp.md", 0)?)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.activate(&sgsn.ppp_request(1, 1))?;
    let mut alice = Terminal::new(&sgsn, context, ("alice", "sesame"), false);
    alice.dial()?;
    assert_servers(&lab, HAS_SECRET)?;
    lns.process.wait_for_output("Shutting down tunnel 3 (Stopped)")?;
    alice.ping(SERVER, 100)?;
    assert_eq!((gateway.counter("link l2tp-unexpected")?, gateway.sessions()?.len()), (0, 1));
    Ok(())
}

#[test]
fn each_fault_of_an_lns_is_named_with_its_cure() -> Result<()> {
    let (lab, settings) = (Lab::new()?, manual::config("l2tp.md", 0)? + "timeout = 0.5");
    lab.write_config(&settings)?;
    assert_servers(
        &lab,
        "blocks: the LNS 198.51.100.2:1701...does not answer; check that it runs",
    )?;

    let mut lns = Lns::start(&lab, "another secret of its own", USERS)?;
    assert_servers(&lab, "blocks: ...does not have the gateway's secret; make the two the same")?;
    lns.process.wait_for_output("Shutting down tunnel 2 (Stopped)")?;
    assert!(!String::from_utf8(lab.ggsn("doctor").output()?.stdout)?.contains(SECRET));

    let same = settings.replace(SECRET, "another secret of its own");
    lab.write_config(&same.replace("lns = [", "lns = [{ address = '203.0.113.9:1701' }, "))?;
    assert_servers(
        &lab,
        &format!("warning: there is no route to the LNS 203.0.113.9\n{HAS_SECRET}"),
    )?;

    lab.net.script(&format!(
        "ip address add 203.0.113.9 dev eth0 \n ip route add {GI} dev eth0 src 203.0.113.9"
    ))?;
    lab.gateway.run(&format!("ip route add 203.0.113.9 via {SERVER}"))?;
    lab.write_config(&same.replace("198.51.100.2", "203.0.113.9"))?;
    assert_servers(&lab, "ok: the LNS 203.0.113.9:1701")?;
    lab.net.run(&format!("ip route delete {GI}"))?;

    let file = lab.directory().join("secret");
    let from_file = format!("secret-file = '{}'", file.display());
    lab.write_config(&settings.replace(&format!("secret = \"{SECRET}\""), &from_file))?;
    assert_servers(&lab, "note: ...a secret cannot be read")?;
    std::fs::write(file, "another secret of its own")?;
    assert_servers(&lab, HAS_SECRET).map(drop)
}

/// Answers one SCCRQ with `avps`, and returns what comes next.
fn answer_once(socket: &UdpSocket, avps: &str) -> Result<Vec<u8>> {
    let mut buffer = [0; 512];
    let (len, from) = socket.recv_from(&mut buffer)?;
    let assigned_tunnel = gtp::octets("8008 0000 0009");
    let id = buffer[..len].windows(8).find_map(|avp| avp.strip_prefix(&assigned_tunnel[..]));
    let (id, avps) = (hex::encode(id.unwrap_or_default()), gtp::octets(avps));
    let header = gtp::octets(&format!("c802 {:04x} {id} 0000 0000 0001", 12 + avps.len()));
    socket.send_to(&[header, avps].concat(), from)?;
    let len = socket.recv(&mut buffer)?;
    Ok(buffer[..len].into())
}

/// l2tpns neither refuses a tunnel nor sends a challenge.
#[test]
fn an_lns_that_refuses_or_asks_for_a_secret() -> Result<()> {
    let lab = Lab::new()?;
    let socket = lab.net.enter(|| Ok(UdpSocket::bind((SERVER, 1701))?))?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    let settings = manual::config("l2tp.md", 0)?;
    lab.write_config(&settings.replace(&format!(", secret = \"{SECRET}\""), ""))?;
    let tunnel = "8008 0000 0009 0007";
    let refusal = format!(
        "8008 0000 0000 0004 {tunnel} 800f 0000 0001 0004 0000 {}",
        hex::encode("a; \x1bb")
    );
    let challenge = format!("8008 0000 0000 0002 {tunnel} 8008 0000 000b abcd");
    // After the header's length: an acknowledgement, and a StopCCN.
    for (avps, expected, next) in [
        (
            refusal,
            r#"blocks: ...with result 4, "a, \u{1b}b"; have it take tunnels from "ggsn""#,
            "0007 0000 0001 0001",
        ),
        (
            challenge,
            "blocks: ...asks for a secret...set its secret",
            "0007 0000 0001 0001 8008 0000 0000 0004",
        ),
    ] {
        thread::scope(|scope| {
            let lns = scope.spawn(|| answer_once(&socket, &avps));
            assert_servers(&lab, expected)?;
            assert!(lns.join().unwrap()?[4..].starts_with(&gtp::octets(next)));
            anyhow::Ok(())
        })?;
    }
    drop(socket);
    let _lns = Lns::start(&lab, SECRET, USERS)?;
    lab.write_config(&settings)?;
    assert_servers(&lab, HAS_SECRET).map(drop)
}
