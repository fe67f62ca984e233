//! Sessions with more in their stored records than an address: a lease, a link, a call, or rules.

use std::collections::BTreeSet;

use anyhow::Result;
use ggsn_tests::{
    dhcp,
    diameter::{self, wait_for_peer},
    freeradius::{self, FreeRadius},
    gateway::Gateway,
    gtp,
    lab::{Lab, SERVER, SERVER_V6, SGSN},
    manual,
    ppp::{Lns, Terminal},
    sgsn::{IPV4, IPV4V6, Sgsn, imsi},
    wait_until,
};
use nix::sys::signal::Signal;
use serde_json::json;

use super::{fields, start_release};
use crate::{
    access::{dhcp_client::RANGE, l2tp, ppp},
    diameter::gx::{Probe, install, rule},
};

/// Kills the release, and starts the binary under test twice: it reads the release's records, and then
/// those that it has made of them. Each run has to pass `check`, and to show all the fields that the
/// release has shown for subscriber 1. Returns the second run.
fn upgrade(
    lab: &Lab,
    mut gateway: Gateway,
    settings: &str,
    mut check: impl FnMut(&Gateway) -> Result<()>,
) -> Result<Gateway> {
    let shown = |gateway: &Gateway| {
        let mut all = BTreeSet::new();
        fields(&gateway.get(&format!("/v1/contexts?imsi={}", imsi(1)))?, "", &mut all);
        anyhow::Ok(all)
    };
    let before = shown(&gateway)?;
    for _ in 0..2 {
        gateway.end(Signal::SIGKILL)?;
        gateway = lab.start(settings)?;
        assert_eq!(&before - &shown(&gateway)?, BTreeSet::new());
        check(&gateway)?;
    }
    Ok(gateway)
}

#[test]
fn its_dhcp_leases_are_renewed_and_released() -> Result<()> {
    let lab = Lab::new()?;
    let v4 = dhcp::Server::dnsmasq(&lab.net, &format!("{RANGE} --dhcp-option=option:T1,3"))?;
    let (v6, settings) = (dhcp::Server::kea(&lab, 64, 600)?, manual::config("dhcp-client.md", 0)?);
    let (old, sgsn) = (start_release(&lab, &settings)?, Sgsn::new(&lab, SGSN)?);
    let context = sgsn.create(1, 1, IPV4V6)?;
    v4.wait_for_leases(1)?;
    v6.wait_for_leases(1)?;

    let new = upgrade(&lab, old, &settings, |_| {
        sgsn.ping(&context, SERVER, 100)?;
        sgsn.ping(&context, SERVER_V6, 100)
    })?;
    wait_until("a renewal", || Ok(new.counter("link dhcp-renewed")? > 0))?;
    assert_eq!(v4.leases(), [context.v4().to_string()]);
    sgsn.request(&sgsn.delete_request(&context))?;
    v4.wait_for_leases(0)?;
    v6.wait_for_leases(0)
}

#[test]
fn its_ppp_links_stay_open_and_are_billed() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let radius = FreeRadius::start(&lab, ppp::USERS)?;
    let settings = manual::config("ppp.md", 0)? + &freeradius::settings();
    let (old, sgsn) = (start_release(&lab, &settings)?, Sgsn::new(&lab, SGSN)?);
    // Its frames lack the address and control fields, which the gateway has to remember.
    let mut terminal =
        Terminal::new(&sgsn, sgsn.activate(&sgsn.ppp_request(1, 1))?, ppp::ALICE, true);
    let (address, _) = terminal.dial()?;
    terminal.ping(SERVER, 100)?;

    let _new = upgrade(&lab, old, &settings, |_| terminal.ping(SERVER, 100))?;
    // An LCP Terminate-Request, and its Terminate-Ack.
    sgsn.send_up(&terminal.context, &gtp::octets("c021 05080004"))?;
    assert!(terminal.next_frame()?.ends_with(&gtp::octets("c021 06080004")));
    sgsn.expect(1, gtp::DELETE)?;
    let stop = &radius.wait_for("Stop", 1)?[0];
    stop.assert_has(&format!(
        "User-Name = alice\nFramed-IP-Address = {address}\n3GPP-PDP-Type = 1"
    ));
    assert_eq!((stop.volumes()?, radius.asked().len()), ([(3, 300); 2], 1));
    Ok(())
}

#[test]
fn its_l2tp_tunnel_keeps_its_call_and_takes_another() -> Result<()> {
    let lab = Lab::new()?;
    let (mut lns, settings) =
        (Lns::start(&lab, l2tp::SECRET, l2tp::USERS)?, manual::config("l2tp.md", 0)?);
    let (old, sgsn) = (start_release(&lab, &settings)?, Sgsn::new(&lab, SGSN)?);
    let dial = |n, user| {
        let mut terminal =
            Terminal::new(&sgsn, sgsn.activate(&sgsn.ppp_request(1, n))?, (user, "sesame"), false);
        terminal.dial()?;
        terminal.ping(SERVER, 100).map(|()| terminal)
    };
    let mut alice = dial(1, "alice")?;

    let new = upgrade(&lab, old, &settings, |_| alice.ping(SERVER, 100))?;
    // The LNS takes a new call only if the tunnel's sequence numbers have been kept.
    dial(2, "bob")?;
    assert_eq!(
        (l2tp::in_use(&new, 0)?, new.counter("link l2tp-tunnel-opened")?),
        ([Some(1), Some(2)], 0)
    );
    sgsn.request(&sgsn.delete_request(&alice.context))?;
    lns.process.wait_for_output("Received CDN")
}

#[test]
fn its_gx_sessions_keep_their_rules_and_their_pcrf() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (pcrf, settings) = (diameter::Server::start(&lab)?, manual::config("gx.md", 0)?);
    let (old, sgsn) = (start_release(&lab, &settings)?, Sgsn::new(&lab, SGSN)?);
    wait_for_peer(&old, 0, "open")?;
    let slow = json!({ "QoS-Information": { "Max-Requested-Bandwidth-UL": 8000 } });
    pcrf.answer(
        "CCR-I",
        install(&[rule("shut", 6000, json!({ "Flow-Status": 3 })), rule("slow", 6001, slow)]),
    )?;
    // The release does not name the subscriber as strict PCRFs want it. Later CCRs have to.
    pcrf.set_strict(false)?;
    let (context, initial) = (sgsn.create(1, 1, IPV4)?, pcrf.expect("CCR-I")?);
    pcrf.set_strict(true)?;
    let probe = Probe::new(&lab, &sgsn);

    let _new = upgrade(&lab, old, &settings, |new| {
        wait_for_peer(new, 0, "open")?;
        let shown = new.cli(&format!("context --imsi {}", context.imsi))?;
        assert!(shown.contains("slow, precedence 6001, uplink 8 kbit/s"), "{shown}");
        probe.is_dropped(new, &context, 6000, "xdp drop gate-closed")?;
        probe.passes(&context, 6002)
    })?;
    // The PCRF names only the rule and its gate, so the filter has to come from the store.
    let open = install(&[json!({ "Charging-Rule-Name": "shut", "Flow-Status": 2 })]);
    pcrf.ask("RAR", &initial, open)?.assert_has(json!({ "Result-Code": 2001 }));
    probe.passes(&context, 6000)?;
    sgsn.request(&sgsn.delete_request(&context))?;
    pcrf.expect("CCR-T")?
        .assert_has(json!({ "Session-Id": initial.session(), "CC-Request-Number": 1 }));
    Ok(())
}
