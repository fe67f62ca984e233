//! `ggsn ping`, with the packet or its answer lost at each place in turn.

use std::{
    net::{Ipv4Addr, UdpSocket},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use ggsn_tests::{
    lab::{GI, INTERNET, Lab, SERVER, SERVER_V6, SGSN},
    namespace::Namespace,
    sgsn::{IPV4, Sgsn},
};
use serde_json::Value;

use crate::doctor::{firewall::assert_findings, host::healthy_lab};

/// Answers every query with no records.
pub struct NameServer(Arc<AtomicBool>);

impl NameServer {
    pub fn start(host: &Namespace, address: Ipv4Addr) -> Result<Self> {
        let socket = host.enter(|| Ok(UdpSocket::bind((address, 53))?))?;
        socket.set_read_timeout(Some(Duration::from_millis(50)))?;
        let server = Self(Arc::default());
        let (is_stopped, mut query) = (server.0.clone(), [0; 512]);
        thread::spawn(move || {
            while !is_stopped.load(Relaxed) {
                if let Ok((len, client)) = socket.recv_from(&mut query) {
                    query[2] |= 0x80;
                    let _ = socket.send_to(&query[..len], client);
                }
            }
        });
        Ok(server)
    }
}

impl Drop for NameServer {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// `answered`, or the place of the loss and its reason; and then the steps.
pub fn ping(lab: &Lab, arguments: &str) -> Result<String> {
    let output = lab.ggsn(&format!("ping --json --apn {arguments}")).output()?;
    let ping: Value = serde_json::from_slice(&output.stdout)
        .with_context(|| String::from_utf8_lossy(&output.stderr).into_owned())?;
    let Value::Object(loss) = &ping["lost"] else {
        assert!(output.status.success() && ping["milliseconds"].is_number(), "{ping}");
        return Ok(format!("answered {}", ping["steps"]));
    };
    assert_eq!(output.status.code(), Some(1));
    Ok(format!("{} {} {}", loss["place"], loss["reason"], ping["steps"]).replace('"', ""))
}

#[track_caller]
fn assert_ping(lab: &Lab, address: &str, expected: &str) -> Result<()> {
    let said = ping(lab, &format!("internet {address}"))?;
    assert!(expected.split("...").all(|part| said.contains(part)), "{address}: {said}");
    Ok(())
}

#[test]
fn it_takes_the_subscribers_path_and_leaves_no_bill() -> Result<()> {
    for (top, more, path) in [
        ("", "", "XDP forwards the packet...XDP has the answer"),
        ("datapath = 'generic'", "", "XDP forwards the packet...XDP has the answer"),
        ("datapath = 'userspace'", "", "slow path forwards the packet...slow path has the answer"),
        ("", "egress = 'kernel'", "XDP forwards the packet...TC has the answer"),
    ] {
        let lab = healthy_lab()?;
        lab.resolve_neighbours()?;
        let apn = INTERNET.replace("10.45.0.0/16", "10.45.0.0/30");
        let gateway = lab.start(&format!("{top}\ncharging.file-interval = 1{apn}{more}"))?;
        let _server = NameServer::start(&lab.net, SERVER)?;
        for address in [SERVER.to_string(), SERVER_V6.to_string(), format!("--dns {SERVER}")] {
            assert_ping(&lab, &address, &format!("answered...leaves by gi...{path}"))?;
        }
        assert_ping(&lab, "10.45.0.1", "answered")?;
        let text = gateway.cli(&format!("ping --apn internet {SERVER}"))?;
        assert!(text.starts_with("10.45.0.2 > 198.51.100.2\n") && text.contains("answered in"));

        // The pool's one address is free again, and its next user starts from nothing.
        let sgsn = Sgsn::new(&lab, SGSN)?;
        let context = sgsn.create(1, 1, IPV4)?;
        sgsn.ping(&context, SERVER, 100)?;
        assert!(
            gateway.refusal(&format!("ping --apn internet {SERVER}"))?.contains("no free address")
        );
        assert!(gateway.refusal("ping --apn internet 10.45.0.2")?.contains("would be billed"));
        assert_eq!(gateway.status()?["apns"][0]["uplink"]["packets"], 1);
        sgsn.request(&sgsn.delete_request(&context))?;
        let records = gateway.records(1)?;
        let volumes: Vec<_> = records.iter().map(ggsn_tests::gateway::volumes_in).collect();
        assert_eq!(volumes, [Some([(1, 100); 2])]);
    }
    Ok(())
}

#[test]
fn it_says_where_the_packet_or_its_answer_was_lost() -> Result<()> {
    let lab = healthy_lab()?;
    lab.resolve_neighbours()?;
    let more = "egress = 'kernel'\ndeny-destinations = '203.0.113.0/24'\n[gn]\npeers = '192.0.2.2'";
    let gateway = lab.start(&format!("{INTERNET}{more}"))?;
    for (address, expected) in [
        ("203.0.113.1", "uplink...as denied"),
        ("192.0.2.2", "uplink...as to-backbone"),
        ("198.51.100.1", "uplink...as to-host"),
        ("198.51.100.77", "next-hop...198.51.100.77 does not answer on gi"),
        ("198.18.0.1", "network...leaves by gi, and no answer comes back"),
        ("--dns 198.51.100.2", "network...198.51.100.2 answers with Destination Unreachable"),
    ] {
        assert_ping(&lab, address, expected)?;
    }
    for (interface, place) in [("oifname", "host-outbound"), ("iifname", "host-inbound")] {
        lab.gateway.run(&format!(
            "nft add table inet t {{ chain c {{ type filter hook forward priority 0 ; {interface} gi drop ; }} ; }}"
        ))?;
        assert_ping(&lab, "198.51.100.2", &format!("{place}...chain inet t c drops it"))?;
        lab.gateway.run("nft flush ruleset")?;
    }
    assert!(gateway.refusal("ping --apn other 198.51.100.2")?.contains("other"));
    assert!(
        gateway.refusal("ping --apn internet 224.0.0.1")?.contains("not an address that a router")
    );
    Ok(())
}

#[test]
fn the_doctor_sends_a_packet_and_so_finds_what_no_table_shows() -> Result<()> {
    let lab = healthy_lab()?;
    let apn = "[[apn]]\nname = 'internet'\nipv4-pool = '10.45.0.0/16'\ndns = '198.51.100.2'";
    let _gateway = lab.start(apn)?;
    let _server = NameServer::start(&lab.net, SERVER)?;
    assert_findings(&lab, "path", "ok: a DNS query for 198.51.100.2")?;
    // The router's own filter lets pings through, and nothing else.
    lab.net.run(&format!(
        "nft add table ip t {{ chain c {{ type filter hook input priority 0 ; ip saddr != {GI} udp dport 53 drop ; }} ; }}"
    ))?;
    assert_findings(&lab, "path", "blocks: a DNS query...no answer comes back").map(drop)
}
